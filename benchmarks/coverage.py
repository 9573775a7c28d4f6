"""How often steady-state 95% intervals cover the true mean: `python -m benchmarks.coverage`."""

import argparse
import sys

import qsim
from benchmarks.models import reference

TARGET = 0.9


def main() -> int:
    """Exit with 1 if the coverage of any case is under the target."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.coverage", description=__doc__)
    parser.add_argument("methods", nargs="*", default=["uniformization", "discrete"])
    parser.add_argument("--seeds", type=int, default=200)
    parser.add_argument("--replications", type=int, help="by default, the method's own number")
    arguments = parser.parse_args()
    busy = {"servers": 1, "arrival_rate": 0.9, "service_rate": 1}
    cases = {
        "M/M/1 at 90% load": (qsim.Study(stations={"q": busy}, over="steady-state"), 9.0),
        "ward": (reference("ward"), 34.917255),
    }
    missed = False
    for method in arguments.methods:
        name = "ward" if method == "discrete" else "M/M/1 at 90% load"
        (study, truth), covered, total = cases[name], 0, 0.0
        for seed in range(arguments.seeds):
            result = qsim.run(study, method, replications=arguments.replications, seed=seed)
            mean = result.series[result.select("mean")[0]]
            covered += bool(mean.ci_low[0] <= truth <= mean.ci_high[0])
            total += mean.value[0]
        print(
            f"{method}, {name}, {result.replications} replications: covered {covered} of "
            f"{arguments.seeds}; average {total / arguments.seeds:.3f}, truth {truth:.3f}",
            flush=True,
        )
        missed |= covered < TARGET * arguments.seeds
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
