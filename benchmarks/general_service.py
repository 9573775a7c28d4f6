"""`marginal` with general service and patience, against `events` and the reference figures.

    python -m benchmarks.general_service [--models N] [--replications N] [--first SEED] [KIND ...]

prints its errors on seeded random models, as a Markdown table.
"""

import argparse
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import qsim
from benchmarks.measure import Figure, error, race, runner
from closures._phases.tables import _survival_table
from qsim.theory.phase_type import _fit

REFERENCES = Path(__file__).parent.parent / "tests" / "reference" / "general"
KINDS = "station", "schedule", "network", "loops", "steady"
_LOOSER = "scheduled_finish", "series"


def speed() -> Iterator[Figure]:
    """`marginal`, with its fit, against 10,000 replications of `events` on general models."""
    for path in sorted(REFERENCES.glob("*.toml")):
        solve = runner(study := qsim.load(path), "marginal")

        def afresh(solve: Any = solve) -> qsim.Result:
            _fit.cache_clear()
            _survival_table.cache_clear()
            return solve()

        ours, events = race(afresh, runner(study, "events", 10_000), rounds=3)
        yield Figure(
            f"`marginal` on `{path.stem}`, times as fast as `events`",
            events.seconds / ours.seconds,
            f"{ours}; 10,000 replications take {events}",
            error(ours.answer, events.answer, "mean") < 0.02,
            at_least=10,
        )


def accuracy() -> Iterator[Figure]:
    """The largest errors of `marginal` on the reference models with general service."""
    found: dict[tuple[str, float], dict[str, float]] = {}
    for path in sorted(REFERENCES.glob("*.toml")):
        result, loose = qsim.run(qsim.load(path), "marginal"), path.stem in _LOOSER
        series = pd.read_csv(path.with_suffix(".csv"))
        totals = pd.read_csv(path.with_suffix(".totals.csv")).set_index(["queue", "metric"]).value
        ours = result.totals.fillna({"other": ""}).set_index(["queue", "metric", "other"]).value
        for queue in result.study.queue_names:
            where = f"`{path.stem}`" + f", {queue}" * (len(result.study.queues) > 1)
            group = "with `finish` or in series" if loose else "at one station"
            for metric, most in (("mean", 1 + loose), ("variance", 4 + 2 * loose)):
                truth = series[(series.queue == queue) & (series.metric == metric)].value
                off = 100 * np.abs(result.values(metric, queue) - truth).sum() / truth.sum()
                found.setdefault((f"{metric} {group}, %", most), {})[where] = off
            for metric, most in (("service_level", 0.02), ("abandon_probability", 0.005)):
                off = abs(ours[queue, metric, ""] - totals[queue, metric])
                found.setdefault((f"total `{metric}`", most), {})[where] = off
    for (what, most), errors in found.items():
        worst = max(errors, key=errors.__getitem__)
        basis = f"the largest of {len(errors)}, on {worst}"
        yield Figure(
            f"general `marginal`, error in {what}", errors[worst], basis, True, at_most=most
        )


def _law(random: np.random.Generator, mean: float) -> dict[str, Any]:
    name = str(random.choice(["lognormal", "lognormal", "gamma", "weibull", "deterministic"]))
    if name == "deterministic" and random.random() < 0.6:
        return {"dist": str(random.choice(["uniform", "exponential"])), "mean": mean}
    scv = {} if name == "deterministic" else {"scv": round(0.1 * 60 ** random.random(), 2)}
    return {"dist": name, "mean": mean, **scv}


