"""Blocking, pools, balking and the other applied rules, against closed forms and small chains."""

import math

import numpy as np
import pytest
import scipy.linalg

import qsim
from qsim import CustomerClass, Station
from truth import assert_within_noise

ENGINES = {"events": (200, 2000), "simpy": (12, 250)}
"""Replications, and their length."""

pytestmark = pytest.mark.parametrize("engine", ENGINES)


def law(name, mean, **more):
    return {"dist": name, "mean": mean, **more}


def check(engine, truths, pools=None, **stations):
    replications, horizon = ENGINES[engine]
    study = qsim.Study(stations=stations, pools=pools or {}, horizon=horizon + 60, warm_up=60)
    totals = qsim.run(study, engine, replications=replications, seed=0).total_series
    for (queue, metric), truth in truths.items():
        assert_within_noise(totals[queue, metric, ""], truth, limit=4)


def solve(start, moves):
    """The long-run mean of a function of the state, for a chain given by its moves and rates."""
    states, rates = [start], []
    for state in states:
        for target, rate in moves(*state):
            if rate:
                states += [target] * (target not in states)
                rates.append((states.index(state), states.index(target), rate))
    generator = np.zeros((len(states), len(states)))
    for source, target, rate in rates:
        generator[source, target] += rate
        generator[source, source] -= rate
    generator[:, 0] = 1
    chances = np.linalg.solve(generator.T, np.eye(len(states))[0])
    return lambda value: sum(p * value(*state) for p, state in zip(chances, states, strict=True))


def erlang_b(servers, load):
    terms = [load**n / math.factorial(n) for n in range(servers + 1)]
    return terms[-1] / sum(terms)


def test_blocking_after_service(engine):
    def moves(first, blocked, second):
        yield (first + 1, blocked, second), 1.0 * (first < 4)
        serving = 0.9 * (min(first, 2) - blocked)
        yield (first - 1, 0, second + 1) if second < 2 else (first, blocked + 1, second), serving
        yield (first - 1, blocked - 1, 2) if blocked else (first, 0, second - 1), 1.1 * (second > 0)

    mean = solve((0, 0, 0), moves)
    check(
        engine,
        {
            ("a", "mean"): mean(lambda first, blocked, second: first),
            ("a", "blocked"): mean(lambda first, blocked, second: blocked),
            ("a", "utilisation"): mean(lambda first, blocked, second: min(first, 2) / 2),
            ("a", "blocking_probability"): mean(lambda first, blocked, second: first == 4),
            ("b", "mean"): mean(lambda first, blocked, second: second),
        },
        a=Station(
            servers=2, waiting_room=2, arrival_rate=1, service_rate=0.9, after_service={"b": 1}
        ),
        b=Station(servers=1, waiting_room=1, service_rate=1.1, when_full="block"),
    )


def test_push_out(engine):
    def moves(high, low):
        yield (high + 1, min(low, 2 - high)), 0.8 * (high < 3)
        yield (high, low + 1), 0.7 * (high + low < 3)
        yield (high - 1, low) if high else (0, low - 1), 1.0 * (high + low > 0)

    mean = solve((0, 0), moves)
    classes = {
        "high": CustomerClass(priority=1, arrival_rate=0.8, service_rate=1),
        "low": CustomerClass(priority=2, arrival_rate=0.7, service_rate=1),
    }
    rules = {"discipline": "preemptive-priority", "when_full": "push-out"}
    check(
        engine,
        {
            ("q/low", "mean"): mean(lambda high, low: low),
            ("q/low", "blocking_probability"): 1 - mean(lambda h, low: h == 0 and low > 0) / 0.7,
            ("q/high", "blocking_probability"): mean(lambda high, low: high == 3),
        },
        q=Station(servers=1, waiting_room=2, classes=classes, **rules),
    )


def test_balking(engine):
    def balks(count):
        return 0 if count < 2 else [0.2, 0.5, 1][count - 2]

    mean = solve((0,), lambda n: [((n + 1,), 2 * (1 - balks(n))), ((n - 1,), min(n, 2))])
    check(
        engine,
        {("q", "mean"): mean(lambda n: n), ("q", "blocking_probability"): mean(balks)},
        q=Station(servers=2, arrival_rate=2, service_rate=1, balk=[0.2, 0.5, 1]),
    )


def test_batches(engine):
    """M^X/M/1 holds ρ (1 + E[X²] / E[X]) / (2 (1 − ρ)) on average."""
    batch = {"dist": "empirical", "values": [1, 2, 3]}
    check(
        engine,
        {("q", "mean"): 0.5 * (1 + 14 / 6) / (2 * 0.5), ("q", "throughput"): 0.5},
        q=Station(servers=1, arrival_rate=0.25, service_rate=1, batch=batch),
    )


def test_turnaround(engine):
    """The wait is that of M/G/1 with the service and the turnaround added up."""
    wait = 0.4 * (1 + 1.5**2) / (2 * (1 - 0.6))
    check(
        engine,
        {
            ("q", "wait_mean"): wait,
            ("q", "flow_time_mean"): wait + 1,
            ("q", "blocked"): 0.2,
            ("q", "utilisation"): 0.6,
        },
        q=Station(
            servers=1, arrival_rate=0.4, service_rate=1, turnaround=law("deterministic", 0.5)
        ),
    )


