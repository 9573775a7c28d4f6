"""Decide which columns say when each row happened."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from qsim.core.arrays import Floats
from qsim.core.errors import InputError
from qsim.demand import vocabulary
from qsim.demand.files.dates import DAY, FIRST_MONDAY, Stamps, day_number, read_stamps
from qsim.demand.files.numbers import numbers
from qsim.demand.files.table import Column, Table
from qsim.demand.notes import quote


@dataclass(frozen=True)
class ArrivalTimes:
    """When each row happened: seconds since 1970 on the clock as written, NaN if unreadable.

    `calendar` is "dates", "weekdays", "numbers" or, for a single day with no name, "none".
    """

    written: Floats
    offsets: Floats | None
    calendar: str
    has_clock: bool
    columns: tuple[Column, ...]


def temporal_columns(table: Table) -> list[Stamps]:
    """Return every column that reads as dates or times and may describe a visit."""
    named = (table.chosen("time_column"), table.chosen("date_column"))
    others = [*table.summed("count_column"), _minutes(table)]
    found = []
    for column in table.columns:
        chosen = column in named
        if not chosen and (column.named(vocabulary.IRRELEVANT) or column in others):
            continue
        stamps = read_stamps(column, table, chosen=chosen)
        if stamps is not None:
            found.append(stamps)
        elif chosen:
            raise InputError(
                f"{column} does not hold dates or times; write them like 2024-01-31 or 07:30, "
                'or put the unit of elapsed times in the name, as in "time (min)"'
            )
    return found


def is_duration(column: Column) -> bool:
    """Say whether a column's name denotes a duration rather than a point in time."""
    lengths = (vocabulary.HANDLING, vocabulary.SERVICE, vocabulary.WAIT, vocabulary.DURATION)
    events = (vocabulary.START, vocabulary.END, vocabulary.ARRIVAL, vocabulary.DATE)
    words = f" {column.words} ".replace(" in ", " ").replace(" to ", " ").replace(" day ", " ")
    lasting = any(map(column.named, (*lengths, vocabulary.EXTRA_WORK)))
    return lasting and column.kind != "stamp" and not any(event.search(words) for event in events)


def clock_seconds(stamps: Stamps) -> Floats:
    """Return seconds since midnight, with NaN where 0:00:00 stands for "did not happen"."""
    assert stamps.seconds is not None
    midnight = stamps.seconds == 0
    nearby = (stamps.seconds > 0) & ((stamps.seconds < 3600) | (stamps.seconds > DAY - 3600))
    coarse = not (stamps.seconds % 300 > 0).any()
    if stamps.days is None and not coarse and midnight.sum() > nearby.sum() / 20:
        return np.where(midnight, np.nan, stamps.seconds)
    return stamps.seconds


def find_arrival_times(table: Table, temporal: list[Stamps]) -> ArrivalTimes:
    """Choose the arrival's date and time, from one column or several."""
    ranked = sorted((s for s in temporal if not is_duration(s.column)), key=_rank)
    by_column = {stamps.column: stamps for stamps in temporal}
    time_column, date_column = table.chosen("time_column"), table.chosen("date_column")
    clock = by_column[time_column] if time_column else None
    dates = by_column[date_column] if date_column else _from_parts(table)
    if dates is not None and dates.days is None:
        raise InputError(f"--date-column names {dates.column}, which holds no dates")
    if clock is None:
        first = dates if date_column else next(iter(ranked), dates)
        if first is None:
            raise InputError(
                f"no column holds dates or times among {table.names}; name one with "
                "--time-column, or check --delimiter and --header-row. Elapsed times need a unit "
                'in the name, as in "time (min)"'
            )
        times = (s for s in ranked if s.days is None and _role(s) <= max(_role(first), 3))
        clock = first if first.seconds is not None else next(times, first)
        dates = dates or (first if first.days is not None and first.calendar == "dates" else None)
    if dates is None or (clock.days is not None and clock.seconds is not None and not date_column):
        dates = (
            clock
            if clock.days is not None
            else next((s for s in ranked if s.days is not None), None)
        )
    return _join(table, dates, clock)


