"""Read text whose cells are separated by commas, semicolons, tabs or bars."""

from __future__ import annotations

import codecs
import csv
import io
import re
import warnings
from collections import Counter
from collections.abc import Iterator, Mapping
from itertools import islice, zip_longest

import numpy as np
import pandas as pd

from qsim.core import limits
from qsim.core.arrays import Ints
from qsim.core.errors import InputError
from qsim.core.files import detect_encoding
from qsim.demand.files.column import Column
from qsim.demand.files.sheet import Sheet, check_size
from qsim.demand.notes import Notes, quote
from qsim.demand.options import Options

_DELIMITERS = {"\t": "tabs", ";": "semicolons", ",": "commas", "|": "bars", " ": "spaces"}
_MARKUP = re.compile(r'\s*(<(!doctype|\?xml|html|table)|\[?\s*\{\s*")', re.IGNORECASE)
_LONGEST_LINE = 1_000_000
_MANY_LINES = 2000


def read_delimited(content: bytes, options: Options, notes: Notes) -> Sheet:
    """Return the cells of a text file."""
    content = _as_utf8(content, options.encoding, notes)
    head = content[:200_000].decode(errors="ignore")
    if _MARKUP.match(head):
        raise InputError("this is HTML, XML or JSON; save the table in it as CSV or xlsx")
    limits.check("rows", lines := content.count(b"\n"), "lines")
    if declared := re.match(r'"?sep=(.)"?[ \t]*(?=\n)', head):
        content = content[content.index(b"\n") :]
    named = {"tab": "\t", "\\t": "\t", "space": " "}.get(options.delimiter or "", options.delimiter)
    delimiter = named or (declared[1] if declared else _find_delimiter(head))
    if len(delimiter) != 1 or delimiter in '"\r\n':
        raise InputError(f'--delimiter is {quote(delimiter)}; give one character, or "tab"')
    notes.used["format"] = f"text separated by {_DELIMITERS.get(delimiter, quote(delimiter))}"
    top = dict(islice(_rows(content, delimiter), 1000))
    widths = {number: len(cells) for number, cells in top.items()}
    height, columns = lines + (not content.endswith(b"\n")), None
    if height > _MANY_LINES and delimiter.isascii() and top:
        check_size(max(widths.values()), height, len(content) // 2)
        longest = [len(max(cells, key=len)) for cells in zip_longest(*top.values(), fillvalue="")]
        columns = _read_regular(content, delimiter, longest, height)
    if columns is not None:
        return Sheet(columns, np.arange(1, height + 1), delimiter, widths)
    return Sheet(*_read_any(content, delimiter), delimiter, widths)


def _as_utf8(content: bytes, encoding: str | None, notes: Notes) -> bytes:
    """Return the text as UTF-8 with plain line ends, and without byte-order marks or zeros."""
    found = encoding or detect_encoding(content)
    if not (found == "utf-8-sig" and content.isascii()):
        try:
            text = content.decode(found)
        except LookupError:
            raise InputError(f"unknown encoding {quote(found)}; try utf-8 or cp1252") from None
        except UnicodeError as error:
            if encoding is not None or found != "utf-8-sig":
                line = content.count(b"\n", 0, getattr(error, "start", 0)) + 1
                raise InputError(
                    f"line {line} is not {found.upper()} text; give another --encoding, or save "
                    "the file as UTF-8"
                ) from None
            notes.warnings.append(
                "The file is not UTF-8 and was read as Windows-1252. If names look wrong, give "
                "--encoding."
            )
            text = content.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
        content = text.lstrip("\ufeff").encode(errors="replace")
    if b"\r" in content:
        content = content.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return content.replace(b"\0", b"").removesuffix(b"\x1a")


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


def _read_regular(
    content: bytes, delimiter: str, longest: list[int], height: int
) -> list[Column] | None:
    """Read with pandas's fast parser; None unless each line is a row, no wider than the first rows.

    Cells are read as bytes of a fixed width, set by the `longest` in the first rows. A column with
    longer cells is read again, as strings.
    """

    def read(types: Mapping[int, object], only: list[int] | None = None) -> pd.DataFrame:
        with warnings.catch_warnings(action="error", category=pd.errors.ParserWarning):
            return pd.read_csv(
                io.BytesIO(content),
                sep=delimiter,
                header=None,
                names=range(len(longest)),
                usecols=only,
                dtype=types,
                na_filter=False,
                skip_blank_lines=False,
                skipinitialspace=True,
            )

    types = {
        at: f"S{size // 8 * 8 + 8}" if size < 48 else object for at, size in enumerate(longest)
    }
    columns = {}
    try:
        if len(frame := read(types)) != height:
            return None
        for at, kind in types.items():
            cells = np.ascontiguousarray(frame.pop(at), dtype=kind)
            if kind is object:
                columns[at] = Column.of("", cells)
            elif not cells.view(np.uint8)[cells.itemsize - 1 :: cells.itemsize].any():
                columns[at] = Column.of_bytes("", cells)
        if cut := [at for at in types if at not in columns]:
            frame = read(dict.fromkeys(cut, object), cut)
            columns |= {at: Column.of("", frame.pop(at).to_numpy()) for at in cut}
    except (ValueError, pd.errors.ParserWarning):
        return None
    return [columns[at] for at in types]


def _read_any(content: bytes, delimiter: str) -> tuple[list[Column], Ints]:
    """Read in chunks, sharing equal texts, so that memory follows the distinct values."""
    rows = _rows(content, delimiter)
    numbers: list[int] = []
    columns: list[list[str]] = []
    filled = 0
    while chunk := list(islice(rows, 2000)):
        filled += sum(len(cells) - cells.count("") for _, cells in chunk)
        width = max(len(columns), *(len(cells) for _, cells in chunk))
        check_size(width, len(numbers) + len(chunk), filled)
        columns += [[""] * len(numbers) for _ in range(width - len(columns))]
        parts = zip_longest(*(cells for _, cells in chunk), fillvalue="")
        for column, part in zip_longest(columns, parts, fillvalue=("",) * len(chunk)):
            shared: dict[str, str] = {}
            column.extend(map(shared.setdefault, part, part))  # type: ignore[union-attr]
        numbers += [number for number, _ in chunk]
    return [Column.of("", cells) for cells in columns], np.array(numbers, dtype=np.int64)


def _lines(content: bytes) -> Iterator[str]:
    for line in io.BytesIO(content):
        if len(line) > _LONGEST_LINE:
            raise InputError(f"a line has over {_LONGEST_LINE:,} characters; give a table")
        yield line.decode()


def _rows(content: bytes, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """Yield each row that has cells, with the number of the line on which it starts."""
    reader = csv.reader(_lines(content), delimiter=delimiter, skipinitialspace=True)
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
            if cells:
                yield number, cells
            number = reader.line_num + 1
    except csv.Error as error:
        raise InputError(
            f"row {number} cannot be split into cells ({error}); look for an unclosed quote"
        ) from None
