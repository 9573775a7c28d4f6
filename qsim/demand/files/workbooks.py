"""Read a sheet of an xlsx, xlsb, xls or ods workbook."""

from __future__ import annotations

import io
import re
import zipfile
from functools import partial
from itertools import chain
from typing import Any

import numpy as np

from qsim.core import limits
from qsim.core.errors import InputError
from qsim.demand.files.sheet import Sheet, cell_text, check_size, typed_column
from qsim.demand.notes import Notes, listing, quote
from qsim.demand.options import Options

_MOST_INFLATION = 100  # real workbooks unpack to between 5 and 30 times their size
_XLS_1904 = b"\x22\x00\x02\x00\x01\x00"  # the record Date1904, with the value 1
_SETTINGS = "xl/workbook.xml"
_SHEET = re.compile(r"xl/worksheets/[^/]*\.xml")
_NO_VALUE = re.compile(rb"</f>(?:<v ?/>|<v></v>)?</c>")


def read_workbook(content: bytes, options: Options, notes: Notes) -> Sheet:
    """Return the cells of the sheet that is asked for, or else of the first with much data."""
    from python_calamine import CalamineWorkbook, PasswordError

    try:
        zipped = content.startswith(b"PK")
        epoch = _inspect(content) if zipped else 1900 + 4 * (_XLS_1904 in content[:8192])
        sheet = _choose_sheet(CalamineWorkbook.from_filelike(io.BytesIO(content)), options, notes)
        rows = sheet.to_python(skip_empty_area=False) if sheet.height else []
    except (InputError, KeyboardInterrupt):
        raise
    except PasswordError:
        raise InputError("the workbook has a password; save a copy without one") from None
    except BaseException as error:  # damage shows in zipfile or zlib, or as a panic of the reader
        raise InputError(
            f"this is not a readable workbook ({quote(str(error))}); save it again, or as CSV"
        ) from None
    cells = np.fromiter(chain.from_iterable(rows), object).reshape(len(rows), -1 if rows else 0)
    columns = [typed_column("", column) for column in cells.T]
    return Sheet(
        columns,
        np.arange(1, len(rows) + 1),
        epoch=epoch,
        explain_blanks=partial(_explain_blanks, content) if zipped else str,
    )


def check_unpacked(archive: zipfile.ZipFile, packed: int) -> None:
    """Refuse an archive that unpacks to too much."""
    size = sum(member.file_size for member in archive.infolist())
    limits.check("data_bytes", size, "bytes in the unpacked file")
    if size > max(10_000_000, _MOST_INFLATION * packed):
        raise InputError(
            f"the file unpacks to over {_MOST_INFLATION} times its size, which a table of data "
            "does not; save the sheet as CSV"
        )


def _inspect(content: bytes) -> int:
    """Check the sizes of a zipped workbook, and return the year from which it counts days."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        check_unpacked(archive, len(content))
        for name in filter(_SHEET.fullmatch, archive.namelist()):
            _check_extent(archive, name)
        settings = archive.read(_SETTINGS) if _SETTINGS in archive.namelist() else b""
    return 1904 if re.search(rb'date1904="(1|true)"', settings) else 1900


def _check_extent(archive: zipfile.ZipFile, name: str) -> None:
    """Refuse a sheet with a cell so far out that the reader's rectangle would not fit in memory."""
    filled = archive.getinfo(name).file_size // 40
    with archive.open(name) as stream:
        declared = re.search(rb'<dimension ref="\w+:([A-Z]{1,3})(\d+)"', stream.read(4096))
    if declared and _width(declared[1]) * int(declared[2]) <= 20 * filled:
        return
    xml = archive.read(name)  # the declared size is missing, or may count cells that are empty
    last = re.match(rb'<row r="(\d+)', xml[xml.rfind(b"<row r=") :][:20])
    width = max(map(_width, set(re.findall(rb'<c r="([A-Z]{2,3})', xml))), default=1)
    check_size(width, int(last[1]) if last else 0, filled)


def _width(letters: bytes) -> int:
    return sum(26**at * (letter - ord("A") + 1) for at, letter in enumerate(letters[::-1]))


def _explain_blanks(content: bytes) -> str:
    """Say so if the workbook has formulas whose values were not stored."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if any(
            _NO_VALUE.search(archive.read(n)) for n in filter(_SHEET.fullmatch, archive.namelist())
        ):
            return (
                "The workbook has formulas with no stored value, which read as blank. Open it in "
                "a spreadsheet program and save it, to store them."
            )
    return ""


def _choose_sheet(book: Any, options: Options, notes: Notes) -> Any:
    from python_calamine import SheetTypeEnum, SheetVisibleEnum

    sheets = [sheet for sheet in book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
    titles = listing(quote(sheet.name) for sheet in sheets)
    if options.sheet is not None:
        named = [sheet for sheet in sheets if sheet.name.casefold() == options.sheet.casefold()]
        if not named:
            raise InputError(f"--sheet is {quote(options.sheet)}; the workbook has {titles}")
        chosen = book.get_sheet_by_name(named[0].name)
    else:
        visible = [sheet for sheet in sheets if sheet.visible == SheetVisibleEnum.Visible] or sheets
        loaded = [book.get_sheet_by_name(sheet.name) for sheet in visible]
        sizes = [_rows_with_figures(sheet) for sheet in loaded]
        found = [s for s, size in zip(loaded, sizes, strict=True) if 2 * size >= max(sizes)]
        chosen = found[0]
        if len(found) > 1:
            notes.warnings.append(
                f"Only the sheet {quote(chosen.name)} of {titles} was read; --sheet picks another."
            )
    notes.used["format"] = f"workbook, sheet {quote(chosen.name)}"
    return chosen


def _rows_with_figures(sheet: Any) -> int:
    rows = sheet.to_python(nrows=60) if sheet.height else []
    return sum(any(cell_text(cell)[:1].isdigit() for cell in cells) for cells in rows)
