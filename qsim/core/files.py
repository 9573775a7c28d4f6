"""Reading text in any Unicode encoding, and writing files completely or not at all."""

import codecs
import contextlib
import itertools
import math
import os
import re
import secrets
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO, TypeAlias

from qsim.core import limits
from qsim.core.errors import InputError, LimitError

if TYPE_CHECKING:
    import pandas as pd

PathLike: TypeAlias = str | os.PathLike[str]

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_SHEET_ROWS = 1_048_575  # Excel's limit, less the heading


def read_bytes(path: PathLike, limit: str) -> bytes:
    """The content of a file, refused unread if it is over the limit named `limit`."""
    try:
        with Path(path).open("rb") as file:
            limits.check(limit, os.fstat(file.fileno()).st_size, "bytes")
            data = bytearray()
            while chunk := file.read(1 << 22):  # a pipe has no size to check beforehand
                data += chunk
                limits.check(limit, len(data), "bytes")
    except LimitError as error:
        raise LimitError(f"{path}: {error}") from None
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}; check the path") from None
    return bytes(data)


def detect_encoding(data: bytes) -> str:
    """UTF-16 or UTF-32 where a byte-order mark or the zero bytes show it, and else UTF-8."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    even, odd = data[:2000:2].count(0), data[1:2000:2].count(0)
    if 8 * max(even, odd) > len(data[:2000]):
        return "utf-16-le" if odd > even else "utf-16-be"
    return "utf-8-sig"


def read_text(path: PathLike, limit: str, encoding: str | None = None) -> str:
    """The text of a file, without a byte-order mark and with plain line ends."""
    data = read_bytes(path, limit)
    try:
        text = data.decode(encoding or detect_encoding(data))
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"{path}: line {line} is not {error.encoding.upper()} text; save the file as UTF-8"
        ) from None
    except LookupError:
        raise InputError(f"unknown encoding {encoding!r}; try utf-8 or cp1252") from None
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")


def check_writable(*paths: PathLike | None, reading: PathLike | None = None) -> None:
    """Fail now, before any work is done, if one of these files could not be written later.

    `reading` is the command's input, which no output may replace.
    """
    given = [Path(path) for path in paths if path is not None]
    for path in given:
        if path.is_dir():
            raise InputError(f"cannot write {path}: it is a folder; give a file name")
        if _is_stream(path):
            continue
        if reading is not None and path.is_file() and _target(path) == _target(Path(reading)):
            raise InputError(
                f"{path} is the input, and would be lost; give the output another name"
            )
        if sum(_target(other) == _target(path) for other in given) > 1:
            raise InputError(f"{path} is named for two outputs; give each its own file")
        with _scratch(path) as scratch:
            scratch.write_bytes(b"\0")
            if path.is_file():
                path.open("r+b").close()  # on Windows this fails while Excel has it open


@contextlib.contextmanager
def writing(path: PathLike) -> Iterator[BinaryIO]:
    """A binary file that replaces `path` only once all of it is on disk."""
    path = Path(path)
    with _scratch(path) as scratch:
        if _is_stream(path):
            with _open_stream(path) as stream:
                yield stream
            return
        with scratch.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if path.exists():
            scratch.chmod(path.stat().st_mode)
        scratch.replace(_target(path))


def write_text(path: PathLike, text: str) -> None:
    """Write UTF-8 text, whole or not at all."""
    with writing(path) as file:
        file.write(text.encode())


def write_csv(path: PathLike, table: "pd.DataFrame") -> None:
    """Write a table whole, as CSV, or as a workbook if the name ends in .xlsx.

    In CSV, text that a spreadsheet would run as a formula gets an apostrophe. A file with text
    outside ASCII starts with a byte-order mark, without which Excel does not read it as UTF-8.
    """
    if Path(path).suffix.lower() == ".xlsx":
        _write_workbook(path, table)
        return
    safe = table.rename(columns=_as_text)
    texts = list(safe.columns)
    for column in safe.columns:
        if safe[column].dtype.kind not in "biufmM":
            texts += (values := list(safe[column].unique()))
            if changed := {v: _as_text(v) for v in values if _as_text(v) is not v}:
                safe[column] = safe[column].astype(object).replace(changed)
    with writing(path) as file:
        if not (_is_stream(Path(path)) or all(str(text).isascii() for text in texts)):
            file.write(codecs.BOM_UTF8)
        safe.to_csv(file, index=False, lineterminator="\n")


def _write_workbook(path: PathLike, table: "pd.DataFrame") -> None:
    from openpyxl import Workbook
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE, WriteOnlyCell

    if len(table) > _SHEET_ROWS:
        raise InputError(f"cannot write {path}: {len(table):,} rows do not fit a sheet; use .csv")
    book = Workbook(write_only=True)
    sheet = book.create_sheet("table")
    sheet.freeze_panes = "A2"

    def cell(value: object) -> object:
        if isinstance(value, int | None) or (isinstance(value, float) and math.isfinite(value)):
            return value
        text = WriteOnlyCell(sheet, ILLEGAL_CHARACTERS_RE.sub("\ufffd", str(value)))
        text.data_type = "s"  # never a formula
        return text

    rows = table.astype(object).where(table.notna(), None).itertuples(index=False)
    with writing(path) as file:
        for row in itertools.chain([table.columns], rows):
            sheet.append([cell(value) for value in row])
        book.save(file)


def _as_text(value: object) -> object:
    if isinstance(value, str) and value.lstrip(" ").startswith(_FORMULA_STARTS):
        return f"'{value}"
    return value


def _is_stream(path: Path) -> bool:
    """Whether the path is a terminal, a pipe, a device or an open descriptor of this process."""
    return path.is_char_device() or path.is_fifo() or _descriptor(path) is not None


def _descriptor(path: Path) -> int | None:
    """The descriptor that the path names, or to which the shell has redirected that file."""
    named = re.fullmatch(r"/(?:dev|proc/self)/fd/(\d{1,6})", path.as_posix())
    for number in (int(named[1]),) if named else (1, 2):
        with contextlib.suppress(OSError):
            status = path.stat()
            if status.st_ino and os.path.samestat(status, os.fstat(number)):
                return number
    return None


def _open_stream(path: Path) -> BinaryIO:
    """Opening /dev/stdout by name would empty a file that standard output is appending to."""
    if (number := _descriptor(path)) is None:
        return path.open("wb")
    if sys.stdout:
        sys.stdout.flush()
    return os.fdopen(os.dup(number), "wb")


def _target(path: Path) -> Path:
    return Path(os.path.realpath(path))


@contextlib.contextmanager
def _scratch(path: Path) -> Iterator[Path]:
    """A temporary name beside `path`, with system errors turned into one clear message."""
    scratch = _target(path).with_name(f".qsim-{secrets.token_hex(6)}.part")
    try:
        if path.is_file() and not os.access(path, os.W_OK):
            raise PermissionError(0, "the file is read-only")
        yield scratch
    except OSError as error:
        missing = isinstance(error, FileNotFoundError)
        cause = "its folder does not exist" if missing else error.strerror or error
        if isinstance(error, PermissionError) and error.errno and path.is_file():
            cause = f"{cause} (is it open in another program?)"
        raise InputError(f"cannot write {path}: {cause}; fix that or give another path") from None
    finally:
        with contextlib.suppress(OSError):
            scratch.unlink()
