"""Read a column as dates and times, deciding the order of day and month as a whole."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import date
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from qsim.core.arrays import Floats, Ints
from qsim.demand import vocabulary
from qsim.demand.files import parsing
from qsim.demand.files.column import Bytes, Column, distinct_rows, is_verbatim
from qsim.demand.files.numbers import numbers
from qsim.demand.files.table import Table
from qsim.demand.notes import quote
from qsim.demand.questions import Choice, Undecided

DAY = 86400
FIRST_MONDAY = 4
"""The day number that stands for Monday, or for the only day, in data without dates."""

_EPOCH = date(1970, 1, 1).toordinal()
_SERIAL_OF_1970 = {1900: 25569, 1904: 24107}
_NO_DATES = ("1899-12-30", "1899-12-31", "1900-01-01", "1970-01-01")  # put before bare times
_ELAPSED = {"t", "elapsed", "of", "the", "since", "midnight", "number", "no", "index", "sim"}
_ORDERS = {"ymd": "year first", "dmy": "day first", "mdy": "month first"}


@dataclass(frozen=True, eq=False)
class Stamps:
    """A column as days since 1970, seconds since midnight and offsets from UTC, as written.

    A part that the column lacks is None, and a cell that cannot be read is NaN. `calendar` says
    what the days stand for: "dates", "weekdays" or "numbers".
    """

    column: Column
    days: Floats | None = None
    seconds: Floats | None = None
    offsets: Floats | None = None
    calendar: str = "dates"


def read_stamps(column: Column, table: Table, *, chosen: bool = False) -> Stamps | None:
    """Read a column that holds dates or times. Plain numbers need a matching name, or `chosen`."""
    if column.kind == "weekday":
        return Stamps(column, _weekdays(column.texts)[column.codes], calendar="weekdays")
    if column.kind == "number":
        return _from_numbers(column, table, chosen)
    if column.kind not in ("stamp", "date", "clock"):
        return None
    if "stamps" not in column.parsed:
        column.parsed["stamps"] = _split(column)
    dates, seconds, offsets = column.parsed["stamps"]
    seconds, offsets = seconds[column.codes], None if offsets is None else offsets[column.codes]
    if column.kind == "stamp" and all(text[:10] in _NO_DATES for text in dates.sample):
        return Stamps(column, seconds=seconds)
    if column.kind == "clock":
        named = _weekdays(dates.texts)[dates.codes][column.codes]
        if np.isnan(named).all():
            return Stamps(column, seconds=seconds)
        return Stamps(column, named, seconds, calendar="weekdays")
    days = _days(dates, table)[column.codes]
    if not (seconds > 0).any():
        return Stamps(column, days)
    seconds[np.isnan(seconds)] = 0  # spreadsheets leave out the time at midnight
    distinct = np.zeros(0) if offsets is None else pd.unique(offsets[~np.isnan(offsets)])
    if len(distinct) == 0 or (len(distinct) > 6 and (distinct <= 0).all()):  # ends of ranges
        return Stamps(column, days, seconds, 0 * seconds if column.named(vocabulary.UTC) else None)
    return Stamps(column, days, seconds, offsets)


def _split(column: Column) -> tuple[Column, Floats, Floats | None]:
    """Return the date, the seconds since midnight and the offset of each distinct text.

    Where many texts differ only in their digits, the time of day is read from all at once and
    replaced by 1:00:00. That leaves few distinct texts for `split_stamp`.
    """
    rests: dict[str, int] = {}

    def numbered(texts: Iterable[str]) -> Ints:
        return np.array([rests.setdefault(text, len(rests)) for text in texts])

    codes, shifts = np.zeros(len(column.texts), dtype=np.int64), np.zeros(len(column.texts))
    for at, rows in column.by_shape():
        example = column.texts[at[0]]
        clock = (
            parsing.CLOCK.search(example) if len(at) > 8 and is_verbatim(rows[0], example) else None
        )
        if clock is None or clock[2] is None or re.search("[ap]", example[clock.end() :], re.I):
            own, examples = distinct_rows(rows)
            codes[at] = numbered(column.texts[position] for position in at[examples].tolist())[own]
            continue
        hour, minute = (_digits(rows, *clock.span(group)) for group in (1, 2))
        second = np.zeros(len(at))
        if clock[3]:
            start, end = clock.span(3)
            second = _digits(rows, start, start + 2)
            if (places := min(end - start - 3, 15)) > 0:
                second += _digits(rows, start + 3, start + 3 + places) / 10.0**places
        if clock[4]:
            hour = np.where(hour <= 12, hour % 12, hour - 12 * (clock[4] in "pP"))
        shifts[at] = (
            np.where((minute < 60) & (second < 61), 3600 * hour + 60 * minute + second, np.nan)
            - 3600
        )
        rows[:, clock.end(1) - 1] = ord("1")
        own, examples = distinct_rows(rows)
        codes[at] = numbered(row.tobytes().rstrip(b"\0").decode() for row in rows[examples])[own]
    dates, seconds, offsets = zip(*map(parsing.split_stamp, rests), strict=True)
    times = np.array(seconds)[codes] + shifts
    unread = np.flatnonzero(~(times <= DAY) & (shifts != 0))
    times[unread], codes[unread] = np.nan, len(rests)
    named = Column.of(column.name, [*dates, "?"]).take(codes)
    return named, times, None if np.isnan(offsets).all() else np.append(offsets, np.nan)[codes]


def _digits(rows: Bytes, start: int, end: int) -> Floats:
    """Return the number in some columns of each row, and set those columns to zeros."""
    values: NDArray[Any] = np.zeros(len(rows), dtype=np.int64 if end - start > 2 else np.uint8)
    for position in range(start, end):
        values = 10 * values + (rows[:, position] - np.uint8(ord("0")))
        rows[:, position] = ord("0")
    return values.astype(float)


def format_day(day: float, calendar: str = "dates") -> str:
    """Format a day number as a date, a weekday or a position."""
    if calendar == "dates":
        return date.fromordinal(_EPOCH + int(day)).isoformat()
    number = int(day) - FIRST_MONDAY
    return vocabulary.WEEKDAYS[number % 7] if calendar == "weekdays" else f"day {number + 1}"


def day_number(year: int, month: int, day: int) -> float:
    """Return days since 1970, or NaN for no date. Two-digit years run from 1969 to 2068."""
    if year < 100:
        year += 1900 if year >= 69 else 2000
    try:
        return date(year, month, day).toordinal() - _EPOCH if 1901 <= year <= 2200 else math.nan
    except (ValueError, OverflowError):
        return math.nan


def _weekdays(texts: Sequence[str]) -> Floats:
    found = map(parsing.weekday, texts)
    return np.array([math.nan if day is None else FIRST_MONDAY + day for day in found], dtype=float)


def _packed_fields(text: str) -> parsing.DateFields | None:
    """Read 20240131, or 240131 with or without its leading zero."""
    match = re.fullmatch(r"([0-9]{5,8})(?:[.,]0+|\D{1,2})?", text)
    if match is None:
        return None
    value = int(match[1])
    if len(match[1]) <= 6:
        return (value // 10_000, value // 100 % 100, value % 100), ("ymd", "dmy", "mdy")
    if 1901 <= value // 10_000 <= 2200 and value // 100 % 100 <= 12:
        return (value // 10_000, value // 100 % 100, value % 100), ("ymd",)
    return (value // 1_000_000, value // 10_000 % 100, value % 10_000), ("dmy", "mdy")


def _days(column: Column, table: Table) -> Floats:
    fields = [parsing.date_fields(text) or _packed_fields(text) for text in column.texts]
    certain = all(found is None or len(found[1]) == 1 for found in fields)
    orders = ["ymd"] if certain else _ORDERS
    readings = {order: np.array([_read_as(f, order) for f in fields]) for order in orders}
    order = "ymd"
    if not certain:
        order = table.options.date_order or _likeliest_order(readings, column, table)
        table.notes.used["date order"] = f"{_ORDERS[order]} (--date-order {order})"
    _doubt_swapped(readings[order], column, table)
    return readings[order][column.codes]


def _read_as(fields: parsing.DateFields | None, order: str) -> float:
    """Read a date in an order. One that can be meant in only one order is read in that."""
    if fields is None:
        return math.nan
    values, possible = fields
    if len(possible) == 1:
        order = possible[0]
    if order not in possible:
        return math.nan
    return day_number(*(values[order.index(part)] for part in "ymd"))


def _likeliest_order(readings: dict[str, Floats], column: Column, table: Table) -> str:
    """Take the order that reads most dates; among equals, the one that keeps the days together."""
    valid = {order: int(np.isfinite(days).sum()) for order, days in readings.items()}
    best = [order for order in readings if valid[order] == max(valid.values())]
    if all(np.array_equal(readings[order], readings[best[0]], equal_nan=True) for order in best):
        return best[0]
    if len(agreed := [order for order in best if order in _orders_elsewhere(table)]) == 1:
        return agreed[0]
    span = {order: np.nanmax(readings[order]) - np.nanmin(readings[order]) for order in best}
    best.sort(key=lambda order: span[order])
    differs = np.nan_to_num(readings[best[0]]) != np.nan_to_num(readings[best[1]])
    example = quote(column.texts[int(differs.argmax())].strip())
    if 5 * span[best[0]] > span[best[1]] or column.named(vocabulary.LONG_PERIOD):
        raise Undecided(
            f"dates such as {example} in {column} can be read in more than one order",
            *(Choice(_ORDERS[order], date_order=order) for order in best),
        )
    if "date order" not in table.notes.used:
        table.notes.warnings.append(
            f"Dates such as {example} can be read in more than one order. They were read "
            f"{_ORDERS[best[0]]}, which keeps the days together; --date-order changes that."
        )
    return best[0]


def _orders_elsewhere(table: Table) -> set[str]:
    """Return the orders that read the dates of every column, among those that allow several."""
    orders = set(_ORDERS)
    for column in table.columns:
        for text in column.sample if column.kind in ("date", "stamp") else ():
            fields = parsing.date_fields(parsing.split_stamp(text)[0])
            if fields is not None and len(fields[1]) > 1:
                orders &= {o for o in _ORDERS if _read_as(fields, o) > -np.inf} or orders
    return orders


def _doubt_swapped(days: Floats, column: Column, table: Table) -> None:
    """Warn if a spreadsheet seems to have swapped day and month wherever that gives a date."""
    known = np.unique(days[~np.isnan(days)])
    dates = [date.fromordinal(_EPOCH + int(day)) for day in known]
    swapped = [
        day_number(d.year, *((d.day, d.month) if d.day < 13 else (d.month, d.day))) for d in dates
    ]
    if len(dates) > 5 and max(d.day for d in dates) > 12 and 2 * np.ptp(swapped) < np.ptp(known):
        table.notes.warnings.append(
            f"The dates in {column} are scattered, and would lie together if day and month were "
            "swapped in those up to the 12th, as spreadsheets can do. Check them at the source."
        )


def _from_numbers(column: Column, table: Table, chosen: bool) -> Stamps | None:
    """Read packed dates, Unix times, spreadsheet serials, hours of the day and elapsed times."""
    dated, timed = column.named(vocabulary.DATE), column.named(vocabulary.TIME)
    event = column.named(vocabulary.ARRIVAL) or column.named(vocabulary.START)
    words = column.words.split()
    unit = None if "per" in words else vocabulary.unit_in(column.name)
    hourly = column.named(vocabulary.HOUR) and "per" not in words
    event = event or column.named(vocabulary.END) or column.named(vocabulary.ANSWER)
    elapsed = unit is not None and all(w in vocabulary.UNITS or w in _ELAPSED for w in words)
    if column.named(vocabulary.IDENTIFIER) and not (chosen or dated or timed or hourly or elapsed):
        return None
    if not (chosen or dated or timed or event or elapsed or hourly or column.unnamed):
        return None
    values = numbers(column, table)
    known = values[values > 0]
    if len(known) == 0:
        return None
    low, high = np.quantile(known, [0.05, 0.95], method="nearest")
    whole = bool((known % 1 == 0).all())
    for scale in (1, 1000):
        first = column is table.columns[0] and low > 1e9 * scale and high < 2.2e9 * scale
        if 3e8 * scale < low and high < 5e9 * scale and (chosen or first or not column.unnamed):
            return _from_seconds(column, np.where(values > 0, values / scale, np.nan), utc=True)
    if column.unnamed and not chosen:
        return None
    serial = not whole or ((chosen or dated or timed) and high - low < 4 * len(known) + 100)
    if serial and low > 25_000 and high < 60_000 and unit in (None, DAY):
        epoch = table.sheet.epoch
        table.notes.used["date order"] = f"spreadsheet serial numbers, counted from {epoch}"
        return _from_seconds(column, np.round((values - _SERIAL_OF_1970[epoch]) * DAY), utc=False)
    if (chosen or dated) and whole and low > 10_000 and high < 1e8:
        codes, distinct = pd.factorize(values, use_na_sentinel=False)
        digits = Column(column.name, [f"{value:.0f}" for value in distinct], codes)
        return Stamps(column, _days(digits, table))
    if column.named(vocabulary.COUNT) and not (chosen or column.named(vocabulary.DATE)):
        return None
    return _from_small_numbers(column, values, 3600.0 if hourly else unit, chosen or timed)


def _from_small_numbers(
    column: Column, values: Floats, unit: float | None, timed: bool
) -> Stamps | None:
    values = np.where(values >= 0, values, np.nan)
    lowest, highest = np.nanmin(values), np.nanmax(values)
    if column.named(vocabulary.WEEKDAY):  # nothing says which number is Monday
        return (
            Stamps(column, values - lowest + FIRST_MONDAY, calendar="numbers")
            if highest <= 7
            else None
        )
    if unit == 3600 and highest <= 24:
        return Stamps(column, seconds=np.round(3600 * (values - (highest == 24 and lowest == 1))))
    if unit is not None and highest * unit < 50_000 * DAY:
        elapsed = (values - (lowest if unit == DAY else 0)) * unit + FIRST_MONDAY * DAY
        if unit == DAY:
            return Stamps(column, np.floor(elapsed / DAY), calendar="numbers")
        return Stamps(column, elapsed // DAY, elapsed % DAY, calendar="numbers")
    if timed and highest < 1:
        return Stamps(column, seconds=np.round(values * DAY))
    packed = np.round(values * 100) if highest <= 24 else values  # 7.30 or 730
    minutes = packed[~np.isnan(packed)] % 100
    halves = highest <= 24 and (minutes == 50).any()  # 7.5 may well mean 07:30
    if not timed or halves or np.nanmax(packed) > 2400 or not np.isin(minutes, range(60)).all():
        return None
    return Stamps(column, seconds=packed // 100 * 3600 + packed % 100 * 60)


def _from_seconds(column: Column, seconds: Floats, *, utc: bool) -> Stamps:
    seconds = np.where((seconds > -2e9) & (seconds < 7e9), seconds, np.nan)
    if not (seconds % DAY > 0).any():
        return Stamps(column, seconds // DAY)
    return Stamps(column, seconds // DAY, seconds % DAY, np.zeros(len(seconds)) if utc else None)