def random_study(kind: str, seed: int) -> qsim.Study:
    """One to three stations of 1 to 30 servers, with loads from 0.6 to 1.2 if customers abandon."""
    random = np.random.default_rng([seed, KINDS.index(kind)])
    count = {"network": random.integers(2, 4), "loops": 2, "steady": random.integers(1, 3)}
    names = [f"s{number}" for number in range(count.get(kind, 1))]
    rate, period = round(0.7 * 30 ** random.random(), 2), float(random.choice([6, 12, 24]))
    stations, back = {}, round(random.uniform(0.2, 0.8), 2) * (kind == "loops")
    for name, following in zip(names, [*names[1:], None], strict=True):
        patient, limited = random.random() < 0.3, random.random() < 0.2
        load = random.uniform(0.6, 0.9 if patient else 1.2)
        servers = max(round(rate * random.uniform(0.5, 1.5) / load), 1)
        mean = round(load * servers / rate, 3)
        keys = stations[name] = {"servers": servers, "service": _law(random, mean)}
        if not patient:
            keys["patience"] = _law(random, round(mean * 0.4 * 10 ** random.random(), 2))
        if limited:
            keys["waiting_room"] = int(random.integers(0, servers + 3))
        if following or back:
            keys["after_service"] = {following or names[0]: 1 if following else back}
        if kind == "schedule":
            at = np.arange(0, 24, 2.0)
            wave = 1 + 0.5 * np.sin(2 * np.pi * at / period) + random.normal(0, 0.1, len(at))
            values = np.maximum(np.round(servers * wave), 1).tolist()
            keys["servers"] = {"at": at.tolist(), "values": values, "period": 24}
            keys["when_servers_drop"] = str(random.choice(["resume", "restart", "finish"]))
        if kind != "steady" and random.random() < 0.2:
            keys["initial"] = int(random.integers(0, 2 * servers + 1))
        if kind != "steady" and keys["service"].get("scv") and random.random() < 0.2:
            keys["service"]["mean"] = {"at": [0, 9], "values": [0.7 * mean, 1.15 * mean]}
    first, outside = stations[names[0]], rate * (1 - back)
    if kind == "steady":
        first["arrival_rate"] = outside
        return qsim.Study(stations=stations, over="steady-state", answer_within=0.2)
    first["arrival_rate"] = f"{outside:.3f} * (1 + 0.5*sin(2*pi*t/{period}))"
    return qsim.Study(stations=stations, horizon=24, step=0.5, warm_up=2, answer_within=0.2)


def random_errors(study: qsim.Study, replications: int) -> dict[str, float]:
    """At the worst queue: errors in percent, and absolute errors of two totals."""
    ours = qsim.run(study, "marginal")
    many = replications if study.over == "time" else None
    truth = qsim.run(study, "events", replications=many, seed=1, precision=None if many else 0.005)
    errors: dict[str, float] = {"warned": bool(ours.warnings)}
    for metric in ("mean", "variance", "wait_mean"):
        pairs = [[r.values(metric, q) for r in (ours, truth)] for q in study.queue_names]
        errors[metric] = max(100 * np.nansum(abs(a - b)) / (np.nansum(b) + 1e-9) for a, b in pairs)
    for metric in ("service_level", "abandon_probability"):
        rows = (
            r.totals[(r.totals.metric == metric) & (r.totals.queue != "all")] for r in (ours, truth)
        )
        errors[metric] = float(np.abs(np.subtract(*(row.value.to_numpy() for row in rows))).max())
    return errors


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kinds", nargs="*", default=KINDS)
    parser.add_argument("--models", type=int, default=30)
    parser.add_argument("--first", type=int, default=1000)
    parser.add_argument("--replications", type=int, default=20_000)
    given = parser.parse_args()
    warnings.simplefilter("ignore", qsim.QsimWarning)
    print("Median / largest error of the results that carry no warning.\n")
    print("| models | warned | mean, % | variance, % | wait, % | service level | abandonment |")
    print("|---" * 7 + "|")
    for kind in given.kinds:
        seeds = range(given.first, given.first + given.models)
        table = pd.DataFrame(
            random_errors(random_study(kind, s), given.replications) for s in seeds
        )
        quiet = table[~table.warned].drop(columns="warned")
        cells = (f"{column.median():.2g} / {column.max():.2g}" for _, column in quiet.items())
        print(
            f"| {kind} | {table.warned.sum()} of {len(table)} | {' | '.join(cells)} |", flush=True
        )


if __name__ == "__main__":
    main()
