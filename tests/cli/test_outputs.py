import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

import qsim
from qsim import kit, terminal

needs_devices = pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs Linux's devices")
TABLE = pd.DataFrame({"queue": ["=1+1", "Åre 急诊"], "at": [0.5, np.nan], "n": [1, 2]})


def qsim_run(folder, *arguments, **options):
    words = [sys.executable, "-m", "qsim", "run", "ward", "-m", "exact", *arguments]
    return subprocess.run(words, cwd=folder, stderr=subprocess.PIPE, text=True, **options)


def test_an_output_that_fails_does_not_stop_the_others(tmp_path, capsys):
    paths = tmp_path / "missing" / "a.csv", None, tmp_path / "b.csv"
    with pytest.raises(qsim.InputError, match=r"a\.csv: its folder does not exist"):
        terminal.write_outputs(*((path, lambda to: kit.write_csv(to, TABLE)) for path in paths))
    assert len(pd.read_csv(paths[2])) == 2
    assert capsys.readouterr().out == f"\nWrote {paths[2]}\n"


def test_a_file_that_another_program_has_locked_is_noticed_beforehand(tmp_path, monkeypatch):
    (path := tmp_path / "open.csv").write_text("old")
    real = Path.open

    def locked(self, *arguments, **options):
        if self == path:
            raise PermissionError(13, "Permission denied")
        return real(self, *arguments, **options)

    monkeypatch.setattr(Path, "open", locked)
    with pytest.raises(qsim.InputError, match="open in another program"):
        kit.check_writable(path)


@needs_devices
def test_a_table_sent_to_standard_output_is_appended(tmp_path):
    (log := tmp_path / "log").write_text("earlier\n")
    with log.open("a") as file:
        assert qsim_run(tmp_path, "--out", "/dev/stdout", stdout=file).returncode == 0
    text = log.read_text(encoding="utf-8")
    assert text.startswith("earlier\n")
    assert ",mean," in text
    assert "Wrote /dev/stdout" in text


@needs_devices
def test_a_full_standard_output_gets_one_message_and_the_files_are_written(tmp_path):
    notebook = os.environ | {"MPLBACKEND": "module://not_installed.backend_inline"}
    with Path("/dev/full").open("w") as full:
        done = qsim_run(tmp_path, "--out", "t.csv", "--plot", "p.svg", stdout=full, env=notebook)
    errors = [line for line in done.stderr.splitlines() if "compiling" not in line]
    assert (done.returncode, len(errors)) == (2, 1), done.stderr
    assert "standard output" in errors[0]
    assert {path.name for path in tmp_path.iterdir()} == {"t.csv", "p.svg"}


def test_only_csv_with_text_outside_ascii_is_marked_as_utf_8(tmp_path):
    for rows, start in ((1, b"queue"), (2, b"\xef\xbb\xbfqueue")):
        kit.write_csv(tmp_path / "t.csv", TABLE[:rows])
        assert (tmp_path / "t.csv").read_bytes().startswith(start)
    assert pd.read_csv(tmp_path / "t.csv")["queue"].tolist() == ["'=1+1", "Åre 急诊"]


def test_a_workbook_keeps_numbers_as_numbers_and_text_as_text(tmp_path):
    kit.write_csv(tmp_path / "t.xlsx", TABLE)
    sheet = openpyxl.load_workbook(tmp_path / "t.xlsx").active
    assert list(sheet.values) == [("queue", "at", "n"), ("=1+1", 0.5, 1), ("Åre 急诊", None, 2)]
    assert sheet["A2"].data_type == "s"
