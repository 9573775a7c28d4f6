"""The rules of the model, on cases small enough to work out on paper."""

import math

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import qsim

pytestmark = pytest.mark.filterwarnings("ignore:.*one replication")


def fixed(mean):
    return {"dist": "deterministic", "mean": mean}


def steps(at, values, **more):
    return {"at": at, "values": values, **more}


def run(horizon=50, step=1, *, pools=None, study=None, **stations):
    """One replication on `events`, after checking that `simpy` gives the same log."""
    model = qsim.Study(
        stations=stations, pools=pools or {}, horizon=horizon, step=step, **study or {}
    )
    fast, plain = (qsim.run(model, name, seed=0, log=True) for name in ("events", "simpy"))
    pd.testing.assert_frame_equal(fast.log, plain.log)
    return fast


def total(result, metric, queue="q"):
    return result.total_series[queue, metric, ""].value[0]


@pytest.mark.parametrize("start", [{"initial": 6}, {"arrival_times": [0] * 6}])
def test_added_servers_start_work_at_once(start):
    servers = steps([0, 2, 11], [1, 3, 1])
    log = run(q=dict(servers=servers, service=fixed(10), when_servers_drop="finish", **start)).log
    assert log.departure.tolist() == [10, 12, 12, 20, 30, 40]


@pytest.mark.parametrize("rule", ["resume", "restart", "finish"])
def test_nobody_is_served_while_closed(rule):
    servers = steps([0, 5, 10, 15], [0, 1, 0, 1])
    log = run(
        q={"servers": servers, "service": fixed(5), "initial": 3, "when_servers_drop": rule}
    ).log
    assert log.departure.tolist() == [10, 20, 25]


@pytest.mark.parametrize(
    ("rule", "departures", "waits"),
    [
        ("finish", [5, 5, 5], [0, 0, 0]),
        ("resume", [5, 6, 7], [0, 1, 2]),
        ("restart", [5, 10, 15], [0, 1, 6]),
    ],
)
def test_who_is_interrupted(rule, departures, waits):
    servers = steps([0, 4], [3, 1])
    log = run(
        q={"servers": servers, "service": fixed(5), "initial": 3, "when_servers_drop": rule}
    ).log
    assert log.departure.tolist() == departures
    assert log.wait.tolist() == waits
    assert log.service_start.tolist() == [0, 0, 0]


@pytest.mark.parametrize("rule", ["resume", "restart", "finish"])
def test_two_spellings_of_a_schedule_give_identical_results(rule):
    queue = {
        "arrival_rate": 0.8,
        "service": {"dist": "lognormal", "mean": 1, "scv": 2},
        "abandon_rate": 0.1,
    }
    first, second = (
        qsim.run(
            qsim.Study(
                stations={"q": dict(servers=c, when_servers_drop=rule, **queue)}, horizon=30
            ),
            "events",
            replications=5,
            seed=0,
        )
        for c in (1, steps(list(range(30)), [1] * 30))
    )
    assert first.table.equals(second.table)
    assert first.totals.equals(second.totals)


def two_classes(discipline, low, high, servers=1, low_service=1, **more):
    classes = {
        "low": dict(priority=2, arrival_times=low, service=fixed(low_service), **more),
        "high": {"priority": 1, "arrival_times": high, "service": fixed(1)},
    }
    return {"servers": servers, "discipline": discipline, "classes": classes}


def test_pre_emption_with_nobody_on_duty():
    log = run(q=two_classes("preemptive-priority", [1], [2], steps([0, 5], [0, 1]))).log
    assert dict(zip(log.queue, log.departure, strict=True)) == {"q/high": 6, "q/low": 7}


@pytest.mark.parametrize(
    ("discipline", "departures"),
    [("fcfs", [3, 6, 7]), ("priority", [3, 7, 4]), ("preemptive-priority", [4, 7, 3])],
)
def test_disciplines(discipline, departures):
    log = run(q=two_classes(discipline, [0, 1], [2], low_service=3)).log
    assert log.departure.tolist() == departures


def test_patience_runs_only_while_waiting_and_carries_over():
    station = two_classes("preemptive-priority", [0], [1, 3], low_service=9, patience=fixed(1.5))
    low = run(q=station).log.iloc[0]
    assert (low.outcome, low.departure, low.wait) == ("abandoned", 3.5, 1.5)


def test_an_upgrade_is_never_blocked():
    more = {"low_service": 9, "patience": fixed(2), "after_abandon": {"q/high": 1}}
    log = run(q=two_classes("preemptive-priority", [0, 1], [], **more) | {"waiting_room": 1}).log
    assert log.queue.tolist() == ["q/low", "q/low", "q/high"]
    assert log.departure.tolist() == [10, 3, 4]


def test_utilisation_is_busy_time_over_staffed_time():
    servers = steps([0, 100, 200], [2, 0, 1])
    result = run(300, q={"servers": servers, "interarrival": fixed(2), "service": fixed(1)})
    assert total(result, "utilisation") == pytest.approx(149 / 300)


def test_those_present_at_the_horizon_are_followed():
    result = run(
        4,
        study={"answer_within": 3},
        q={"servers": 1, "arrival_times": [0, 1, 2], "service": fixed(4)},
    )
    assert result.log.departure.tolist() == [4, 8, 12]
    assert [total(result, name) for name in ("arrived", "served", "present")] == [3, 1, 2]
    assert total(result, "wait_mean") == 3
    assert total(result, "service_level") == pytest.approx(2 / 3)


