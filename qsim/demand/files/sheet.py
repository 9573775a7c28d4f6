"""The cells of a file, before the table among them has been found."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date, datetime, time, timedelta
from typing import Any

import numpy as np
import pandas as pd

from qsim.core import limits
from qsim.core.arrays import Ints
from qsim.core.errors import InputError
from qsim.demand.files.column import Column

MOST_COLUMNS = 16_384


@dataclass(frozen=True, eq=False)
class Sheet:
    """Columns of equal length, and the number that each row has in the file.

    `delimiter` is None unless the file is text, and `widths` has the number of cells in its first
    rows. `named` says that the columns have their names already. `epoch` is the year from which a
    workbook counts its days.
    """

    columns: list[Column]
    rows: Ints
    delimiter: str | None = None
    widths: Mapping[int, int] = field(default_factory=dict)
    named: bool = False
    epoch: int = 1900


def check_size(width: int, height: int, filled: int) -> None:
    """Refuse a rectangle of cells that is too large, given how many of them are filled."""
    if width > MOST_COLUMNS:
        raise InputError(f"a row has more than {MOST_COLUMNS:,} cells; check --delimiter")
    limits.check("data_bytes", 4 * width * height, "bytes of table, at 4 a cell,")
    if width * height > 20 * filled:
        limits.check("rows", width * height, "mostly empty cells", "delete stray cells")


def from_frame(frame: pd.DataFrame) -> Sheet:
    """Return a DataFrame's cells. An index that is more than row numbers is a column."""
    if any(frame.index.names) or not pd.api.types.is_integer_dtype(frame.index):
        frame = frame.reset_index(allow_duplicates=True)
    columns = [typed_column(cell_text(name).strip(), values) for name, values in frame.items()]
    return Sheet(columns, np.arange(1, len(frame) + 1), named=True)


def typed_column(name: str, values: Any) -> Column:
    """Return numbers, dates and other typed cells as a column of text."""
    try:
        codes, distinct = pd.factorize(values)
    except TypeError:  # lists and the like
        codes, distinct = pd.factorize(values.map(str))
    if isinstance(distinct, pd.DatetimeIndex) and distinct.tz is None:
        whole = (distinct == distinct.floor("s")).all()
        texts = np.datetime_as_string(distinct.to_numpy(), "s" if whole else "us").tolist()
    else:
        texts = _texts(distinct.tolist())
    column = Column.of(name, np.array([*texts, ""], dtype=object))
    return column.take(codes)


def _texts(values: Sequence[Any]) -> list[str]:
    """Do as `cell_text` does, with the commonest cells written here for speed."""
    return [
        value
        if (kind := type(value)) is str
        else str(int(value))
        if kind is int or (kind is float and value.is_integer() and -1e15 < value < 1e15)
        else value.isoformat()
        if kind is datetime and value.year > 1904
        else cell_text(value)
        for value in values
    ]


def cell_text(value: object) -> str:
    """Write a typed cell as text that can be read in only one way."""
    if isinstance(value, float):
        text = "" if value != value else repr(float(value)).removesuffix(".0")
        return text + "0" if re.fullmatch(r"\d+\.\d{3}", text) else text
    if pd.isna(value) is True:
        return ""
    if isinstance(value, date) and value.year in (1900, 1904):
        value = _elapsed(value)
    if isinstance(value, date | time):
        return value.isoformat()
    if isinstance(value, timedelta):
        minutes, seconds = divmod(round(abs(value.total_seconds()), 3), 60)
        sign = "-" if value < timedelta(0) else ""
        return f"{sign}{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:06.3f}"
    return " ".join(map(cell_text, value)).strip() if isinstance(value, tuple) else str(value)


def _elapsed(value: date) -> timedelta:
    """Return the time of 24:00 or more that a workbook stores as a date in its first year."""
    moment = datetime(*value.timetuple()[:6])
    if value.year == 1904:
        return moment - datetime(1904, 1, 1)
    return moment - datetime(1899, 12, 31 if value.month < 3 else 30)  # it has a 29 February 1900
