"""The result of a study: its tables, and the method, seed and options that produced it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from qsim.core import files
from qsim.core.arrays import Floats
from qsim.core.errors import InputError, brief, suggest
from qsim.core.version import __version__
from qsim.model.study import Study
from qsim.results import plotting, storage, tables
from qsim.results.estimates import CountDistribution, Estimates, Key, Series
from qsim.results.metrics import METRICS, TOTALS, Metric, suggest_metric

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

    from qsim.methods.base import Method


@dataclass(frozen=True, eq=False)
class Result:
    """One method's answer to one study.

    `warnings` name any numbers that may be wrong. `seconds` leaves out compilation.
    """

    study: Study
    method: str
    series: Mapping[Key, Series]
    """The table as arrays, by `(queue, metric, other)`; `other` is "" but for a covariance."""
    total_series: Mapping[Key, Series] = field(default_factory=dict)
    options: Mapping[str, Any] = field(default_factory=dict)
    seed: int | None = None
    replications: int | None = None
    seconds: float = 0.0
    version: str = __version__
    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    details: Mapping[str, Any] = field(default_factory=dict)
    log: "pd.DataFrame | None" = None
    """A row for each customer and visit, if the run was asked for one."""
    distributions: Mapping[str, CountDistribution] = field(default_factory=dict)
    """The arrays behind `distribution`, by queue."""
    definitions: Mapping[str, Metric] = field(default_factory=dict)
    """The metrics that the method declared itself."""

    @classmethod
    def of(cls, estimates: Estimates, method: "Method", **record: Any) -> "Result":
        """The result that holds a method's estimates, with further fields in `record`."""
        return cls(
            study=estimates.study,
            method=method.name or type(method).__name__,
            series=estimates.series,
            total_series=estimates.every_total(),
            options=method.options,
            warnings=(*estimates.study.warnings, *estimates.warnings),
            notes=(*estimates.study.notes, *estimates.notes),
            details=estimates.details,
            distributions=estimates.distributions,
            definitions=estimates.definitions,
            **record,
        )

    @cached_property
    def table(self) -> "pd.DataFrame":
        """Columns `method, queue, other, metric, at, value, stderr, ci_low, ci_high`."""
        return tables.frame(self.method, self.study, self.series, self.study.points)

    @cached_property
    def totals(self) -> "pd.DataFrame":
        """Totals over the horizon or in steady state, with the same columns. It may be empty."""
        return tables.frame(self.method, self.study, self.total_series, np.array([np.nan]))

    def distribution(self, queue: str | None = None) -> "pd.DataFrame":
        """The distribution of the number present, in one queue or in each.

        A station with classes has one too, where the method knows it, if it is asked for by name.

        The columns are `queue, at, count, probability`. A count with probability 0 has no row.
        """
        if not self.distributions:
            raise InputError(
                f"{self.method} gave no distribution of the number present; use a simulator or "
                "exact, on a study over time or in steady state"
            )
        if queue is not None and queue not in self.distributions:
            advice = suggest(queue, self.distributions)
            raise InputError(f"there is no distribution for the queue {brief(queue)}; {advice}")
        own = (name for name in self.distributions if name in self.study.queue_names)
        names = own if queue is None else [queue]
        return tables.distribution(self.study, {name: self.distributions[name] for name in names})

    def metric(self, name: str) -> Metric:
        """The label and range of a metric in the table or the totals."""
        return self.definitions.get(name) or (METRICS if name in METRICS else TOTALS)[name]

    def values(
        self, metric: str | None = None, queue: str | None = None, other: str = ""
    ) -> Floats:
        """One metric at each of `study.points`, by default for the first queue that has it.

        A metric that is only a total has one value.
        """
        totals = self.is_total(metric or self.main_metric())
        key = self.select(metric, queue, other, totals=totals)[0]
        return (self.total_series if totals else self.series)[key].value.copy()

    def plot(
        self, metric: str | None = None, queue: str | None = None, *, ax: "Axes | None" = None
    ) -> "Axes":
        """Draw a metric (by default the mean) for one queue or for all, with its 95% interval.

        A metric that is only a total is drawn as bars.
        """
        metric = metric or self.main_metric()
        totals = self.is_total(metric)
        keys = self.select(metric, queue, totals=totals)
        table = self.total_series if totals else self.series
        lines = {f"{plotting.label(key)} ({self.method})": table[key] for key in keys}
        what = plotting.quantity(self.study, self.metric(metric))
        return plotting.draw(self.study, what, lines, ax, bars=totals)

    def to_csv(self, path: files.PathLike) -> None:
        """Write the table, with text kept from being read as spreadsheet formulas."""
        files.write_csv(path, self.table)

    def save(self, path: files.PathLike) -> None:
        """Write everything, provenance included, as versioned JSON for `qsim.load_result`."""
        storage.save(vars(self), path)

    def main_metric(self) -> str:
        """The metric that is shown when none is named."""
        given = [key.metric for key in (*self.series, *self.total_series)]
        usual = "flow_time_mean" if self.study.over == "customers" else "mean"
        return usual if usual in given or not given else given[0]

    def is_total(self, metric: str) -> bool:
        """Whether a metric is given only as a total."""
        return metric in {k.metric for k in self.total_series} - {k.metric for k in self.series}

    def select(
        self,
        metric: str | None = None,
        queue: str | None = None,
        other: str = "",
        *,
        totals: bool = False,
    ) -> Sequence[Key]:
        """The keys of a metric (by default the mean) for one queue or for all.

        They are those in `series`, or with `totals` those in `total_series`.
        """
        metric, table = metric or self.main_metric(), self.total_series if totals else self.series
        keys = tables.ordered(self.study, (key for key in table if key.metric == metric))
        if not keys:
            advice = suggest_metric(metric, (key.metric for key in (*table, *self.total_series)))
            raise InputError(f"{self.method} gave no metric {brief(metric)} here; {advice}")
        if totals and not other:
            keys = [key for key in keys if not key.other] or keys
        wanted = {name for name in (queue, other) if name}
        if chosen := [key for key in keys if wanted <= {key.queue, key.other}]:
            return chosen
        advice = suggest(queue, dict.fromkeys(key.queue for key in keys))
        raise InputError(f"there is no {metric} for the queue {brief(queue)}; {advice}")

    def __repr__(self) -> str:
        runs = (
            f", {self.replications:,} replications, seed {self.seed}" if self.replications else ""
        )
        flags = f", {len(self.warnings)} warning(s)" if self.warnings else ""
        return f"Result({self.method} on {self.study!r}{runs}, {self.seconds:.3g} s{flags})"

    def _repr_html_(self) -> str:
        return tables.html([repr(self), *self.warnings], self.table if self.series else self.totals)


def load_result(path: files.PathLike) -> Result:
    """Read a file written by `Result.save`."""
    return Result(**storage.load(path))
