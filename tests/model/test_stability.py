"""Each rule moves the largest arrival rate that has a steady state to where theory puts it."""

import math

import numpy as np
import pytest

import qsim
from qsim.kit import check_stable
from qsim.replication.effort import expected_events


def exponential(mean):
    return {"dist": "exponential", "mean": mean}


def fixed(mean):
    return {"dist": "deterministic", "mean": mean}


def desk(**keys):
    own = {} if "served_by" in keys else {"servers": 1}
    return own | ({} if "service" in keys else {"service_rate": 1}) | keys


BREAKS = {"up": exponential(3), "down": exponential(1)}
FULL = desk(waiting_room=0, when_full="block")
POOLS = {"x": {"servers": 1}, "y": {"servers": 2}, "z": {"servers": 1}}
# The stations, the first of which gets the arrivals; the critical rate; words of the message.
CASES = {
    "batches": ({"a": desk(batch={"dist": "poisson", "mean": 4})}, 1 / 4, "stations.a"),
    "turnaround": ({"a": desk(servers=3, turnaround=fixed(0.5))}, 2, "on 3 servers"),
    "balking": ({"a": desk(balk=[0, 0.2, 0.75])}, 4, "stations.a"),
    "lifo": ({"a": desk(discipline="lifo")}, 1, "stations.a"),
    "sharing": ({"a": desk(servers=2, discipline="processor-sharing")}, 2, "stations.a"),
    "breakdowns": ({"a": desk(servers=2, breakdowns=BREAKS)}, 1.5, "1.5 servers after breakdowns"),
    "restarts": (
        {"a": desk(service=fixed(2), breakdowns=BREAKS, when_servers_drop="restart")},
        1 / (4 * (math.exp(2 / 3) - 1)),  # the completion time of Gaver (1962)
        "after breakdowns",
    ),
    "restarts that help": (
        {
            "a": desk(
                service={"dist": "gamma", "mean": 6, "scv": 4},
                breakdowns=BREAKS,
                when_servers_drop="restart",
            )
        },
        1 / (4 * (9**0.25 - 1)),
        "after breakdowns",
    ),
    "kept server": (
        {
            "a": desk(keeps_server=True, after_service={"b": 0.5}),
            "b": desk(servers=math.inf, service=fixed(4), after_service={"c": 1}),
            "c": desk(servers=math.inf, releases=["a"], after_service={"d": 1}),
            "d": desk(servers=math.inf, service=fixed(100)),
        },
        1 / 3.5,
        "stations.a",
    ),
    # Two exponential servers with no place between them (Hunt, 1956), and with one.
    "blocking": ({"a": desk(after_service={"b": 1}), "b": FULL}, 2 / 3, "held up"),
    "a buffer": (
        {"a": desk(after_service={"b": 1}), "b": FULL | {"waiting_room": 1}},
        3 / 4,
        "held",
    ),
    "some blocked": ({"a": desk(after_service={"b": 0.5}), "b": FULL}, 6 / 7, "held up"),
    "blocked beds": (
        {"a": desk(servers=math.inf, after_service={"b": 0.5}), "b": FULL},
        2,
        "stations.b",
    ),
    "a shared pool": (
        {"a": desk(served_by=["y"], after_service={"b": 1}), "b": desk(served_by=["y"])},
        1,
        "pools.y: .* on 2 servers",
    ),
    "skills": (
        {
            "a": desk(served_by=["x", "y"], after_service={"b": 1}),
            "b": desk(served_by=["y", "z"], after_service={"c": 1}),
            "c": desk(servers=9),
        },
        2,
        r"pools.x: .* on 4 servers \(with those of y, z\)",
    ),
    "a rare skill": (
        {"a": desk(served_by=["x", "y"], after_service={"b": 1}), "b": desk(served_by=["x"])},
        1,
        "pools.x: .* on 1 server,",
    ),
    "no service time": (
        {"a": desk(service=fixed(0), turnaround=fixed(2), after_service={"b": 1}), "b": desk()},
        1 / 2,
        "stations.a",
    ),
}


