"""Timing, checks of agreement, and the figures that come of them."""

import gc
import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

import qsim

_STANDARD_ERRORS = 4.5
_SHORTEST_TURN = 0.02
"""Seconds. A quicker task is repeated, so as not to time the caches that its rival emptied."""


@dataclass(frozen=True)
class Figure:
    """A measured value, the range that meets its target, and whether the answers agreed."""

    what: str
    value: float
    basis: str
    agrees: bool
    at_least: float = -math.inf
    at_most: float = math.inf

    @property
    def target(self) -> str:
        if self.at_least == self.at_most:
            return f"{self.at_least:,g}"
        if self.at_least > -math.inf:
            return f"≥ {self.at_least:,g}"
        return f"≤ {self.at_most:,g}" if self.at_most < math.inf else "none"

    @property
    def verdict(self) -> str:
        if not self.agrees:
            return "ANSWERS DIFFER"
        return "met" if self.at_least <= self.value <= self.at_most else "MISSED"

    @property
    def cells(self) -> tuple[str, ...]:
        value = f"{self.value:,.0f}" if self.value >= 100 else f"{self.value:.3g}"
        return self.what, value, self.target, self.verdict, self.basis


class Timed(NamedTuple):
    seconds: float
    answer: Any

    def __str__(self) -> str:
        return f"{self.seconds:.3g} s" if self.seconds >= 1 else f"{1e3 * self.seconds:.3g} ms"


def race(
    *tasks: Callable[[], Any], rounds: int = 5, clock: Callable[[], float] = time.process_time
) -> list[Timed]:
    """Each task's least time. They take turns, so that a slow spell of the machine hits them all.

    The first round pays for compiling.
    """
    best = [Timed(math.inf, None)] * len(tasks)
    for _ in range(rounds):
        for number, task in enumerate(tasks):
            gc.collect()
            began = clock()
            while (start := clock()) < began + _SHORTEST_TURN:
                answer = task()
                best[number] = Timed(min(clock() - start, best[number].seconds), answer)
    return best


def runner(study: qsim.Study, method: str, replications: int = 0, jobs: int = 1) -> Callable:
    """A task that makes the public call and builds the tables."""
    sampling = {"replications": replications, "seed": 1, "jobs": jobs} if replications else {}

    def task() -> qsim.Result:
        result = qsim.run(study, method=method, **sampling)
        _ = result.table, result.totals if study.over != "customers" else None
        return result

    return task


def column(result: qsim.Result, metric: str, name: str = "value", queue: str = "") -> np.ndarray:
    """One column of a metric's rows, for one queue or all."""
    rows = result.table[result.table.metric == metric]
    return (rows[rows.queue == queue] if queue else rows)[name].to_numpy()


def error(result: qsim.Result, truth: qsim.Result, metric: str) -> float:
    """Σ|result − truth| / Σ|truth|."""
    expected = column(truth, metric)
    return float(np.abs(column(result, metric) - expected).sum() / np.abs(expected).sum())


def within_noise(values: Any, expected: Any, stderr: Any) -> bool:
    """Whether every value is within sampling error of what is expected."""
    return bool(np.all(np.abs(values - expected) <= _STANDARD_ERRORS * stderr + 1e-9))


def matches(result: qsim.Result, truth: qsim.Result, metric: str = "mean") -> bool:
    """Whether a simulated metric is within sampling error of another method's."""
    stderrs = [np.nan_to_num(column(side, metric, "stderr")) for side in (result, truth)]
    return within_noise(column(result, metric), column(truth, metric), np.hypot(*stderrs))


def peer_matches(counts: np.ndarray, truth: qsim.Result) -> bool:
    """Whether a peer's `counts[replication, time]` have the exact mean."""
    stderr = np.sqrt(column(truth, "variance") / len(counts))
    return within_noise(counts.mean(axis=0), column(truth, "mean"), stderr)
