"""Abandonment, wait and service level, by arrival time and over the horizon."""

import math

import numpy as np
import pytest

import qsim
from truth import assert_within_noise

METRICS = "abandon_probability", "wait_mean", "service_level"

CENTRE = {
    "servers": {"at": [0, 2, 5], "values": [3, 6, 2]},
    "arrival_rate": "5 + 3*sin(t)",
    "service_rate": 1,
    "abandon_rate": 0.5,
    "waiting_room": 6,
    "initial": 7,
}


def simulate(study, replications=10_000, method="uniformization"):
    return qsim.run(study, method, replications=replications, seed=1)


def test_steady_state_of_one_server_has_the_textbook_wait():
    desk = {"servers": 1, "arrival_rate": 0.5, "service_rate": 1}
    result = simulate(qsim.Study(stations={"desk": desk}, over="steady-state", answer_within=2), 64)
    for metric, truth in (("wait_mean", 1.0), ("service_level", 1 - 0.5 * math.exp(-1))):
        assert_within_noise(result.series["desk", metric, ""], np.array([truth]))


@pytest.mark.parametrize("level", [None, {"dist": "gamma", "mean": 1, "scv": 0.1}])
def test_by_arrival_time_and_in_total_against_the_forward_equations(level):
    study = qsim.Study(
        stations={"desk": CENTRE}, horizon=6, step=0.01, answer_within=0.3, demand_level=level
    )
    exact, t = qsim.run(study, "exact"), study.points
    result = simulate(study.replace(step=2))
    for metric in METRICS:
        assert_within_noise(result.series["desk", metric, ""], exact.values(metric)[::200])
        weights = 5 + 3 * np.sin(t)
        if metric == "wait_mean":
            weights *= 1 - exact.values("blocking_probability")
        truth = np.trapezoid(weights * exact.values(metric), t) / np.trapezoid(weights, t)
        assert_within_noise(result.total_series["desk", metric, ""], np.array([truth]), slack=1e-3)


@pytest.mark.parametrize("when_full", ["leave", "stay"])
def test_totals_with_routed_customers_and_retrials_agree_with_events(when_full):
    triage = {
        "servers": 2,
        "discipline": "preemptive-priority",
        "classes": {
            "urgent": {"priority": 1, "arrival_rate": 1, "service_rate": 2},
            "routine": {
                "priority": 2,
                "arrival_rate": 4,
                "service_rate": 2,
                "abandon_rate": 1,
                "after_service": {"desk": 0.9},
                "after_abandon": {"triage/urgent": 0.5},
            },
        },
    }
    desk = CENTRE | {"arrival_rate": 2, "after_abandon": {"desk": 0.6}, "when_full": when_full}
    study = qsim.Study(stations={"triage": triage, "desk": desk}, horizon=6, answer_within=0.3)
    ours, theirs = simulate(study, 4000), simulate(study.replace(step=6), 6000, "events")
    assert {("desk", metric, "") for metric in METRICS} <= ours.total_series.keys()
    assert ("triage/routine", "wait_mean", "") not in ours.series
    for key in ours.total_series.keys() & theirs.total_series.keys():
        series, other = ours.total_series[key], theirs.total_series[key]
        assert abs(series.value - other.value) <= 4.5 * np.hypot(series.stderr, other.stderr), key


def test_a_desk_that_closes_for_good_has_an_infinite_wait():
    desk = {"servers": {"at": [0, 1], "values": [1, 0]}, "arrival_rate": 2, "service_rate": 1}
    with pytest.warns(qsim.QsimWarning, match="never leave"):
        result = simulate(qsim.Study(stations={"desk": desk}, horizon=2, step=1), 100)
    assert np.isinf(result.values("wait_mean")).all()
    assert np.isinf(result.total_series["desk", "wait_mean", ""].value)


def test_a_line_too_long_for_the_tables_names_the_way_out():
    desk = {"servers": 1, "service_rate": 1, "initial": 10**8}
    study = qsim.Study(stations={"desk": desk}, horizon=5, step=5)
    with pytest.raises(qsim.LimitError, match="waits=false"):
        simulate(study, 100)
    result = simulate(study, 1000, "uniformization:waits=false")
    assert_within_noise(result.series["desk", "mean", ""], np.array([1e8, 1e8 - 5]))
