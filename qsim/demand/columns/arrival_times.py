"""Decide which columns say when each row happened."""

from __future__ import annotations

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from qsim.core.arrays import Floats
from qsim.core.errors import InputError
from qsim.demand import vocabulary
from qsim.demand.columns.grid import check_interval, iso_day
from qsim.demand.columns.time_checks import check_calendar, drop_stray_dates, on_24_hour_clock
from qsim.demand.files import parsing
from qsim.demand.files.column import Column
from qsim.demand.files.dates import DAY, FIRST_MONDAY, Stamps, day_number, read_stamps
from qsim.demand.files.numbers import durations, holds_durations, numbers
from qsim.demand.files.table import Table
from qsim.demand.notes import format_duration, quote
from qsim.demand.questions import Choice, Undecided

_NEVER_TIMES = (vocabulary.IRRELEVANT, vocabulary.BETWEEN_ARRIVALS, vocabulary.AVERAGE)
_LONG_PERIOD = re.compile(
    r"(?:19|20)\d\d[-/ ]*(?:m?[01]?\d|q[1-4]|w\d\d?|[a-z]{3,9})"
    r"|(?:[a-z]{3,9}|q[1-4]|[01]?\d/)[-/ ]*(?:19|20)\d\d"
    r"|(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*[- ]\d\d",
    re.IGNORECASE,
)
_ELSEWHERE = 300  # seconds between two times of a row, beyond which it matters which is the arrival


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
    named = [table.chosen(f"{role}_column") for role in ("time", "date", "start", "end")]
    others = [*table.summed("count_column"), _minutes(table)]
    found = []
    for column in table.columns:
        chosen = column in named
        if not chosen and (column in others or any(map(column.named, _NEVER_TIMES))):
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
    events = (vocabulary.START, vocabulary.END, vocabulary.ARRIVAL, vocabulary.DATE)
    words = re.sub(r"\b(in|to|day|requests?)\b", "", column.words)
    lasting = column.named(vocabulary.LENGTH) or "response" in words
    if column.kind == "stamp" or not (lasting or column.named(vocabulary.AVERAGE)):
        return False
    return column.named(vocabulary.AVERAGE) or not any(event.search(words) for event in events)


def _is_brief(stamps: Stamps) -> bool:
    """Say whether times of day are nearly all just after midnight, as durations would be."""
    if stamps.days is not None or stamps.seconds is None or stamps.column.kind != "clock":
        return False
    known = stamps.seconds[stamps.seconds > 0]
    return bool(len(known) and (known % 60).any() and np.mean(known < 3600) > 0.8)


def clock_seconds(stamps: Stamps) -> Floats:
    """Return seconds since midnight, with NaN where 0:00:00 stands for "did not happen"."""
    assert stamps.seconds is not None
    if stamps.days is not None:
        return stamps.seconds
    midnight = stamps.seconds == 0
    nearby = (stamps.seconds > 0) & ((stamps.seconds < 3600) | (stamps.seconds > DAY - 3600))
    coarse = not (stamps.seconds % 300 > 0).any()
    if not coarse and midnight.sum() > nearby.sum() / 20:
        return np.where(midnight, np.nan, stamps.seconds)
    return stamps.seconds


def find_arrival_times(table: Table, temporal: list[Stamps]) -> ArrivalTimes:
    """Choose the arrival's date and time, from one column or several."""
    if table.options.period is not None:
        return _consecutive(table)
    ranked = [s for s in temporal if not (is_duration(s.column) or _is_brief(s))]
    ranked = sorted(ranked, key=_rank) if len(ranked) > 1 else ranked
    by_column = {stamps.column: stamps for stamps in temporal}
    time_column, date_column = table.chosen("time_column"), table.chosen("date_column")
    clock = by_column[time_column] if time_column else None
    dated = any(s.days is not None and s.calendar == "dates" for s in ranked)
    dates = by_column[date_column] if date_column else _from_parts(table, loosely=not dated)
    if dates is not None and dates.days is None:
        raise InputError(f"--date-column names {dates.column}, which holds no dates")
    if clock is None:
        first = dates if date_column or (dates and not dated) else next(iter(ranked), dates)
        if first is None:
            return _without_times(table)
        times = (s for s in ranked if s.days is None and _role(s) <= max(_role(first), 3))
        clock = first if first.seconds is not None else next(times, first)
        if clock.seconds is None and not date_column:  # a date, beside a time that includes it
            clock = next((s for s in ranked if _same_days(s, first)), clock)
        dates = dates or (first if first.days is not None and first.calendar == "dates" else None)
        if not date_column:
            _check_rivals(table, clock, ranked)
    if dates is None or (clock.days is not None and clock.seconds is not None and not date_column):
        dates = (
            clock
            if clock.days is not None
            else next((s for s in ranked if s.days is not None), None)
        )
    arrivals = _join(table, dates or _date_in_title(table), clock)
    check_calendar(table, arrivals.written, arrivals.calendar, arrivals.columns)
    return arrivals