def test_a_kept_server(engine):
    """Beds are an Erlang loss system whose stay lasts until the scan releases them."""
    lost = erlang_b(3, 1.2 * (1 + 0.7))
    bed = {
        "servers": 3,
        "waiting_room": 0,
        "arrival_rate": 1.2,
        "service_rate": 1,
        "keeps_server": True,
    }
    scan = {
        "service": law("lognormal", 0.7, scv=1),
        "releases": ["bed"],
        "after_service": {"home": 1},
    }
    check(
        engine,
        {("bed", "blocking_probability"): lost, ("bed", "blocked"): 1.2 * (1 - lost) * 0.7},
        bed=Station(after_service={"scan": 1}, **bed),
        scan=Station(servers=math.inf, **scan),
        home=Station(servers=math.inf, service_rate=0.5),
    )


@pytest.mark.parametrize("rule", ["resume", "restart"])
def test_breakdowns(engine, rule):
    def moves(count, up):
        yield (count + 1, up), 1.0 * (count < up + 3)
        yield (count - 1, up), 0.8 * min(count, up)
        yield (count, up - 1), up / 3
        yield (count, up + 1), 2 - up

    mean = solve((0, 2), moves)
    clocks = {"up": law("exponential", 3), "down": law("exponential", 1)}
    rules = {"breakdowns": clocks, "when_servers_drop": rule}
    check(
        engine,
        {("q", "mean"): mean(lambda n, up: n), ("q", "busy"): mean(min)},
        q=Station(servers=2, waiting_room=3, arrival_rate=1, service_rate=0.8, **rules),
    )


def test_last_come_first_served(engine):
    """The mean wait is that of M/M/1. One who is delayed waits for a whole busy period."""
    replications, horizon = ENGINES[engine]
    queue = {"servers": 1, "arrival_rate": 0.5, "service_rate": 1, "discipline": "lifo"}
    study = qsim.Study(stations={"q": queue}, horizon=horizon, warm_up=60, answer_within=0.5)
    totals = qsim.run(study, engine, replications=replications, seed=0).total_series
    rates = np.eye(30, k=-1) + 0.5 * np.eye(30, k=1) - 1.5 * np.eye(30)
    busy_period_goes_on = scipy.linalg.expm(0.5 * rates)[0].sum()
    assert_within_noise(totals["q", "wait_mean", ""], 1, limit=4)
    assert_within_noise(totals["q", "service_level", ""], 1 - 0.5 * busy_period_goes_on, limit=4)


def test_processor_sharing(engine):
    """The count is that of M/M/2 for any service, and each class is slowed by the same factor."""
    classes = {
        "short": CustomerClass(arrival_rate=1, service=law("deterministic", 0.4)),
        "long": CustomerClass(arrival_rate=0.4, service=law("lognormal", 2, scv=2)),
    }
    slowing = 1 / (1 - 0.6**2)
    check(
        engine,
        {
            ("q/short", "flow_time_mean"): 0.4 * slowing,
            ("q/long", "flow_time_mean"): 2 * slowing,
            ("q", "utilisation"): 0.6,
        },
        q=Station(servers=2, discipline="processor-sharing", classes=classes),
    )


def test_pools_with_skills(engine):
    """Sales calls try the specialist and then the generalist, who takes waiting support first."""

    def moves(specialist, generalist, sales, support):
        if not specialist:
            yield (1, generalist, 0, support), 1.0
        elif not generalist:
            yield (1, 1, 0, 0), 1.0
        else:
            yield (1, 1, sales + 1, support), 1.0 * (sales < 2)
        yield (specialist, 1, sales, support + generalist), 0.5 * (support < 2)
        yield (min(sales, 1), generalist, max(sales - 1, 0), support), specialist
        if support:
            yield (specialist, 1, sales, support - 1), generalist
        else:
            yield (specialist, min(sales, 1), max(sales - 1, 0), 0), generalist

    mean = solve((0, 0, 0, 0), moves)
    calls = {"service_rate": 1, "waiting_room": 2}
    check(
        engine,
        {
            ("specialist", "utilisation"): mean(lambda *state: state[0]),
            ("generalist", "utilisation"): mean(lambda *state: state[1]),
            ("sales", "waiting"): mean(lambda *state: state[2]),
            ("support", "waiting"): mean(lambda *state: state[3]),
            ("sales", "blocking_probability"): mean(lambda *state: state[2] == 2),
        },
        pools={"specialist": {"servers": 1}, "generalist": {"servers": 1}},
        sales=Station(served_by=["specialist", "generalist"], priority=2, arrival_rate=1, **calls),
        support=Station(served_by=["generalist"], priority=1, arrival_rate=0.5, **calls),
    )


def test_a_changing_mean_is_read_when_service_starts(engine):
    service = {"dist": "deterministic", "mean": {"at": [0, 3], "values": [2, 5]}}
    queue = {"servers": 1, "arrival_times": [0, 0, 0], "service": service}
    study = qsim.Study(stations={"q": queue}, horizon=9)
    log = qsim.run(study, engine, replications=2, seed=0, log=True).log
    assert log.departure.tolist() == [2, 4, 9] * 2


def test_a_deadlock_is_reported_with_its_time_and_stations(engine):
    def station(target, mean):
        rules = {"waiting_room": 0, "when_full": "block", "after_service": {target: 1}}
        return dict(servers=1, initial=1, service=law("deterministic", mean), **rules)

    other = {"servers": 1, "arrival_rate": 1, "service_rate": 2}
    study = qsim.Study(
        stations={"a": station("b", 1), "b": station("a", 2.5), "c": other}, horizon=9
    )
    with pytest.warns(qsim.QsimWarning, match=r"deadlock.*t = 2\.5: every server of a, b "):
        qsim.run(study, engine, replications=2, seed=0)
