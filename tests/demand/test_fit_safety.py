"""Whatever the file holds, the reader gives a result or an InputError."""

import contextlib
import random
import zipfile

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import qsim

pytestmark = pytest.mark.filterwarnings("error")

SEEDS = [
    "time,calls\n"
    + "".join(f"2024-03-{d}T0{h}:00Z,{d + h}\n" for d in (13, 14) for h in (7, 8, 9)),
    "\t13/03/2024\t14/03/2024\n07:00\t1\t2\n07:30\t3\t4,5\n08:00\t5\t6\n",
    "date;start;end;wait (s);talk;outcome\n240313;7:02:47;7:05:47;0;0:03:00;AGENT\n"
    "240313;8:12:01;8:12:31;30;0:00:00;HANG\n240314;9:00:05;9:02:10;5;0:02:00;AGENT\n",
    "hour,rate per min\n0,1.5\n8,20\n17,3\n",
    "admitted,discharged\n2024-01-01,2024-01-05\n2024-01-01,2024-01-03\n2024-01-03,2024-01-09\n",
    "year,month,day,n\n2024,1,1,4\n2024,1,2,0\n2024,1,3,6\n",
]
PIECES = [
    *',;\t\n\r"-.:/ 0123456789TZ#\0é٣²',
    *["", "1e999", "nan", "-1", "9" * 30, "24:00", "0:00:00", "Total", "Mon", "time", "calls"],
    *["9999-12-31", "1901-01-01", "+99:99", "45000.5", "1700000000", "2 days", "\x1b[31m"],
]
OPTIONS = [{}, {"service_time": "3 min"}, {"service_time": "4 days", "profile": "weekly"}]
OPTIONS += [{"service_time": "1 h", "layout": "log"}, {"service_time": "1 h", "gaps": "zero"}]


def mutate(text, rng):
    for _ in range(rng.randint(1, 3)):
        at = rng.randrange(len(text) + 1)
        if rng.random() < 0.3:
            text = text.replace(text[at : at + rng.randint(1, 4)] or ",", rng.choice(PIECES))
        else:
            text = text[:at] + rng.choice(PIECES) + text[at + rng.choice([0, 1, 2, 10, 40]) :]
    return text


def test_mutated_text(write):
    rng = random.Random(0)
    read = 0
    for _ in range(500):
        with contextlib.suppress(qsim.InputError):
            fitted = qsim.fit(write(mutate(rng.choice(SEEDS), rng)), **rng.choice(OPTIONS))
            assert fitted.arrivals > 0
            assert fitted.summary().replace("\n", "").isprintable()
            read += 1
    assert 50 < read < 450


def test_damaged_workbooks(counts, write, tmp_path):
    counts[:16].to_excel(tmp_path / "whole.xlsx", index=False)
    whole = (tmp_path / "whole.xlsx").read_bytes()
    for size in range(4, len(whole), 400):
        with pytest.raises(qsim.InputError):
            qsim.fit(write(whole[:size], "cut.xlsx"), service_time="3 min")


@settings(max_examples=40, derandomize=True, deadline=None, database=None)
@given(
    values=st.lists(st.integers(2, 5000), min_size=4, max_size=60),
    minutes=st.sampled_from([5, 15, 30, 60, 240]),
    start=st.datetimes(pd.Timestamp("1990-01-01"), pd.Timestamp("2060-01-01")),
    random=st.randoms(use_true_random=False),
)
def test_no_arrival_is_lost(values, minutes, start, random):
    step = f"{minutes}min"
    times = pd.date_range(pd.Timestamp(start).floor(step), periods=len(values), freq=step)
    order = random.sample(range(len(values)), len(values))
    table = pd.DataFrame({"time": times, "calls": values}).iloc[order]
    assert qsim.fit(table, service_time="3 min").counts.stack().dropna().tolist() == values


def test_input_that_expands_in_memory_is_refused(write, tmp_path):
    with zipfile.ZipFile(tmp_path / "bomb.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/sharedStrings.xml", "<si><t>a</t></si>" * 1_000_000)
    with pytest.raises(qsim.InputError, match="unpacks to over"):
        qsim.fit(tmp_path / "bomb.xlsx")
    with pytest.raises(qsim.LimitError, match="mostly empty"):
        qsim.fit(write("," * 10_000 + "x\n" + "1\n" * 5000))
    with pytest.raises(qsim.InputError, match="a line has over"):
        qsim.fit(write("," * 2_000_000))


def test_oversized_input_is_refused(counts, write, tmp_path, monkeypatch):
    monkeypatch.setenv("QSIM_MAX_DATA_BYTES", "100000")
    with zipfile.ZipFile(tmp_path / "bomb.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/sharedStrings.xml", " " * 5_000_000)
    ragged = "," * 5000 + "x\n" + "1\n" * 5000
    for path in (tmp_path / "bomb.xlsx", write("x" * 100_001), write(ragged, "ragged.csv")):
        with pytest.raises(qsim.LimitError, match="QSIM_MAX_DATA_BYTES"):
            qsim.fit(path)