def _same_days(stamps: Stamps, dates: Stamps) -> bool:
    if stamps.seconds is None or stamps.days is None or _role(stamps) > 3:
        return False
    return bool(np.mean(stamps.days == dates.days) > 0.99)


def _check_rivals(table: Table, clock: Stamps, ranked: list[Stamps]) -> None:
    """Ask, or warn, if another column could as well be the arrival."""
    rivals = [
        stamps
        for stamps in ranked
        if stamps is not clock
        and _role(stamps) <= 3
        and not stamps.column.unnamed
        and _rank(stamps)[:2] == _rank(clock)[:2]
        and (stamps.days is None, stamps.seconds is None)
        == (clock.days is None, clock.seconds is None)
    ]
    for rival in rivals:
        ahead = _instants(clock) - _instants(rival)
        lead = float(np.median(ahead[~np.isnan(ahead)])) if np.isfinite(ahead).any() else 0.0
        if lead > _ELSEWHERE and _role(rival) <= 2:
            raise Undecided(
                f"{clock.column} and the earlier {rival.column} could each be the arrival",
                *(
                    Choice(f"they arrive at {s.column}", time_column=table.reference(s.column))
                    for s in (clock, rival)
                ),
            )
        if abs(lead) > 12 * _ELSEWHERE and _role(rival) == _role(clock):
            table.notes.warnings.append(
                f"{clock.column} was taken as the arrival; if it is {rival.column}, give "
                "--time-column."
            )


def _instants(stamps: Stamps) -> Floats:
    if stamps.seconds is None:
        assert stamps.days is not None
        return DAY * stamps.days
    return clock_seconds(stamps) + (0 if stamps.days is None else DAY * stamps.days)


def _without_times(table: Table) -> ArrivalTimes:
    """Add up the times between arrivals if there are such; else ask how long each row lasts."""
    for column in table.columns:
        if column.named(vocabulary.BETWEEN_ARRIVALS) and holds_durations(column):
            gaps, unit = durations(column, table, [])
            table.check_cells(~(gaps >= 0) & ~column.empty, column, "a duration", "give --period")
            start, calendar = _first_time(table, "numbers")
            table.notes.used["time"] = f"the sums of {column}, {unit} (--starts-at)"
            written = start + np.where(table.kept & (gaps > 0), gaps, 0).cumsum()
            return ArrivalTimes(written, None, calendar, True, (column,))
    for column in table.columns:
        periods = sum(bool(_LONG_PERIOD.fullmatch(text)) for text in column.sample[:50])
        if column.sample and (periods > 0.8 * len(column.sample[:50]) or _names_period(column)):
            raise InputError(too_coarse(f"{column} has periods such as {quote(column.sample[0])}"))
    raise Undecided(
        f"no column holds dates or times among {table.names}. Name one with --time-column "
        '(elapsed times need a unit in the name, as in "time (min)"), or say how long each row is',
        Choice("a row for each day", period="1 day"),
        Choice("a row for each hour, from 08:00", period="1 h", starts_at="08:00"),
        value="period",
    )


def too_coarse(finding: str) -> str:
    """Return the message that refuses weekly, monthly or yearly data."""
    return (
        f"{finding}. Weekly, monthly and yearly figures do not divide a day or show its peaks; "
        "give counts for each day or part of one, or a row for each customer"
    )


def _names_period(column: Column) -> bool:
    return vocabulary.LONG_PERIOD.fullmatch(column.words) is not None and len(column.texts) > 1


def _first_time(table: Table, undated: str) -> tuple[float, str]:
    """Return the time that --starts-at gives, and the kind of calendar."""
    text = str(table.options.starts_at or "00:00")
    date, seconds, _ = parsing.split_stamp(text)
    day = iso_day(date.removesuffix("T")) if date else FIRST_MONDAY
    if np.isnan(day):
        raise InputError(f'--starts-at is {quote(text)}; write it like 08:00 or "2024-01-31 08:00"')
    return day * DAY + float(np.nan_to_num(seconds)), "dates" if date else undated


