"""A table of named columns, with the rows that are still in use."""

from __future__ import annotations

import re
from dataclasses import dataclass, field

import numpy as np

from qsim.core.arrays import Bools, Ints
from qsim.core.errors import InputError
from qsim.demand import vocabulary
from qsim.demand.files.column import Column, tidy
from qsim.demand.files.header import TEMPORAL
from qsim.demand.files.sheet import Sheet
from qsim.demand.notes import Dropped, Notes, listing, quote
from qsim.demand.options import Options, flag

_UNREADABLE_SHARE = 0.05


@dataclass
class Table:
    """One reading of a sheet: its options, its notes, and the rows that it has `kept`.

    `title` has the cells above the header.
    """

    sheet: Sheet
    title: list[str]
    options: Options
    notes: Notes
    kept: Bools = field(init=False)

    def __post_init__(self) -> None:
        self.kept = np.ones(len(self.rows), dtype=bool)

    @property
    def columns(self) -> list[Column]:
        """The columns, in the file's order."""
        return self.sheet.columns

    @property
    def rows(self) -> Ints:
        """The number of each row in the file."""
        return self.sheet.rows

    @property
    def names(self) -> str:
        """The column names, for a message."""
        return listing(self.columns, 20)

    def find(self, name: str, option: str) -> Column:
        """Return the column that an option names, by its name or its position from 1."""
        exact = [column for column in self.columns if column.name == name]
        close = [column for column in self.columns if column.words == vocabulary.plain(name)]
        if len(exact or close) == 1:
            return (exact or close)[0]
        if re.fullmatch(r"[0-9]{1,5}", name) and 1 <= int(name) <= len(self.columns):
            return self.columns[int(name) - 1]
        raise InputError(
            f"{flag(option)} names {quote(name)}, which is not one column; "
            f"give a name or a position from {self.names}"
        )

    def reference(self, column: Column) -> str:
        """Return the text by which an option names a column."""
        alone = sum(other.name == column.name for other in self.columns) == 1
        plain = column.name.isprintable() and not re.search(r"[+=!]|^-|^\d+$", column.name)
        return column.name if alone and plain else str(self.columns.index(column) + 1)

    def chosen(self, option: str) -> Column | None:
        """Return the column that the user chose with an option, if any."""
        name = getattr(self.options, option)
        return None if name is None else self.find(str(name), option)

    def summed(self, option: str) -> list[Column]:
        """Return the columns that an option adds up as "A+B"; none if it is not given."""
        name = getattr(self.options, option)
        if name is None:
            return []
        whole = any(column.name.casefold() == str(name).casefold() for column in self.columns)
        return [
            self.find(part.strip(), option) for part in ([name] if whole else str(name).split("+"))
        ]

    def drop(self, rows: Bools, reason: str) -> None:
        """Stop using some rows and record why."""
        rows = rows & self.kept
        if rows.any():
            self.notes.dropped.append(Dropped(reason, tuple(self.rows[rows].tolist())))
            self.kept &= ~rows
        if not self.kept.any():
            raise InputError(f"no rows are left after dropping {self.notes.dropped[-1]}")

    def check_cells(self, bad: Bools, column: Column, wanted: str, fix: str) -> None:
        """Warn of a few cells that cannot be read; refuse many, which point to a wrong guess."""
        bad = bad & self.kept
        if not bad.any():
            return
        first, count = int(bad.argmax()), int(bad.sum())
        problem = (
            f"row {self.rows[first]} has {quote(column.cell(first))} in {column}, not {wanted}"
        )
        if count > 1:
            problem += f" ({count:,} such cells)"
        if count > max(1, _UNREADABLE_SHARE * self.kept.sum()) or count == self.kept.sum():
            raise InputError(f"{problem}; fix the file, or {fix}")
        self.notes.warnings.append(f"Not used: {problem}.")


def read_table(sheet: Sheet, title: list[str], options: Options, notes: Notes) -> Table:
    """Start a reading, without the rows that are not data or that --where leaves out."""
    table = Table(sheet, title, options, notes)
    _drop_non_data(table)
    _apply_filters(table)
    return table


def _drop_non_data(table: Table) -> None:
    """Drop totals, comments and repeated headers, which reports put among their rows."""
    totals = np.zeros(len(table.rows), dtype=bool)
    repeats = np.ones(len(table.rows), dtype=bool)
    undated = np.all([c.empty for c in table.columns if c.kind in TEMPORAL] or [totals], axis=0)
    for column in table.columns:
        if repeats.any():
            repeats &= column.holding(column.name) | column.empty
        if column.kind != "text" or undated.any():
            totals |= column.test_words(_says_total) & (undated | (column.kind != "text"))
    table.drop(totals, "of totals")
    table.drop(repeats, "with no values, or repeating the header")
    first = table.columns[0]
    numbered = 2 * sum(text.startswith("#") for text in first.sample) >= len(first.sample)
    if not numbered and any(first.with_marks(b"#")):
        table.drop(first.test(lambda text: text.startswith("# ")), "of comment")


def _says_total(text: str) -> bool:
    return bool(vocabulary.TOTAL.fullmatch(text[:30].lower().removeprefix("grand ").rstrip(": ")))


def _apply_filters(table: Table) -> None:
    """Keep the rows with any of the values given for a column, and none of those excluded."""
    wanted: dict[Column, list[str]] = {}
    for condition in table.options.each("where"):
        name, equals, value = condition.partition("=")
        if not equals:
            raise InputError(
                f"--where is {quote(condition)}; write it as COLUMN=VALUE or COLUMN!=VALUE"
            )
        column = table.find(name.removesuffix("!").strip(), "where")
        if not (rows := rows_with(column, [value])).any():
            raise InputError(
                f"--where: no row has {quote(value)} in {column}, which holds "
                + listing(map(quote, column.texts))
            )
        if name.endswith("!"):
            table.drop(rows, f"where {column} is {quote(value)}")
        else:
            wanted.setdefault(column, []).append(value)
    for column, values in wanted.items():
        reason = f"where {column} is not {' or '.join(map(quote, values))}"
        table.drop(~rows_with(column, values), reason)


def rows_with(column: Column, values: list[str]) -> Bools:
    """Return the rows that hold one of the values that a user typed, in capitals or not."""
    typed = {tidy(value).casefold() for value in values}
    return column.test(lambda text: text.casefold() in typed)
