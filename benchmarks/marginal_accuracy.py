"""Score `marginal` against `exact`: on the reference models, on random ones, and where it fails.

    python -m benchmarks.marginal_accuracy [--models N]

Prints Markdown tables of errors in percent, mean / variance, for the worst queue of each model.
"""

import argparse
import contextlib
import itertools
import math
import os
import warnings
from typing import Any

import numpy as np

import qsim
from benchmarks.models import reference

Keys = dict[str, Any]
WAVE = "*(1 + 0.6*sin(t))"


def errors(study: qsim.Study, methods: list[str]) -> np.ndarray:
    """`[method, metric]`: the error of the worst queue, in percent."""
    exact = qsim.run(study, "exact")

    def error(result: qsim.Result, metric: str, queue: str) -> float:
        truth = exact.values(metric, queue)
        return 100 * np.abs(result.values(metric, queue) - truth).sum() / max(truth.sum(), 1e-9)

    results = [qsim.run(study, method) for method in methods]
    return np.array(
        [
            [max(error(r, metric, q) for q in study.queue_names) for metric in ("mean", "variance")]
            for r in results
        ]
    )


def random_queue(random: np.random.Generator, servers: float) -> Keys:
    service_rate = float(random.choice([0.5, 1, 2]))
    return {
        "arrival_rate": f"{servers * service_rate * random.uniform(0.1, 0.9):.3f}{WAVE}",
        "service_rate": service_rate,
        "abandon_rate": float(random.choice([0, 0.3, 1.5])),
        "initial": int(random.choice([0, 0, 4])),
    }


def priority(servers: int, queues: list[Keys]) -> Keys:
    classes = {f"c{k}": keys | {"priority": k + 1} for k, keys in enumerate(queues)}
    return {"servers": servers, "discipline": "preemptive-priority", "classes": classes}


def random_study(seed: int, classes: tuple[int, ...], when_full: str = "") -> qsim.Study:
    """Small stations with these numbers of classes, in a line with random further routes."""
    random = np.random.default_rng(seed)
    stations: dict[str, Keys] = {}
    queues: dict[str, Keys] = {}
    for number, count in enumerate(classes):
        name, servers = f"s{number}", int(random.choice([1, 2, 3, 5, 10][: 7 - sum(classes)]))
        own = [random_queue(random, servers / count) for _ in range(count)]
        if count == 1:
            stations[name] = queues[name] = own[0] | {"servers": servers}
        else:
            stations[name] = priority(servers, own)
            queues |= {f"{name}/{c}": keys for c, keys in stations[name]["classes"].items()}
        if when_full and number:
            stations[name] |= {"waiting_room": int(random.integers(6)), "when_full": when_full}
    for place, keys in enumerate(queues.values()):
        for key, chance in (("after_service", 0.5), ("after_abandon", 0.2)):
            targets = [
                q for n, q in enumerate(queues) if random.random() < chance or n == place + 1
            ]
            shares = random.dirichlet(np.ones(len(targets))) * random.uniform(0.5, 1)
            keys[key] = dict(zip(targets, shares.tolist(), strict=True))
    return qsim.Study(stations=stations, horizon=10, step=0.5)


def random_network(seed: int) -> qsim.Study:
    """Two to four stations: open or closed, with overflow, retrials and finite rooms."""
    random = np.random.default_rng(seed)
    count, closed = int(random.choice([2, 2, 3, 3, 4])), random.random() < 0.12
    steady = random.random() < 0.35
    while True:
        stations = {f"s{n}": _station(random, n, count, closed, steady) for n in range(count)}
        horizon = float(random.choice([5, 20]))
        timing = {"over": "steady-state"} if steady else {"horizon": horizon, "step": horizon / 10}
        with contextlib.suppress(qsim.InputError):
            study = qsim.Study(stations=stations, **timing)
            if steady:
                qsim.kit.check_stable(study)
            return study


def _station(
    random: np.random.Generator, place: int, count: int, closed: bool, steady: bool
) -> Keys:
    servers = float(random.choice([1, 1, 2, 3, 5, 10, 20, math.inf][: 12 - 2 * count]))
    rate = float(random.choice([0.5, 1, 1, 2, 5]))
    keys: Keys = {"servers": servers, "service_rate": rate}
    load = min(servers, 20) * rate * random.uniform(0.1, 1.1) / (1 + (place > 0))
    if closed:
        keys["initial"] = int(random.integers(1, 12)) * (place == 0)
    elif place == 0 or random.random() < 0.5:
        keys["arrival_rate"] = f"{load:.3f}" + WAVE * (not steady)
    if servers < math.inf and not closed:
        keys["abandon_rate"] = rate * float(random.choice([0, 0, 0.3, 1.5, 20]))
        if random.random() < 0.35:
            rule = str(random.choice(["leave", "stay"]))
            keys |= {"waiting_room": int(random.integers(6)), "when_full": rule}
    for key in ("after_service", "after_abandon")[: 1 + bool(keys.get("abandon_rate"))]:
        chosen = random.random(count) < 0.33
        if key == "after_service" and (closed or (place + 1 < count and random.random() < 0.8)):
            chosen[(place + 1) % count] = True
        shares = np.floor(random.dirichlet(np.ones(chosen.sum())) * 1024) / 1024
        shares[:1] += 1 - shares.sum()
        shares *= 1.0 if closed else min(random.uniform(0.1, 1.2), 1.0)
        keys[key] = {
            f"s{n}": p for n, p in zip(np.flatnonzero(chosen), shares.tolist(), strict=True)
        }
    return keys


