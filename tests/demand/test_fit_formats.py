"""Other kinds of file, and the fast paths for large ones."""

import gzip
import io
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

import qsim


def fit(data):
    return qsim.fit(data, service_time="3 min", name="same")


def zipped(members):
    with zipfile.ZipFile(stream := io.BytesIO(), "w") as archive:
        for name, text in members.items():
            archive.writestr(name, text)
    return stream.getvalue()


def as_ods(counts):
    cells = "".join(
        f'<table:table-row><table:table-cell office:value-type="date" '
        f'office:date-value="{time:%FT%T}"/>'
        f'<table:table-cell office:value-type="float" office:value="{calls}"/></table:table-row>'
        for time, calls in zip(counts.time, counts.calls, strict=True)
    )
    table = f'<table:table table:name="a">{cells}</table:table>'
    body = f"<office:document-content>{table}</office:document-content>"
    kind = "application/vnd.oasis.opendocument.spreadsheet"
    return zipped({"mimetype": kind, "META-INF/manifest.xml": "<a/>", "content.xml": body})


@pytest.mark.parametrize(
    "content",
    [
        lambda c: gzip.compress(c.to_csv(index=False).encode("utf-16")),
        lambda c: zipped({"export/calls.csv": c.to_csv(index=False)}),
        lambda c: pytest.importorskip("pyarrow") and c.to_parquet(),
        as_ods,
    ],
)
def test_other_formats(counts, write, content):
    whole = content(counts)
    assert fit(write(whole, "data")).study == fit(counts).study
    with pytest.raises(qsim.InputError):
        fit(write(whole[: len(whole) // 2], "cut"))


def test_a_gzip_file_may_not_pass_the_limit(write, monkeypatch):
    monkeypatch.setenv("QSIM_MAX_DATA_BYTES", "100000")
    with pytest.raises(qsim.LimitError, match="unpacked"):
        fit(write(gzip.compress(b"1,2\n" * 100_000)))


def test_a_cell_at_the_far_corner_of_a_sheet_is_refused(tmp_path):
    book = openpyxl.Workbook()
    book.active["A1"], book.active["XFD1048576"] = "time", "x"
    book.save(tmp_path / "book.xlsx")
    with pytest.raises(qsim.LimitError):
        fit(tmp_path / "book.xlsx")


@pytest.mark.parametrize(
    "form", ["%Y-%m-%d %H:%M:%S", "%m/%d/%Y %I:%M:%S %p", "%d.%m.%Y %H:%M:%S,%f", "%FT%T+02:00"]
)
def test_a_large_file_is_read_as_pandas_reads_it(write, form):
    rng, size = np.random.default_rng(9), 40_000
    times = pd.Timestamp("2024-03-11") + pd.to_timedelta(rng.integers(0, 4 * 86400, size), unit="s")
    service = rng.exponential(200, size).round(2) + 1
    log = pd.DataFrame({"arrival": times.strftime(form), "service (s)": service, "note": "ok"})
    log["arrival"] = log.arrival.str.replace(" 0", " ")
    log.loc[[1500, 30_000], "arrival"] = ["soon", log.arrival[0].replace(":", ":9", 1)]
    log.loc[35_000, "note"] = "a note that is far longer than those above, é"
    fitted = qsim.fit(write("Calls\n\n" + log.to_csv(index=False)), interval="1 min", gaps="zero")
    read = ~log.index.isin([1500, 30_000])
    assert fitted.dropped[0].rows == (1504, 30_004)
    expected = pd.Series(1, times[read]).groupby(times[read].strftime("%H:%M")).sum()
    assert fitted.counts.sum().tolist() == expected.tolist()
    assert fitted.service_mean == pytest.approx(service[read].mean(), rel=1e-12)
