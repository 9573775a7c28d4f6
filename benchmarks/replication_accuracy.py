"""Coverage, and the gain from pairing: the table in docs/background/replications.md.

`python -m benchmarks.replication_accuracy [PART ...]`, where a part is a function named in PARTS.
"""

import sys

import numpy as np

import qsim
from benchmarks.speed import custom_model

SEEDS = 400
STUDY = qsim.example("erlang-a")
LOAD, SERVERS = custom_model.RATE, custom_model.SERVERS
DESK = {"desk": {"servers": SERVERS, "arrival_rate": LOAD, "service_rate": 1}}
STEADY = qsim.Study(stations=DESK, over="steady-state")


def coverage(model, exact, table="series", **plan):
    """The share of intervals, over seeds and any output times after 0, that hold the truth."""
    hits = {metric: [] for metric in exact}
    for seed in range(SEEDS):
        result = qsim.run(model, seed=seed, **plan)
        for metric, value in exact.items():
            _, _, low, high = getattr(result, table)["desk", metric, ""]
            hits[metric].append(((low <= value) & (value <= high))[table == "series" :].mean())
    return ", ".join(f"{np.mean(shares):.1%}" for shares in hits.values())


def erlang_c(study, *metrics):
    """The exact totals of an M/M/3 queue in steady state."""
    totals = qsim.run(study, "exact").total_series
    return {metric: totals["desk", metric, ""].value for metric in metrics}


def moments():
    exact = qsim.run(STUDY, "exact")
    values = {name: exact.values(name) for name in ("mean", "variance", "skewness", "kurtosis")}
    what = f"`erlang-a`, 1,000 replications: {', '.join(values)}"
    yield what, coverage(STUDY, values, replications=1000)
    what = "`erlang-a` with `precision=0.02`: mean"
    yield what, coverage(STUDY, {"mean": values["mean"]}, precision=0.02)


def percentiles():
    exact = erlang_c(STEADY, "wait_p50", "wait_p90", "wait_p95")
    timed = STEADY.replace(over="time", horizon=400, warm_up=200, times=[400])
    for study, span, count in ((timed, "from t = 200 to 400", 100), (STEADY, "steady state", 32)):
        what = f"M/M/3 at 80% load on `events`, {span}, {count} replications: {', '.join(exact)}"
        yield what, coverage(study, exact, "total_series", method="events", replications=count)


def custom():
    metrics = "wait_mean", "delay_probability", "mean", "utilisation", "wait_p90"
    exact = erlang_c(STEADY.replace(arrival_rate=2), *metrics)
    model = qsim.CustomModel(custom_model.recorded, 150, warm_up=40, times=[150]).replace(rate=2)
    what = "M/M/3 at 67% load as a `CustomModel`, from t = 40 to 150, 50 replications"
    yield f"{what}: {', '.join(exact)}", coverage(model, exact, "total_series", replications=50)


def pairing():
    key = "desk", "mean", ""
    ten, eleven = qsim.sweep(STUDY, {"servers": [10, 11]}, seed=1).scenarios
    paired = eleven.differences[key].stderr[1:] ** 2
    apart = (ten.result.series[key].stderr ** 2 + eleven.result.series[key].stderr ** 2)[1:]
    what = "`erlang-a`, 10 against 11 servers, paired over independent variance: overall, at worst"
    yield what, f"{paired.sum() / apart.sum():.3f}, {(paired / apart).max():.3f}"


PARTS = {part.__name__: part for part in (moments, percentiles, custom, pairing)}


def main():
    print(f"| case | coverage over {SEEDS} seeds, or ratio |\n|---|---|")
    for name in sys.argv[1:] or PARTS:
        for what, figures in PARTS[name]():
            print(f"| {what} | {figures} |", flush=True)


if __name__ == "__main__":
    main()
