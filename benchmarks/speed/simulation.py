"""The simulators against their peers, and how their time grows."""

import functools
import time
from collections.abc import Iterator

import numpy as np

import qsim
from benchmarks.measure import (
    Figure,
    Timed,
    column,
    error,
    matches,
    peer_matches,
    race,
    runner,
    within_noise,
)
from benchmarks.models import ErlangA, reference, ring, tenfold

_LOAD = 100.0


def _changes_a_second(timed: Timed) -> float:
    return timed.answer.details["events"] / timed.seconds


def against_rebop() -> Iterator[Figure]:
    """`uniformization` against rebop, in changes of state a second."""
    from benchmarks.peers import with_rebop

    cases = {
        "`erlang_a_large`": (reference("erlang_a_large"), "exact"),
        "`jackson` × 10": (tenfold("jackson"), "events"),
        "`priority` × 10": (tenfold("priority"), "events"),
    }
    for name, (study, judge) in cases.items():
        stations = len(study.stations)
        horizon = 5e4 / stations
        peer = functools.partial(with_rebop.infinite_servers, stations, _LOAD, horizon)
        ours, *peers = race(
            runner(study, "uniformization", 10_000),
            functools.partial(peer, sparse=False),
            functools.partial(peer, sparse=True),
        )
        theirs = 2 * _LOAD * stations * horizon / min(timed.seconds for timed in peers)
        truth = runner(study, judge, 1000 * (judge == "events"))()
        poisson = all(within_noise(timed.answer.mean(), _LOAD, 1.0) for timed in peers)
        yield Figure(
            f"`uniformization` over rebop, {name}",
            _changes_a_second(ours) / theirs,
            f"{_changes_a_second(ours) / 1e6:.0f} and {theirs / 1e6:.0f} million changes a second",
            poisson and matches(ours.answer, truth),
            at_least=2,
        )


def network_size() -> Iterator[Figure]:
    """The cost of an event at 100 stations and at 10."""
    small, large = race(
        runner(ring(10), "uniformization", 10_000),
        runner(ring(100), "uniformization", 1_000),
        rounds=2,
    )
    costs = [1e9 / _changes_a_second(timed) for timed in (large, small)]
    # A station of either ring has the same inflow, so nearly the same mean.
    means = [column(timed.answer, "mean").mean() for timed in (large, small)]
    yield Figure(
        "Cost of an event, 100 stations over 10",
        costs[0] / costs[1],
        f"{costs[0]:.0f} and {costs[1]:.0f} ns",
        bool(np.isclose(*means, rtol=0.01)),
        at_most=3,
    )


def against_python() -> Iterator[Figure]:
    """`uniformization` against a plain SimPy model, and `events` against Ciw."""
    from benchmarks.peers import with_ciw, with_simpy

    study, few = reference("erlang_a_large"), 20
    fast, general, plain, ciw = race(
        runner(study, "uniformization", 10_000),
        runner(study, "events", 2000),
        lambda: with_simpy.counts(ErlangA(), few),
        lambda: with_ciw.counts(ErlangA(), few),
        rounds=3,
    )
    truth = qsim.run(study, method="exact")
    for what, ours, count, peer, target in (
        ("`uniformization` over a plain SimPy model", fast, 10_000, plain, 1000),
        ("`events` over Ciw", general, 2000, ciw, 100),
    ):
        rates = count / ours.seconds, few / peer.seconds
        yield Figure(
            f"{what}, `erlang_a_large`",
            rates[0] / rates[1],
            f"{rates[0]:,.0f} and {rates[1]:.1f} replications a second",
            matches(ours.answer, truth) and peer_matches(peer.answer, truth),
            at_least=target,
        )


def against_cimba() -> Iterator[Figure]:
    """`recursion` against cimba, in customers a second."""
    from benchmarks.peers import with_cimba

    study, replications = reference("gi_g_3"), 10_000
    ours, theirs = race(
        runner(study, "recursion", replications),
        lambda: with_cimba.mean_flow_times(study.customers, replications),
    )
    mean = column(ours.answer, "flow_time_mean", queue="machines").mean()
    stderr = theirs.answer.std() * np.sqrt(2 / replications)
    millions = [study.customers * replications / timed.seconds / 1e6 for timed in (ours, theirs)]
    yield Figure(
        "`recursion` over cimba, `gi_g_3`",
        millions[0] / millions[1],
        f"{millions[0]:.1f} and {millions[1]:.1f} million customers a second",
        within_noise(theirs.answer.mean(), mean, stderr),
        at_least=5,
    )


def two_jobs() -> Iterator[Figure]:
    """Two jobs against one, by the wall clock."""
    study = reference("erlang_a_large")
    for method, replications in (("uniformization", 100_000), ("events", 8192)):
        one, two = race(
            *(runner(study, method, replications, jobs) for jobs in (1, 2)),
            rounds=3,
            clock=time.perf_counter,
        )
        yield Figure(
            f"Two jobs over one, `{method}`",
            one.seconds / two.seconds,
            f"{two} and {one} for {replications:,} replications",
            one.answer.table.equals(two.answer.table),
            at_least=1.7,
        )


def scaling() -> Iterator[Figure]:
    """The time taken by ten times the horizon, and by ten times the replications."""
    large, shop = reference("erlang_a_large"), reference("gi_g_3")
    general = reference("general/large")
    ward = reference("ward").replace(over="time", horizon=200)
    for method, study, longer, replications, metric in (
        ("uniformization", large, large.replace(horizon=200), 5_000, "mean"),
        ("events", general, general.replace(horizon=240), 500, "mean"),
        ("recursion", shop, shop.replace(customers=2000), 50_000, "flow_time_mean"),
        ("discrete", ward, ward.replace(horizon=2000), 5_000, "mean"),
    ):
        once = runner(study, method, replications)
        ten_runs, *tenfolds = race(
            # Ten runs, since the best of several short turns would be luckier than a long one.
            lambda once=once: [once() for _ in range(10)][-1],
            runner(longer, method, replications),
            runner(study, method, 10 * replications),
            rounds=3 if method == "events" else 9,  # ten and eleven are close, so quieten the noise
        )
        base = Timed(ten_runs.seconds / 10, ten_runs.answer)
        agrees = error(base.answer, tenfolds[1].answer, metric) < 1 / np.sqrt(replications)
        for what, timed in zip(("horizon", "replications"), tenfolds, strict=True):
            yield Figure(
                f"Time for ten times the {what}, `{method}`",
                timed.seconds / base.seconds,
                f"{timed} and {base}",
                agrees,
                at_most=11,
            )
