"""Read counts per interval, or a profile of rates, into a grid."""

from __future__ import annotations

import math
import re
from dataclasses import replace

import numpy as np

from qsim.core.arrays import Bools, Floats
from qsim.core.errors import InputError
from qsim.demand import vocabulary
from qsim.demand.columns.arrival_times import ArrivalTimes
from qsim.demand.columns.averages import read_averages
from qsim.demand.columns.grid import Demand, Grid, check_interval, tally, wanted_days
from qsim.demand.columns.groups import class_rows, combine_groups
from qsim.demand.columns.row_meaning import spacing
from qsim.demand.columns.time_zones import local_times
from qsim.demand.files.column import Column
from qsim.demand.files.dates import DAY, format_day
from qsim.demand.files.numbers import numbers
from qsim.demand.files.table import Table
from qsim.demand.notes import format_clock, format_duration
from qsim.demand.questions import Choice, Undecided


def read_counts(table: Table, arrivals: ArrivalTimes, columns: list[Column]) -> Demand:
    """Read the sum of `columns` as the arrivals in each interval."""
    notes, options = table.notes, table.options
    values = np.sum([_values(column, table) for column in columns], axis=0)
    notes.used["count"] = " + ".join(map(str, columns)) + " (--count-column)"
    per = _rate_unit(columns[0], table)
    labels = combine_groups(table, arrivals, columns, values)
    values = _without_running_totals(table, arrivals, columns[0], labels, values)
    interval = _interval(table, arrivals, is_rate=per is not None)
    notes.used.setdefault("layout", f"{'rates' if per else 'counts'} per interval (--layout)")
    notes.used["interval"] = format_duration(interval)
    shift = interval if _stamps_are_ends(table, arrivals) else 0

    kept = table.kept
    offsets = None if arrivals.offsets is None else arrivals.offsets[kept]
    times = np.full(len(values), np.nan)
    written = np.round(arrivals.written[kept]) - shift
    times[kept] = local_times(written, offsets, values[kept], options.time_zone, notes)
    phase = 0.0
    if interval == DAY:
        times = (times + 3600) // DAY * DAY
    else:
        phases, often = np.unique(times[kept] % interval, return_counts=True)
        phase = float(phases[often.argmax()])
        off_grid = times % interval != phase
        wanted = f"on the grid of {format_duration(interval)}"
        table.check_cells(off_grid, arrivals.columns[-1], wanted, "give --layout log")
        table.drop(off_grid, "between the usual times")
    local, times = times, times - phase

    present = np.unique(times[table.kept] // DAY)
    table.drop(~wanted_days(times // DAY, present, options), "outside the days asked for")
    times, counts = times[table.kept], values[table.kept]
    days = np.unique(times // DAY)
    zero_gaps = _gaps_are_zero(table, counts) if per is None else options.gaps == "zero"
    if zero_gaps and interval == DAY:
        days = np.arange(days[0], days[-1] + 1)
        days = days[wanted_days(days, present, options)]
    instants = arrivals.written if arrivals.offsets is None else arrivals.written - arrivals.offsets
    once = np.unique(instants[table.kept], return_index=True)[1]
    observed = tally(times[once], np.full(len(once), interval), days, interval)
    values = values * (interval / per if per else 1)
    totals = tally(times, values[table.kept], days, interval)
    if per is not None and arrivals.calendar != "dates":
        _hold_rates(totals, observed, times, interval)
    elif zero_gaps:
        seen = np.flatnonzero(observed.any(axis=0))
        observed[:, seen[0] : seen[-1] + 1] = np.maximum(
            observed[:, seen[0] : seen[-1] + 1], interval
        )
    elif options.gaps is None:
        _refuse_mixed_intervals(observed, days, interval, arrivals.calendar)
    starts = phase + interval * np.arange(observed.shape[1])
    grid = Grid(days, starts, starts + interval, totals, observed, interval, arrivals.calendar)
    grid = grid.only_slots(np.flatnonzero(observed.any(axis=0)))
    if (longer := options.seconds("interval")) is not None:
        check_interval(longer, "--interval")
        grid = grid.coarsened(longer)
        notes.used["interval"] += f"; merged into {format_duration(longer)}"
    averages = read_averages(table, columns, values)

    def demand(rows: Bools, own: Grid) -> Demand:
        return Demand(own, len(rows), averages.services(rows, local % DAY), averages.waits(rows))

    classes = {
        name: demand(rows, grid.with_counts(local[rows], values[rows]))
        for name, rows in class_rows(table).items()
    }
    return replace(demand(table.kept, grid), classes=classes)


def _without_running_totals(
    table: Table, arrivals: ArrivalTimes, column: Column, labels: list[Column], values: Floats
) -> Floats:
    """Take the increases of a running total, which may restart each day; ask if it may be one."""
    if table.options.cumulative is False:
        return values
    rows = np.flatnonzero(table.kept)
    rows = rows[np.lexsort([arrivals.written[rows], *(label.codes[rows] for label in labels)])]
    first = np.arange(len(rows)) == 0
    for label in labels:
        first |= np.diff(label.codes[rows], prepend=-1) != 0
    steps = np.diff(values[rows], prepend=0)
    new_day = np.diff(arrivals.written[rows] // DAY, prepend=0) != 0
    daily = arrivals.has_clock and np.mean(steps[new_day] < 0) > 0.4
    inner = steps[~(first | (new_day & daily))]
    if table.options.cumulative is None:
        rising = (
            len(inner) >= 20 and np.mean(inner >= 0) > 0.98 and len(np.unique(inner[inner > 0])) > 3
        )
        if (rising and np.mean(inner > 0) > 0.5) or column.named(vocabulary.CUMULATIVE):
            raise Undecided(
                f"{column} looks like a running total",
                Choice("the arrivals are its increases", cumulative=True),
                Choice("it counts each interval's own arrivals", cumulative=False),
            )
        return values
    increases = np.full(len(values), np.nan)
    increases[rows] = (
        np.where(new_day | first, values[rows], steps) if daily else np.where(first, np.nan, steps)
    )
    table.drop(~(increases >= 0), "at which the running total starts or falls")
    table.notes.used["count"] += ", as the increases of a running total (--cumulative)"
    return increases


def _values(column: Column, table: Table) -> Floats:
    values = numbers(column, table)
    if table.options.gaps == "zero":
        values = np.where(column.empty, 0.0, values)
    else:
        table.drop(column.empty, "with no count, taken as unknown; see --gaps")
    unread = ~(values >= 0)
    table.check_cells(unread, column, "a count", "give --count-column or --decimal")
    table.drop(unread, "without a readable count")
    return values


def _rate_unit(column: Column, table: Table) -> float | None:
    """Return the seconds that the values are per, or None if they are per interval."""
    stated = table.options.rate_per
    if stated == "interval":
        return None
    match = re.search(r"\bper (\d* ?)([a-z]+)", column.words.replace("hourly", "per hour"))
    if stated is not None:
        unit = vocabulary.UNITS[stated]
    elif match and match[2] in vocabulary.UNITS:
        unit = max(int(match[1].strip()[:6] or 1), 1) * vocabulary.UNITS[match[2]]
    elif column.named(vocabulary.RATE):
        units = {"h": "hour", "min": "minute", "s": "second", "day": "day", "interval": "row"}
        raise Undecided(
            f"{column} is a rate with no unit",
            *(Choice(f"arrivals per {name}", rate_per=unit) for unit, name in units.items()),
        )
    else:
        return None
    table.notes.used["rate"] = f"arrivals per {format_duration(unit)} (--rate-per)"
    return unit


def _stamps_are_ends(table: Table, arrivals: ArrivalTimes) -> bool:
    clock = arrivals.columns[-1]
    named = clock.named(vocabulary.END) and not clock.named(vocabulary.START)
    named = named and not clock.named(vocabulary.STAY_END) and not clock.named(vocabulary.OUTFLOW)
    ends = table.options.stamps == "end" if table.options.stamps else named and arrivals.has_clock
    table.notes.used["interval"] += f", stamped at its {'end' if ends else 'start'} (--stamps)"
    return ends


def _interval(table: Table, arrivals: ArrivalTimes, *, is_rate: bool) -> float:
    times = np.unique(np.round(arrivals.written[table.kept]))
    interval = spacing(times)
    if len(times) == 1:
        given = table.options.seconds("period") or table.options.seconds("interval")
        interval = given if arrivals.has_clock else DAY
        if interval is None:
            raise InputError("one time does not show how long its interval is; give --interval")
    elif is_rate and arrivals.calendar != "dates":
        interval = math.gcd(DAY, *np.diff(times).astype(np.int64).tolist())
    elif not arrivals.has_clock and (np.diff(times) < 7 * DAY).any():
        interval = DAY
    if interval is None:
        raise InputError(
            f"the times in {arrivals.columns[-1]} are not evenly spaced, as counts must be; give "
            "--time-column, or --layout log if the rows are arrivals of one or more customers"
        )
    check_interval(interval, "the gap between the rows")
    return float(interval)


def _gaps_are_zero(table: Table, counts: Floats) -> bool:
    """Counts that are often 1 but never 0 come from a report that leaves out empty intervals."""
    if table.options.gaps is not None:
        return table.options.gaps == "zero"
    if counts.min() > 0 and (counts == 1).sum() >= max(10, 0.02 * len(counts)):
        table.notes.warnings.append(
            "Counts are often 1 but never 0, so intervals with no row were taken as having no "
            "arrivals; --gaps unknown leaves them out instead."
        )
        return True
    return False


def _hold_rates(totals: Floats, observed: Floats, times: Floats, interval: float) -> None:
    """Let each rate of an uneven profile hold until the next row of its day, or until midnight."""
    if spacing(times) == interval:
        return
    for day in range(len(totals)):
        seen = observed[day] > 0
        last = np.maximum.accumulate(np.where(seen, np.arange(len(seen)), 0))
        totals[day], observed[day] = totals[day, last], observed[day, last]


def _refuse_mixed_intervals(observed: Floats, days: Floats, interval: float, calendar: str) -> None:
    """Refuse a run of rows at a wider spacing, whose counts would be taken as far too dense."""
    day, slot = np.nonzero(observed)
    gaps = np.diff(day * observed.shape[1] + slot)
    if interval == DAY or len(gaps) < 5:
        return
    runs = np.lib.stride_tricks.sliding_window_view(np.where(np.diff(day) == 0, gaps, 1), 5)
    wider = (runs.min(axis=1) > 1) & (runs.min(axis=1) == runs.max(axis=1))
    if wider.any():
        at = int(wider.argmax())
        raise InputError(
            f"from {format_clock(slot[at] * interval)} on {format_day(days[day[at]], calendar)} "
            f"the rows are {format_duration(gaps[at] * interval)} apart, and elsewhere "
            f"{format_duration(interval)}; fit one part with --days, or give --gaps zero if the "
            "intervals between had no arrivals, or --gaps unknown if they were not recorded"
        )
