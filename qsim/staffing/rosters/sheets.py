"""The cells of a small table in a text file or a workbook, under their headings."""

import csv
import io
import re
import unicodedata
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from qsim.core import files
from qsim.core.errors import InputError

_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_SHEETS = ("shifts", "intervals")  # those of qsim's own workbook come first
_TITLE_ROWS = 30


class Sheet(NamedTuple):
    name: str
    """Empty for a text file."""
    headings: list[str]
    rows: list[tuple[int, list[Any]]]
    """Each row that is not empty, with its line number."""


def heading(text: object) -> str:
    """A heading in lower case, with any punctuation as single spaces."""
    return " ".join(re.findall(r"[^\W_]+", unicodedata.normalize("NFKC", str(text)).casefold()))


def read_sheet(path: files.PathLike, is_header: Callable[[list[str]], bool]) -> Sheet | None:
    """The first table whose headings satisfy `is_header`."""
    data = files.read_bytes(path, "model_bytes")
    tables = _sheets(data, path) if data.startswith(_WORKBOOKS) else _splittings(data, path)
    for name, rows in tables:
        for number, row in enumerate(rows[:_TITLE_ROWS]):
            if is_header([heading(cell) for cell in row]):
                return under_headings(name, row, rows[number + 1 :], number + 2)
    return None


def under_headings(name: str, headings: Sequence[Any], rows: Sequence[Any], first: int) -> Sheet:
    kept = []
    for number, row in enumerate(rows, first):
        cells = [_trimmed(cell) for cell in row]
        comment = cells and str(cells[0]).startswith("#") and not any(cells[1:])
        repeated = list(map(heading, cells)) == list(map(heading, headings))
        if any(cell != "" for cell in cells) and not (comment or repeated):
            kept.append((number, cells + [""] * (len(headings) - len(cells))))
    return Sheet(name, [str(_trimmed(text)) for text in headings], kept)


def _trimmed(cell: Any) -> Any:
    if isinstance(cell, str):  # qsim writes an apostrophe before what could pass for a formula
        text = unicodedata.normalize("NFC", cell).strip().strip("\u200b\ufeff\x1a")
        return re.sub(r"^'(?=[-=+@])", "", text)
    return "" if cell is None or cell != cell else cell


def _sheets(data: bytes, path: files.PathLike) -> list[tuple[str, list[Any]]]:
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        order = {name: place - len(_SHEETS) for place, name in enumerate(_SHEETS)}
        names = sorted(book.sheet_names, key=lambda name: order.get(name.lower(), 0))
        return [(n, book.get_sheet_by_name(n).to_python(skip_empty_area=False)) for n in names]
    except CalamineError as error:
        raise InputError(f"cannot read the workbook {path}: {error}; save it again") from None


def _splittings(data: bytes, path: files.PathLike) -> list[tuple[str, list[Any]]]:
    """The text as split by each separator in common use."""
    try:
        text = data.decode(files.detect_encoding(data))
    except UnicodeDecodeError:  # names that this garbles are then refused as unknown
        text = data.decode("cp1252", "replace")
    lines = re.sub(r"\r+\n?", "\n", text.lstrip("\ufeff"))
    try:
        readers = (
            csv.reader(io.StringIO(lines), delimiter=d, skipinitialspace=True) for d in ",;\t|"
        )
        return [("", list(reader)) for reader in readers]
    except csv.Error as error:
        raise InputError(f"cannot read {Path(path)} as a table: {error}; save it as CSV") from None
