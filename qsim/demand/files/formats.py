"""Turn a text file, a workbook or a DataFrame into numbered rows of text."""

from __future__ import annotations

import codecs
import csv
import io
import re
import warnings
import zipfile
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import date, time, timedelta
from itertools import islice
from pathlib import Path
from typing import Any

import pandas as pd

from qsim.core import limits
from qsim.core.errors import InputError
from qsim.core.files import detect_encoding, read_bytes, read_text
from qsim.demand.notes import Notes, listing, quote
from qsim.demand.options import Options

Row = tuple[int, list[str]]

_DELIMITERS = {"\t": "tabs", ";": "semicolons", ",": "commas", "|": "bars", " ": "spaces"}
_LINE = re.compile(r".*\n|.+")
_LONGEST_LINE = 1_000_000
_MOST_INFLATION = 100  # real workbooks unpack to between 5 and 30 times their size
_SHEET_ROWS = 1_048_576


@dataclass(frozen=True)
class Source:
    """Rows with their numbers in the file. `delimiter` hints at the decimal mark."""

    rows: Iterator[Row]
    delimiter: str = ","


def open_source(data: Path | pd.DataFrame, options: Options, notes: Notes) -> Source:
    """Open the data by its content, whatever its extension says."""
    if isinstance(data, pd.DataFrame):
        return Source(_frame_rows(data))
    try:
        limits.check("data_bytes", data.stat().st_size, "bytes")
        if not data.is_file():
            raise InputError("this is not a regular file; give a CSV, TSV or xlsx file")
        with data.open("rb") as stream:
            magic = stream.read(4)
    except OSError as error:
        raise InputError(f"cannot read the file ({error.strerror}); check the path") from None
    if magic == b"PK\x03\x04":
        return Source(_workbook_rows(data, options, notes))
    if magic in (b"\xd0\xcf\x11\xe0", b"PAR1", b"%PDF") or magic[:2] == b"\x1f\x8b":
        raise InputError(
            "this is an old or locked workbook, an archive or another binary file; "
            "save it as CSV or xlsx"
        )
    return _text_source(_decode(data, options, notes), options, notes)


def _decode(path: Path, options: Options, notes: Notes) -> str:
    if options.encoding is not None:
        return read_text(path, "data_bytes", options.encoding)
    try:
        return read_text(path, "data_bytes")
    except InputError:
        if detect_encoding(data := read_bytes(path, "data_bytes")) != "utf-8-sig":
            raise
    notes.warnings.append(
        "The file is not UTF-8 and was read as Windows-1252. If names look wrong, give --encoding."
    )
    text = data.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _text_source(text: str, options: Options, notes: Notes) -> Source:
    limits.check("rows", text.count("\n"), "lines")
    text = text.replace("\0", "")
    declared = re.match(r'"?sep=(.)"?[ \t]*(?=[\r\n])', text)
    if declared:
        text = text[declared.end() :]
    named = {"tab": "\t", "\\t": "\t", "space": " "}.get(options.delimiter or "", options.delimiter)
    delimiter = named or (declared[1] if declared else _find_delimiter(text[:200_000]))
    if len(delimiter) != 1 or delimiter in '"\r\n':
        raise InputError(f'--delimiter is {quote(delimiter)}; give one character, or "tab"')
    notes.used["format"] = f"text separated by {_DELIMITERS.get(delimiter, quote(delimiter))}"
    return Source(_text_rows(text, delimiter), delimiter)


def _find_delimiter(text: str) -> str:
    """Pick the mark that splits most lines equally. Commas lose ties: they may be decimal marks."""
    lines = [line for line in text.splitlines()[:200] if line.strip() and line[0] != "#"]
    bare = [re.sub(r'"[^"]*"', "", line) for line in lines]
    shares = {}
    for mark in "\t;|,":
        widths = Counter(line.count(mark) for line in bare if mark in line)
        shares[mark] = max(widths.values(), default=0) / max(len(bare), 1)
    best = max(shares.values())
    return next(mark for mark in shares if shares[mark] >= 0.9 * best) if best > 0.2 else ","


def _lines(text: str) -> Iterator[str]:
    for match in _LINE.finditer(text):
        if match.end() - match.start() > _LONGEST_LINE:
            raise InputError(f"a line has over {_LONGEST_LINE:,} characters; give a table")
        yield match[0]


