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
from qsim.results.estimates import CountDistribution, Key, Series
from qsim.results.metrics import METRICS, TOTALS, Metric

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes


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

    @cached_property
    def table(self) -> "pd.DataFrame":
        """Columns `method, queue, other, metric, at, value, stderr, ci_low, ci_high`."""
        return tables.frame(self.method, self.study, self.series, self.study.points)

    @cached_property
    def totals(self) -> "pd.DataFrame":
        """Totals over the horizon, with the same columns. Empty if the method has none."""
        return tables.frame(self.method, self.study, self.total_series, np.array([np.nan]))

    def distribution(self, queue: str | None = None) -> "pd.DataFrame":
        """The distribution of the number present, in one queue or in each.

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
        names = self.distributions if queue is None else [queue]
        return tables.distribution(self.study, {name: self.distributions[name] for name in names})

    def metric(self, name: str) -> Metric:
        """The label and range of a metric in the table or the totals."""
        return self.definitions.get(name) or (METRICS if name in METRICS else TOTALS)[name]

    def values(
        self, metric: str | None = None, queue: str | None = None, other: str = ""
    ) -> Floats:
        """One metric at each of `study.points`, by default for the first queue that has it."""
        return self.series[self.select(metric, queue, other)[0]].value.copy()

    def plot(
        self, metric: str | None = None, queue: str | None = None, *, ax: "Axes | None" = None
    ) -> "Axes":
        """Draw a metric (by default the mean) for one queue or for all, with its 95% interval."""
        keys = self.select(metric, queue)
        lines = {f"{plotting.label(key)} ({self.method})": self.series[key] for key in keys}
        return plotting.draw(self.study, keys[0].metric, lines, ax)

    def to_csv(self, path: files.PathLike) -> None:
        """Write the table, with text kept from being read as spreadsheet formulas."""
        files.write_csv(path, self.table)

    def save(self, path: files.PathLike) -> None:
        """Write everything, provenance included, as versioned JSON for `qsim.load_result`."""
        storage.save(vars(self), path)

    def select(
        self, metric: str | None = None, queue: str | None = None, other: str = ""
    ) -> Sequence[Key]:
        """The keys in `series` of a metric (by default the mean), for one queue or for all."""
        metric = metric or ("flow_time_mean" if self.study.over == "customers" else "mean")
        keys = tables.ordered(self.study, (key for key in self.series if key.metric == metric))
        if not keys:
            advice = suggest(metric, dict.fromkeys(key.metric for key in self.series))
            raise InputError(f"{self.method} gave no metric {brief(metric)} here; {advice}")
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
        return tables.html([repr(self), *self.warnings], self.table)


def load_result(path: files.PathLike) -> Result:
    """Read a file written by `Result.save`."""
    return Result(**storage.load(path))
