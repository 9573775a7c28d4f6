"""How many replications to run and where, and the stopping rule for a precision."""

import math
import numbers
import secrets
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from qsim.core.arrays import Floats
from qsim.core.errors import InputError, brief
from qsim.core.files import PathLike
from qsim.results.estimates import Estimates
from qsim.results.metrics import suggest_metric

FIRST_ROUND = 100
TOTAL = "total:"
"""Before the name of a metric, it means the total alone and not the series."""
_NEAR_ZERO = 0.1
_MOST_GROWTH = 4


@dataclass(frozen=True)
class Precision:
    """Every 95% half-width of the chosen metrics is at most `target` times the value.

    A value below a tenth of the largest in its series, or among the totals of its metric, counts
    as that tenth, so that values near zero cannot keep a run from ending.
    """

    target: float
    metrics: Sequence[str] = ()

    def __post_init__(self) -> None:
        if not 0 < self.target < 1:
            raise InputError(
                f"the precision is {self.target}; give a fraction, such as 0.01 for 1%"
            )

    def achieved(self, estimates: Estimates) -> float:
        """The worst relative half-width."""
        worst = 0.0
        for value, _, low, high in self._tables(estimates):
            known = np.isfinite(value) & np.isfinite(high)
            size = np.abs(value[known])
            if size.any():
                half = np.maximum(high[known] - value[known], value[known] - low[known])
                worst = max(worst, (half / np.maximum(size, _NEAR_ZERO * size.max())).max())
        return float(worst)

    def next_round(self, replications: int, achieved: float) -> int:
        """The number of replications at which to test the precision next."""
        growth = min(1.05 * (achieved / self.target) ** 2, _MOST_GROWTH)
        return math.ceil(replications * growth)

    def _tables(self, estimates: Estimates) -> Iterator[Floats]:
        """Each series of the chosen metrics, or all the totals of one, as `[column, value]`."""
        totals = estimates.every_total()
        given = dict.fromkeys(key.metric for key in (*estimates.series, *totals))
        defaults = [name for name in ("mean", "flow_time_mean") if name in given][:1]
        for name in self.metrics or (*defaults, *(n for n in estimates.definitions if n in given)):
            if rows := [np.array(s) for key, s in estimates.series.items() if key.metric == name]:
                yield from rows
                continue
            metric = name if name in given else name.removeprefix(TOTAL)
            if rows := [np.array(s) for key, s in totals.items() if key.metric == metric]:
                yield np.hstack(rows)
            elif metric in given:
                raise InputError(f"{metric} has no total here; leave out {TOTAL!r}")
            else:
                raise InputError(
                    f"there is no metric {brief(metric)} here; {suggest_metric(metric, given)}"
                )


@dataclass(frozen=True)
class Plan:
    """How many replications to run, and where. With a precision, `replications` is the cap."""

    replications: int | None = None
    seed: int | None = None
    jobs: int | None = None
    precision: Precision | None = None
    checkpoint: PathLike | None = None
    scheduler: str | None = None
    progress: bool | None = None

    def __post_init__(self) -> None:
        if self.jobs is not None and not (isinstance(self.jobs, numbers.Integral) and self.jobs):
            raise InputError(f"jobs is {brief(self.jobs)}; give 1 or more, or -1 for every core")
        for name, least in (("replications", 1), ("seed", 0)):
            value = getattr(self, name)
            if value is not None and not (
                isinstance(value, numbers.Integral) and int(value) >= least
            ):
                raise InputError(f"{name} is {brief(value)}; give a whole number, {least} or more")

    def chosen_seed(self) -> int:
        """The seed given, or else the checkpoint's, or else a new one."""
        seed = self.stored("seed") if self.seed is None else int(self.seed)
        return secrets.randbits(32) if seed is None else seed

    def stored(self, key: str) -> Any:
        """The "seed" or the "method" with which the checkpoint was begun, or None."""
        if self.checkpoint is None:
            return None
        from qsim.replication.checkpoint import stored

        return stored(self.checkpoint, key)
