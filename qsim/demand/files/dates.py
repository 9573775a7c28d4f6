"""Read a column as dates and times, deciding the order of day and month as a whole."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass
from datetime import date

import numpy as np

from qsim.core.arrays import Floats
from qsim.core.errors import InputError
from qsim.demand import vocabulary
from qsim.demand.files import parsing
from qsim.demand.files.numbers import numbers
from qsim.demand.files.table import Column, Table
from qsim.demand.notes import quote

DAY = 86400
FIRST_MONDAY = 4
"""The day number that stands for Monday, or for the only day, in data without dates."""

_EPOCH = date(1970, 1, 1).toordinal()
_SPREADSHEET_EPOCH = 25569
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
    parts = [parsing.split_stamp(text) for text in column.texts]
    seconds = np.array([part[1] for part in parts])[column.codes]
    offsets = np.array([part[2] for part in parts])[column.codes]
    dates = Column.of(column.name, (part[0] for part in parts))
    if column.kind == "clock":
        named = _weekdays(dates.texts)[dates.codes][column.codes]
        if np.isnan(named).all():
            return Stamps(column, seconds=seconds)
        return Stamps(column, named, seconds, calendar="weekdays")
    days = _days(dates, table)[column.codes]
    if not (seconds > 0).any():
        return Stamps(column, days)
    seconds = np.nan_to_num(seconds)  # spreadsheets leave out the time at midnight
    distinct = np.unique(offsets[~np.isnan(offsets)])
    if len(distinct) == 0 or (len(distinct) > 6 and (distinct <= 0).all()):  # ends of ranges
        return Stamps(column, days, seconds, 0 * seconds if column.named(vocabulary.UTC) else None)
    return Stamps(column, days, seconds, offsets)


def format_day(day: int, calendar: str = "dates") -> str:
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


def _weekdays(texts: list[str]) -> Floats:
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
    readings = {order: np.array([_read_as(f, order) for f in fields]) for order in _ORDERS}
    if all(found is None or len(found[1]) == 1 for found in fields):
        return readings["ymd"][column.codes]
    order = table.options.date_order or _likeliest_order(readings, column, table)
    table.notes.used["date order"] = f"{_ORDERS[order]} (--date-order {order})"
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
    span = {order: np.nanmax(readings[order]) - np.nanmin(readings[order]) for order in best}
    best.sort(key=lambda order: span[order])
    differs = np.nan_to_num(readings[best[0]]) != np.nan_to_num(readings[best[1]])
    example = quote(column.texts[int(differs.argmax())])
    if 5 * span[best[0]] > span[best[1]]:
        raise InputError(
            f"dates such as {example} in {column} can be read in more than one order; give "
            + " or ".join(f"--date-order {order}" for order in sorted(best))
        )
    table.notes.warnings.append(
        f"Dates such as {example} can be read in more than one order. They were read "
        f"{_ORDERS[best[0]]}, which keeps the days together; --date-order changes that."
    )
    return best[0]


def _from_numbers(column: Column, table: Table, chosen: bool) -> Stamps | None:
    """Read packed dates, Unix times, spreadsheet serials, hours of the day and elapsed times."""
    dated, timed = column.named(vocabulary.DATE), column.named(vocabulary.TIME)
    event = column.named(vocabulary.ARRIVAL) or column.named(vocabulary.START)
    unit = None if "per" in column.words.split() else vocabulary.unit_in(column.name)
    hourly = column.named(vocabulary.HOUR) and "per" not in column.words.split()
    if not (chosen or dated or timed or event or unit or hourly or column.named(vocabulary.END)):
        return None
    values = numbers(column, table)
    known = values[values > 0]
    if len(known) == 0:
        return None
    low, high = np.quantile(known, [0.05, 0.95], method="nearest")
    whole = bool((known % 1 == 0).all())
    for scale in (1, 1000):
        if 3e8 * scale < low and high < 5e9 * scale:
            return _from_seconds(column, np.where(values > 0, values / scale, np.nan), utc=True)
    serial = not whole or ((chosen or dated or timed) and high - low < 4 * len(known) + 100)
    if serial and low > 25_000 and high < 60_000 and unit in (None, DAY):
        table.notes.used["date order"] = "spreadsheet serial numbers, counted from 1900"
        return _from_seconds(column, np.round((values - _SPREADSHEET_EPOCH) * DAY), utc=False)
    if (chosen or dated) and whole and low > 10_000 and high < 1e8:
        digits = Column.of(column.name, (f"{value:.0f}" for value in values))
        return Stamps(column, _days(digits, table))
    if column.named(vocabulary.COUNT) and not (chosen or column.named(vocabulary.DATE)):
        return None
    return _from_small_numbers(column, values, 3600.0 if hourly else unit, chosen or timed)


def _from_small_numbers(
    column: Column, values: Floats, unit: float | None, timed: bool
) -> Stamps | None:
    values = np.where(values >= 0, values, np.nan)
    lowest, highest = np.nanmin(values), np.nanmax(values)
    if column.named(vocabulary.WEEKDAY):
        return None  # nothing says which number is Monday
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
