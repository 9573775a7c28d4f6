"""The cells of a file, before the table among them has been found."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from datetime import date, datetime, time, timedelta
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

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
    workbook counts its days. `explain_blanks` searches the file for a cause of blank cells.
    """

    columns: list[Column]
    rows: Ints
    delimiter: str | None = None
    widths: Mapping[int, int] = field(default_factory=dict)
    named: bool = False
    epoch: int = 1900
    explain_blanks: Callable[[], str] = str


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
    if not len(values):
        return Column(name, [], np.zeros(0, dtype=np.int64))
    if values.dtype.kind == "M" and getattr(values.dtype, "tz", None) is None:
        return Column.of_bytes(name, _stamp_bytes(pd.DatetimeIndex(values)))
    if values.dtype == object and (column := _mostly_stamps(name, np.asarray(values))):
        return column
    try:
        codes, distinct = pd.factorize(values)
    except TypeError:  # lists and the like
        codes, distinct = pd.factorize(values.map(str))
    texts = [
        f"{int(cell)}"
        if type(cell) is float and cell.is_integer() and abs(cell) < 1e15
        else cell_text(cell)
        for cell in distinct.tolist()
    ]
    return Column.of(name, np.array([*texts, ""], dtype=object)).take(codes)


def _stamp_bytes(stamps: pd.DatetimeIndex) -> NDArray[np.bytes_]:
    moments = stamps.to_numpy().astype("datetime64[us]")
    whole = (moments == (seconds := moments.astype("datetime64[s]")))[stamps.notna()].all()
    return np.where(stamps.isna(), b"", (seconds if whole else moments).astype("S32"))


def _mostly_stamps(name: str, cells: NDArray[Any]) -> Column | None:
    """Convert a workbook's column of timestamps all at once; None if it is not such a column."""
    if (
        sum(type(cell) is datetime and not cell.tzinfo for cell in cells[:: len(cells) // 50 + 1])
        < 10
    ):
        return None
    stamped = np.fromiter(map(type, cells), object, len(cells)) == datetime
    try:
        stamps = pd.DatetimeIndex(cells[stamped], dtype="datetime64[us]")
    except (ValueError, TypeError):  # some have a time zone
        return None
    texts = np.array([cell_text(cell).encode(errors="replace") for cell in cells[~stamped]], "S")
    if texts.itemsize > 64 or stamps.min().year <= 1904:
        return None
    joined = np.zeros(len(cells), f"S{max(32, texts.itemsize // 8 * 8 + 8)}")
    joined[stamped], joined[~stamped] = _stamp_bytes(stamps), texts
    return Column.of_bytes(name, joined)


def cell_text(value: object) -> str:
    """Write a typed cell as text that can be read in only one way."""
    if isinstance(value, str | int):
        return str(value)
    if isinstance(value, float):
        text = "" if value != value else repr(float(value)).removesuffix(".0")
        return text + "0" * (text[-4:-3] == "." and "e" not in text)  # not a thousands mark
    if not isinstance(value, time | timedelta) and pd.isna(value) is True:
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