def steady(stations, rate):
    pools = POOLS if "served_by" in stations["a"] else {}
    stations = stations | {"a": stations["a"] | {"arrival_rate": rate}}
    return qsim.Study(stations=stations, pools=pools, over="steady-state")


@pytest.mark.parametrize("name", CASES)
def test_the_limit_of_stability(name):
    stations, critical, words = CASES[name]
    check_stable(steady(stations, 0.999 * critical))
    with pytest.raises(qsim.ModelError, match=words):
        check_stable(steady(stations, 1.001 * critical))


@pytest.mark.parametrize("keys", [{"balk": [1]}, {"balk": [0, 1, 0]}, {"patience": fixed(0)}])
def test_a_station_that_nobody_has_to_join_is_stable_but_can_overload_the_next(keys):
    check_stable(steady({"a": desk(**keys)}, 100))
    stations = {"a": desk(after_service={"b": 1}, **keys), "b": desk(service_rate=0.9)}
    check_stable(steady(stations, 0.89))
    with pytest.raises(qsim.ModelError, match=r"stations\.b"):
        check_stable(steady(stations, 10))


def test_a_service_that_always_restarts_before_it_ends_is_unstable():
    breakdowns = {"up": fixed(5), "down": fixed(1)}
    station = desk(service=fixed(10), breakdowns=breakdowns, when_servers_drop="restart")
    with pytest.raises(qsim.ModelError, match="never leave"):
        check_stable(steady({"a": station}, 0.01))


def test_pools_are_stable_exactly_when_every_set_of_them_can_do_its_own_work():
    rng = np.random.default_rng(5)
    outcomes = set()
    for _ in range(40):
        servers, rates = rng.integers(1, 5, 4), rng.uniform(0, 3.5, 5)
        skills = [rng.permutation(4)[: rng.integers(1, 3)] for _ in rates]
        stations = {
            f"s{n}": desk(served_by=[f"p{k}" for k in own], arrival_rate=rate)
            for n, (own, rate) in enumerate(zip(skills, rates, strict=True))
        }
        pools = {f"p{k}": {"servers": count} for k, count in enumerate(servers)}
        study = qsim.Study(stations=stations, pools=pools, over="steady-state")
        subsets = [np.array([bool(mask >> k & 1) for k in range(4)]) for mask in range(1, 16)]
        stable = all(
            rates[[s[own].all() for own in skills]].sum() < servers[s].sum() for s in subsets
        )
        outcomes.add(stable)
        if stable:
            check_stable(study)
        else:
            with pytest.raises(qsim.ModelError, match="unstable"):
                check_stable(study)
    assert outcomes == {True, False}


@pytest.mark.parametrize(
    ("keys", "events"),
    [
        ({}, 200),
        ({"batch": 5}, 1000),
        ({"turnaround": fixed(1)}, 300),
        ({"breakdowns": BREAKS}, 200 + 2 * 10 * 100 / 4),
    ],
)
def test_expected_events_count_the_new_kinds(keys, events):
    study = qsim.Study(stations={"a": desk(servers=10, arrival_rate=1, **keys)}, horizon=100)
    assert expected_events(study) == pytest.approx(events)


def test_visits_that_take_no_time_are_bounded_by_those_that_lead_to_them():
    gate = desk(service=fixed(0), abandon_rate=1, after_service={"a": 0.5}, after_abandon={"b": 1})
    stations = {"a": desk(arrival_rate=1, after_service={"b": 1}), "b": gate}
    assert 500 <= expected_events(qsim.Study(stations=stations, horizon=100)) < 1e5


@pytest.mark.parametrize("span", [{"horizon": 1000}, {"customers": 1000}])
@pytest.mark.parametrize(
    "keys", [{"batch": 10**12}, {"breakdowns": {"up": fixed(1e-12), "down": fixed(1e-12)}}]
)
def test_work_that_a_new_rule_makes_endless_is_refused_beforehand(keys, span):
    study = qsim.Study(stations={"a": desk(arrival_rate=1, **keys)}, **span)
    assert expected_events(study) > 1e12
