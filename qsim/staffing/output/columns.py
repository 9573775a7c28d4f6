"""A schedule's tables as people read them, for the terminal, the report and the workbook."""

import math
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from qsim.staffing.clock import Clock
from qsim.staffing.goals import ABANDON, DELAY, LABELS, OCCUPANCY, SERVICE_LEVEL, WAIT
from qsim.staffing.output.outcome import BASELINE, GIVEN
from qsim.staffing.performance import LOST

if TYPE_CHECKING:
    import pandas as pd

    from qsim.staffing.schedule import Schedule

_HEADINGS = {
    SERVICE_LEVEL: "Service level",
    ABANDON: "Abandoned",
    WAIT: "Mean wait",
    OCCUPANCY: "Occupancy",
    DELAY: "Delayed",
    LOST: "Lost",
}


class Column(NamedTuple):
    heading: str
    values: Sequence[Any]
    form: str = ""
    """A number's format, such as ".1%"; "clock" for times of day; or empty for text."""
    bad: Sequence[bool] = ()
    """The rows that miss a target."""

    def texts(self) -> list[str]:
        if self.form in ("", "clock"):
            return [str(value) for value in self.values]
        return ["" if math.isnan(value) else format(value, self.form) for value in self.values]


def text_rows(columns: Sequence[Column]) -> list[tuple[str, ...]]:
    return list(zip(*(column.texts() for column in columns), strict=True))


def own_name(schedule: "Schedule") -> str:
    """What the schedule is called beside Erlang C's."""
    return "Given" if schedule.method == GIVEN else "This plan"


def wait_unit(schedule: "Schedule") -> tuple[str, float]:
    """The unit in which waits are shown, and how many make the study's unit."""
    waits = schedule.summary[WAIT].to_numpy()
    return Clock(schedule.study).readable_unit(waits[np.isfinite(waits)].max(initial=0))


def interval_columns(schedule: "Schedule") -> list[Column]:
    rows, table = schedule.intervals, schedule.table
    missed = table.loc[~table["holds"], ["queue", "start", "metric"]].fillna(0)
    misses = set(missed.itertuples(index=False, name=None))
    places = list(zip(rows["queue"], rows["start"].fillna(0), strict=True))
    columns = []
    if "time" in rows:
        columns += [Column("Day", list(rows["day"]))] * bool(rows["day"].iloc[0])
        columns += [Column("Time", list(rows["time"]), "clock")]
    elif schedule.study.over == "time":
        columns += [Column(name.title(), list(rows[name]), ".6g") for name in ("start", "end")]
    columns += [Column("Queue", list(rows["queue"]))] * (len(schedule.study.server_pools) > 1)
    columns += [
        _amounts("Arrivals", rows["arrivals"]),
        Column("Servers", list(rows["servers"]), ",.0f"),
    ]
    for metric, column in _metric_columns(schedule, rows):
        columns.append(column._replace(bad=[(*place, metric) in misses for place in places]))
    for metric in set(table["metric"]) - set(_HEADINGS):
        own = table[table["metric"] == metric].fillna({"start": 0})
        values = dict(
            zip(zip(own["queue"], own["start"], strict=True), own["achieved"], strict=True)
        )
        bad = [(*place, metric) in misses for place in places]
        columns.append(
            Column("Within the wait", [values.get(p, np.nan) for p in places], ".1%", bad)
        )
    columns += [Column("Rostered", list(rows["rostered"]), ",.0f")] * bool(schedule.shrinkage)
    compared = rows["erlang_c_servers"].any()
    return columns + [Column("Erlang C", list(rows["erlang_c_servers"]), ",.0f")] * bool(compared)


def summary_columns(schedule: "Schedule") -> list[Column]:
    """A row for each station or pool, and for each of the two schedules."""
    everything = schedule.summary
    if not schedule.table["erlang_c_servers"].any():
        everything = everything.iloc[::2]
    groups = everything.groupby(["queue", "schedule"], sort=False)
    rows, timed = groups.head(1), schedule.study.over == "time"
    hours = "hours" if schedule.study.time_unit else "time"
    columns = [Column("Queue", list(rows["queue"]))] * (rows["queue"].nunique() > 1)
    columns.append(
        Column(
            "Schedule",
            [name if name == BASELINE else own_name(schedule) for name in rows["schedule"]],
        )
    )
    if "paid_hours" in rows:
        columns += [Column("People", list(rows["people"]), ",.0f")]
        columns += [_amounts(f"Paid {hours}", rows["paid_hours"])]
        priced = not np.allclose(rows["cost"], rows["paid_hours"], equal_nan=True)
        columns += [_amounts("Cost", rows["cost"])] * priced
    if timed and ("paid_hours" not in rows or rows["paid_hours"].isna().any()):
        columns += [_amounts(f"Server {hours}", rows["server_hours"])]
        columns += [_amounts("Rostered", rows["rostered_hours"])] * bool(schedule.shrinkage)
    columns.append(Column("Peak" if timed else "Servers", list(rows["peak_servers"]), ",.0f"))
    if schedule.shrinkage and not timed:
        columns.append(Column("Rostered", list(rows["peak_rostered"]), ",.0f"))
    columns += [column for _, column in _metric_columns(schedule, rows)]
    verdicts = [_verdict(own) for _, own in groups]
    bad = [text not in ("", "holds") for text in verdicts]
    return columns + [Column("Target", verdicts, "", bad)] * any(verdicts)


