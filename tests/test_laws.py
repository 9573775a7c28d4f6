"""Laws that need no reference figures, on random models, for every method that fits them."""

import functools
import math

import numpy as np
import pytest

import qsim
from qsim import kit
from qsim.methods.registry import method_names
from qsim.replication.simulator import Simulator

pytestmark = pytest.mark.filterwarnings("ignore::qsim.QsimWarning")

KINDS = "open", "closed", "overflow", "redials", "priorities", "rooms", "held", "balking", "batches"
SEEDS = range(2)
FROM_FLOWS = "exact", "uniformization", "events", "simpy", "marginal"
"""The methods that know what routed customers meet. The rest may give an observer's view."""
REPLICATIONS = {"uniformization": 1000, "events": 1000, "simpy": 10}
LIMIT = 4.8  # standard errors, which allows for some 20,000 comparisons
APPROXIMATION = 0.02  # for `marginal`, whose customers are followed through approximate rates
MOMENTS = "variance", "skewness", "kurtosis", "covariance"
MET = "delay_probability", "blocking_probability", "abandon_probability", "service_level"

models = pytest.mark.parametrize(("kind", "seed"), [(k, s) for k in KINDS for s in SEEDS])


def draw_stations(kind, seed, varying, law=None):
    """A small, stable network, with every service time exponential unless `law` is given."""
    rng = np.random.default_rng([KINDS.index(kind), seed])

    def between(low, high):
        return round(rng.uniform(low, high), 2)

    def queue(arrivals=0.0, **keys):
        service = {"mean": between(0.5, 1.2), **(law or {"dist": "exponential"})}
        rate = f"{arrivals} * (1 + 0.6*sin(2*t))" if varying and arrivals else arrivals
        return {"arrival_rate": rate, "service": service, **keys}

    def servers():
        count = int(rng.integers(2, 4))
        return {"servers": {"at": [0, 2], "values": [count + 1, count]} if varying else count}

    def room():
        return {"waiting_room": int(rng.integers(3))}

    a = servers() | queue(between(1, 2.5), abandon_rate=between(0.3, 1.5), initial=seed % 3)
    b = servers() | queue(between(0, 0.5), abandon_rate=between(0.3, 1))
    a["after_service"] = {"b": between(0.3, 0.7), "a": between(0, 0.2)}
    b["after_service"] = {"a": between(0, 0.4)}
    if kind == "closed":
        a = servers() | queue(initial=int(rng.integers(3, 7)), after_service={"b": 0.8, "a": 0.2})
        b = {"servers": 1} | queue(after_service={"a": 1})
    elif kind == "overflow":
        a |= {"abandon_rate": between(3, 8), "after_abandon": {"b": 1}, "after_service": {}}
        b["servers"] = 1
    elif kind == "redials":
        a |= {"after_abandon": {"b": between(0.5, 0.9)}, "after_service": {}}
        b = {"servers": math.inf} | queue(after_service={"a": 1})
    elif kind == "priorities":
        high = queue(between(0.5, 1), priority=1, after_service={"b": 0.5, "a/low": 0.2})
        low = queue(between(0.5, 1.5), priority=2, abandon_rate=1, after_abandon={"a/high": 0.4})
        a = servers() | {"discipline": "preemptive-priority", "classes": {"high": high, "low": low}}
        a |= room() if seed % 2 else {}
        b |= room() | {"after_service": {"a/low": between(0, 0.4)}}
    elif kind in ("rooms", "held"):
        a |= room()
        b |= room() | {"servers": 1, "when_full": "stay" if kind == "held" else "leave"}
    elif kind == "balking":
        a["balk"], b["balk"] = [between(0, 0.5), between(0.5, 1)], [between(0.2, 1)]
        b |= room() if seed % 2 else {}
    elif kind == "batches":
        a |= {"batch": {"dist": "empirical", "values": [0, 1, 3]}} | (room() if seed % 2 else {})
    return {"a": a, "b": b}