def warnings_table(count: int) -> None:
    """How often a result is far off, and whether it says so, on networks that `exact` can solve."""
    found: dict[str, list[tuple[float, bool]]] = {"marginal": [], "marginal:states=1": []}
    os.environ.setdefault("QSIM_MAX_STATE_UPDATES", "2e9")  # skip what takes `exact` seconds
    os.environ.setdefault("QSIM_MAX_STATES", "3e5")
    for seed in itertools.count():
        study = random_network(seed)
        try:
            exact = qsim.run(study, "exact")
            results = [qsim.run(study, method) for method in found]
        except qsim.LimitError:
            continue
        truth = np.array([exact.values("variance", queue) for queue in study.queue_names])
        for scores, result in zip(found.values(), results, strict=True):
            ours = np.array([result.values("variance", queue) for queue in study.queue_names])
            error = np.abs(ours - truth).sum(axis=1) / np.maximum(truth.sum(axis=1), 1e-6)
            scores.append((error.max(), any("coupled" in text for text in result.warnings)))
        if len(found["marginal"]) == count:
            break
    print("\n| method | over 5% off | of them, warned | under 1% off | of them, warned | worst |")
    print("|---|---|---|---|---|---|")
    for method, scores in found.items():
        error, warned = np.array(scores).T
        cells = [f"{k.sum()} | {warned[k].sum():.0f}" for k in (error > 0.05, error < 0.01)]
        print(f"| `{method}` | {' | '.join(cells)} | {error.max():.1%} |", flush=True)


def hard_cases() -> dict[str, qsim.Study]:
    def pair(horizon: float, a: Keys, b: Keys) -> qsim.Study:
        server = {"servers": 1, "service_rate": 1}
        stations = {"a": server | {"after_service": {"b": 1}} | a, "b": server | b}
        return qsim.Study(stations=stations, horizon=horizon, step=horizon / 20)

    holding = {"waiting_room": 1, "when_full": "stay"}
    smoothing = {"servers": 3, "arrival_rate": 2.7, "waiting_room": 1}
    return {
        "closed loop": pair(100, {"initial": 10}, {"after_service": {"a": 1}}),
        "smoothed flow": pair(100, smoothing, {"service_rate": 2.5}),
        "held, 75% of throughput": pair(4000, {"arrival_rate": 0.5}, holding),
        "held, 90% of throughput": pair(4000, {"arrival_rate": 0.6}, holding),
    }


def show(name: str, *pairs: np.ndarray) -> None:
    print(f"| {name} |", " | ".join(f"{m:.2g} / {v:.2g}" for m, v in pairs), "|", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", type=int, default=30, help="random models in each family")
    parser.add_argument("--networks", type=int, default=200, help="networks for the warnings")
    arguments, methods = parser.parse_args(), ["marginal", "marginal:states=1", "gva"]
    warnings.simplefilter("ignore", qsim.QsimWarning)
    print("| model | `marginal` | with `states=1` | `gva` |\n|---|---|---|---|")
    for name in ("erlang_a", "priority", "jackson", "jackson_feedback", "loss_network"):
        show(f"`{name}`", *errors(reference(name), methods))
    for name, study in hard_cases().items():
        show(name, *errors(study, methods))
    print("\n| family | median | worst | `gva`, median |\n|---|---|---|---|")
    families = {
        "two stations": ((1, 1), ""),
        "three stations": ((1, 1, 1), ""),
        "two stations, `leave`": ((1, 1), "leave"),
        "two stations, `stay`": ((1, 1), "stay"),
        "two classes, then a station with `stay`": ((2, 1), "stay"),
        "three classes, split": ((3,), ""),
    }
    for name, family in families.items():
        studies = (random_study(seed, *family) for seed in range(arguments.models))
        scores = np.array([errors(study, methods[1:]) for study in studies])
        middle = np.median(scores, axis=0)
        show(name, middle[0], scores[:, 0].max(axis=0), middle[1])
    warnings_table(arguments.networks)


if __name__ == "__main__":
    main()
