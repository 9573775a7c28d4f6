import subprocess
import sys

import pandas as pd
import pytest

import qsim
from qsim import examples

COMMANDS = ["", "run", "show", "sweep", "compare", "validate", "check", "fit", "staff", "closures"]
COMMANDS += ["closures list", "closures new", "examples", "examples list", "examples copy"]


@pytest.mark.parametrize("words", COMMANDS)
def test_every_help_has_an_example(command, words):
    done = command(*words.split(), "--help")
    assert done.returncode == 0
    assert f"Example: qsim {words}" in done.stdout


def test_help_imports_nothing_heavy():
    words = [sys.executable, "-X", "importtime", "-m", "qsim", "--help"]
    done = subprocess.run(words, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "typer" in imported
    assert not imported & {"numba", "pandas", "matplotlib", "scipy"}


def test_a_command_imports_no_other_and_nothing_that_it_does_not_use():
    code = "from qsim.cli.app import main\ntry: main()\nfinally: import sys; print(*sys.modules)"
    words = [sys.executable, "-c", code, "run", "ward", "-m", "exact"]
    imported = set(subprocess.run(words, capture_output=True, text=True, check=True).stdout.split())
    assert "qsim.cli.run" in imported
    assert not imported & {"qsim.cli.fit", "qsim.staffing", "validation", "matplotlib", "simpy"}


@pytest.mark.usefixtures("imports_beside_it")
def test_a_file_that_hides_the_package_of_a_command_is_named(tmp_path):
    (tmp_path / "validation.py").write_text("raise SystemExit('this is never run')")
    words = [sys.executable, "-m", "qsim", "compare", "erlang-a"]
    done = subprocess.run(words, cwd=tmp_path, capture_output=True, text=True)
    assert (done.returncode, done.stderr.count("\n")) == (2, 1)
    assert "validation.py hides" in done.stderr


def test_every_public_name_exists():
    for module in (qsim, qsim.kit, qsim.terminal):
        assert all(getattr(module, name) is not None for name in module.__all__)


def test_run_writes_what_python_returns(command, tmp_path):
    outputs = ["--out", "t.csv", "--totals", "totals.csv", "--save", "r.json", "--plot", "p.svg"]
    done = command("run", "triage", "-n", 200, "--seed", 4, "--set", "ed.servers=9", *outputs)
    assert done.returncode == 0, done.stderr
    assert "auto chose uniformization" in done.stdout
    assert "seed 4" in done.stdout
    assert "\x1b" not in done.stdout
    result = qsim.run(qsim.example("triage").replace({"ed.servers": 9}), replications=200, seed=4)
    assert pd.read_csv(tmp_path / "t.csv")["value"].to_numpy() == pytest.approx(
        result.table["value"]
    )
    assert qsim.load_result(tmp_path / "r.json").table.equals(result.table)
    assert len(pd.read_csv(tmp_path / "totals.csv")) == len(result.totals)
    assert "<svg" in (tmp_path / "p.svg").read_text(encoding="utf-8")


@pytest.mark.parametrize("name", examples.model_names())
def test_every_example_can_be_copied_and_run(command, name):
    assert name in command("examples", "list").stdout
    assert command("examples", "copy", name).returncode == 0
    done = command("run", f"{name}.toml", "-n", 50, "--seed", 1)
    assert done.returncode == 0, done.stderr
    assert "warning" not in done.stderr


def test_copying_an_example_never_replaces_a_changed_one(command, tmp_path):
    (tmp_path / "ward.toml").write_text("mine")
    assert command("examples", "copy", "ward").returncode == 2
    assert (tmp_path / "ward.toml").read_text() == "mine"


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["--out", "missing/t.csv"], "folder does not exist"),
        (["--out", "."], "is a folder"),
        (["--out", "a.csv", "--totals", "a.csv"], "two outputs"),
        (["--out", "erlang-a.toml"], "is the input"),
        (["--plot", "p.doc"], ".png"),
        (["--set", "sevrers=3"], "'servers'"),
        (["--set", "servers"], "KEY=VALUE"),
        (["--method", "gav"], "'gva'"),
        (["--method", "gva", "--log", "log.csv"], "simpy"),
        (["--plugin", "none.py"], "none.py"),
    ],
)
def test_a_bad_flag_is_noticed_before_the_run_starts(command, tmp_path, arguments, words):
    command("examples", "copy", "erlang-a")
    done = command("run", "erlang-a.toml", "--checkpoint", "blocks", *arguments)
    assert done.returncode == 2
    assert words in done.stderr
    assert [path.name for path in tmp_path.iterdir()] == ["erlang-a.toml"]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("run erlang-a --queue dsk", "did you mean 'desk'"),
        ("sweep erlang-a --vary servers=9,10 --queue dsk", "did you mean 'desk'"),
        ("run erlang-a --metric wait_p99", "percentiles=[99]"),
        ("run ward --log log.csv", "leave out the log"),
    ],
)
def test_what_a_study_cannot_give_is_refused_before_the_run(command, tmp_path, words, message):
    done = command(*words.split(), "--out", "table.csv")
    assert done.returncode == 2
    assert message in done.stderr
    assert not list(tmp_path.glob("*.csv"))


def test_a_table_is_not_written_under_the_name_of_another_format(command, tmp_path):
    done = command("run", "erlang-a", "--out", "table.ods")
    assert done.returncode == 2
    assert "table.csv" in done.stderr
    assert not (tmp_path / "table.ods").exists()


def test_a_range_may_count_down(command, tmp_path):
    done = command("sweep", "erlang-a", "--vary", "servers=12..10", "-m", "fluid", "-o", "s.csv")
    assert done.returncode == 0, done.stderr
    assert pd.read_csv(tmp_path / "s.csv")["servers"].unique().tolist() == [12, 11, 10]
