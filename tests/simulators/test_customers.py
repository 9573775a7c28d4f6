"""What an arrival meets, and the flow time of the n-th customer."""

import math

import numpy as np
import pytest

import qsim
from qsim.engines.general.eligibility import is_faithful
from qsim.engines.general.setup import Setup
from truth import assert_within_noise

METRICS = ("abandon_probability", "wait_mean", "service_level")
DROP = {"at": [0, 2.3, 3.2], "values": [3, 1, 2]}
CLASS = {
    "service": {"dist": "gamma", "mean": 1.2, "scv": 0.5},
    "patience": {"dist": "uniform", "mean": 1},
}
STATIONS = {
    # name: (station keys, the priority of the class that is followed, whether it is probed)
    "resume": ({"servers": DROP, "discipline": "fcfs", "waiting_room": 2}, 2, True),
    "restart": ({"servers": DROP, "discipline": "fcfs", "when_servers_drop": "restart"}, 2, True),
    "finish": ({"servers": DROP, "discipline": "priority", "when_servers_drop": "finish"}, 2, True),
    "urgent": ({"servers": 2, "discipline": "priority", "waiting_room": 2}, 1, True),
    "pre-empted": ({"servers": DROP, "discipline": "preemptive-priority"}, 2, True),
    "small-room": (
        {"servers": 2, "discipline": "preemptive-priority", "waiting_room": 1},
        2,
        False,
    ),
    "priority-drop": ({"servers": DROP, "discipline": "priority"}, 2, False),
}


def fixed(mean):
    return {"dist": "deterministic", "mean": mean}


@pytest.mark.parametrize("case", STATIONS)
def test_probes_fare_like_a_real_customer(case):
    station, priority, probed = STATIONS[case]
    classes = {f"c{rank}": dict(priority=rank, arrival_rate=1.2, **CLASS) for rank in (1, 2)}
    question = {"horizon": 2.2, "times": [2], "answer_within": 0.4}
    study = qsim.Study(stations={"q": station | {"classes": classes}}, **question)
    assert is_faithful(Setup(study, study.run_out), priority - 1) == probed
    classes = classes | {"real": dict(priority=priority, arrival_times=[2], **CLASS)}
    tagged = qsim.Study(stations={"q": station | {"classes": classes}}, **question)
    virtual = qsim.run(study, "events", replications=40_000, seed=1)
    real = qsim.run(tagged, "events", replications=40_000, seed=2)
    for metric in METRICS:
        ours = virtual.series[f"q/c{priority}", metric, ""]
        truth = real.total_series["q/real", metric, ""]
        assert abs(ours.value - truth.value) < 4 * np.hypot(ours.stderr, truth.stderr), metric


def test_metrics_are_right_at_jumps_and_for_coarse_steps():
    desk = {
        "servers": {"at": [0, 2, 4], "values": [1, 0, 4]},
        "arrival_rate": {"at": [0, 2, 4], "values": [3, 0, 6]},
        "service_rate": "1 + 0.5 * sin(2 * t)",
        "abandon_rate": {"at": [0, 3], "values": [0.1, 1]},
        "waiting_room": 4,
    }
    level = {"dist": "gamma", "mean": 1, "scv": 0.5}
    study = qsim.Study(stations={"q": desk}, horizon=6, step=1, answer_within=1, demand_level=level)
    result, exact = qsim.run(study, "events", replications=50_000, seed=0), qsim.run(study, "exact")
    for metric in (*METRICS, "delay_probability", "blocking_probability"):
        assert_within_noise(result.series["q", metric, ""], exact.values(metric), slack=1e-3)


def test_appointments_count_at_the_nearest_output_time():
    clinic = {"servers": 1, "arrival_times": [0.2, 0.4, 2.1], "service": fixed(2)}
    study = qsim.Study(stations={"q": clinic}, horizon=3, step=1)
    waits = qsim.run(study, "events", replications=2, seed=0).values("wait_mean")
    np.testing.assert_allclose(waits, [0.9, np.nan, 2.1, np.nan])


def test_a_smoothed_stream_is_judged_by_its_real_customers():
    stations = {
        "a": {"servers": 1, "arrival_rate": 0.9, "service": fixed(1), "after_service": {"b": 1}},
        "b": {"servers": 1, "service": fixed(1)},
    }
    result = qsim.run(qsim.Study(stations=stations, horizon=9), "events", replications=50, seed=0)
    assert np.nanmax(result.values("wait_mean", "b")) == 0


def flow_times(customers, replications=2, **stations):
    study = qsim.Study(stations=stations, customers=customers)
    return qsim.run(study, "events", replications=replications, seed=0)


def test_flow_times_agree_with_the_recursion_when_customers_overtake():
    spread = {"dist": "hyperexponential", "mean": 2, "scv": 4}
    result = flow_times(
        12,
        20_000,
        a={
            "servers": 3,
            "initial": 2,
            "interarrival": fixed(1),
            "service": spread,
            "after_service": {"b": 1},
        },
        b={"servers": 1, "initial": 1, "service": {"dist": "uniform", "mean": 0.9}},
    )
    truth = qsim.run(result.study, "recursion", replications=100_000, seed=0)
    for queue in ("a", "b", "all"):
        key = queue, "flow_time_mean", ""
        assert_within_noise(result.series[key], truth.series[key].value)


def test_a_lost_customer_has_no_flow_time():
    result = flow_times(
        4, q={"servers": 1, "waiting_room": 0, "interarrival": fixed(2), "service": fixed(3)}
    )
    np.testing.assert_array_equal(result.values(queue="all"), [3, np.nan, 3, np.nan])


def test_repeated_visits_add_up():
    queue = {
        "servers": math.inf,
        "arrival_rate": 1,
        "service": fixed(1),
        "after_service": {"q": 0.75},
    }
    assert_within_noise(flow_times(3, 300, q=queue).series["q", "flow_time_mean", ""], 4)


@pytest.mark.parametrize(
    "servers",
    [{"at": [0, 100], "values": [0, 1]}, {"at": [0, 100], "values": [0, 1], "period": 200}],
)
def test_schedules_apply_for_as_long_as_the_customers_take(servers):
    result = flow_times(3, q={"servers": servers, "interarrival": fixed(1), "service": fixed(2)})
    assert result.values().tolist() == [101, 102, 103]


def test_too_few_arrivals_give_a_warning():
    with pytest.warns(qsim.QsimWarning, match="arrivals stopped"):
        flow_times(50, q={"servers": 1, "arrival_rate": "exp(-t)", "service_rate": 1})


def test_customers_who_circle_for_ever_give_a_warning():
    with pytest.warns(qsim.QsimWarning, match="may never leave"):
        flow_times(
            2, q={"servers": 1, "arrival_rate": 1, "service_rate": 1, "after_service": {"q": 1}}
        )