@functools.cache
def solve(method, kind, seed, over, gamma=False, fine=False):
    stations = draw_stations(kind, seed, over == "time", gamma and {"dist": "gamma", "scv": 1.001})
    times = np.arange(0.0125, 4, 0.025) if fine else np.arange(0, 4.1, 0.5)
    keys = {"horizon": 4, "times": list(times), "warm_up": seed % 2} if over == "time" else {}
    study = qsim.Study(stations=stations, over=over, answer_within=0.25, **keys)
    chosen = kit.get_method(method)
    if chosen.refusal(study):
        return None
    if not isinstance(chosen, Simulator):
        return qsim.run(study, chosen)
    runs = REPLICATIONS[method] if over == "time" else 32
    return qsim.run(study, chosen, replications=runs, seed=seed)


def results(kind, seed, over, methods=FROM_FLOWS, **keys):
    found = (
        solve(name, kind, seed, over, **keys)
        for name in methods
        if name != "simpy" or over == "time"
    )
    return [result for result in found if result]


def total(result, queue, metric):
    return result.total_series[queue, metric, ""].value[0]


def noise(series):
    """The standard error, read from the interval so that it is not 0 for an unseen event."""
    return (
        0.0
        if series.stderr is None
        else np.fmax(series.stderr, (series.ci_high - series.ci_low) / 4)
    )


def assert_close(result, series, expected, what, spread=0.0):
    slack = APPROXIMATION if result.method == "marginal" else 2e-4
    allowed = LIMIT * np.hypot(noise(series), spread) + slack * (np.abs(expected) + 0.1)
    excess = np.nan_to_num(np.abs(series.value - expected) - allowed, nan=-1)
    value, wanted = (
        np.broadcast_to(x, excess.shape)[excess.argmax()] for x in (series.value, expected)
    )
    if excess.max() > 0:
        pytest.fail(f"{result.method}: {what} is {value:.5g}, not {wanted:.5g}")


@models
def test_littles_law(kind, seed):
    for result in results(kind, seed, "steady-state"):
        for name in result.study.queue_names:
            admitted = total(result, name, "served") + total(result, name, "abandoned")
            wait = total(result, name, "waiting") / admitted
            assert_close(result, result.series[name, "wait_mean", ""], wait, f"the wait at {name}")
            if stay := result.total_series.get((name, "flow_time_mean", "")):
                assert_close(result, stay, total(result, name, "mean") / admitted, name)


@models
@pytest.mark.parametrize("over", ["time", "steady-state"])
def test_losses_are_the_blocking_probability_times_the_arrivals(kind, seed, over):
    for result in results(kind, seed, over):
        for queue in result.study.queues:
            if not (queue.has_room_limit or queue.balk):
                assert total(result, queue.name, "lost") == 0
            elif queue.when_full == "leave":
                share = total(result, queue.name, "lost") / total(result, queue.name, "arrived")
                table = result.total_series if over == "time" else result.series
                assert_close(result, table[queue.name, "blocking_probability", ""], share, queue)


@models
def test_no_customer_is_made_or_lost(kind, seed):
    for result in results(kind, 2 * seed, "time", method_names()):
        rows = {q.name: q.initial for q in result.study.queues}
        for row, initial in (rows | {"all": sum(rows.values())}).items():
            if (row, "arrived", "") in result.total_series:
                gone = sum(
                    total(result, row, m) for m in ("served", "abandoned", "lost", "present")
                )
                came = initial + total(result, row, "arrived")
                assert gone == pytest.approx(came, rel=1e-4), (result.method, row)


