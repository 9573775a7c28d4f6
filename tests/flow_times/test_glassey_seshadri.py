"""The flow-time closure: its fits, its accuracy on the paper's cases, and its reports."""

import math
from importlib import resources

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import qsim
from closures._flow_times import erlang_mixture, program, quadrature
from truth import model

SUITE = resources.files("validation") / "suite" / "glassey-seshadri"
TABLE_1 = sorted(path.name[:-5] for path in SUITE.iterdir() if path.name.startswith("table1"))
NAME = "glassey-seshadri"


def row(name):
    return qsim.load(str(SUITE / f"{name}.toml"))


def assert_accurate(study, mean, variance, method=NAME, reference="recursion"):
    """At every station and end to end, the mean error over customers is within these percents."""
    truth = qsim.run(study, reference, replications=200_000, seed=1).series
    result = qsim.run(study, method)
    assert not result.warnings
    assert result.series.keys() == truth.keys()
    for key, series in result.series.items():
        most = mean if key.metric == "flow_time_mean" else variance
        gaps = np.abs(series.value - truth[key].value)
        floor = 1e-9 * truth[key].value.max()  # a first customer may have no variance
        assert 100 * np.mean(gaps / np.maximum(truth[key].value, floor)) < most, key


@pytest.mark.parametrize("name", TABLE_1)
def test_one_server_is_within_half_a_percent_of_exact(name):
    assert_accurate(row(name).replace(customers=100), 0.5, 0.5, reference="exact")


@pytest.mark.parametrize("name", ["m-uni-2-90", "cs4-cs8-2-90", "e2-e4-3-90", "cs4-cs8-3-67"])
def test_several_servers(name):
    assert_accurate(row(f"table2-{name}"), 5, 17)


@pytest.mark.parametrize("name", ["m-m-50", "cs2-cs4-90"])
def test_tandem(name):
    assert_accurate(row(f"table3-{name}"), 5, 25)


def test_five_servers():
    assert_accurate(model("gi_g_3").replace({"servers": 5, "service.mean": 4.5}), 5, 17)


def test_the_papers_own_constraints():
    assert_accurate(model("gi_g_3"), 5, 17, f"{NAME}:extra_constraints=false")


def test_three_stations_listed_in_any_order():
    stations = {
        "c": {"servers": 2, "service": {"dist": "lognormal", "mean": 1.5, "scv": 1}},
        "a": {"servers": 1, "arrival_rate": 1, "service_rate": 1.3, "after_service": {"b": 1}},
        "b": {"servers": 1, "service_rate": 1.5, "after_service": {"c": 1}},
    }
    assert_accurate(qsim.Study(stations=stations, customers=50), 5, 25)


@pytest.mark.parametrize("servers", [1, 3])
@pytest.mark.parametrize(
    ("interarrival", "service"),
    [
        ({"dist": "exponential", "mean": 1}, {"dist": "exponential", "mean": 1000}),
        ({"dist": "exponential", "mean": 1}, {"dist": "exponential", "mean": 1e-3}),
        ({"dist": "exponential", "mean": 1e-9}, {"dist": "deterministic", "mean": 2e-9}),
        ({"dist": "gamma", "mean": 1, "scv": 1e-4}, {"dist": "gamma", "mean": 3, "scv": 1e-4}),
        ({"dist": "empirical", "values": [0, 0.5, 2.5]}, {"dist": "poisson", "mean": 2}),
    ],
    ids=["overloaded", "idle", "tiny", "nearly-constant", "discrete"],
)
def test_extreme_loads_scales_and_shapes(servers, interarrival, service):
    station = {"servers": servers, "interarrival": interarrival, "service": service}
    assert_accurate(qsim.Study(stations={"q": station}, customers=40), 5, 17)


