"""Read a column as numbers or as durations, with one decimal mark and unit for all cells."""

from __future__ import annotations

import math
import re
from itertools import islice
from statistics import median

import numpy as np

from qsim.core.arrays import Floats
from qsim.demand import vocabulary
from qsim.demand.files import parsing
from qsim.demand.files.column import Column, is_verbatim
from qsim.demand.files.table import Table
from qsim.demand.notes import format_duration, quote
from qsim.demand.questions import Choice, Undecided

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
_HEAD = 20_000  # rows, from which to judge the unit


def numbers(column: Column, table: Table) -> Floats:
    """Return a column's numbers, NaN where a cell is not one."""
    return _distinct_numbers(column, table)[column.codes]


def _distinct_numbers(column: Column, table: Table) -> Floats:
    marked = _marked(column)
    point = table.options.decimal or _decimal_mark(marked, column, table)
    if point == "," and any("," in text for text in marked):
        table.notes.used["decimal mark"] = "comma (--decimal)"
    if point not in column.parsed:
        values = np.full(len(column.texts), np.nan)
        marks = str.maketrans({",": None, ".": None, " ": None, "'": None, point: "."})
        for at, rows in column.by_shape():
            if not _is_numeric(example := column.texts[at[0]]):
                continue
            if re.fullmatch(rf"-?\d+(?:[{point}]\d+)?", example) and is_verbatim(rows[0], example):
                places = [place for place, letter in enumerate(example) if letter.isdigit()]
                digits = rows.T[places] - np.uint8(ord("0"))
                whole = np.einsum("ji,j", digits, 10.0 ** np.arange(len(places))[::-1])
                sign = -1 if example[0] == "-" else 1
                values[at] = sign * whole / 10.0 ** len(example.partition(point)[2])
                continue
            for position in at.tolist():
                if _WELL_FORMED[point].fullmatch(text := column.texts[position]):
                    values[position] = float(text.translate(marks))
        column.parsed[point] = np.where(np.abs(values) < _LARGEST, values, np.nan)
    return column.parsed[point]


def _is_numeric(text: str) -> bool:
    return len(text) <= parsing.LONGEST_CELL and parsing.NUMBER.fullmatch(text) is not None


def _marked(column: Column) -> list[str]:
    """Return up to 1,000 of the numbers that have a point or a comma."""
    if "marked" not in column.parsed:
        column.parsed["marked"] = list(filter(_is_numeric, islice(column.with_marks(b".,"), 1000)))
    return column.parsed["marked"]


def _voted_mark(marked: list[str]) -> str | None:
    """Return the decimal mark with which more of the numbers are well formed, if one is."""
    votes = {
        point: sum(form.fullmatch(text) is not None for text in marked)
        for point, form in _WELL_FORMED.items()
    }
    return None if votes["."] == votes[","] else max(votes, key=lambda point: votes[point])


def _decimal_mark(marked: list[str], column: Column, table: Table) -> str:
    if (point := _voted_mark(marked)) is not None:
        return point
    doubtful = next((text for text in marked if _EITHER.fullmatch(text)), None)
    if doubtful is None:
        return "."
    grouping = "." if "," in doubtful else ","  # the decimal mark if this one groups thousands
    whole = [
        int(text) for text in column.texts if text.isascii() and text.isdigit() and len(text) < 20
    ]
    if whole and max(whole) < 1000 and median(whole) >= 100:
        return grouping  # 987 beside 1,023
    others = {_voted_mark(_marked(other)) for other in table.columns if other.kind == "number"}
    if len(others := others - {None}) == 1:
        return str(others.pop())
    counted = column.named(vocabulary.CUSTOMERS) or column.named(vocabulary.OFFERED)
    fraction = "." in doubtful and table.sheet.delimiter in (",", "\t", "|") and not counted
    if fraction or ("," in doubtful and table.sheet.delimiter == ","):
        return "."
    raise Undecided(
        f"{quote(doubtful)} in {column} could have a decimal mark or a thousands mark",
        Choice("a thousands mark", decimal=grouping),
        Choice("a decimal mark", decimal="," if grouping == "." else "."),
    )


