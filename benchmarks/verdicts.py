"""How often `compare` trusts a closure: `python -m benchmarks.verdicts [SEEDS]`.

The closures are the exact answer, and the exact answer with one metric at one queue made too large
or too small. Prints the table in docs/background/scoring.md.
"""

import dataclasses
import sys
import warnings
from collections import Counter
from collections.abc import Iterator

import qsim
import validation
from benchmarks.measure import Figure
from validation import defaults
from validation.running.references import Reference
from validation.scoring.ranking import usual_metrics

CASES = (
    "pender-2014/critical",
    "pender-2014/two-servers",
    "pender-2017/priority",
    "stress/retrials",
    "stress/single-server",
    "glassey-seshadri/table1-m-e2-1-50",
)
REPLICATIONS = (100, 300, 1_000, 10_000)


def answers(study: qsim.Study) -> dict[str, qsim.Result]:
    """The exact answer, and copies in which one series is off by twice the tolerance."""
    exact = qsim.run(study, "exact")
    series = {k: s for k, s in exact.series.items() if k.metric in usual_metrics(study)}
    found = {"exact": dataclasses.replace(exact, series=series)}
    for key, (value, *_) in series.items():
        for factor in (1 - 2 * defaults.TOLERANCE, 1 + 2 * defaults.TOLERANCE):
            changed = series | {key: series[key]._replace(value=factor * value)}
            found[f"{key} × {factor}"] = dataclasses.replace(exact, series=changed)
    return found


def trusted(study: qsim.Study, seeds: int) -> dict[int, tuple[int, int]]:
    """By replications: the seeds on which `exact` is trusted, and the most for any wrong copy."""
    closures, found = answers(study), {}
    for replications in REPLICATIONS:
        counts: Counter[str] = Counter()
        for seed in range(seeds):
            simulated = qsim.run(study, replications=replications, seed=seed)
            counts.update(validation.Comparison(Reference(simulated, simulated), closures).trusted)
        found[replications] = counts.pop("exact", 0), max(counts.values(), default=0)
    return found


def verdicts() -> Iterator[Figure]:
    """The part of the benchmark."""
    found = trusted(qsim.example("erlang-a"), 100)
    basis = "erlang-a, of 100 seeds"
    wrong = max(count for _, count in found.values())
    yield Figure("seeds that trust a closure 10% off", wrong, basis, True, at_most=2)
    yield Figure("seeds that trust an exact closure", found[10_000][0], basis, True, at_least=90)


def main(seeds: int = 100) -> None:
    warnings.simplefilter("ignore", qsim.QsimWarning)
    print("| case | exact closure, 10,000 replications | 10% off, the most at any number |")
    print("|---|---|---|")
    for case, study in validation.load_suite(CASES).items():
        found = trusted(study, seeds)
        wrong = max(count for _, count in found.values())
        print(f"| {case} | {found[REPLICATIONS[-1]][0]} | {wrong} |", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
