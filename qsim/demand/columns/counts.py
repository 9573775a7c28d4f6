"""Read counts per interval, or a profile of rates, into a grid."""

from __future__ import annotations

import math
import re

import numpy as np

from qsim.core.arrays import Floats
from qsim.core.errors import InputError
from qsim.demand import vocabulary
from qsim.demand.columns.arrival_times import ArrivalTimes
from qsim.demand.columns.grid import Grid, Services, check_interval, tally, wanted_days
from qsim.demand.columns.groups import combine_groups
from qsim.demand.columns.row_meaning import spacing
from qsim.demand.columns.time_zones import local_times
from qsim.demand.files.dates import DAY, format_day
from qsim.demand.files.numbers import durations, holds_durations, numbers
from qsim.demand.files.table import Column, Table
from qsim.demand.notes import format_clock, format_duration


def read_counts(table: Table, arrivals: ArrivalTimes, columns: list[Column]) -> tuple[Grid, Floats]:
    """Return the grid, and each row's value for weighting other columns."""
    notes, options = table.notes, table.options
    values = np.sum([_values(column, table) for column in columns], axis=0)
    notes.used["count"] = " + ".join(map(str, columns)) + " (--count-column)"
    per = _rate_unit(columns[0], table)
    combine_groups(table, arrivals, columns, values)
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
    times -= phase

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
    totals = tally(times, counts * (interval / per if per else 1), days, interval)
    if per is not None and arrivals.calendar != "dates":
        _hold_rates(totals, observed, times, interval)
    elif zero_gaps:
        seen = np.flatnonzero(observed.any(axis=0))
        observed[:, seen[0] : seen[-1] + 1] = np.maximum(
            observed[:, seen[0] : seen[-1] + 1], interval
        )
    else:
        _refuse_mixed_intervals(observed, days, interval, arrivals.calendar)
    starts = phase + interval * np.arange(observed.shape[1])
    grid = Grid(days, starts, starts + interval, totals, observed, interval, arrivals.calendar)
    return grid.only_slots(np.flatnonzero(observed.any(axis=0))), values


def average_service(table: Table, arrivals: ArrivalTimes, weights: Floats) -> Services | None:
    """Return the mean of a column of average handling times, weighted by the counts."""
    named = [
        column
        for words in (vocabulary.HANDLING, vocabulary.SERVICE)
        for column in table.columns
        if column.named(words)
        and column.named(vocabulary.AVERAGE)
        and not column.named(vocabulary.NOT_DURATION)
        and holds_durations(column)
    ]
    columns = table.summed("service_column") or named[:1]
    if not columns:
        return None
    read = [durations(column, table, []) for column in columns]
    seconds = np.sum([values for values, _ in read], axis=0)
    usable = table.kept & (seconds > 0) & (weights > 0)
    if not usable.any():
        return None
    table.notes.used["service"] = (
        f"{' + '.join(map(str, columns))}, {read[0][1]}, weighted by the counts (--service-column)"
    )
    return Services(seconds[usable], arrivals.written[usable] % DAY, weights[usable])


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
        raise InputError(
            f"{column} is a rate with no unit; give --rate-per s, min, h, day or interval"
        )
    else:
        return None
    table.notes.used["rate"] = f"arrivals per {format_duration(unit)} (--rate-per)"
    return unit


def _stamps_are_ends(table: Table, arrivals: ArrivalTimes) -> bool:
    clock = arrivals.columns[-1]
    named = clock.named(vocabulary.END) and not clock.named(vocabulary.START)
    ends = table.options.stamps == "end" if table.options.stamps else named and arrivals.has_clock
    table.notes.used["interval"] += f", stamped at its {'end' if ends else 'start'} (--stamps)"
    return ends


def _interval(table: Table, arrivals: ArrivalTimes, *, is_rate: bool) -> float:
    times = np.unique(np.round(arrivals.written[table.kept]))
    interval = spacing(times)
    if len(times) == 1:
        interval = table.options.seconds("interval") if arrivals.has_clock else DAY
        if interval is None:
            raise InputError("one time does not show how long its interval is; give --interval")
    elif is_rate and arrivals.calendar != "dates":
        interval = math.gcd(DAY, *np.diff(times).astype(np.int64).tolist())
    elif not arrivals.has_clock and (np.diff(times) < 7 * DAY).any():
        interval = DAY
    if interval is None:
        raise InputError(
            f"the times in {arrivals.columns[-1]} are not evenly spaced, as counts must be; give "
            "--time-column, or --layout log if each row is one customer"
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
            "intervals between had no arrivals"
        )