def _role(stamps: Stamps) -> int:
    column = stamps.column
    later = (vocabulary.END, vocabulary.ANSWER, vocabulary.SERVICE)
    if column.named(vocabulary.ARRIVAL):
        return 1
    if any(map(column.named, later)):
        return 3 if column.named(vocabulary.HOUR) or "interval" in column.words else 4
    return 2 if column.named(vocabulary.START) else 3


def _rank(stamps: Stamps) -> tuple[bool, bool, int, int, float]:
    """Prefer what is written as a time, filled in, named as an arrival, complete, and earliest."""
    values = stamps.days if stamps.seconds is None else clock_seconds(stamps)
    assert values is not None
    known = values[~np.isnan(values)]
    vague = stamps.calendar != "dates" or (stamps.column.kind == "number" and stamps.days is None)
    parts = (stamps.days is None) + 2 * (stamps.seconds is None)
    typical = float(known.mean()) if len(known) else np.inf
    if stamps.days is not None and stamps.seconds is not None and np.isfinite(stamps.days).any():
        typical += DAY * float(np.nanmean(stamps.days))
    return vague, len(known) < 0.8 * len(values), _role(stamps), parts, typical


def _minutes(table: Table) -> Column | None:
    """Return the column of minutes that goes with one of hours."""
    named = {column.words: column for column in table.columns if column.kind == "number"}
    return named.get("minute") if "hour" in named else None


def _from_parts(table: Table) -> Stamps | None:
    """Join columns named year, month and day."""
    named = {column.words: column for column in table.columns if column.kind == "number"}
    if not {"year", "month", "day"} <= named.keys():
        return None
    parts = np.column_stack([numbers(named[part], table) for part in ("year", "month", "day")])
    distinct, codes = np.unique(np.nan_to_num(parts, nan=-100), axis=0, return_inverse=True)
    days = np.array([day_number(*map(int, row)) for row in distinct])
    return Stamps(named["day"], days[codes.ravel()])


def _join(table: Table, dates: Stamps | None, clock: Stamps) -> ArrivalTimes:
    days = np.full(len(table.rows), float(FIRST_MONDAY))
    columns = [clock.column]
    if dates is not None and dates.days is not None:
        days = dates.days
        if dates.column is not clock.column:
            columns.insert(0, dates.column)
            days = _fill_down(days, dates.column, table)
        table.check_cells(
            np.isnan(days), dates.column, "a date", "give --date-column or --date-order"
        )
    seconds = np.zeros(len(days)) if clock.seconds is None else clock.seconds
    if clock.seconds is not None and clock.days is None:
        seconds = clock_seconds(clock)
    if (minutes := _minutes(table)) and clock.column.named(vocabulary.HOUR):
        past = numbers(minutes, table)
        seconds = seconds + 60 * np.where((past >= 0) & (past < 60), past, np.nan)
        columns.append(minutes)
    unread = np.isnan(seconds) & ~np.isnan(days)
    table.check_cells(unread, clock.column, "a time", "give --time-column")
    written = days * DAY + seconds
    table.drop(np.isnan(written), "without a readable date or time")
    table.notes.used["time"] = " + ".join(map(str, columns)) + " (--time-column, --date-column)"
    calendar = "none" if dates is None else dates.calendar
    if dates is None:
        for column in table.columns:
            if "date" in column.words.split() and column.sample and column not in columns:
                raise InputError(
                    f"{quote(column.sample[0])} in {column} is not a date that qsim knows; write "
                    "dates like 2024-01-31"
                )
    return ArrivalTimes(written, clock.offsets, calendar, clock.seconds is not None, tuple(columns))


def _fill_down(days: Floats, column: Column, table: Table) -> Floats:
    """Repeat a date that is written once above its block of times, as merged cells are saved."""
    blank = column.test(lambda text: not text)
    if blank.mean() < 0.5 or blank[0]:
        return days
    table.notes.used["blank dates"] = "the date above"
    return days[np.maximum.accumulate(np.where(blank, 0, np.arange(len(days))))]
