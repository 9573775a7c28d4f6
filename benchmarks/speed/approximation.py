"""The closures against the methods that they stand in for."""

import math
from collections.abc import Iterator

import qsim
from benchmarks.measure import Figure, column, error, race, runner
from benchmarks.models import reference, ring

_REPLICATIONS = 10_000


def moment_closures() -> Iterator[Figure]:
    """The moment closures against 10,000 replications, and `stein` against `exact`."""
    study = reference("erlang_a_large")
    names = "fluid", "diffusion", "gva", "gcs", "gck"
    simulated, *solved = race(
        runner(study, "uniformization", _REPLICATIONS),
        *(runner(study, name) for name in names),
        rounds=10,
    )
    for name, timed in zip(names, solved, strict=True):
        yield Figure(
            f"`{name}` over 10,000 replications, `erlang_a_large`",
            simulated.seconds / timed.seconds,
            f"{timed} and {simulated}",
            error(timed.answer, simulated.answer, "mean") < 0.015,
            at_least=50,
        )
    hospital = reference("hospital")
    exact, stein = race(runner(hospital, "exact"), runner(hospital, "stein"), rounds=3)
    yield Figure(
        "`stein` over `exact`, `hospital`",
        exact.seconds / stein.seconds,
        f"{stein} and {exact}",
        error(stein.answer, exact.answer, "mean") < 0.01,
        at_least=100,
    )


def marginal() -> Iterator[Figure]:
    """`marginal` against replications of equal accuracy, and as the network grows."""
    study = reference("jackson")
    solved, simulated = race(
        runner(study, "marginal"), runner(study, "uniformization", 10 * _REPLICATIONS), rounds=3
    )
    truth = qsim.run(study, method="exact")
    # The noise floor falls as one over the root of the replications. The queue on which the
    # closure does worst needs the fewest to match it, so it is the one that counts.
    matching = math.inf
    for queue in study.queue_names:
        miss = column(solved.answer, "variance", queue=queue) - column(
            truth, "variance", queue=queue
        )
        floor = math.sqrt(2 / math.pi) * column(simulated.answer, "variance", "stderr", queue).sum()
        matching = min(matching, 10 * _REPLICATIONS * (floor / abs(miss).sum()) ** 2)
    seconds = simulated.seconds * matching / (10 * _REPLICATIONS)
    yield Figure(
        "`marginal` over replications of equal variance error, `jackson`",
        seconds / solved.seconds,
        f"{solved} and {seconds:.3g} s for {matching:,.0f}, scaled from 100,000",
        error(solved.answer, truth, "variance") < 0.004,
        at_least=20,
    )
    small, large = race(runner(ring(10), "marginal"), runner(ring(100), "marginal"), rounds=2)
    check = runner(ring(10), "uniformization", 2_000)()
    yield Figure(
        "Time for `marginal`, 100 stations over 10",
        large.seconds / small.seconds,
        f"{large} and {small}",
        error(small.answer, check, "mean") < 0.01,
        at_most=100,
    )


def glassey_seshadri() -> Iterator[Figure]:
    """`glassey-seshadri` against 10,000 replications of `recursion`."""
    three = reference("gi_g_3")
    two = three.replace({"servers": 2, "service.mean": 1.8})
    for what, study, rounds, target in (
        ("one server", reference("gi_g_1"), 5, 1),
        ("two servers", two, 2, -math.inf),
        ("three servers", three, 2, -math.inf),
    ):
        solved, simulated = race(
            runner(study, "glassey-seshadri"),
            runner(study, "recursion", _REPLICATIONS),
            rounds=rounds,
        )
        yield Figure(
            f"`glassey-seshadri` over 10,000 replications, {what}",
            simulated.seconds / solved.seconds,
            f"{solved} and {simulated}",
            error(solved.answer, simulated.answer, "flow_time_mean") < 0.05,
            at_least=target,
        )
