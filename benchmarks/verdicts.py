"""How often the verdict is right: `python -m benchmarks.verdicts [SEEDS]`.

Scored against replications, `exact` should be within noise on every series at once, and `gva`
should differ. Prints the table in docs/background/scoring.md.
"""

import sys
import warnings

import qsim
import validation
from validation.running.references import Reference

CASES = (
    "pender-2014/critical",
    "pender-2014/changing-staff",
    "pender-massey-2017/two-nodes",
    "pender-2017/priority",
    "stress/closed-hours",
    "stress/loss-network-leave",
    "glassey-seshadri/table1-m-cs4-1-50",
    "feng-shi-2018/beds-18-load-90",
)
REPLICATIONS = (100, 1_000, 10_000)


def shares(study: qsim.Study, replications: int, seeds: int) -> dict[str, float]:
    """For each closure, the share of seeds on which every one of its rows is within noise."""
    names = ["exact"] + ["gva"] * (qsim.kit.get_method("gva").refusal(study) is None)
    answers = {name: qsim.run(study, name) for name in names}
    agreed = dict.fromkeys(names, 0)
    for seed in range(seeds):
        simulated = qsim.run(study, replications=replications, seed=seed)
        found = validation.Comparison(Reference(simulated, simulated), answers)
        for name, scores in found.scores.items():
            agreed[name] += all(score.agrees for score in scores.values())
    return {name: count / seeds for name, count in agreed.items()}


def main(seeds: int = 100) -> None:
    warnings.simplefilter("ignore", qsim.QsimWarning)
    print("| case |", " | ".join(f"{count:,} replications" for count in REPLICATIONS), "|")
    print("|---" * (1 + len(REPLICATIONS)) + "|")
    for case, study in validation.load_suite(CASES).items():
        counts = REPLICATIONS[:1] if study.over == "steady-state" else REPLICATIONS
        found = [shares(study, count, seeds) for count in counts]
        cells = [" / ".join(f"{share:.0%}" for share in each.values()) for each in found]
        print(f"| {case} |", " | ".join(cells), "|" + " |" * (len(REPLICATIONS) - len(cells)))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
