"""The staffing report: one HTML page that needs no network."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from qsim.reports import Axis, Cell, Chart, Page, Trace, time_axis
from qsim.staffing.clock import Clock
from qsim.staffing.goals import LABELS, WAIT
from qsim.staffing.output import columns
from qsim.staffing.output.outcome import BASELINE

if TYPE_CHECKING:
    import pandas as pd

    from qsim.staffing.schedule import Schedule

_BASELINE = (
    "Erlang C staffs each interval alone, as if its average demand had always held. It knows "
    "nothing of abandonment, so an abandonment target uses Erlang A. With shifts, its roster is "
    "the cheapest that covers those numbers. Both schedules were simulated on the same model."
)
_BREAK_COLOUR = "#f2c14e"


def page(schedule: "Schedule") -> Page:
    study, method = schedule.study, columns.method_line(schedule)
    report = Page(
        f"Staffing: {study.name}" if study.name else "Staffing", f"{method[0].upper()}{method[1:]}."
    )
    if verdict := columns.verdict_line(schedule):
        report.text(" ".join([*columns.target_lines(schedule), verdict]), "good")
    elif lines := " ".join(columns.target_lines(schedule)):
        report.text(lines, "bad")
    report.warnings(schedule.warnings)
    report.heading("Cost and performance")
    _table(report, columns.summary_columns(schedule))
    if schedule.table["erlang_c_servers"].any():
        report.text(_BASELINE, "quiet")
    report.heading("Assumptions")
    report.terms(schedule.assumptions)
    report.heading("Servers and performance")
    groups = schedule.table.groupby(["queue", "metric"], sort=False)
    report.choice(
        ["queue", "target"], {(q, LABELS[m]): _charts(schedule, own) for (q, m), own in groups}
    )
    if schedule.shifts is not None and len(schedule.shifts):
        report.heading("Roster")
        report.choice(["queue", "day"], _roster_charts(schedule, schedule.shifts))
        _table(report, columns.shift_columns(schedule, schedule.shifts))
    if study.over == "time":
        report.heading("Intervals")
        _table(report, columns.interval_columns(schedule))
    return report


def _table(report: Page, shown: Sequence[columns.Column]) -> None:
    cells = []
    for column in shown:
        usual = "strong" * (column.heading in ("Servers", "People"))
        bad = column.bad or [False] * len(column.values)
        cells.append(
            [Cell(t, "bad" if b else usual) for t, b in zip(column.texts(), bad, strict=True)]
        )
    report.table([column.heading for column in shown], zip(*cells, strict=True))


def _charts(schedule: "Schedule", rows: "pd.DataFrame") -> list[Chart]:
    first, name = rows.iloc[0], columns.own_name(schedule)
    unit, factor = columns.wait_unit(schedule) if first["metric"] == WAIT else ("", 1.0)
    label = LABELS[first["metric"]]
    y = Axis(label + f" ({unit})" * bool(unit), percent=first["metric"] != WAIT)
    steady = schedule.study.over == "steady-state"
    x = [first["queue"]] if steady else np.append(rows["start"], rows["end"].iloc[-1])

    def trace(name: str, column: str, scale: float = 1.0, **more: object) -> Trace:
        return Trace(name, x, scale * rows[column], "bars" if steady else "steps", **more)  # type: ignore[arg-type]

    low, high = (factor * rows[f"achieved_ci_{end}"] for end in ("low", "high"))
    servers, achieved = (
        [trace(name, "servers")],
        [trace(name, "achieved", factor, low=low, high=high)],
    )
    if rows["erlang_c_servers"].any():
        servers.append(trace(BASELINE, "erlang_c_servers"))
        achieved.append(trace(BASELINE, "erlang_c_achieved", factor))
    if schedule.shrinkage:
        servers.append(trace("rostered", "rostered", style="dashed"))
    for column in ("target", "floor"):
        if column in rows and rows[column].notna().any():
            achieved.append(
                trace(column, column, factor, style="reference" if column == "target" else "dashed")
            )
    axis = "" if steady else time_axis(schedule.study)
    charts = [
        Chart("Servers on duty", servers, axis, Axis("servers", from_zero=True)),
        Chart(f"Simulated {label}", achieved, axis, y),
    ]
    return charts[: 1 + rows["achieved"].notna().any()]


def _roster_charts(schedule: "Schedule", roster: "pd.DataFrame") -> dict[tuple[str, ...], Chart]:
    """A chart for each day, with a bar for each group of people who work the same hours."""
    clock, charts = Clock(schedule.study), dict[tuple[str, ...], Chart]()
    days = [clock.label(t).rpartition(" ")[0] for t in roster["start"]]
    for (queue, day), rows in roster.assign(day=days).groupby(["queue", "day"], sort=False):
        starts, ends = (
            [columns.time_of_day(clock, t) for t in rows[end]] for end in ("start", "end")
        )
        names = [f"{a} to {b} (×{n})" for a, b, n in zip(starts, ends, rows["people"], strict=True)]
        # Rows of a chart are told apart by their names.
        names = [name + "\u200b" * names[:n].count(name) for n, name in enumerate(names)]
        traces = [
            Trace(shift or "on duty", own["start"], own["name"], "spans", high=own["end"])
            for shift, own in rows.assign(name=names).groupby("shift", sort=False)
        ]
        pauses = [
            (n, *b)
            for n, text in zip(names, rows["breaks"], strict=True)
            for b in columns.breaks_in(text)
        ]
        if pauses:
            who, leaves, returns = zip(*pauses, strict=True)
            traces.append(Trace("break", leaves, who, "spans", high=returns, colour=_BREAK_COLOUR))
        charts[queue, day] = Chart("People on each shift", traces, time_axis(schedule.study))
    return charts
