"""Tell counts from logs, find the column of counts, and turn a wide table into a long one."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np

from qsim.core.arrays import Floats
from qsim.core.errors import InputError
from qsim.demand import vocabulary
from qsim.demand.columns.arrival_times import ArrivalTimes, is_duration
from qsim.demand.files import parsing
from qsim.demand.files.dates import DAY
from qsim.demand.files.numbers import numbers
from qsim.demand.files.table import Column, Table
from qsim.demand.notes import listing


def wide_to_long(table: Table) -> Table | None:
    """Return a table with days or times across as one with a row per count; None if it is not."""
    if table.options.layout not in (None, "wide"):
        return None
    kinds = [_heading_kind(column.name) for column in table.columns]
    kind = max(("date", "clock", "weekday", "stamp", "hour"), key=kinds.count)
    across = [column for column, its in zip(table.columns, kinds, strict=True) if its == kind]
    others = [column for column in table.columns if column not in across]
    fewest = {"hour": 3, "weekday": 2}.get(kind, 1)
    if not others or len(across) < max(fewest, len(others) - 1):
        if table.options.layout == "wide":
            raise InputError(
                f"--layout wide needs dates or times as column names, not {table.names}"
            )
        return None
    unused = [
        column
        for column in others
        if column.kind == "number" and table.columns.index(column) > table.columns.index(across[0])
    ]
    if strays := [column for column in unused if not column.named(vocabulary.TOTAL)]:
        table.notes.warnings.append(
            f"Not used, as their names are not dates or times: the columns {listing(strays)}."
        )
    rows, repeats = np.flatnonzero(table.kept), len(across)
    what = {"clock": "time", "hour": "hour", "weekday": "weekday"}.get(kind, "date")
    columns = [
        Column(_side_name(column, what), column.texts, np.tile(column.codes[rows], repeats))
        for column in others
        if column not in unused
    ]
    headings = Column.of(f"{what} across", (column.name for column in across))
    columns.append(Column(headings.name, headings.texts, headings.codes.repeat(len(rows))))
    cells = (column.texts[code] for column in across for code in column.codes[rows])
    columns.append(Column.of("arrivals in the cells", cells))
    table.notes.used["layout"] = f"counts in a wide table, {repeats} columns across (--layout)"
    numbering = np.tile(table.rows[rows], repeats)
    return Table(columns, numbering, table.delimiter, table.options, table.notes)


def _heading_kind(name: str) -> str:
    if re.fullmatch(r"[hH]?[0-9]{1,2}", name):
        return "hour" if name.isdigit() and int(name) <= 24 else "text"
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


def spacing(times: Floats) -> float | None:
    """Return the usual gap between times if nearly all lie on a grid of it, and else None."""
    gaps = np.diff(np.unique(np.round(times)))
    if len(gaps) == 0:
        return None
    sizes, counts = np.unique(gaps, return_counts=True)
    usual = float(sizes[counts.argmax()])
    if usual >= DAY - 3600:
        return float(DAY * round(usual / DAY)) if (gaps % 3600 == 0).all() else None
    return usual if np.mean(gaps % usual == 0) >= 0.95 else None


def without_jitter(arrivals: ArrivalTimes, table: Table) -> ArrivalTimes:
    """Round to the minute the times of a report that was written a few seconds late or early."""
    rounded = np.round(arrivals.written / 60) * 60
    gap = spacing(rounded[table.kept]) or 0
    gaps = np.diff(np.sort(rounded[table.kept]))
    if gap < 300 or len(gaps) < 5 or np.mean(gaps == gap) < 0.7:
        return arrivals
    return replace(arrivals, written=rounded)


def count_columns(table: Table, arrivals: ArrivalTimes) -> list[Column] | None:
    """Return the columns whose sum is the count of arrivals, or None for a row per customer."""
    options = table.options
    if options.layout == "log":
        return None
    if options.count_column is not None:
        return table.summed("count_column")
    if options.layout is None and (options.outcome_column or options.wait_column):
        return None
    ranks = {c: _rank(c, table) for c in table.columns if c not in arrivals.columns}
    best = min((rank for rank in ranks.values() if rank is not None), default=None)
    found = [column for column, rank in ranks.items() if rank is not None and rank == best]
    named = best is not None and best <= 1
    if options.layout is None and named and (numbers(found[0], table)[table.kept] == 1).all():
        return None  # a column of ones, there to be summed by a pivot table
    if options.layout is None and _is_log(table, arrivals, named=named):
        if named and not any(map(is_duration, table.columns)):
            raise InputError(
                f"the times are uneven, as in a log, but {found[0]} looks like a count; give "
                "--layout log if each row is one customer, or else --time-column"
            )
        if named:
            table.notes.warnings.append(
                f"Each row was taken as one customer. If {found[0]} counts them, "
                "give --count-column."
            )
        return None
    if len(found) != 1:
        problem = (
            f"{listing(found)} could each be" if found else f"none of {table.names} looks like"
        )
        raise InputError(
            f"{problem} the count of arrivals; give --count-column NAME (A+B adds two), "
            "or --layout log if each row is one customer"
        )
    if best == _PARTIAL:
        table.notes.warnings.append(
            f"{found[0]} may count only some of those who arrived; --count-column picks another."
        )
    return found


_PARTIAL = 3


def _rank(column: Column, table: Table) -> int | None:
    """Rank a column as the count of arrivals, 0 being the most likely; None if it cannot be."""
    words = re.sub(r"\bper \w+|\b(no|nr) of\b", "", column.words)
    named = [bool(kind.search(words)) for kind in (vocabulary.OFFERED, vocabulary.COUNT)]
    if column.kind != "number" or vocabulary.NOT_COUNT.search(words):
        return None
    if is_duration(column) or vocabulary.TIME.search(words) or vocabulary.DATE.search(words):
        return 2 if vocabulary.CUSTOMERS.fullmatch(words.split()[-1] if words else "") else None
    if column.named(vocabulary.PART):
        return None if column.named(vocabulary.RATE) else _PARTIAL
    if any(named):
        return named.index(True)
    steps = np.diff(np.sort(numbers(column, table)[table.kept]))
    return None if len(steps) > 2 and np.mean(steps == 1) > 0.9 else 2  # row numbers


def _is_log(table: Table, arrivals: ArrivalTimes, *, named: bool) -> bool:
    """Counts come at regular times, with equally many rows at each; customers do not."""
    times = arrivals.written[table.kept]
    gap = spacing(times)
    distinct, rows = np.unique(times, return_counts=True)
    if len(distinct) == 1:
        return len(times) > 1 and not named
    if gap is None or gap < 60:
        steady = gap is not None and np.mean(np.diff(distinct) == gap) > 0.9
        return not (named and (steady or not (times % 300).any()))
    even = np.mean(rows == np.median(rows)) > 0.9
    regular = bool(even and np.mean(np.diff(distinct) == gap) > 0.7)
    return not (regular or (named and (gap >= 300 or rows.max() == 1)))