def inflow(result, name):
    """The rate at which customers come to a queue at each point, from the table's means."""
    times, queues = result.study.points, {queue.name: queue for queue in result.study.queues}
    own = queues[name]
    rate = own.arrival_rate(times) * (own.batch.mean if own.batch else 1)
    for source in queues.values():
        for routes, ending, size in (
            (source.after_service, source.service_rate, "busy"),
            (source.after_abandon, source.abandon_rate, "waiting"),
        ):
            if name in routes:
                rate = rate + routes[name](times) * ending(times) * result.values(size, source.name)
    return rate


@models
def test_the_table_weighted_by_arrivals_gives_the_totals(kind, seed):
    for result in results(kind, seed, "time", ["exact", "uniformization", "marginal"], fine=True):
        kept = result.study.points >= result.study.warm_up
        for (name, metric, _), series in result.series.items():
            if metric not in (*MET, "wait_mean") or (name, metric, "") not in result.total_series:
                continue
            weights = inflow(result, name)
            if metric == "wait_mean" and (name, "blocking_probability", "") in result.series:
                weights = weights * (1 - result.values("blocking_probability", name))
            values = np.nan_to_num(series.value)
            expected = np.average(values[kept], weights=weights[kept])
            found = result.total_series[name, metric, ""]
            assert_close(result, found, expected, (name, metric))


@models
@pytest.mark.parametrize("method", ["events", "simpy"])
def test_the_totals_are_those_of_the_log(kind, seed, method):
    study = solve("exact", kind, seed, "time").study
    result = qsim.run(study, method, replications=10, seed=seed, log=True)
    for name, visits in result.log.groupby("queue"):
        ended = visits[visits.departure.between(study.warm_up, study.end)].outcome
        came = visits[(visits.arrival > study.warm_up) & (visits.arrival <= study.end)]
        expected = {
            "arrived": len(came) / 10,
            "lost": (came.outcome == "lost").sum() / 10,
            "served": (ended == "served").sum() / 10,
            "abandoned": (ended == "abandoned").sum() / 10,
            "wait_mean": came.wait.mean(),
            "wait_served_mean": came.wait[came.outcome == "served"].mean(),
            "flow_time_mean": (came.departure - came.arrival)[came.outcome != "lost"].mean(),
        }
        if kind != "held":  # attempts that are held back count as arrivals, but are not visits
            expected["abandon_probability"] = (came.outcome == "abandoned").mean()
            expected["service_level"] = (came.service_start - came.arrival <= 0.25).mean()
        found = {metric: total(result, name, metric) for metric in expected}
        assert found == pytest.approx(expected, nan_ok=True), name


@models
@pytest.mark.parametrize("over", ["time", "steady-state"])
def test_the_simulators_agree_with_exact_and_a_gamma_law_with_an_exponential(kind, seed, over):
    exact = solve("exact", kind, seed, over)
    simulated = results(kind, seed, over, ["uniformization", "events"])
    for result in simulated + results(kind, seed, over, ["events"], gamma=True):
        # A general engine averages over the arrivals near each time, so only totals are alike.
        alike = over == "steady-state" or result.method == "uniformization"
        pairs = [
            (key, result.total_series[key], truth)
            for key, truth in exact.total_series.items()
            if key in result.total_series
        ]
        skipped = MOMENTS if alike else (*MOMENTS, *MET, "wait_mean")
        for key in exact.series.keys() & result.series.keys():
            if key.metric not in skipped:
                pairs.append((key, result.series[key], exact.series[key]))
        assert len(pairs) > 40
        for key, series, truth in pairs:
            assert_close(result, series, truth.value, key, spread=0.002)


@models
def test_marginal_gives_a_gamma_law_what_it_gives_an_exponential(kind, seed):
    """With a warning, the result has said that it may be off."""
    plain, gamma = (solve("marginal", kind, seed, "time", flag) for flag in (False, True))
    for key in gamma.series.keys() & plain.series.keys() if gamma and not gamma.warnings else ():
        if key.metric not in ("skewness", "kurtosis"):
            assert_close(gamma, gamma.series[key], plain.series[key].value, key)