def _text_rows(text: str, delimiter: str) -> Iterator[Row]:
    reader = csv.reader(_lines(text), delimiter=delimiter, skipinitialspace=True)
    number = 1
    try:
        for cells in reader:
            swallowed = reader.line_num - number
            if swallowed and any(
                cell.count(delimiter) >= max(swallowed * (len(cells) - 1), 1)
                for cell in cells
                if "\n" in cell
            ):
                raise csv.Error("a quotation mark takes in the rows below")
            yield number, cells
            number = reader.line_num + 1
    except csv.Error as error:
        raise InputError(
            f"row {number} cannot be split into cells ({error}); look for an unclosed quote"
        ) from None


def _frame_rows(frame: pd.DataFrame) -> Iterator[Row]:
    """Yield the column names as row 0. An index that is more than row numbers is a column."""
    indexed = any(frame.index.names) or not pd.api.types.is_integer_dtype(frame.index)
    if indexed:
        frame = frame.reset_index(allow_duplicates=True)
    yield 0, [_cell_text(name) for name in frame.columns]
    for number, values in enumerate(frame.itertuples(index=False, name=None), 1):
        yield number, [_cell_text(value) for value in values]


def _workbook_rows(path: Path, options: Options, notes: Notes) -> Iterator[Row]:
    import openpyxl

    try:
        with zipfile.ZipFile(path) as archive:
            size = sum(member.file_size for member in archive.infolist())
        limits.check("data_bytes", size, "bytes in the unpacked workbook")
        if size > max(10_000_000, _MOST_INFLATION * path.stat().st_size):
            raise InputError(
                f"the workbook unpacks to over {_MOST_INFLATION} times its size, which a table of "
                "data does not; save the sheet as CSV"
            )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which are not read
            content = io.BytesIO(path.read_bytes())
            book = openpyxl.load_workbook(content, read_only=True, data_only=True, keep_links=False)
            sheet = _choose_sheet(book.worksheets, options, notes)
        yield from _sheet_rows(sheet)
    except InputError:
        raise
    except Exception as error:  # a damaged workbook fails in zipfile, zlib, XML or openpyxl
        raise InputError(
            f"this is not a readable xlsx workbook ({quote(str(error))}); save it again, or as CSV"
        ) from None


def _choose_sheet(sheets: list[Any], options: Options, notes: Notes) -> Any:
    titles = listing(quote(sheet.title) for sheet in sheets)
    if options.sheet is not None:
        found = [sheet for sheet in sheets if sheet.title.casefold() == options.sheet.casefold()]
        if not found:
            raise InputError(f"--sheet is {quote(options.sheet)}; the workbook has {titles}")
    else:
        visible = [sheet for sheet in sheets if sheet.sheet_state == "visible"] or sheets
        sizes = [_rows_with_figures(sheet) for sheet in visible]
        found = [
            sheet for sheet, size in zip(visible, sizes, strict=True) if 2 * size >= max(sizes)
        ]
        if len(found) > 1:
            notes.warnings.append(
                f"Only the sheet {quote(found[0].title)} of {titles} was read; "
                "--sheet picks another."
            )
    notes.used["format"] = f"workbook, sheet {quote(found[0].title)}"
    return found[0]


def _rows_with_figures(sheet: Any) -> int:
    rows = islice(_sheet_rows(sheet), 60)
    return sum(any(cell[:1].isdigit() for cell in cells) for _, cells in rows)


def _sheet_rows(sheet: Any) -> Iterator[Row]:
    sheet.reset_dimensions()  # the declared size is often wrong
    for number, values in enumerate(sheet.iter_rows(values_only=True), 1):
        if number > _SHEET_ROWS:
            raise InputError(f"the sheet has rows past {_SHEET_ROWS:,}; save it again, or as CSV")
        yield number, ["" if value is None else _cell_text(value) for value in values]


def _cell_text(value: object) -> str:
    """Write a typed cell as text that can be read in only one way."""
    if pd.isna(value) is True:
        return ""
    if isinstance(value, date | time):
        return value.isoformat()
    if isinstance(value, timedelta):
        minutes, seconds = divmod(round(abs(value.total_seconds()), 3), 60)
        sign = "-" if value < timedelta(0) else ""
        return f"{sign}{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:06.3f}"
    if isinstance(value, float):
        text = repr(float(value)).removesuffix(".0")
        return text + "0" if re.fullmatch(r"\d+\.\d{3}", text) else text
    return str(value)
