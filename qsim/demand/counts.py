"""Read counts per interval, or a profile of rates, into a grid."""

from __future__ import annotations

import math
import re

import numpy as np

from qsim.core.arrays import Floats
from qsim.core.errors import InputError
from qsim.demand import vocabulary
from qsim.demand.account import spell_clock, spell_duration
from qsim.demand.grid import Grid, check_interval, tally
from qsim.demand.layouts import spacing
from qsim.demand.moments import Moments
from qsim.demand.quantities import durations, holds_durations, numbers
from qsim.demand.repeats import settle_repeats
from qsim.demand.selection import wanted_days
from qsim.demand.stamps import DAY, spell_day
from qsim.demand.table import Column, Table
from qsim.demand.zones import local_times


def read_counts(table: Table, moments: Moments, columns: list[Column]) -> tuple[Grid, Floats]:
    """Return the grid, and each row's value for weighting other columns."""
    account, options = table.account, table.options
    values = np.sum([_values(column, table) for column in columns], axis=0)
    account.used["count"] = " + ".join(map(str, columns)) + " (--count-column)"
    per = _rate_unit(columns[0], table)
    settle_repeats(table, moments, columns, values)
    interval = _interval(table, moments, is_rate=per is not None)
    account.used.setdefault("layout", f"{'rates' if per else 'counts'} per interval (--layout)")
    account.used["interval"] = spell_duration(interval)
    shift = interval if _stamps_are_ends(table, moments) else 0

    kept = table.kept
    offsets = None if moments.offsets is None else moments.offsets[kept]
    times = np.full(len(values), np.nan)
    written = np.round(moments.written[kept]) - shift
    times[kept] = local_times(written, offsets, values[kept], options.time_zone, account)
    phase = 0.0
    if interval == DAY:
        times = (times + 3600) // DAY * DAY
    else:
        phases, often = np.unique(times[kept] % interval, return_counts=True)
        phase = float(phases[often.argmax()])
        astray = times % interval != phase
        wanted = f"on the grid of {spell_duration(interval)}"
        table.tolerate(astray, moments.columns[-1], wanted, "give --layout log")
        table.drop(astray, "between the usual times")
    times -= phase

    present = np.unique(times[table.kept] // DAY)
    table.drop(~wanted_days(times // DAY, present, options), "outside the days asked for")
    times, counts = times[table.kept], values[table.kept]
    days = np.unique(times // DAY)
    zero_gaps = _gaps_are_zero(table, counts) if per is None else options.gaps == "zero"
    if zero_gaps and interval == DAY:
        days = np.arange(days[0], days[-1] + 1)
        days = days[wanted_days(days, present, options)]
    instants = moments.written if moments.offsets is None else moments.written - moments.offsets
    once = np.unique(instants[table.kept], return_index=True)[1]
    watched = tally(times[once], np.full(len(once), interval), days, interval)
    totals = tally(times, counts * (interval / per if per else 1), days, interval)
    if per is not None and moments.calendar != "dates":
        _hold_rates(totals, watched, times, interval)
    elif zero_gaps:
        seen = np.flatnonzero(watched.any(axis=0))
        watched[:, seen[0] : seen[-1] + 1] = np.maximum(
            watched[:, seen[0] : seen[-1] + 1], interval
        )
    else:
        _refuse_mixed_intervals(watched, days, interval, moments.calendar)
    starts = phase + interval * np.arange(watched.shape[1])
    grid = Grid(days, starts, starts + interval, totals, watched, interval, moments.calendar)
    return grid.only_slots(np.flatnonzero(watched.any(axis=0))), values


def average_service(table: Table, weights: Floats) -> float | None:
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
    table.account.used["service"] = (
        f"{' + '.join(map(str, columns))}, {read[0][1]}, weighted by the counts (--service-column)"
    )
    return float(np.average(seconds[usable], weights=weights[usable]))


def _values(column: Column, table: Table) -> Floats:
    values = numbers(column, table)
    if table.options.gaps == "zero":
        values = np.where(column.empty, 0.0, values)
    else:
        table.drop(column.empty, "with no count, taken as unknown; see --gaps")
    unread = ~(values >= 0)
    table.tolerate(unread, column, "a count", "give --count-column or --decimal")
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
    table.account.used["rate"] = f"arrivals per {spell_duration(unit)} (--rate-per)"
    return unit


def _stamps_are_ends(table: Table, moments: Moments) -> bool:
    clock = moments.columns[-1]
    named = clock.named(vocabulary.END) and not clock.named(vocabulary.START)
    ends = table.options.stamps == "end" if table.options.stamps else named and moments.has_clock
    table.account.used["interval"] += f", stamped at its {'end' if ends else 'start'} (--stamps)"
    return ends


def _interval(table: Table, moments: Moments, *, is_rate: bool) -> float:
    times = np.unique(np.round(moments.written[table.kept]))
    interval = spacing(times)
    if len(times) == 1:
        interval = table.options.seconds("interval") if moments.has_clock else DAY
        if interval is None:
            raise InputError("one time does not show how long its interval is; give --interval")
    elif is_rate and moments.calendar != "dates":
        interval = math.gcd(DAY, *np.diff(times).astype(np.int64).tolist())
    elif not moments.has_clock and (np.diff(times) < 7 * DAY).any():
        interval = DAY
    if interval is None:
        raise InputError(
            f"the times in {moments.columns[-1]} are not evenly spaced, as counts must be; give "
            "--time-column, or --layout log if each row is one customer"
        )
    check_interval(interval, "the gap between the rows")
    return float(interval)


def _gaps_are_zero(table: Table, counts: Floats) -> bool:
    """Counts that are often 1 but never 0 come from a report that leaves out empty intervals."""
    if table.options.gaps is not None:
        return table.options.gaps == "zero"
    if counts.min() > 0 and (counts == 1).sum() >= max(10, 0.02 * len(counts)):
        table.account.warnings.append(
            "Counts are often 1 but never 0, so intervals with no row were taken as having no "
            "arrivals; --gaps unknown leaves them out instead."
        )
        return True
    return False


def _hold_rates(totals: Floats, watched: Floats, times: Floats, interval: float) -> None:
    """Let each rate of an uneven profile hold until the next row of its day, or until midnight."""
    if spacing(times) == interval:
        return
    for day in range(len(totals)):
        seen = watched[day] > 0
        last = np.maximum.accumulate(np.where(seen, np.arange(len(seen)), 0))
        totals[day], watched[day] = totals[day, last], watched[day, last]


def _refuse_mixed_intervals(watched: Floats, days: Floats, interval: float, calendar: str) -> None:
    """Refuse a run of rows at a wider spacing, whose counts would be taken as far too dense."""
    day, slot = np.nonzero(watched)
    gaps = np.diff(day * watched.shape[1] + slot)
    if interval == DAY or len(gaps) < 5:
        return
    runs = np.lib.stride_tricks.sliding_window_view(np.where(np.diff(day) == 0, gaps, 1), 5)
    wider = (runs.min(axis=1) > 1) & (runs.min(axis=1) == runs.max(axis=1))
    if wider.any():
        at = int(wider.argmax())
        raise InputError(
            f"from {spell_clock(slot[at] * interval)} on {spell_day(days[day[at]], calendar)} the "
            f"rows are {spell_duration(gaps[at] * interval)} apart, and elsewhere "
            f"{spell_duration(interval)}; fit one part with --days, or give --gaps zero if the "
            "intervals between had no arrivals"
        )
