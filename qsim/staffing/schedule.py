"""A staffing schedule, beside what Erlang C would have given."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Literal

import numpy as np
import pandas as pd

from qsim.core import files
from qsim.core.errors import InputError, brief, suggest
from qsim.model.study import Study
from qsim.results import plotting, tables
from qsim.staffing.clock import Clock
from qsim.staffing.goals import LABELS
from qsim.staffing.output.outcome import BASELINE

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_OURS, _THEIRS = "#1f6fb4", "#e08214"
_MOST_DRAWN, _MOST_TICKS = 6, 12


@dataclass(frozen=True, eq=False)
class Schedule:
    """What `qsim.staff` returns. Every `achieved` figure comes from an independent simulation."""

    study: Study
    """The model with this schedule as its servers."""
    table: pd.DataFrame
    """A row for each station, target and interval: `queue, start, end, servers, achieved, ...`."""
    summary: pd.DataFrame
    """Hours and performance over the horizon, for this schedule and for Erlang C."""
    method: str
    """The method that planned it, or "given" for one that was only evaluated."""
    shrinkage: float
    """Its average over the horizon."""
    unmet: tuple[str, ...]
    """Each target that could not be met, with its intervals."""
    warnings: tuple[str, ...]
    """Those, and any misses that the simulation found, and the methods' own warnings."""
    simulator: str = ""
    replications: int | None = None
    seed: int | None = None
    seconds: float = 0.0
    intervals: pd.DataFrame = field(default_factory=pd.DataFrame)
    """A row for each station and interval: `day, time, queue, arrivals, servers, ...`."""
    shifts: pd.DataFrame | None = None
    """The roster, if there is one: `queue, shift, start, end, breaks, people, cost`."""
    erlang_c_shifts: pd.DataFrame | None = None
    """The cheapest roster that covers Erlang C's servers."""
    gap: float | None = None
    """The share of the cost by which it exceeds the integer program's best bound."""
    assumptions: Mapping[str, str] = field(default_factory=dict)
    repeats: bool = False
    """Whether it was judged in the state that is reached as the horizon repeats."""

    def to_csv(self, path: files.PathLike) -> None:
        """Write `table`, or the workbook if the name ends in .xlsx."""
        self._write(self.table, path)

    def shifts_to_csv(self, path: files.PathLike) -> None:
        """Write `shifts`, or the workbook if the name ends in .xlsx."""
        if self.shifts is None:
            raise InputError("this schedule has no roster; plan it with shifts")
        self._write(self.shifts, path)

    def to_excel(self, path: files.PathLike) -> None:
        """Write a workbook with sheets for the summary, the intervals and any shifts."""
        from qsim.staffing.output import workbook

        workbook.write(self, path)

    def to_html(self, path: files.PathLike) -> None:
        """Write one self-contained HTML page."""
        from qsim.staffing.output import report

        report.page(self).save(path)

    def _write(self, table: pd.DataFrame, path: files.PathLike) -> None:
        if Path(path).suffix.lower() == ".xlsx":
            self.to_excel(path)
        else:
            files.write_csv(path, table)

    def plot(
        self,
        show: Literal["servers", "achieved"] = "servers",
        queue: str | None = None,
        metric: str | None = None,
        *,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Draw the servers or the achieved performance at a station (by default the first)."""
        rows = self.table
        for column, wanted in (("queue", queue), ("metric", metric)):
            choices = list(rows[column].unique())
            if wanted is not None and wanted not in choices:
                raise InputError(
                    f"no target has the {column} {brief(wanted)}; {suggest(wanted, choices)}"
                )
            rows = rows[rows[column] == (wanted or choices[0])]
        if show not in ("servers", "achieved"):
            raise InputError(f'cannot show {brief(show)}; give "servers" or "achieved"')
        ax, first = plotting.axes(ax), rows.iloc[0]
        names = plotting.literal(self.method), BASELINE
        if self.study.over == "steady-state":
            heights = first[show], first[f"erlang_c_{show}"]
            ax.bar_label(ax.bar(names, heights, color=(_OURS, _THEIRS), width=0.5), fmt="%.4g")
        else:
            self._draw_steps(ax, rows, show, names)
        for bound, style in (("target", "--"), ("floor", ":")):
            if show == "achieved" and first.get(bound, 0) > 0:
                ax.axhline(first[bound], color="black", lw=1, ls=style, label=bound)
        ax.set_ylabel("servers" if show == "servers" else LABELS[first["metric"]])
        ax.set_title(plotting.literal(first["queue"]), loc="left")
        if ax.get_legend_handles_labels()[0]:
            ax.legend(frameon=False, ncols=4, loc="lower right", bbox_to_anchor=(1, 0.98))
        return ax

    def figure(self) -> "Figure":
        """Both plots for each of the first six targets."""
        from matplotlib.figure import Figure

        goals = self.table[["queue", "metric"]].drop_duplicates().to_numpy()[:_MOST_DRAWN]
        figure = Figure(figsize=(9, 5.6 * len(goals)), layout="constrained")
        panels = figure.subplots(2 * len(goals), sharex=True).reshape(-1, 2)
        for (queue, metric), (above, below) in zip(goals, panels, strict=True):
            self.plot("servers", queue, metric, ax=plotting.styled(above)).set_xlabel("")
            self.plot("achieved", queue, metric, ax=plotting.styled(below)).set_title(
                "", loc="left"
            )
        return figure

    def _draw_steps(
        self, ax: "Axes", rows: pd.DataFrame, show: str, names: tuple[str, str]
    ) -> None:
        edges = np.append(rows["start"], rows["end"].iloc[-1])
        ax.stairs(rows[show], edges, baseline=None, color=_OURS, lw=1.6, label=names[0], zorder=3)
        if rows["erlang_c_servers"].any():
            ax.stairs(rows[f"erlang_c_{show}"], edges, baseline=None, color=_THEIRS, label=names[1])
        if show == "achieved":
            low, high = (np.repeat(rows[f"achieved_ci_{end}"], 2) for end in ("low", "high"))
            ax.fill_between(np.repeat(edges, 2)[1:-1], low, high, color=_OURS, alpha=0.2, lw=0)
        elif self.shrinkage:
            ax.stairs(rows["rostered"], edges, baseline=None, color=_OURS, ls=":", label="rostered")
        ax.set_xlabel(plotting.axis_label(self.study))
        if (clock := Clock(self.study)).start:
            ticks = clock.ticks(_MOST_TICKS)
            ax.set_xticks(ticks, [clock.label(t).replace(" ", "\n") for t in ticks])
            ax.set_xlabel("")

    def __repr__(self) -> str:
        stations, flags = self.table["queue"].unique(), f", {len(self.warnings)} warning(s)"
        return (
            f"Schedule({', '.join(stations[:4])}; up to {self.table['servers'].max()} servers, "
            f"by {self.method}{flags * bool(self.warnings)})"
        )

    def _repr_html_(self) -> str:
        return tables.html([repr(self), *self.warnings], self.summary) + tables.html([], self.table)
