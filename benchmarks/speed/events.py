"""The `events` engine against its peers, and as the network grows."""

from collections.abc import Iterator

import numpy as np

import qsim
from benchmarks.measure import Figure, Timed, race, runner, within_noise
from benchmarks.models import reference


def _total(result: qsim.Result, metric: str, queue: str = "all") -> float:
    return float(result.total_series[queue, metric, ""].value[0])


def _cost_of_a_visit(timed: Timed) -> float:
    """In nanoseconds, for a study without a warm-up."""
    result = timed.answer
    visits = sum(_total(result, "arrived", queue) for queue in result.study.queue_names)
    return 1e9 * timed.seconds / (visits * result.replications)


def against_cimba() -> Iterator[Figure]:
    """`events`, with every measure, against cimba, for each customer."""
    from benchmarks.peers import with_cimba

    customers, replications = 2000, 2000
    shop = reference("gi_g_3").replace(over="time", horizon=customers, step=20, answer_within=1)
    ours, large, theirs = race(
        runner(shop, "events", replications),
        runner(reference("general/large").replace(warm_up=0), "events", replications),
        lambda: with_cimba.mean_flow_times(customers, replications),
    )
    costs = _cost_of_a_visit(ours), 1e9 * theirs.seconds / (customers * replications)
    stderr = theirs.answer.std() * np.sqrt(2 / replications)
    yield Figure(
        "`events` over cimba, `gi_g_3` over time",
        costs[1] / costs[0],
        f"{costs[0]:.0f} and {costs[1]:.0f} ns a customer",
        within_noise(theirs.answer.mean(), _total(ours.answer, "flow_time_mean"), stderr),
        at_least=2.5,
    )
    yield Figure(
        "`events` on `general/large` over cimba on that simpler queue",
        costs[1] / _cost_of_a_visit(large),
        f"{_cost_of_a_visit(large):.0f} and {costs[1]:.0f} ns a customer",
        True,
    )


def against_simpy() -> Iterator[Figure]:
    """`events` against a plain SimPy model, on `general/large`."""
    from benchmarks.peers import with_simpy

    many, few = 4000, 30
    ours, theirs = race(
        runner(reference("general/large"), "events", many),
        lambda: with_simpy.mean_waits(few),
        rounds=3,
    )
    rates = many / ours.seconds, few / theirs.seconds
    stderr = theirs.answer.std() / np.sqrt(few)
    yield Figure(
        "`events` over a plain SimPy model, `general/large`",
        rates[0] / rates[1],
        f"{rates[0]:,.0f} and {rates[1]:.1f} replications a second",
        within_noise(theirs.answer.mean(), _total(ours.answer, "wait_mean"), stderr),
        at_least=100,
    )


def _keeps_littles_law(result: qsim.Result) -> bool:
    """With a mean service time of 1, as many servers are busy as services end."""
    return abs(_total(result, "busy", "s0") / _total(result, "throughput", "s0") - 1) < 0.02


def network_size() -> Iterator[Figure]:
    """The cost of a visit on `events`, at 100 stations and at one."""

    def ring(size: int) -> qsim.Study:
        stations = {
            f"s{i}": {
                "servers": 5,
                "arrival_rate": 2 if size > 1 else 4,
                "service": {"dist": "lognormal", "mean": 1, "scv": 1.5},
                "patience": {"dist": "exponential", "mean": 2},
                "after_service": {f"s{(i + 1) % size}": 0.5} if size > 1 else {},
            }
            for i in range(size)
        }
        return qsim.Study(stations=stations, horizon=500, step=10, answer_within=0.1)

    one, hundred = race(runner(ring(1), "events", 5000), runner(ring(100), "events", 100), rounds=3)
    costs = _cost_of_a_visit(hundred), _cost_of_a_visit(one)
    yield Figure(
        "Cost of a visit on `events`, 100 stations over one",
        costs[0] / costs[1],
        f"{costs[0]:.0f} and {costs[1]:.0f} ns",
        all(map(_keeps_littles_law, (one.answer, hundred.answer))),
        at_most=2,
    )
