"""Find the table in a file's rows: its header, its columns and the rows that hold data."""

from __future__ import annotations

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from itertools import chain, islice, zip_longest

import numpy as np
import pandas as pd

from qsim.core import limits
from qsim.core.arrays import Bools, Ints
from qsim.core.errors import InputError
from qsim.demand import vocabulary
from qsim.demand.files import parsing
from qsim.demand.files.formats import Row, Source
from qsim.demand.notes import Dropped, Notes, listing, quote
from qsim.demand.options import Options, flag

_TEMPORAL = {"stamp", "date", "clock", "weekday"}
_UNIT_CELL = re.compile(r"[(\[].*[)\]]|-*|#|%|units?|[hms:]+|[ymd/.-]+", re.IGNORECASE)
_COLOUR = re.compile(r"\x1b\[[\d;]*m")
_MOST_COLUMNS = 16_384
_UNREADABLE_SHARE = 0.05


@dataclass(frozen=True, eq=False)
class Column:
    """Text cells stored once each, so that a value is parsed once however often it occurs."""

    name: str
    texts: list[str]
    codes: Ints

    @classmethod
    def of(cls, name: str, cells: Iterable[str]) -> Column:
        """Build a column from raw cells."""
        codes, texts = pd.factorize(np.fromiter(cells, dtype=object))
        merged, tidy = pd.factorize(np.fromiter(map(_tidy, texts), dtype=object))
        return cls(name, list(tidy), merged[codes].astype(np.int64))

    def __str__(self) -> str:
        return quote(self.name)

    def cell(self, position: int) -> str:
        """Return the text at a position."""
        return self.texts[int(self.codes[position])]

    def test(self, holds: Callable[[str], object]) -> Bools:
        """Return, for each row, whether its text passes a test."""
        return np.array([bool(holds(text)) for text in self.texts], dtype=bool)[self.codes]

    def named(self, words: re.Pattern[str]) -> bool:
        """Say whether the name holds one of the words."""
        return words.search(self.words) is not None

    @cached_property
    def words(self) -> str:
        """The name in plain words."""
        return vocabulary.plain(self.name[:200])

    @cached_property
    def empty(self) -> Bools:
        """Rows that are blank or say that the value is missing."""
        return self.test(lambda text: text.lower() in vocabulary.MISSING)

    @cached_property
    def sample(self) -> list[str]:
        """Up to 200 filled cells from all through the column."""
        filled = np.flatnonzero(~self.empty)
        return [self.cell(position) for position in filled[:: len(filled) // 200 + 1]]

    @cached_property
    def kind(self) -> str:
        """What most filled cells hold."""
        return _usual(map(parsing.kind, self.sample))


@dataclass
class Table:
    """Columns of equal length, with the file's row numbers and the rows still in use."""

    columns: list[Column]
    rows: Ints
    delimiter: str
    options: Options
    notes: Notes
    kept: Bools = field(init=False)

    def __post_init__(self) -> None:
        self.kept = np.ones(len(self.rows), dtype=bool)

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


def read_table(source: Source, options: Options, notes: Notes) -> Table:
    """Find the header among any title rows, then read the rows below it."""
    rows = _filled(source.rows)
    top = [(number, [_tidy(cell) for cell in cells]) for number, cells in islice(rows, 200)]
    if not top:
        raise InputError("the file is empty")
    names, first = _header(top, options.header_row)
    if first == len(top):
        raise InputError("there are no rows of data below the header")
    above = [number for number, _ in top[: max(first - 1, 0)]]
    if above:
        notes.used["header"] = f"data starts at row {top[first][0]} (--header-row)"
    numbers, cells = _by_column(chain(top[first:], rows))
    columns = []
    for position, (name, texts) in enumerate(zip_longest(names, cells), 1):
        column = Column.of(name or f"column {position}", texts or [""] * len(numbers))
        if name or not column.empty.all():
            columns.append(column)
    if not columns:
        raise InputError("the file holds no values")
    table = Table(columns, np.array(numbers, dtype=np.int64), source.delimiter, options, notes)
    _refuse_extra_cells(table, names, len(cells))
    _drop_non_data(table)
    _apply_filters(table)
    return table


def _tidy(text: str) -> str:
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).replace("\u2212", "-").replace("\u2019", "'")
        text = text.strip("\ufeff\u200b\u200e\u200f")
    return (_COLOUR.sub("", text) if "\x1b" in text else text).strip()


def _filled(rows: Iterator[Row]) -> Iterator[Row]:
    """Skip blank rows and code fences, and bound the size of the rectangle that the rest span."""
    width = height = filled = 0
    for number, cells in rows:
        if not cells:
            continue
        height += 1
        filled += len(cells) - cells.count("")
        if len(cells) > width or height % 256 == 0:
            width = max(width, len(cells))
            if width > _MOST_COLUMNS:
                raise InputError(
                    f"row {number} has more than {_MOST_COLUMNS:,} cells; check --delimiter"
                )
            limits.check("data_bytes", 4 * width * height, "bytes of table, at 4 a cell,")
            if width * height > 20 * filled:
                limits.check("rows", width * height, "mostly empty cells", "delete stray cells")
        if "".join(cells).strip() and not cells[0].startswith("```"):
            yield number, cells


def _by_column(rows: Iterator[Row]) -> tuple[list[int], list[list[str]]]:
    """Transpose in chunks, sharing equal texts, so that memory follows the distinct values."""
    numbers: list[int] = []
    columns: list[list[str]] = []
    while chunk := list(islice(rows, 20_000)):
        parts = list(zip_longest(*(cells for _, cells in chunk), fillvalue=""))
        columns += [[""] * len(numbers) for _ in range(len(parts) - len(columns))]
        for column, part in zip_longest(columns, parts, fillvalue=("",) * len(chunk)):
            shared: dict[str, str] = {}
            column.extend(map(shared.setdefault, part, part))  # type: ignore[union-attr]
        numbers += [number for number, _ in chunk]
    return numbers, columns


def _usual(kinds: Iterable[str]) -> str:
    counted = Counter(kind for kind in kinds if kind != "empty")
    return counted.most_common(1)[0][0] if counted else "empty"


def _header(top: list[Row], header_row: int | None) -> tuple[list[str], int]:
    """Return the column names and the position in `top` of the first row below them."""
    numbers = [number for number, _ in top]
    if numbers[0] == 0:
        return top[0][1], 1
    if header_row == 0:
        return [], 0
    if header_row is not None and header_row not in numbers:
        raise InputError(f"--header-row is {header_row}, but that row is blank or too far down")
    position = _find_header(top) if header_row is None else numbers.index(header_row)
    if position is None:
        return [], 0
    names = top[position][1]
    if position + 1 < len(top) and _is_units(top[position + 1][1]):
        pairs = zip_longest(names, top[position + 1][1], fillvalue="")
        return [f"{name} ({unit})" if name and unit else name for name, unit in pairs], position + 2
    return names, position + 1


def _is_units(cells: list[str]) -> bool:
    return all(_UNIT_CELL.fullmatch(cell[:80]) or cell in vocabulary.UNITS for cell in cells)


def _find_header(top: list[Row]) -> int | None:
    """The header is the fullest row above the first one that looks like the rows further down."""
    kinds = [[parsing.kind(c).replace("stamp", "date") for c in cells[:60]] for _, cells in top]
    usual = [_usual(column) for column in zip_longest(*kinds[len(top) // 2 :], fillvalue="empty")]
    typed = [at for at, kind in enumerate(usual) if kind not in ("text", "empty")]
    keys = [at for at in typed if usual[at] in _TEMPORAL] or typed[:1]

    def agreeing(row: list[str], positions: list[int]) -> int:
        return sum(at < len(row) and row[at] == usual[at] for at in positions)

    def is_data(row: list[str]) -> bool:
        filled = sum(at < len(row) and row[at] != "empty" for at in typed)
        return agreeing(row, keys) > 0 and 2 * agreeing(row, typed) > max(filled, len(typed) / 2)

    first = next((at for at, row in enumerate(kinds) if is_data(row)), 1)
    while first > 1 and agreeing(kinds[first - 1], keys):  # data, though with a bad cell
        first -= 1
    scores = {
        at: len(set(cells[:60]) - {""}) + (cells[0] == "")
        for at, (_, cells) in enumerate(top[:first])
        if not (at and _is_units(cells))
    }
    return max(reversed(scores), key=lambda at: scores[at], default=None)


def _refuse_extra_cells(table: Table, names: list[str], width: int) -> None:
    """Refuse cells to the right of the header, which mean that a delimiter sits inside a value."""
    named = max((at for at, name in enumerate(names, 1) if name), default=width)
    beyond = {f"column {position}" for position in range(max(named, len(names)) + 1, width + 1)}
    for column in table.columns:
        if column.name in beyond:
            first = int((~column.empty).argmax())
            raise InputError(
                f"row {table.rows[first]} has more cells than the header has names; put quotes "
                "round values that hold the delimiter, or give --delimiter or --header-row"
            )


def _drop_non_data(table: Table) -> None:
    """Drop totals, comments and repeated headers, which reports put among their rows."""
    totals = np.zeros(len(table.rows), dtype=bool)
    repeats = np.ones(len(table.rows), dtype=bool)
    undated = np.all([c.empty for c in table.columns if c.kind in _TEMPORAL] or [totals], axis=0)
    for column in table.columns:
        repeats &= column.test(column.name.__eq__) | column.empty
        totals |= column.test(_says_total) & (undated | (column.kind != "text"))
    table.drop(totals, "of totals")
    table.drop(repeats, "with no values, or repeating the header")
    if not table.columns[0].sample or not table.columns[0].sample[-1].startswith("#"):
        comments = table.columns[0].test(lambda text: text.startswith("# "))
        table.drop(comments, "of comment")


def _says_total(text: str) -> bool:
    return bool(vocabulary.TOTAL.fullmatch(text[:30].lower().removeprefix("grand ").rstrip(": ")))


def _apply_filters(table: Table) -> None:
    for condition in table.options.each("where"):
        name, equals, value = condition.partition("=")
        if not equals:
            raise InputError(f"--where is {quote(condition)}; write it as COLUMN=VALUE")
        column = table.find(name.strip(), "where")
        wanted = np.array([text.casefold() == _tidy(value).casefold() for text in column.texts])
        if not wanted.any():
            raise InputError(
                f"--where: no row has {quote(value)} in {column}, which holds "
                + listing(map(quote, column.texts))
            )
        table.drop(~wanted[column.codes], f"where {column} is not {quote(value)}")
