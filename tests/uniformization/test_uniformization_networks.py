"""Every kernel against reference figures, closed forms and the forward equations."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg

import qsim
from qsim.engines.uniformization import dense, pair, sparse
from qsim.engines.uniformization.network import NetworkSampler
from qsim.replication.simulator import Block
from truth import MARKOVIAN, assert_within_noise, figures, model

MOMENTS = "mean", "variance", "covariance"


def simulate(study, replications):
    """The public result, once every kernel that fits has been seen to give the same paths."""
    if study.over == "time":
        block = Block(np.random.SeedSequence(1), 40, np.linspace(0.5, 1.5, 40))
        chosen, *others = (
            NetworkSampler(study, kernel=kernel).simulate(block)[0]
            for kernel in (None, dense.advance, sparse.advance)
        )
        for paths in others:
            for found, expected in zip(paths, chosen, strict=True):
                np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-9)
    return qsim.run(study, "uniformization:waits=false", replications=replications, seed=1)


def desk(horizon=8, step=1, **keys):
    return qsim.Study(stations={"desk": keys}, horizon=horizon, step=step)


def total(result, metric, queue="desk"):
    return result.total_series[queue, metric, ""]


def assert_agrees_with_exact(result, metrics=("mean", "busy", "blocking_probability")):
    for key, series in qsim.run(result.study, "exact").series.items():
        if key.metric in metrics:
            assert_within_noise(result.series[key], series.value, slack=2e-3)


@pytest.mark.parametrize("name", MARKOVIAN)
def test_reference_models(name):
    result = simulate(model(name), 2000)
    for key, truth in figures(name).items():
        if key[1] in MOMENTS or key[1].endswith("probability"):
            # A count that is rarely above zero has a poorly estimated variance.
            assert_within_noise(result.series[key], truth, slack=0.005 * (key[1] in MOMENTS))


def test_a_rate_that_touches_zero_gives_a_poisson_count():
    study = desk(2 * math.pi, 2 * math.pi, arrival_rate="abs(sin(t))", servers=0, service_rate=1)
    result = simulate(study, 20_000)
    for metric in ("mean", "variance"):
        assert_within_noise(result.series["desk", metric, ""], np.array([0, 4.0]))


def test_nobody_arrives_while_closed():
    hours = {"at": [0, 1], "values": [5, 0], "period": 4}
    result = simulate(desk(arrival_rate=hours, servers=1, service_rate=0), 4000)
    mean = result.values("mean")
    assert np.ptp(mean[1:5]) == np.ptp(mean[5:]) == 0
    assert_within_noise(total(result, "arrived"), np.array([10.0]))


def test_arrivals_follow_a_step_at_once():
    rate = {"at": [0, 420], "values": [0.0015, 0.005]}
    result = simulate(desk(480, 60, arrival_rate=rate, servers=0, service_rate=1), 20_000)
    assert_within_noise(result.series["desk", "mean", ""], np.cumsum([0] + [0.09] * 7 + [0.3]))


def test_a_short_surge_between_output_times_is_not_missed():
    surge = "1000 * exp(-((t - 3.3) / 0.002)**2)"
    result = simulate(desk(8, 8, arrival_rate=surge, servers=0, service_rate=1), 4000)
    assert_within_noise(total(result, "arrived"), np.array([2 * math.sqrt(math.pi)]))


def test_rates_a_billion_apart_both_act():
    stations = {
        "fast": {"servers": 1, "arrival_rate": 1e-5, "service_rate": 1e4},
        "slow": {"servers": math.inf, "initial": 5, "service_rate": 1e-5},
    }
    result = simulate(qsim.Study(stations=stations, horizon=2e5, step=1e5), 4000)
    assert_within_noise(result.series["slow", "mean", ""], 5 * np.exp([0, -1, -2]))
    assert_within_noise(total(result, "utilisation", "fast"), np.array([1e-9]))


def test_a_model_in_which_nothing_happens():
    result = simulate(desk(servers=2, initial=3, service_rate=0), 20)
    assert (result.values("mean") == 3).all()
    assert total(result, "utilisation").value == 1
    assert result.details["events"] == 0


@pytest.mark.parametrize("when_full", ["leave", "stay"])
def test_everything_varying_at_once(when_full):
    stations = {
        "a": {
            "servers": {"at": [0, 1.5, 3], "values": [2, 0, math.inf]},
            "arrival_rate": "3 + 2*sin(3*t)",
            "service_rate": "1 + t/2",
            "abandon_rate": "0.5 + 0.4*cos(t)",
            "after_service": {"b/low": "0.5 + 0.3*sin(2*t)", "a": 0.1},
            "after_abandon": {"a": 0.3, "b/high": 0.7},
            "initial": 4,
        },
        "b": {
            "servers": {"at": [0, 2], "values": [2, 1]},
            "waiting_room": {"at": [0, 2.5], "values": [2, 0]},
            "when_full": when_full,
            "discipline": "preemptive-priority",
            "classes": {
                "low": {
                    "priority": 3,
                    "arrival_rate": 1,
                    "service_rate": 2,
                    "abandon_rate": 1,
                    "after_abandon": {"b/middle": 1},
                },
                "high": {"priority": 1, "arrival_rate": 0.5, "service_rate": 1},
                "middle": {"priority": 2, "service_rate": 1, "after_service": {"a": 0.5}},
            },
        },
    }
    result = simulate(qsim.Study(stations=stations, horizon=4, step=0.5), 20_000)
    assert_agrees_with_exact(result, (*MOMENTS, "busy", "blocking_probability"))


@pytest.mark.parametrize("servers", [math.inf, {"at": [0, 1, 2], "values": [3, 0, 5]}])
def test_two_classes_that_change_places(servers):
    """The kernel for a pair, with the classes out of file order and arrivals at only one."""
    low = {"priority": 2, "arrival_rate": "4 + 3*sin(t)", "after_abandon": {"desk/high": 0.7}}
    high = {"priority": 1, "initial": 6, "after_service": {"desk/low": 1}}
    both = {"service_rate": {"at": [0, 2.2], "values": [1, 2]}, "abandon_rate": 0.8}
    classes = {"low": low | both, "high": high | both}
    study = desk(3, 0.5, servers=servers, discipline="preemptive-priority", classes=classes)
    assert NetworkSampler(study).kernel is pair.advance
    assert_agrees_with_exact(simulate(study, 4000))


def test_totals_are_the_integrals_of_the_exact_flows():
    study = model("loss_network").replace(horizon=5, step=0.01)
    exact, t = qsim.run(study, "exact"), study.points
    result = simulate(study.replace(step=None, times=[1, 2]), 10_000)

    def area(metric, queue="first", rate=1.0):
        return np.trapezoid(rate * exact.values(metric, queue), t)[None]

    arrivals = 12 + 5 * np.sin(t)
    outside = np.trapezoid(5 + 2 * np.sin(t), t)
    for metric, queue, truth in (
        ("arrived", "first", np.trapezoid(arrivals, t)[None]),
        ("arrived", "second", outside + 0.75 * area("busy")),
        ("served", "first", area("busy")),
        ("abandoned", "second", 0.5 * area("waiting", "second")),
        ("lost", "first", area("blocking_probability", rate=arrivals)),
        ("present", "second", exact.values("mean", "second")[-1:]),
        ("utilisation", "second", area("busy", "second") / (12 * 5)),
    ):
        assert_within_noise(total(result, metric, queue), truth)


def test_no_customer_is_made_or_lost_between_stations():
    first = {"servers": 2, "initial": 30, "service_rate": 1, "abandon_rate": 0.1}
    stations = {
        "first": first | {"after_service": {"second": 1}, "after_abandon": {"first": 1}},
        "second": {"servers": 1, "waiting_room": 1, "service_rate": 1},
    }
    result = simulate(qsim.Study(stations=stations, horizon=10), 100)
    mean = {key[:2]: series.value[0] for key, series in result.total_series.items()}
    assert mean["second", "arrived"] == pytest.approx(mean["first", "served"])
    assert mean["first", "arrived"] == pytest.approx(mean["first", "abandoned"])
    assert mean["second", "lost"] > 1
    # A return to the same queue changes nothing.
    changes = mean["first", "served"] + mean["second", "served"]
    assert result.details["events"] == pytest.approx(100 * changes)


def test_a_demand_level_makes_counts_negative_binomial():
    study = desk(2, 1, arrival_rate="10*t", servers=0, service_rate=1)
    result = simulate(study.replace(demand_level={"dist": "gamma", "mean": 1, "scv": 0.1}), 20_000)
    mean = 5 * study.points**2
    assert_within_noise(result.series["desk", "mean", ""], mean)
    assert_within_noise(result.series["desk", "variance", ""], mean + 0.1 * mean**2)


def test_a_large_network_with_a_hub_has_poisson_counts():
    """Enough stations for three levels of the tree, and more routes and inlets than lanes."""
    size = 140
    rng = np.random.default_rng(1)
    arrival, service = rng.uniform(0, 2, size), rng.uniform(0.5, 2, size)
    routing = np.roll(np.eye(size), 1, axis=1) / 2
    routing[0] = (np.arange(size) % 3 == 1) / 50
    arrival[0] = 100
    stations = {
        f"s{i}": {
            "servers": math.inf,
            "arrival_rate": arrival[i],
            "service_rate": service[i],
            "after_service": {f"s{j}": p for j, p in enumerate(routing[i]) if p},
        }
        for i in range(size)
    }
    result = simulate(qsim.Study(stations=stations, horizon=2, step=2), 1000)
    drift = (routing.T - np.eye(size)) * service
    mean = np.linalg.solve(drift, (linalg.expm(2 * drift) - np.eye(size)) @ arrival)
    found = np.array([result.values("mean", name)[-1] for name in stations])
    assert np.abs((found - mean) / np.sqrt(mean / 1000)).max() < 4.5


def test_steady_state_of_a_loss_system():
    keys = {"servers": 2, "waiting_room": 0, "arrival_rate": 2, "service_rate": 1}
    result = simulate(qsim.Study(stations={"desk": keys}, over="steady-state"), 64)
    assert_within_noise(result.series["desk", "blocking_probability", ""], np.array([0.4]))


rates = st.sampled_from([0, 0.5, 2, "1 + sin(4*t)", {"at": [0, 0.7], "values": [3, 0.2]}])
routes = st.dictionaries(st.sampled_from("ab"), st.sampled_from([0.5, 0.2, "t/4"]))
station = st.fixed_dictionaries(
    {
        "servers": st.sampled_from([0, 1, 2, math.inf, {"at": [0, 1], "values": [3, 1]}]),
        "waiting_room": st.sampled_from([0, 2, math.inf]),
        "when_full": st.sampled_from(["leave", "stay"]),
        "arrival_rate": rates,
        "service_rate": rates,
        "abandon_rate": rates,
        "after_service": routes,
        "after_abandon": routes,
    }
)


@settings(max_examples=20, derandomize=True, deadline=None)
@given(a=station, b=station)
def test_random_networks_agree_with_the_forward_equations(a, b):
    study = qsim.Study(stations={"a": a, "b": b}, horizon=2, step=0.5)
    assert_agrees_with_exact(simulate(study, 4000))