def holds_durations(column: Column) -> bool:
    """Say whether most cells could be lengths of time."""
    if column.kind in ("number", "stamp", "date"):
        return column.kind == "number"
    written = sum(_stated_seconds(text) >= 0 or _sixtieths(text) >= 0 for text in column.sample)
    return 2 * written > len(column.sample)


def durations(column: Column, table: Table, spans: list[Floats]) -> tuple[Floats, str]:
    """Return a column's durations in seconds, and how their unit is known.

    Cells such as "0:02:14" and "2 min 14 s" carry their unit. For bare numbers, and for the last
    field of "2:14", it comes from the option, the column's name, or agreement with one of `spans`,
    the differences between the times in the table's first rows.
    """
    bare = _distinct_numbers(column, table)
    stated, paired = np.full((2, len(bare)), np.nan)
    for at in np.flatnonzero(np.isnan(bare)).tolist():
        stated[at] = _stated_seconds(text := column.texts[at])
        paired[at] = _sixtieths(text) if math.isnan(stated[at]) else math.nan
    bare = np.where(np.isnan(paired), bare, paired)
    if not (bare > 0).any():
        return np.where(np.isnan(stated), bare, stated)[column.codes], "units as written"
    head = bare[column.codes[:_HEAD]]
    head = head if (head > 0).any() else bare[column.codes]
    unit, reason = _unit(column, table, head, spans, two_fields=bool((paired > 0).any()))
    seconds = np.where(np.isnan(stated), bare * unit, stated)
    return seconds[column.codes], f"in {_unit_name(unit)}, {reason}"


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
    if two_fields:
        named = 1.0 if "m ss" in column.words else 60.0 if "h mm" in column.words else None
    else:
        named = vocabulary.unit_in(column.name)
    given = table.options.duration_unit
    if given is not None and (named is None or not any(map(_lacks_unit, table.columns))):
        return vocabulary.UNITS[given], "as --duration-unit says"
    if named is not None:
        return named, "as its name says"
    positive = values > 0
    whole = (values[positive] % 1 == 0).all()
    for span in spans:
        head = values[: len(span)]
        own, span = head[head > 0], span[head > 0]
        rounding = 60 * (not (np.nan_to_num(span) % 60).any())
        for unit in (1.0, 60.0, 3600.0, 86400.0, 0.001):
            agree = np.abs(span - unit * own) <= 0.1 * unit * own + max(unit * whole, rounding, 1)
            if (
                agree.sum() > 0.7 * len(own)
                and 0.6 < span[agree].sum() / own[agree].sum() / unit < 1.6
            ):
                return unit, "as the times in the file confirm"
    telephone = any(other.named(vocabulary.TELEPHONE) for other in table.columns)
    if telephone and (two_fields or (whole and 10 <= values[positive].mean() <= 3000)):
        table.notes.warnings.append(
            f"{column} has no unit and was read as seconds, as is usual for calls; "
            "--duration-unit changes that."
        )
        return 1.0, "a guess"
    example = quote(column.cell(int(positive.argmax())))
    units = {"seconds": "s", "minutes": "min", "hours": "h", "days": "day", "milliseconds": "ms"}
    if two_fields:
        units = {"minutes:seconds": "s", "hours:minutes": "min"}
    likeliest = "s" if two_fields or values[positive].mean() > 100 else "min"
    if column.named(vocabulary.STAY) and values[positive].mean() < 40:
        likeliest = "day"
    raise Undecided(
        f"{column} has durations such as {example} with no unit",
        *(
            Choice(label, duration_unit=unit)
            for label, unit in sorted(units.items(), key=lambda pair: pair[1] != likeliest)
        ),
    )


def _lacks_unit(column: Column) -> bool:
    """Say whether a column is one that --duration-unit may have been given for."""
    lasting = column.named(vocabulary.LENGTH) and not column.named(vocabulary.NOT_DURATION)
    return lasting and column.kind == "number" and vocabulary.unit_in(column.name) is None
