import itertools
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, special, stats

import qsim
import truth
from qsim import kit


def desk(horizon=10, answer_within=None, **keys):
    keys = {"arrival_rate": 5, "service_rate": 1, "servers": 5} | keys
    return qsim.Study(stations={"desk": keys}, horizon=horizon, answer_within=answer_within)


def totals(result):
    return {key[:2]: series.value[0] for key, series in result.total_series.items()}


@pytest.mark.parametrize("name", truth.MARKOVIAN)
def test_reference_models(name):
    result = qsim.run(truth.model(name), "exact")
    for key, values in truth.figures(name).items():
        assert truth.error(result.series[key].value, values) < 1e-7, key
    assert result.details["truncation_error"] < 1e-6
    assert not result.warnings


def test_infinite_servers_give_a_poisson_count_far_from_zero():
    study = desk(arrival_rate="3000 + 1000*sin(t)", servers=math.inf, horizon=3)
    result, t = qsim.run(study, "exact"), study.points[1:]
    mean = 3000 * (1 - np.exp(-t)) + 500 * (np.sin(t) - np.cos(t) + np.exp(-t))
    expected = {"mean": mean, "variance": mean, "skewness": mean**-0.5, "kurtosis": 1 / mean}
    for metric, values in expected.items():
        assert truth.error(result.values(metric)[1:], values) < 1e-5, metric
    assert result.details["states"] < 1_500


@pytest.mark.parametrize(
    ("rate", "arrivals"),
    [
        ({"at": [0, 3.1234, 3.1235], "values": [0, 500_000, 0]}, 50),
        ("5000*exp(-((t - 3.3)/0.01)**2)", 50 * math.sqrt(math.pi)),
        ("abs(sin(t*pi/5))", 20 / math.pi),
    ],
)
def test_no_surge_is_stepped_over(rate, arrivals):
    study = desk(arrival_rate=rate, servers=0).replace(times=[10])
    with pytest.warns(qsim.QsimWarning, match="never leave"):
        result = qsim.run(study, "exact")
    assert result.values("mean") == pytest.approx([arrivals], rel=1e-5)
    assert result.values("variance") == pytest.approx([arrivals], rel=1e-5)


def test_a_stiff_model_settles_without_stepping_to_the_horizon():
    study = desk(arrival_rate=900, service_rate=1000, servers=1, horizon=1e7, answer_within=0.01)
    result = qsim.run(study, "exact")
    assert result.values("mean")[1:] == pytest.approx(9, rel=1e-6)
    assert totals(result)["desk", "utilisation"] == pytest.approx(0.9, rel=1e-6)
    assert totals(result)["desk", "service_level"] == pytest.approx(1 - 0.9 / math.e, rel=1e-6)


def test_a_backlog_drains_as_a_poisson_process():
    result = qsim.run(desk(arrival_rate=0, servers=1, initial=12), "exact")
    served = np.arange(12)
    mean = stats.poisson.pmf(served, result.study.points[:, None]) @ (12 - served)
    assert result.values("mean") == pytest.approx(mean, rel=1e-8)


def test_customer_totals_are_the_averages_over_arrival_times():
    keys = {"servers": {"at": [0, 2, 4.1], "values": [6, 2, 7]}, "waiting_room": 4, "initial": 8}
    study = desk(4, 0.3, arrival_rate="5 + 3*sin(t)", abandon_rate="0.5 + t/9", **keys)
    found = totals(qsim.run(study, "exact"))
    edges, (nodes, weights) = np.array([0, 1.7, 2, 3.8, 4]), special.roots_sh_legendre(20)
    times = (edges[:-1, None] + np.diff(edges)[:, None] * nodes).ravel()
    arrivals = (np.diff(edges)[:, None] * weights).ravel() * (5 + 3 * np.sin(times))
    by_time = qsim.run(study.replace(times=times.tolist()), "exact")
    admitted = arrivals * (1 - by_time.values("blocking_probability"))
    assert found["desk", "lost"] == pytest.approx((arrivals - admitted).sum(), rel=1e-6)
    for metric in ("abandon_probability", "service_level", "wait_mean"):
        share = admitted if metric == "wait_mean" else arrivals
        expected = np.average(by_time.values(metric), weights=share)
        assert found["desk", metric] == pytest.approx(expected, rel=1e-6), metric


def test_totals_of_routed_customers_agree_with_single_customers_simulated():
    first = {"arrival_rate": "4 + 2*sin(t)", "service_rate": 1, "servers": 4, "abandon_rate": 0.5}
    first |= {"after_service": {"first": 0.3, "second": 0.6}, "initial": 3}
    second = {"service_rate": 1, "servers": {"at": [0, 2], "values": [3, 1]}, "waiting_room": 2}
    study = qsim.Study(stations={"first": first, "second": second}, horizon=4, answer_within=0.2)
    study = study.replace(step=2)
    simulated = qsim.run(study, "events", replications=10_000, seed=3).total_series
    exact = qsim.run(study, "exact").total_series
    assert {("second", "wait_mean", ""), ("first", "service_level", "")} < set(exact) & set(
        simulated
    )
    for key in exact.keys() & simulated.keys():
        truth.assert_within_noise(simulated[key], exact[key].value, limit=4, slack=1e-6)


