"""The results of a grid of scenarios, as one tidy table and a plot."""

import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from qsim.core import files
from qsim.core.arrays import Ints
from qsim.core.errors import InputError, brief
from qsim.model.study import Study
from qsim.results import plotting, tables
from qsim.results.estimates import END_TO_END, Key, Series
from qsim.results.result import Result
from qsim.results.selection import Grouped, screen

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

_DIFFERENCES = {
    "value": "difference",
    "stderr": "difference_stderr",
    "ci_low": "difference_ci_low",
    "ci_high": "difference_ci_high",
}
_COLUMNS = {"scenario", "method", "at", *Key._fields, *_DIFFERENCES, *_DIFFERENCES.values()}


class Scenario(NamedTuple):
    changes: Mapping[str, Any]
    result: Result
    differences: Mapping[Key, Series]
    """This scenario's values minus those of the first scenario."""
    total_differences: Mapping[Key, Series]


def label(changes: Mapping[str, Any]) -> str:
    return ", ".join(f"{key}={_cell(value)}" for key, value in changes.items())


def shared_points(first: Study, second: Study, totals: bool) -> tuple[Ints, Ints]:
    """The indices, in each study, of the points that both have. Totals have one point."""
    if totals:
        return np.zeros(1, dtype=np.int64), np.zeros(1, dtype=np.int64)
    points = (np.nan_to_num(study.points, nan=-1.0) for study in (first, second))
    _, in_first, in_second = np.intersect1d(next(points), next(points), return_indices=True)
    return in_first, in_second


@dataclass(frozen=True, eq=False)
class Sweep:
    """Scenarios in grid order. The first is the baseline."""

    scenarios: tuple[Scenario, ...]
    grouped: Sequence[Mapping[Key, Grouped]] = ()
    """For each simulated scenario, the sampling errors from which `best` compares any two."""

    @property
    def results(self) -> list[Result]:
        return [scenario.result for scenario in self.scenarios]

    @property
    def warnings(self) -> list[str]:
        return [f"{label(s.changes)}: {text}" for s in self.scenarios for text in s.result.warnings]

    @cached_property
    def table(self) -> "pd.DataFrame":
        """`scenario`, each varied key, the result's columns, and the `difference` from the
        baseline with its own `difference_stderr`, `difference_ci_low` and `difference_ci_high`."""
        return self._joined(totals=False)

    @cached_property
    def totals(self) -> "pd.DataFrame":
        """The same for totals over the horizon."""
        return self._joined(totals=True)

    def best(
        self, metric: str, queue: str | None = None, confidence: float = 0.95
    ) -> "pd.DataFrame":
        """The scenarios that cannot be told from the best: the lowest, or for "-NAME" the highest.

        With this confidence, allowing for all the comparisons, the true best is among them. The
        metric is a total, or else a series averaged over its points. By default it is that of the
        whole network. The columns are `scenario`, each varied key, `queue`, `metric` and `value`,
        and the best estimate comes first.
        """
        import pandas as pd

        if not 0.5 <= confidence < 1:
            raise InputError(f"the confidence is {confidence}; give a fraction, such as 0.95")
        sign, name = (-1, metric[1:]) if metric.startswith("-") else (1, metric)
        key = self.key(name, queue)
        if key.queue not in (queue, END_TO_END) and len(self.results[0].study.queue_names) > 1:
            raise InputError(f"each queue has its own {name}; name one, such as {key.queue!r}")
        estimates = [self._overall(number, key) for number in range(len(self.scenarios))]
        kept = np.flatnonzero(screen(estimates, sign, confidence)).tolist()
        rows = [
            {"scenario": n + 1}
            | {column: _cell(value) for column, value in self._columns(n).items()}
            | {"queue": key.queue, "metric": name, "value": float(estimates[n].value)}
            for n in sorted(
                kept, key=lambda n: np.nan_to_num(sign * estimates[n].value, nan=np.inf)
            )
        ]
        return pd.DataFrame(rows)

    def key(self, metric: str, queue: str | None = None) -> Key:
        """A metric's row for one queue: by default for the whole network, or else the first."""
        result = next((r for r in self.results if _has(r, metric)), self.results[0])
        totals = any(key.metric == metric for key in result.total_series)
        keys = result.select(metric, queue, totals=totals)
        return next((key for key in keys if key.queue == END_TO_END), keys[0])

    def to_csv(self, path: files.PathLike) -> None:
        files.write_csv(path, self.table)

    def plot(
        self,
        metric: str | None = None,
        queue: str | None = None,
        *,
        difference: bool = False,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Draw one queue's metric in each scenario, or its difference from the baseline."""
        baseline = self.results[0]
        metric = metric or baseline.main_metric()
        totals = baseline.is_total(metric)
        keys = baseline.select(metric, queue, totals=totals)
        key = next((key for key in keys if key.queue == END_TO_END), keys[0])
        text = "difference from the baseline" * difference
        what = plotting.quantity(baseline.study, baseline.metric(metric), text)
        ax, quantity = plotting.axes(ax), f"{plotting.label(key)}: {what}"
        for changes, result, *differences in self.scenarios:
            own = result.total_series if totals else result.series
            if series := (differences[totals] if difference else own).get(key):
                plotting.draw(result.study, quantity, {label(changes): series}, ax, bars=totals)
        return ax

    def _overall(self, number: int, key: Key) -> Grouped:
        """One scenario's value of a total, or of a series averaged over its points."""
        changes, result, *_ = self.scenarios[number]
        if key not in result.total_series and key not in result.series:
            raise InputError(f"{label(changes)} has no {key.metric}; choose another metric")
        if result.replications is None:
            values = (result.total_series.get(key) or result.series[key]).value
            known = values[~np.isnan(values)]
            return Grouped(known.mean() if len(known) else np.nan, np.zeros(1), np.inf)
        if not self.grouped or key not in self.grouped[number]:
            raise InputError(
                f"there are no paired errors for {key.metric}; choose a total, a mean or a "
                "probability, and add replications to a checkpoint of an earlier qsim"
            )
        return self.grouped[number][key]

    def _columns(self, number: int) -> dict[str, Any]:
        """A scenario's varied keys. One that is named like a column of the table gets a prefix."""
        changes = self.scenarios[number].changes
        return {f"parameters.{k}" if k in _COLUMNS else k: value for k, value in changes.items()}

    def _joined(self, totals: bool) -> "pd.DataFrame":
        import pandas as pd

        frames = []
        for number, (_, result, *differences) in enumerate(self.scenarios):
            points = np.array([np.nan]) if totals else result.study.points
            gaps = tables.frame(result.method, result.study, differences[totals], points)
            own = result.totals if totals else result.table
            frame = own.merge(gaps.rename(columns=_DIFFERENCES), how="left")
            for place, (key, value) in enumerate(
                {"scenario": number + 1, **self._columns(number)}.items()
            ):
                frame.insert(place, key, _cell(value))
            frames.append(frame)
        return pd.concat(frames, ignore_index=True)

    def __repr__(self) -> str:
        keys, method = ", ".join(self.scenarios[0].changes), self.results[0].method
        return f"Sweep({len(self.scenarios)} scenarios of {keys}, by {method})"

    def _repr_html_(self) -> str:
        return tables.html(
            [repr(self), *self.warnings], self.table if self.results[0].series else self.totals
        )


def _has(result: Result, metric: str) -> bool:
    return any(key.metric == metric for key in (*result.series, *result.total_series))


def _cell(value: object) -> object:
    return value if isinstance(value, numbers.Real | str) else brief(value)
