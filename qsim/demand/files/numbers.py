"""Read a column as numbers or as durations, with one decimal mark and unit for all cells."""

from __future__ import annotations

import math
import re
from statistics import median

import numpy as np

from qsim.core.arrays import Floats
from qsim.core.errors import InputError
from qsim.demand import vocabulary
from qsim.demand.files import parsing
from qsim.demand.files.table import Column, Table
from qsim.demand.notes import format_duration, quote

_EITHER = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_WELL_FORMED = {
    point: re.compile(
        rf"[-+]?(?:\d*|[1-9]\d{{0,2}}(?:[{group}' ]\d{{2,3}})*[{group}' ]\d{{3}})"
        rf"(?:[{point}]\d*)?(?:[eE][-+]?\d+)?"
    )
    for point, group in (".,", ",.")
}
_CLOCK_FORM = re.compile(r"(?:(\d+)(?: days?,? |\.))?(\d+):([0-5]\d):([0-5]\d(?:[.,]\d+)?)", re.A)
_TWO_FIELDS = re.compile(r"(\d+):([0-5]\d(?:[.,]\d+)?)", re.ASCII)
_PART = re.compile(r"(\d+(?:[.,]\d+)?) ?([a-z]+)\.?,? ?", re.ASCII)
_LARGEST = 1e15


def numbers(column: Column, table: Table) -> Floats:
    """Return a column's numbers, NaN where a cell is not one."""
    numeric = [
        text if len(text) <= parsing.LONGEST_CELL and parsing.NUMBER.fullmatch(text) else ""
        for text in column.texts
    ]
    point = table.options.decimal or _decimal_mark(numeric, column, table)
    if point == "," and any("," in text for text in numeric):
        table.notes.used["decimal mark"] = "comma (--decimal)"
    translation = str.maketrans({",": None, ".": None, " ": None, "'": None, point: "."})
    values = np.array(
        [
            float(text.translate(translation))
            if text and _WELL_FORMED[point].fullmatch(text)
            else math.nan
            for text in numeric
        ]
    )
    return np.where(np.abs(values) < _LARGEST, values, np.nan)[column.codes]


def _decimal_mark(texts: list[str], column: Column, table: Table) -> str:
    marked = [text for text in texts if "," in text or "." in text]
    votes = {
        point: sum(form.fullmatch(text) is not None for text in marked)
        for point, form in _WELL_FORMED.items()
    }
    if votes["."] != votes[","]:
        return max(votes, key=lambda point: votes[point])
    doubtful = next((text for text in marked if _EITHER.fullmatch(text)), None)
    if doubtful is None:
        return "."
    whole = [int(text) for text in texts if text.isdigit()]
    if whole and max(whole) < 1000 and median(whole) >= 100:
        return "." if "," in doubtful else ","  # 987 beside 1,023: the mark groups thousands
    if table.delimiter == "," or (table.delimiter != ";" and "." in doubtful):
        return "."
    raise InputError(
        f"{quote(doubtful)} in {column} could have a decimal mark or a thousands mark; "
        'give --decimal "." or --decimal ","'
    )


def holds_durations(column: Column) -> bool:
    """Say whether most cells could be lengths of time."""
    written = sum(_stated_seconds(text) >= 0 or _sixtieths(text) >= 0 for text in column.sample)
    return column.kind == "number" or 2 * written > len(column.sample)


def durations(column: Column, table: Table, spans: list[Floats]) -> tuple[Floats, str]:
    """Return a column's durations in seconds, and how their unit is known.

    Cells such as "0:02:14" and "2 min 14 s" carry their unit. For bare numbers, and for the last
    field of "2:14", it comes from the option, the column's name, or agreement with one of `spans`,
    the differences between the times in the table's first rows.
    """
    stated = np.array([_stated_seconds(text) for text in column.texts])[column.codes]
    paired = np.array([_sixtieths(text) for text in column.texts])[column.codes]
    bare = np.where(np.isnan(paired), numbers(column, table), paired)
    if not (bare > 0).any():
        return np.where(np.isnan(stated), bare, stated), "units as written"
    unit, reason = _unit(column, table, bare, spans, two_fields=bool((paired > 0).any()))
    seconds = np.where(np.isnan(stated), bare * unit, stated)
    return seconds, f"in {_unit_name(unit)}, {reason}"


def _unit_name(unit: float) -> str:
    return "ms" if unit < 1 else format_duration(unit).split()[1]


def _stated_seconds(text: str) -> float:
    if text.isdigit() or len(text) > parsing.LONGEST_CELL:
        return math.nan
    if match := _CLOCK_FORM.fullmatch(text):
        days, hours, minutes = (int(part or 0) for part in match.groups()[:3])
        return 86400 * days + 3600 * hours + 60 * minutes + float(match[4].replace(",", "."))
    text = text.lower().removeprefix("pt")
    parts = _PART.findall(text)
    if not parts or _PART.sub("", text) or any(unit not in vocabulary.UNITS for _, unit in parts):
        return math.nan
    if any(re.fullmatch(r"[1-9]\d*,\d{3}", size) for size, _ in parts):
        return math.nan
    return sum(float(size.replace(",", ".")) * vocabulary.UNITS[unit] for size, unit in parts)


def _sixtieths(text: str) -> float:
    match = _TWO_FIELDS.fullmatch(text) if len(text) <= parsing.LONGEST_CELL else None
    return 60 * int(match[1]) + float(match[2].replace(",", ".")) if match else math.nan


def _unit(
    column: Column, table: Table, values: Floats, spans: list[Floats], *, two_fields: bool
) -> tuple[float, str]:
    if table.options.duration_unit is not None:
        return vocabulary.UNITS[table.options.duration_unit], "as --duration-unit says"
    if two_fields:
        named = 1.0 if "m ss" in column.words else 60.0 if "h mm" in column.words else None
    else:
        named = vocabulary.unit_in(column.name)
    if named is not None:
        return named, "as its name says"
    positive = values > 0
    for span in spans:
        head = values[: len(span)]
        for unit in (1.0, 60.0, 3600.0, 86400.0, 0.001):
            agree = np.abs(span - unit * head) <= 0.1 * unit * head + unit / 2
            if (agree & (head > 0)).sum() > 0.7 * (head > 0).sum():
                return unit, "as the times in the file confirm"
    telephone = any(other.named(vocabulary.TELEPHONE) for other in table.columns)
    whole = (values[positive] % 1 == 0).all()
    if telephone and (two_fields or (whole and 10 <= values[positive].mean() <= 3000)):
        table.notes.warnings.append(
            f"{column} has no unit and was read as seconds, as is usual for calls; "
            "--duration-unit changes that."
        )
        return 1.0, "a guess"
    example = quote(column.cell(int(positive.argmax())))
    fix = "s for minutes:seconds or min for hours:minutes" if two_fields else "ms, s, min, h or day"
    raise InputError(
        f"{column} has durations such as {example} with no unit; give --duration-unit {fix}"
    )