@st.composite
def small_networks(draw):
    """A two-class station and a plain one, each with a finite room."""
    rate = st.sampled_from([0, 0.7, 3, "2 + sin(2*t)", {"at": [0, 0.77], "values": [0.3, 2]}])
    share = st.sampled_from([0, 0.3, 0.5, "0.25 + 0.2*cos(t)"])
    names = st.sampled_from(["a/high", "a/low", "b"])
    routes = st.dictionaries(names, share, max_size=2)

    def queue():
        rates = {key: draw(rate) for key in ("arrival_rate", "abandon_rate")}
        moves = {key: draw(routes) for key in ("after_service", "after_abandon")}
        service = draw(st.sampled_from([1, "1 + t/2"]))
        return rates | moves | {"service_rate": service, "initial": draw(st.integers(0, 2))}

    def station():
        servers = draw(st.sampled_from([1, 2, {"at": [0, 0.5, 1.3], "values": [2, 0, 1]}]))
        full = draw(st.sampled_from(["leave", "stay"]))
        return {"servers": servers, "waiting_room": draw(st.integers(0, 2)), "when_full": full}

    classes = {"high": queue() | {"priority": 1}, "low": queue() | {"priority": 2}}
    ranked = station() | {"discipline": "preemptive-priority", "classes": classes}
    return qsim.Study(stations={"a": ranked, "b": station() | queue()}, horizon=2, times=[2])


def dense_solution(study):
    """The distribution at the horizon, by a general ODE solver on every state."""
    process = study.jump_process
    states = np.array(list(itertools.product(range(5), repeat=3))).T
    targets = (states + process.changes[..., None]).clip(0, 4).transpose(0, 2, 1) @ [25, 5, 1]

    def slope(t, p):
        flows = process.rates(t, states) * p
        return np.bincount(targets.ravel(), flows.ravel(), len(p)) - flows.sum(axis=0)

    p = (process.initial == states.T).all(axis=1).astype(float)
    for begin, end in itertools.pairwise([0, 0.5, 0.77, 1.3, 2]):
        span = begin, end - 1e-12
        p = integrate.solve_ivp(slope, span, p, "DOP853", rtol=1e-8, atol=1e-10).y[:, -1]
    return states, p


@settings(derandomize=True, max_examples=15, deadline=None)
@given(small_networks())
def test_random_networks_match_a_dense_solve_and_conserve_customers(study):
    states, p = dense_solution(study)
    result = qsim.run(study, "exact")
    covariance, found = np.cov(states, aweights=p.clip(0), ddof=0), totals(result)
    for i, queue in enumerate(study.queues):
        assert result.values("mean", queue.name) == pytest.approx(states[i] @ p, abs=2e-6)
        assert result.values("variance", queue.name) == pytest.approx(covariance[i, i], abs=2e-6)
        gone = sum(found[queue.name, end] for end in ("served", "abandoned", "lost", "present"))
        assert gone == pytest.approx(queue.initial + found[queue.name, "arrived"], abs=1e-6)
    assert result.series["a/low", "covariance", "b"].value == pytest.approx(
        covariance[1, 2], abs=2e-6
    )
    delayed = p @ (states[0] + states[1] >= study.queues[0].servers(2))
    assert result.values("all_busy_probability", "a/low") == pytest.approx(delayed, abs=2e-6)


def test_the_reported_loss_bounds_the_error_and_warns_when_it_matters():
    keys = {"arrival_rate": 400, "service_rate": 1, "servers": 300, "abandon_rate": 1}
    study = qsim.Study(stations={"a": keys, "b": keys}, horizon=2, step=0.1)
    with pytest.warns(qsim.QsimWarning, match="lost .* of the probability"):
        rough = qsim.run(study, "exact:tolerance=0.1")
    delay = stats.poisson.sf(299, 400 * (1 - np.exp(-study.points)))
    error = np.abs(rough.values("delay_probability", "a") - delay).max()
    assert 1e-6 < error < rough.details["truncation_error"] < 0.1


def test_oversized_work_is_refused_by_its_forecast():
    keys = {"arrival_rate": "100 + sin(t)", "service_rate": 1, "servers": 100}
    wide = qsim.Study(stations=dict.fromkeys("abcde", keys), horizon=10)
    long = desk(arrival_rate={"at": [0, 1], "values": [1e6, 2e6], "period": 2}, horizon=1e4)
    for study, limit in ((wide, "STATES"), (long.replace(servers=math.inf), "STATE_UPDATES")):
        assert kit.get_method("exact").expected_seconds(study) == math.inf
        with pytest.raises(qsim.LimitError, match=f"forecast.*QSIM_MAX_{limit}$"):
            qsim.run(study, "exact")


def test_cost_ranks_studies():
    exact = kit.get_method("exact")
    costs = [
        exact.expected_seconds(truth.model(name)) for name in ("erlang_a", "jackson", "gi_g_3")
    ]
    assert 0 < costs[0] < costs[1] < 2 < costs[2] == math.inf


def test_general_service_is_refused_by_name():
    study = desk(service_rate=None, service={"dist": "deterministic", "mean": 1})
    with pytest.raises(qsim.DoesNotFitError, match="not exponential"):
        qsim.run(study, "exact")