def target_lines(schedule: "Schedule") -> Iterator[str]:
    """For each target, what the schedule achieves overall and in its worst interval."""
    clock, several = Clock(schedule.study), schedule.summary["queue"].nunique() > 1
    for row in schedule.summary.iloc[::2].dropna(subset=["target", "achieved"]).itertuples():
        spell = clock.spell if row.metric == WAIT else "{:.1%}".format
        text = LABELS[row.metric].capitalize() + f" at {row.queue}" * several
        worst = f" overall, and {spell(row.worst)} in the worst interval"
        yield f"{text}: {spell(row.achieved)}{worst * (schedule.table['start'].nunique() > 1)}."


def shift_columns(schedule: "Schedule", roster: "pd.DataFrame") -> list[Column]:
    clock = Clock(schedule.study)
    columns = []
    if clock.start:
        days = [clock.label(t).rpartition(" ")[0] for t in roster["start"]]
        columns += [Column("Day", days)] * any(days)
    for name in ("start", "end"):
        times = [time_of_day(clock, t) for t in roster[name]] if clock.start else list(roster[name])
        columns.append(Column(name.title(), times, "clock" if clock.start else ".10g"))
    columns += [Column("Queue", list(roster["queue"]))] * (len(schedule.study.server_pools) > 1)
    breaks = [
        "; ".join(f"{time_of_day(clock, a)} to {time_of_day(clock, b)}" for a, b in breaks_in(text))
        for text in roster["breaks"]
    ]
    return [
        *columns,
        Column("Shift", list(roster["shift"])),
        *[Column("Breaks", breaks)] * any(breaks),
        Column("People", list(roster["people"]), ",.0f"),
        _amounts("Cost", roster["cost"]),
    ]


def breaks_in(text: str) -> list[tuple[float, float]]:
    """The starts and ends in a cell of the column `breaks`."""
    pairs = (part.partition(" to ") for part in text.split("; ") if part)
    return [(float(start), float(end)) for start, _, end in pairs]


def time_of_day(clock: Clock, t: float) -> str:
    return clock.plain(t).rpartition(" ")[2]


def method_line(schedule: "Schedule") -> str:
    planned = "" if schedule.method == GIVEN else f"planned with {schedule.method}; "
    gap = "" if schedule.gap is None else f"gap to the best bound {schedule.gap:.2%}; "
    return (
        f"{planned}{gap}{'verified' if planned else 'simulated'} by {schedule.replications:,} "
        f"replications of {schedule.simulator}, seed {schedule.seed}"
    )


def verdict_line(schedule: "Schedule") -> str:
    """A sentence if there are targets and all of them hold, and else nothing."""
    own, table = schedule.summary.iloc[::2], schedule.table.dropna(subset="target")
    if table.empty or not own["holds"].all():
        return ""
    what = (
        "every interval holds its target"
        if schedule.study.over == "time"
        else "every station holds its target"
    )
    what = "the targets hold" if "floor" in table else what
    shares = table[table["metric"] != WAIT]
    noise = (shares["achieved_ci_high"] - shares["achieved_ci_low"]).max() / 2
    size = f", which is up to ±{noise:.2g} at 95%" if noise > 0 else ""
    return f"In simulation, {what} to within sampling error{size}."


def _verdict(rows: "pd.DataFrame") -> str:
    if rows["target"].isna().all():
        return ""
    if rows["holds"].all():
        return "holds"
    missed = rows["intervals_missed"].max()
    return f"missed in {missed}" if missed and rows["server_hours"].notna().all() else "missed"


def _metric_columns(schedule: "Schedule", rows: "pd.DataFrame") -> Iterator[tuple[str, Column]]:
    """The usual four metrics where they apply, and delay and loss where they tell something."""
    targets, (unit, factor) = set(schedule.table["metric"]), wait_unit(schedule)
    for metric, heading in _HEADINGS.items():
        values = rows[metric]
        needless = metric == DELAY and rows[SERVICE_LEVEL].notna().any()
        needless |= metric in (ABANDON, LOST) and not (values > 0).any()
        if metric not in targets and (needless or values.isna().all()):
            continue
        if metric == WAIT:
            heading += f" ({unit})" * bool(unit)
            yield metric, Column(heading, list(values * factor), ",.1f" if unit else ".3f")
        else:
            yield metric, Column(heading, list(values), ".1%")


def _amounts(heading: str, values: "pd.Series") -> Column:
    """Whole numbers where they are large or exact, and else one or two decimals."""
    largest, whole = values.max(), np.allclose(values, values.round(), equal_nan=True)
    digits = 0 if whole or (largest >= 100 and heading == "Arrivals") else 1 if largest >= 10 else 2
    return Column(heading, list(values), f",.{digits}f")