def _consecutive(table: Table) -> ArrivalTimes:
    period = table.options.seconds("period")
    assert period is not None
    check_interval(period, "--period")
    start, calendar = _first_time(table, "numbers")
    table.notes.used["time"] = f"a row every {format_duration(period)} (--period, --starts-at)"
    written = start + period * (table.kept.cumsum() - 1.0)
    position = Column("row", [str(row) for row in table.rows], np.arange(len(written)))
    return ArrivalTimes(written, None, calendar, period < DAY, (position,))


def _date_in_title(table: Table) -> Stamps | None:
    """Return the date above the header, if that is the only one and is labelled as the date."""
    cells = [re.sub(r"^(date|day|datum|fecha) ?: ?", "", cell, flags=re.I) for cell in table.title]
    dates = [cell for cell in cells if parsing.kind(cell) == "date"]
    if len(dates) != 1 or not any(
        re.match(r"(date|day|datum|fecha)\b", c, re.I) for c in table.title
    ):
        return None
    column = Column("the date above the header", dates, np.zeros(len(table.rows), dtype=np.int64))
    try:
        return read_stamps(column, table)
    except Undecided:  # one day's profile is the same whichever day it is
        return None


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
    values = _instants(stamps)
    known = values[~np.isnan(values)]
    vague = stamps.calendar != "dates" or (stamps.column.kind == "number" and stamps.days is None)
    parts = (stamps.days is None) + 2 * (stamps.seconds is None)
    typical = float(known.mean()) if len(known) else np.inf
    if stamps.column.unnamed:  # after the named; records list their times in order
        typical = np.inf
    once = stamps.seconds is None and len(stamps.column.texts) == 1  # the date of an export, say
    return vague, len(known) < 0.8 * len(values), _role(stamps) + once, parts, typical


def _minutes(table: Table) -> Column | None:
    """Return the column of minutes that goes with one of hours."""
    named = {column.words: column for column in table.columns if column.kind == "number"}
    for words in named:
        for unit in ("minute", "min"):
            if vocabulary.HOUR.search(words) and vocabulary.HOUR.sub(unit, words) in named:
                return named[vocabulary.HOUR.sub(unit, words)]
    return None


def _from_parts(table: Table, *, loosely: bool) -> Stamps | None:
    """Join columns named year, month and day or, `loosely`, with those words in their names."""
    found = []
    for words, most in (("year|yr", 2200), ("month|mnth", 12), ("day|mdate|date|day of month", 31)):
        pattern = re.compile(rf"(.* )?({words})" if loosely else words)
        for column in table.columns:
            taken = column.named(vocabulary.WEEKDAY) or column.named(vocabulary.IRRELEVANT)
            if pattern.fullmatch(column.words) and not taken and column.sample:
                values = numbers(column, table)
                if column.kind == "text" and most == 12:
                    months = [parsing.month(text) or np.nan for text in column.texts]
                    values = np.array(months)[column.codes]
                if np.mean((values >= (2 if most > 31 else 1)) & (values <= most)) > 0.9:
                    found.append((column, values))
                    break
    if len(found) < 3:
        return None
    packed = np.nan_to_num(found[0][1] * 10_000 + found[1][1] * 100 + found[2][1]).clip(0, 1e9)
    codes, distinct = pd.factorize(packed.astype(np.int64))
    days = np.array([day_number(n // 10_000, n // 100 % 100, n % 100) for n in distinct.tolist()])
    return Stamps(found[2][0], days[codes])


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
    if clock.seconds is not None:
        seconds = on_24_hour_clock(seconds, clock.column, table)
    if (minutes := _minutes(table)) and clock.column.named(vocabulary.HOUR):
        past = numbers(minutes, table)
        seconds = seconds + 60 * np.where((past >= 0) & (past < 60), past, np.nan)
        columns.append(minutes)
    unread = np.isnan(seconds) & ~np.isnan(days)
    table.check_cells(unread, clock.column, "a time", "give --time-column")
    written = days * DAY + seconds
    table.drop(np.isnan(written), "without a readable date or time")
    if dates is not None and dates.calendar == "dates":
        drop_stray_dates(table, days)
    table.notes.used["time"] = " + ".join(map(str, columns)) + " (--time-column, --date-column)"
    calendar = "none" if dates is None else dates.calendar
    return ArrivalTimes(written, clock.offsets, calendar, clock.seconds is not None, tuple(columns))


def _fill_down(days: Floats, column: Column, table: Table) -> Floats:
    """Repeat a date that is written once above its block of times, as merged cells are saved."""
    blank = column.test_words(lambda text: not text)
    if blank.mean() < 0.5 or blank[0] or not np.isnan(days[blank]).all():
        return days
    table.notes.used["blank dates"] = "the date above"
    return days[np.maximum.accumulate(np.where(blank, 0, np.arange(len(days))))]