@pytest.mark.parametrize(
    ("rule", "outcomes", "departures"),
    [
        ("leave", ["served", "served", "served", "lost"], [1, 2, 4, 2]),
        ("stay", ["served"] * 4, [1, 4, 4, 7]),
    ],
)
def test_routing_to_a_full_station(rule, outcomes, departures):
    log = run(
        a={"servers": 1, "initial": 2, "service": fixed(1), "after_service": {"b": 1}},
        b={"servers": 1, "waiting_room": 0, "when_full": rule, "service": fixed(3)},
    ).log
    assert log.outcome.tolist() == outcomes
    assert log.departure.tolist() == departures


@pytest.mark.parametrize("rule", ["leave", "stay"])
@pytest.mark.parametrize("gap", [0.1, 1 / 3, 0.7, math.pi, 1e-7 / 7])
def test_a_line_in_perfect_step_loses_nobody(rule, gap):
    station = {"servers": 1, "waiting_room": 0, "when_full": rule, "service": fixed(gap)}
    result = run(
        600 * gap,
        gap,
        a=dict(interarrival=fixed(gap), after_service={"b": 1}, **station),
        b=dict(after_service={"c": 1}, **station),
        c=station,
    )
    assert [total(result, "served", name) for name in "abc"] == [599, 598, 597]
    assert (result.series["c", "mean", ""].value[3:] == 1).all()


def test_nobody_is_evicted_when_the_room_shrinks():
    room = steps([0, 1], [5, 0])
    log = run(
        q={"servers": 1, "waiting_room": room, "arrival_times": [0, 0, 1, 6], "service": fixed(3)}
    ).log
    assert log.outcome.tolist() == ["served", "served", "lost", "served"]


def test_routing_follows_its_curve():
    log = run(
        a={
            "servers": 1,
            "initial": 4,
            "service": fixed(0.1),
            "after_service": {"b": steps([0, 0.3], [0, 1])},
        },
        b={"servers": math.inf, "service": fixed(1)},
    ).log
    assert log[log.queue == "b"].arrival.tolist() == [0.3, 0.4]


def test_a_customer_who_can_never_leave_gives_a_warning():
    with pytest.warns(qsim.QsimWarning, match="wait for ever"):
        result = run(
            5, q={"servers": steps([0, 3], [1, 0]), "arrival_times": [4], "service": fixed(1)}
        )
    assert result.log.outcome.tolist() == ["unfinished"]
    assert total(result, "wait_mean") == math.inf


def test_a_starved_class_gives_a_warning():
    classes = {
        "high": {"priority": 1, "initial": 1, "service": fixed(1), "after_service": {"q/high": 1}},
        "low": {"priority": 2, "arrival_times": [1], "service": fixed(1)},
    }
    with pytest.warns(qsim.QsimWarning, match="may never leave"):
        result = run(5, q={"servers": 1, "discipline": "priority", "classes": classes})
    assert result.log.set_index("queue").outcome["q/low"] == "unfinished"


def test_the_log_has_a_row_for_each_visit():
    log = run(
        a={
            "servers": 1,
            "initial": 1,
            "arrival_times": [1],
            "service": fixed(2),
            "after_service": {"b": 1},
        },
        b={"servers": 1, "service": fixed(9), "patience": fixed(1)},
    ).log
    assert log.fillna(-1).to_dict("list") == {
        "replication": [1, 1, 1, 1],
        "customer": [-1, 1, -1, 1],
        "queue": ["a", "a", "b", "b"],
        "arrival": [0, 1, 2, 4],
        "service_start": [0, 2, 2, -1],
        "departure": [2, 4, 11, 5],
        "wait": [0, 1, 0, 1],
        "outcome": ["served", "served", "served", "abandoned"],
    }


@pytest.mark.filterwarnings("ignore:.*(wait for ever|infinite)")
@settings(max_examples=25, derandomize=True, deadline=None)
@given(
    unit=st.sampled_from([0.1, 1 / 3, 0.07, 1 / 60]),
    times=st.lists(st.lists(st.integers(0, 20), max_size=8), min_size=2, max_size=2),
    durations=st.lists(st.integers(1, 6), min_size=4, max_size=4),
    servers=st.lists(st.integers(0, 3), min_size=3, max_size=3),
    discipline=st.sampled_from(["fcfs", "priority", "preemptive-priority"]),
    drop=st.sampled_from(["resume", "restart", "finish"]),
    full=st.sampled_from(["leave", "stay"]),
)
@example(
    unit=1 / 3,
    times=[[], [0, 0, 2, 3, 6, 7, 15]],
    durations=[1, 4, 2, 4],
    servers=[3, 3, 3],
    discipline="fcfs",
    drop="resume",
    full="stay",
)
def test_the_unit_of_time_changes_no_outcome(
    unit, times, durations, servers, discipline, drop, full
):
    def log(unit):
        classes = {
            name: {
                "priority": rank + 1,
                "arrival_times": [t * unit for t in times[rank]],
                "service": fixed(durations[rank] * unit),
                "patience": fixed(durations[2] * unit),
                "after_service": {"b": 1},
            }
            for rank, name in enumerate("xy")
        }
        schedule = steps([0, 7 * unit, 11 * unit, 17 * unit], [*servers, 2])
        a = {
            "servers": schedule,
            "discipline": discipline,
            "when_servers_drop": drop,
            "classes": classes,
        }
        b = {
            "servers": 1,
            "waiting_room": 1,
            "when_full": full,
            "service": fixed(durations[3] * unit),
        }
        return run(30 * unit, unit, a=a | {"waiting_room": 3}, b=b).log

    whole, scaled = log(1), log(unit)
    assert whole.outcome.tolist() == scaled.outcome.tolist()
    np.testing.assert_allclose(scaled.departure, whole.departure * unit, rtol=1e-9)
