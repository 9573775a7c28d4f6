"""Open a file by its content, whatever its extension says."""

from __future__ import annotations

import gzip
import io
import zipfile
import zlib
from pathlib import Path

import pandas as pd

from qsim.core import limits
from qsim.core.errors import InputError
from qsim.demand.files.delimited import read_delimited
from qsim.demand.files.sheet import Sheet, check_size, from_frame
from qsim.demand.files.workbooks import check_unpacked, read_workbook
from qsim.demand.notes import Notes, listing, quote
from qsim.demand.options import Options

_KNOWN = "a CSV or TSV file, which may be gzipped, a workbook or a Parquet file"
_OTHER_FORMATS = (b"%PDF", b"\x89PNG", b"\xff\xd8\xff", b"SQLite", b"7z\xbc", b"Rar!", b"\xfd7zXZ")


def open_sheet(data: Path | pd.DataFrame, options: Options, notes: Notes) -> Sheet:
    """Return the cells of a file or a DataFrame."""
    if isinstance(data, pd.DataFrame):
        return from_frame(data)
    try:
        limits.check("data_bytes", data.stat().st_size, "bytes")
        if not data.is_file():
            raise InputError(f"this is not a regular file; give {_KNOWN}")
        content = _unpacked(data.read_bytes())
    except (gzip.BadGzipFile, zipfile.BadZipFile, zlib.error, EOFError, RuntimeError) as error:
        raise InputError(
            f"the file is damaged or cut short ({quote(str(error))}); save or fetch it again"
        ) from None
    except OSError as error:
        raise InputError(f"cannot read the file ({error.strerror}); check the path") from None
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return read_workbook(content, options, notes)
    if content.startswith(b"PAR1"):
        notes.used["format"] = "Parquet"
        return from_frame(_parquet(content))
    if content.startswith(_OTHER_FORMATS):
        raise InputError(f"this is a binary file of another kind; give {_KNOWN}")
    return read_delimited(content, options, notes)


def _unpacked(content: bytes) -> bytes:
    """Return what a gzip file holds, or a zip file that is not a workbook; else the content."""
    if content.startswith(b"\x1f\x8b"):
        parts, size = [], 0
        with gzip.open(io.BytesIO(content)) as stream:
            while part := stream.read(1 << 22):
                parts.append(part)
                limits.check("data_bytes", size := size + len(part), "or more unpacked bytes")
        return b"".join(parts)
    if content.startswith(b"PK\x03\x04"):
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            check_unpacked(archive, len(content))
            names = [n for n in archive.namelist() if n[-1] != "/" and not n.startswith("__MACOSX")]
            if any(name.startswith("xl/") or name == "content.xml" for name in names):
                return content
            if len(names) != 1:
                raise InputError(f"the archive holds {listing(map(quote, names))}; unpack one")
            return archive.read(names[0])
    return content


def _parquet(content: bytes) -> pd.DataFrame:
    try:
        from pyarrow import parquet  # type: ignore[import-not-found,import-untyped]
    except ImportError:
        raise InputError("reading Parquet needs pyarrow; run `pip install pyarrow`") from None
    try:
        file = parquet.ParquetFile(io.BytesIO(content))
        width, height = file.metadata.num_columns, file.metadata.num_rows
        check_size(width, height, width * height)
        return file.read().to_pandas()
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"this is not a readable Parquet file ({quote(str(error))}); save it again"
        ) from None
