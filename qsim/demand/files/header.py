"""Find the header among the first rows of a sheet, and name the columns below it."""

from __future__ import annotations

import re
from dataclasses import replace
from itertools import chain, repeat

import numpy as np

from qsim.core.arrays import Ints
from qsim.core.errors import InputError
from qsim.demand import vocabulary
from qsim.demand.files import parsing
from qsim.demand.files.column import Column, usual
from qsim.demand.files.sheet import Sheet
from qsim.demand.notes import Notes, quote

TEMPORAL = {"stamp", "date", "clock", "weekday"}

_UNIT_CELL = re.compile(r"[(\[].*[)\]]|-*|#|%|units?|[hms:]+|[ymd/.-]+", re.IGNORECASE)
_TOP = 80

# Files that telephone systems write without a header.
_QUEUE_LOG = ("time", "call id", "queue", "agent", "event")
_CALL_RECORDS = (
    *("account", "caller", "destination", "context", "caller name", "channel", "agent channel"),
    *("application", "application data", "start", "answer", "end", "duration (s)", "billsec"),
    "disposition",
)


def find_table(sheet: Sheet, header_row: int | None, notes: Notes) -> tuple[Sheet, list[str]]:
    """Return the named columns without the header or blank rows, and the cells above the header."""
    filled = np.zeros(len(sheet.rows), dtype=bool)
    for column in sheet.columns:
        filled |= ~column.holding("")
        if filled.all():
            break
    rows = np.flatnonzero(filled)
    for fence in {0, len(rows) - 1} if len(rows) > 1 else ():
        filled[rows[fence]] = not sheet.columns[0].cell(rows[fence]).startswith("```")
    rows = np.flatnonzero(filled)
    names, first, top = [column.name for column in sheet.columns], 0, []
    if not sheet.named:
        if not len(rows):
            raise InputError("the file is empty")
        top = [
            [column.cell(at) for column in sheet.columns]
            for at in rows[: max(_TOP, header_row or 0) + 2]
        ]
        names, first = _header(top, sheet.rows[rows[: len(top)]].tolist(), header_row)
    if first == len(rows):
        raise InputError("there are no rows of data below the header")
    if first > 1:
        notes.used["header"] = f"data starts at row {sheet.rows[rows[first]]} (--header-row)"
    headed = bool(names) and not sheet.named
    names = names or _known_names(top, notes)
    below = rows[first:]
    span = slice(below[0], below[-1] + 1) if below[-1] - below[0] + 1 == len(below) else below
    columns = [
        column.take(span, name)
        for column, name in zip(sheet.columns, chain(names, repeat("")), strict=False)
    ]
    if headed and sheet.delimiter is not None:
        _refuse_extra_cells(
            columns, sheet.widths.get(sheet.rows[rows[first - 1]]), sheet.rows[below]
        )
    columns = [
        column if column.name else replace(column, name=f"column {position}")
        for position, column in enumerate(columns, 1)
        if column.name or not _is_stray(column, sheet.rows[below], notes if headed else None)
    ]
    if not columns:
        raise InputError("the file holds no values")
    above = [cell for cells in top[: first - headed] for cell in cells if cell]
    return replace(sheet, columns=columns, rows=sheet.rows[below], named=True), above


def _header(top: list[list[str]], numbers: list[int], row: int | None) -> tuple[list[str], int]:
    """Return the column names and the position in `top` of the first row below them."""
    if row == 0:
        return [], 0
    if row is not None and row not in numbers:
        raise InputError(f"--header-row is {row}, but that row is blank or past the end")
    position = _find_header(top) if row is None else numbers.index(row)
    if position is None:
        return [], 0
    names = top[position]
    if (
        row is None
        and position + 1 < len(top)
        and 3 * sum(map(bool, names)) < sum(map(bool, top[position + 1]))
    ):
        return [], position + 1  # a title, above rows that have no header
    if position + 1 < len(top) and _is_units(top[position + 1]):
        pairs = zip(names, top[position + 1], strict=True)
        return [f"{name} ({unit})" if name and unit else name for name, unit in pairs], position + 2
    return names, position + 1


def _is_units(cells: list[str]) -> bool:
    return all(_UNIT_CELL.fullmatch(cell[:80]) or cell in vocabulary.UNITS for cell in cells)


def _find_header(top: list[list[str]]) -> int | None:
    """The header is the fullest row above the first one that looks like the rows further down."""
    kinds = [[parsing.kind(c).replace("stamp", "date") for c in cells[:60]] for cells in top]
    usuals = [usual(column) for column in zip(*kinds[len(top) // 2 :], strict=True)]
    below = np.array(kinds[len(top) // 2 :])
    full = (below != "empty").mean(axis=0) > 0.3
    typed = [at for at, kind in enumerate(usuals) if kind != "text" and full[at]]
    keys = [at for at in typed if usuals[at] in TEMPORAL] or typed[:1]

    def agreeing(row: list[str], positions: list[int]) -> int:
        return sum(row[at] == usuals[at] for at in positions)

    def is_data(row: list[str]) -> bool:
        filled = sum(row[at] != "empty" for at in typed)
        return agreeing(row, keys) > 0 and 2 * agreeing(row, typed) > max(filled, len(typed) / 2)

    first = next((at for at, row in enumerate(kinds) if is_data(row)), 1)
    while first > 1 and agreeing(kinds[first - 1], keys):  # data, though with a bad cell
        first -= 1
    scores = {
        at: len(set(cells[:60]) - {""}) + (cells[0] == "")
        for at, cells in enumerate(top[:first])
        if not (at and _is_units(cells))
    }
    return max(reversed(scores), key=lambda at: scores[at], default=None)


def _known_names(top: list[list[str]], notes: Notes) -> list[str]:
    """Name the columns of Asterisk's queue_log or call records."""
    for kind, names, values in (
        ("queue_log", _QUEUE_LOG, {"ENTERQUEUE", "QUEUESTART", "ADDMEMBER", "CONFIGRELOAD"}),
        ("call records", _CALL_RECORDS, {"ANSWERED", "NO ANSWER", "BUSY"}),
    ):
        if len(top[0]) >= len(names) and any(cells[len(names) - 1] in values for cells in top):
            notes.used["header"] = f"none; the columns were named as in Asterisk's {kind}"
            return list(names)
    return []


def _refuse_extra_cells(columns: list[Column], width: int | None, rows: Ints) -> None:
    """Refuse cells just right of the header, which mean that a delimiter sits inside a value."""
    if width is not None and width < len(columns) and not columns[width].empty.all():
        raise InputError(
            f"row {rows[columns[width].empty.argmin()]} has more cells than the header has names; "
            "put quotes round values that hold the delimiter, or give --delimiter or --header-row"
        )


def _is_stray(column: Column, rows: Ints, notes: Notes | None) -> bool:
    """Say whether a column without a name is empty or, below a header, holds only a few notes."""
    filled = np.flatnonzero(~column.empty)
    if len(filled) == 0 or notes is None or len(filled) > max(2, 0.1 * len(rows)):
        return len(filled) == 0
    if 2 * len(filled) > len(rows) or (filled[0] == 0 and column.kind in TEMPORAL):
        return False  # dates written once above their rows
    notes.warnings.append(
        f"Not used: {quote(column.cell(filled[0]))} in row {rows[filled[0]]}, and any other cells "
        "of its column, which has no name and is mostly empty."
    )
    return True
