"""Turn a table with days or times across its top into one with a row for each count."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np

from qsim.core.errors import InputError
from qsim.demand import vocabulary
from qsim.demand.files import parsing
from qsim.demand.files.column import Column
from qsim.demand.files.table import Table
from qsim.demand.notes import listing

_HOUR = re.compile(r"^(?:(?:hour|hr|h)[ _]?)?([0-9]{1,2})(?: ?h| ?- ?[0-9]{1,2})?$", re.IGNORECASE)


def wide_to_long(table: Table) -> Table | None:
    """Return a table with days or times across as one with a row per count; None if it is not."""
    if table.options.layout not in (None, "wide"):
        return None
    kinds = [_heading_kind(_heading(column)) for column in table.columns]
    kind = max(("date", "clock", "weekday", "stamp", "hour"), key=kinds.count)
    across = [column for column, its in zip(table.columns, kinds, strict=True) if its == kind]
    others = [column for column in table.columns if column not in across]
    fewest = {"hour": 3, "weekday": 2}.get(kind, 1)
    if not others or len(across) < max(fewest, min(len(others) - 1, 7)):
        if table.options.layout == "wide":
            raise InputError(
                f"--layout wide needs dates or times as column names, not {table.names}"
            )
        return None
    unused = [
        column
        for column in others
        if column.kind == "number"
        and (
            column.named(vocabulary.TOTAL)
            or table.columns.index(column) > table.columns.index(across[0])
        )
    ]
    if strays := [column for column in unused if not column.named(vocabulary.TOTAL)]:
        table.notes.warnings.append(
            f"Not used, as their names are not dates or times: the columns {listing(strays)}."
        )
    rows, repeats = np.flatnonzero(table.kept), len(across)
    what = {"clock": "time", "hour": "hour", "weekday": "weekday"}.get(kind, "date")
    columns = [
        column.take(np.tile(rows, repeats), _side_name(column, what))
        for column in others
        if column not in unused
    ]
    headings = Column.of(f"{what} across", (_HOUR.sub(r"\1", _heading(c)) for c in across))
    columns.append(Column(headings.name, headings.texts, headings.codes.repeat(len(rows))))
    cells = (column.texts[code] for column in across for code in column.codes[rows])
    columns.append(Column.of("arrivals in the cells", cells))
    table.notes.used["layout"] = f"counts in a wide table, {repeats} columns across (--layout)"
    numbering = np.tile(table.rows[rows], repeats)
    return replace(table, sheet=replace(table.sheet, columns=columns, rows=numbering))


def _heading(column: Column) -> str:
    """Return a column's name without a unit in brackets."""
    return column.name.partition(" (")[0]


def _heading_kind(name: str) -> str:
    if hour := _HOUR.fullmatch(name):
        return "hour" if int(hour[1]) <= 24 else "text"
    if re.fullmatch(r"[2-5][0-9]{4}|[0-9]{6}|[0-9]{8}", name):
        return "date"
    kind = parsing.kind(name)
    return "date" if kind == "stamp" and parsing.split_stamp(name)[1] == 0 else kind


def _side_name(column: Column, across: str) -> str:
    """Name the blank corner cell after what must stand below it."""
    if not re.fullmatch(r"column \d+", column.name):
        return column.name
    if across in ("time", "hour"):
        return "date down"
    hours = column.kind == "number" and all(len(text) <= 2 for text in column.sample)
    return "hour down" if hours else "time down"
