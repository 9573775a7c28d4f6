"""Score `glassey-seshadri` on every row of the paper's tables, and on larger systems.

    python -m benchmarks.flow_time_accuracy [--replications N] [--paper-constraints]

Prints a Markdown table, and exits with status 1 if a row misses its bounds. As in the paper, an
error is the mean over customers of |closure - simulation| / simulation, end to end.
"""

import argparse
import sys
from collections.abc import Iterator
from importlib import resources

import numpy as np

import qsim
from benchmarks.measure import column, race, runner

# The most error allowed in the mean and in the variance, in percent. Larger systems get table 2's.
BOUNDS = {"table1": (3, 11), "table2": (5, 17), "table3": (5, 25), "larger": (5, 17)}
METRICS = ("flow_time_mean", "flow_time_variance")


def cases() -> Iterator[tuple[str, qsim.Study]]:
    """Each case by name. The first part of a name says which bounds apply."""
    folder = resources.files("validation") / "suite" / "glassey-seshadri"
    names = sorted(path.name for path in folder.iterdir() if path.name.endswith(".toml"))
    tables = {name.removesuffix(".toml"): qsim.load(str(folder / name)) for name in names}
    yield from tables.items()
    for row, counts in (("e2-e4", (5, 8, 12)), ("m-e2", (5,)), ("cs2-cs4", (5, 8))):
        for servers in counts:
            changes = {"servers": servers, "service.mean": 0.9 * servers}
            yield f"larger-{row}-{servers}-90", tables[f"table2-{row}-3-90"].replace(changes)
    stations = {
        "a": {"servers": 1, "arrival_rate": 1, "service_rate": 1.25, "after_service": {"b": 1}},
        "b": {"servers": 1, "service_rate": 1.15, "after_service": {"c": 1}},
        "c": {"servers": 3, "service": {"dist": "lognormal", "mean": 2.5, "scv": 1}},
    }
    yield "larger-three-stations", qsim.Study(stations=stations, customers=200)


def percent_error(result: qsim.Result, truth: qsim.Result, metric: str) -> float:
    values, expected = (column(side, metric, queue="all") for side in (result, truth))
    return float(100 * np.mean(np.abs(values - expected) / expected))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--replications", type=int, default=1_000_000)
    parser.add_argument("--paper-constraints", action="store_true", help="fit no extra functions")
    arguments = parser.parse_args()
    method = f"glassey-seshadri:extra_constraints={not arguments.paper_constraints}"
    print("| case | mean, % | variance, % | time over 10,000 replications | within bounds |")
    print("|---|---|---|---|---|")
    missed = False
    for name, study in cases():
        truth = qsim.run(study, "recursion", replications=arguments.replications, seed=1)
        closure, simulation = race(
            runner(study, method),
            runner(study, "recursion", 10_000),
            rounds=3 if name.startswith("table1") else 1,
        )
        mean, variance = (percent_error(closure.answer, truth, metric) for metric in METRICS)
        most_mean, most_variance = BOUNDS[name.partition("-")[0]]
        within = mean <= most_mean and variance <= most_variance
        missed |= not within
        ratio = closure.seconds / simulation.seconds
        verdict = "yes" if within else "NO"
        print(f"| {name} | {mean:.2f} | {variance:.2f} | {ratio:.3g} | {verdict} |", flush=True)
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
