"""Tightly coupled stations: solved jointly where there is room, and named where there is not."""

import math
import warnings

import numpy as np
import pytest

import qsim
from truth import error, model

APART = "marginal:states=1"
HELD = {"waiting_room": 0, "when_full": "stay"}


def station(servers, arrival_rate=0, service_rate=1, **keys):
    return {"servers": servers, "arrival_rate": arrival_rate, "service_rate": service_rate, **keys}


def steady(**stations):
    return qsim.Study(stations=stations, over="steady-state", answer_within=0.5)


OVERFLOW = {"a": station(10, 10, abandon_rate=50, after_abandon={"b": 1}), "b": station(3)}
TIGHT = {
    "overflow": OVERFLOW,
    "held": {
        "a": station(1, 0.34, after_service={"b": 1}),
        "b": station(1, after_service={"c": 1}, **HELD),
        "c": station(1, **HELD),
    },
    "closed": {
        "a": station(1, initial=10, after_service={"b": 1}),
        "b": station(1, after_service={"a": 1}),
    },
    "retrials": {
        "a": station(5, 4.5, abandon_rate=5, after_abandon={"b": 0.9}),
        "b": station(math.inf, 0, 2, after_service={"a": 1}),
    },
    "batches that overflow and balk": {
        "a": station(2, 0.5, batch=3, abandon_rate=20, after_abandon={"b": 1}),
        "b": station(1, balk=[0, 0.5], waiting_room=3, when_full="stay"),
    },
}


@pytest.mark.parametrize("horizon", [None, 15])
@pytest.mark.parametrize("name", TIGHT)
def test_tightly_coupled_stations_are_solved_jointly(name, horizon):
    study = steady(**TIGHT[name])
    if horizon:
        study = study.replace(over="time", horizon=horizon, step=5)
    ours, exact = qsim.run(study, "marginal"), qsim.run(study, "exact")
    assert "joint distribution" in ours.notes[0]
    assert not ours.warnings
    for key, series in ours.series.items():
        if key.metric not in ("skewness", "kurtosis"):
            assert series.value == pytest.approx(exact.series[key].value, 1e-3, 1e-4, nan_ok=True)
    assert len(ours.total_series) > 10 * len(study.queues)
    for key, series in ours.total_series.items():
        assert series.value == pytest.approx(exact.total_series[key].value, 1e-3, 1e-4), key


@pytest.mark.parametrize("name", TIGHT)
def test_stations_that_cannot_be_joined_are_named(name):
    with pytest.warns(qsim.QsimWarning, match="tightly coupled.*a and b.*`states`"):
        qsim.run(steady(**TIGHT[name]), APART)


def test_a_tight_pair_is_joined_inside_a_network_too_large_to_solve_whole():
    line = {f"s{k}": station(math.inf, 0, 2, after_service={f"s{k + 1}": 1}) for k in range(8)}
    line["s0"]["arrival_rate"], line["s7"]["after_service"] = 30, {"a": 1 / 3}
    ours = qsim.run(
        steady(**line, **OVERFLOW | {"a": OVERFLOW["a"] | {"arrival_rate": 0}}), "marginal"
    )
    assert ours.notes == ("a and b were solved in one joint distribution",)
    truth = qsim.run(steady(**OVERFLOW), "exact")  # the line passes on a Poisson stream
    for metric in ("mean", "variance", "wait_mean"):
        assert ours.values(metric, "b") == pytest.approx(truth.values(metric, "b"), rel=2e-3)


def test_a_joint_distribution_that_outgrows_its_room_is_given_up():
    """Kept apart, the overflow line looks far shorter than it is."""
    with pytest.warns(qsim.QsimWarning, match="a and b"):
        result = qsim.run(steady(**OVERFLOW), "marginal:states=1500")
    assert result.details["states"] < 1_500


@pytest.mark.parametrize("name", ["jackson", "jackson_feedback"])
def test_loosely_coupled_stations_stay_apart(name):
    result = qsim.run(model(name), "marginal")
    assert not result.notes
    assert not result.warnings


def test_repaired_machines_wait_as_the_textbook_says():
    up = station(math.inf, 0, 1 / 10, initial=2, after_service={"fix": 1})
    result = qsim.run(steady(up=up, fix=station(1, 0, 1 / 8, after_service={"up": 1})), "marginal")
    assert result.values("wait_mean", "fix") == pytest.approx(32 / 9, rel=1e-5)
    assert result.values("delay_probability", "fix") == pytest.approx(4 / 9, rel=1e-5)


def test_a_lone_customer_in_a_loop_never_waits():
    loop = steady(
        a=station(1, initial=1, after_service={"b": 1}), b=station(1, after_service={"a": 1})
    )
    assert qsim.run(loop, "marginal").values("wait_mean", "b") == pytest.approx(0, abs=1e-6)


def test_an_empty_queue_that_routes_to_itself_stays_empty():
    desk = station(1, {"at": [0, 8], "values": [0, 1]}, after_service={"a": 0.3})
    result = qsim.run(qsim.Study(stations={"a": desk}, horizon=6, answer_within=0.5), "marginal")
    assert not result.values("mean").any()
    assert result.values("service_level") == pytest.approx(1)


@pytest.mark.parametrize("seed", range(20))
def test_a_random_pair_is_close_or_warned_of(seed):
    random, stations = np.random.default_rng(seed), {}
    for name, other in ("ab", "ba"):
        servers = int(random.choice([1, 2, 5]))
        stations[name] = station(
            servers,
            f"{servers * random.uniform(0, 0.8):.3f}*(1 + 0.5*sin(t))",
            abandon_rate=float(random.choice([0, 0.5, 20])),
            after_service={other: float(random.choice([0, 0.3, 0.9]))},
            after_abandon={other: float(random.choice([0, 0.9]))},
        )
        if random.random() < 0.4:
            stations[name] |= {
                "waiting_room": 1,
                "when_full": str(random.choice(["leave", "stay"])),
            }
    study = qsim.Study(stations=stations, horizon=6, step=1)
    exact = qsim.run(study, "exact")
    for method, allowed in ("marginal", 0.02), (APART, 0.05):
        with warnings.catch_warnings(action="ignore"):
            ours = qsim.run(study, method)
        worst = max(error(ours.values("variance", q), exact.values("variance", q)) for q in "ab")
        assert worst < allowed or (method == APART and ours.warnings)