@pytest.mark.parametrize(("servers", "waits"), [(1, [0, 2, 4, 6, 8]), (2, [0, 0, 1, 1, 2])])
def test_constant_durations_are_exact(servers, waits):
    gap, service = ({"dist": "deterministic", "mean": mean} for mean in (1, 3))
    station = {"servers": servers, "interarrival": gap, "service": service}
    found = qsim.run(qsim.Study(stations={"q": station}, customers=5), NAME).series
    np.testing.assert_allclose(found["all", "flow_time_mean", ""].value, np.add(waits, 3))
    np.testing.assert_allclose(found["all", "flow_time_variance", ""].value, 0, atol=1e-20)


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.floats(1e-6, 1), st.floats(0.05, 300))
def test_the_mixture_keeps_three_moments_and_the_transform(positive, shape):
    law = stats.gamma(shape, scale=1 / (shape * positive))
    second, third = positive * law.moment(2), positive * law.moment(3)
    complement = positive * (1 - (1 + 1 / (shape * positive)) ** -shape)
    (k, *rest), misfit = erlang_mixture.fit(second, third, complement)
    scales, weights = np.reshape(rest, (2, 2))
    moments = [math.prod(range(k, k + j)) * weights @ scales**j for j in (1, 2, 3)]
    np.testing.assert_allclose(moments, [1, second, third], rtol=1e-6)
    assert weights @ (1 - (1 + scales) ** -k) == pytest.approx(complement, rel=1e-5)
    assert misfit < 1e-5
    assert weights.min() >= 0
    assert weights.sum() <= 1 + 1e-12


@pytest.mark.parametrize("grid_points", [2, 25])
def test_a_refit_keeps_the_papers_data_on_few_points(grid_points):
    points = np.sort(np.random.default_rng(1).gamma(0.7, 3, (4, 3000)), axis=0)
    cloud = program.Cloud(points, np.full(3000, 1 / 3000))
    chosen = program.Settings(grid_points, False, 1.0, 0.01)
    fitted = program.Refitter(chosen).refit(cloud)

    def data(x, weights):
        transform = np.exp(-x / points.mean(axis=1, keepdims=True))
        return np.vstack([x, x**3, transform, *(x * axis for axis in x)]) @ weights

    assert len(fitted.weights) <= chosen.rows(4) == 23
    np.testing.assert_allclose(data(*fitted), data(*cloud), rtol=1e-5)


def test_rules_keep_three_moments():
    law = qsim.Distribution("hyperexponential", mean=2, scv=8)
    nodes, weights = quadrature.coarse_rule(law)
    for order in range(4):
        assert weights @ nodes**order == pytest.approx(law.moment(order), rel=1e-5)


def test_a_program_that_highs_does_not_solve_is_an_error(monkeypatch):
    monkeypatch.setitem(program._OPTIONS, "simplex_iteration_limit", 1)
    with pytest.raises(qsim.MethodError, match="no distribution fits"):
        qsim.run(model("gi_g_3"), NAME)


def test_slack_left_in_a_fit_is_reported(monkeypatch):
    monkeypatch.setattr(program, "_FITTED", 0.05)
    with pytest.warns(qsim.QsimWarning, match="missed its targets"):
        qsim.run(model("gi_g_3").replace(customers=40), NAME)


def test_warns_of_durations_more_variable_than_it_was_checked_on():
    with pytest.warns(qsim.QsimWarning, match="scv of 30"):
        qsim.run(model("gi_g_1").replace({"service.scv": 30}), NAME)


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"first.servers": 2}, "first has several servers"),
        ({"second.servers": 12}, "at most 12 servers"),
        ({"second.servers": math.inf}, "infinitely many servers"),
        ({"second.servers": 0}, "second has no servers"),
        ({"second.initial": 3}, "present at the start"),
        ({"second.after_service": {"first": 0.5}}, "in series"),
        ({"second.service": stats.lomax(2.5)}, "three finite moments"),
        ({"over": "time", "horizon": 5}, "a study over time"),
    ],
)
def test_refuses_by_name(changes, reason):
    with pytest.raises(qsim.InputError, match=reason):
        qsim.run(model("tandem").replace(changes), NAME)


def test_refuses_a_bad_grid_and_hopeless_work():
    with pytest.raises(qsim.InputError, match="grid_points"):
        qsim.run(model("gi_g_3"), f"{NAME}:grid_points=1")
    with pytest.raises(qsim.InputError, match="QSIM_MAX_EVENTS"):
        qsim.run(model("gi_g_3").replace(servers=12, customers=100_000), NAME)
