"""What `qsim run` and `qsim sweep` show, in the terminal and in their reports."""

import io
import re
import subprocess
import sys

import pytest

import own_models
import qsim

pytest_plugins = ["browser"]

NAME = "<b>desk"
DESK = {"servers": 14, "arrival_rate": 100 / 30, "service_rate": 1 / 3}
ERLANG_C = qsim.Study(
    stations={NAME: DESK}, over="steady-state", time_unit="minute", answer_within="20 s"
)


def test_the_summary_leads_with_waits_in_units(command, tmp_path):
    ERLANG_C.save(tmp_path / "model.toml")
    lines = [
        " ".join(x.split()) for x in command("run", "model.toml", "-m", "exact").stdout.split("\n")
    ]
    assert lines[lines.index(f"in steady state {NAME}") + 1] == "mean wait 7.836 s"
    assert {"service level, within 20 s 88.84%", "utilisation 71.43%"} <= set(lines)


def test_the_summary_gives_clock_times_and_intervals_within_100_columns(command):
    text = command("run", "triage", "-n", 50, "--seed", 1, "--set", "percentiles=[80]").stdout
    assert re.search(r"from Mon 00:00 to Wed 00:00 .*\nmean wait +[\d.]+ ± [\d.]+ min", text)
    assert re.search(r"80% wait at most", text)
    assert re.search(r"ed/routine +mean .* (Mon|Tue) 1\d:\d\d\n", text)
    assert max(map(len, text.splitlines())) <= 100


def test_the_summary_of_a_large_network_shows_the_bottleneck(command, tmp_path):
    desk = {"servers": 9, "arrival_rate": 1, "service_rate": 1}
    stations = {f"s{n}": desk | {"servers": 1 if n == 17 else 9} for n in range(30)}
    qsim.Study(stations=stations, horizon=5, step=5).save(tmp_path / "model.toml")
    text = command("run", "model.toml", "-n", 20, "-m", "events").stdout
    assert "s17" in text
    assert len(text.splitlines()) < 80


def test_a_failed_output_loses_neither_the_summary_nor_the_other_files(command, tmp_path):
    done = command("run", "erlang-a", "-m", "fluid", "--distribution", "d.csv", "--save", "r.json")
    assert (done.returncode, "no distribution" in done.stderr) == (2, True)
    assert "mean" in done.stdout
    assert [path.name for path in tmp_path.iterdir()] == ["r.json"]


def test_a_closure_imports_nothing_for_replications_tables_or_pictures():
    words = [sys.executable, "-X", "importtime", "-m", "qsim", "run", "erlang-a", "-m", "gva"]
    done = subprocess.run(words, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "qsim.results.overview" in imported
    assert not imported & {"pandas", "matplotlib", "joblib", "simpy", "qsim.replication.runner"}


def test_python_draws_under_a_backend_inherited_from_a_notebook(monkeypatch):
    monkeypatch.setenv("MPLBACKEND", "module://matplotlib_inline.backend_inline")
    code = "import qsim; print(len(qsim.run(qsim.example('erlang-a'), 'fluid').plot().lines))"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=False)
    assert done.stdout == "1\n", done.stderr


def test_characters_that_no_font_has_are_reported_or_left_to_the_viewer(capsys):
    name = "\N{OLD TURKIC LETTER ORKHON A}\U00030edd"
    study = qsim.Study(stations={name: DESK}, horizon=1)
    figure = qsim.run(study, "fluid").plot().figure
    assert name in io.TextIOWrapper(io.BytesIO(qsim.kit.picture(figure, "svg")), "utf-8").read()
    assert not capsys.readouterr().err.count("boxes")
    qsim.kit.picture(figure, "png")
    assert "shows boxes" in capsys.readouterr().err


def test_the_report_of_a_run_draws_every_queue_and_metric(command, tmp_path, open_report):
    assert command("run", "triage", "-n", 50, "--seed", 1, "--report", "r.html").returncode == 0
    report = open_report(tmp_path / "r.html")
    report.check()
    assert report.options("queue")[-1] in ("ed/urgent", "ed/routine")
    report.choose("metric", "variance of the number present (variance)")
    report.choose("queue", "ed/routine")
    expected = qsim.run(qsim.example("triage"), replications=50, seed=1)
    drawn = report.values("ed/routine")[1]
    assert drawn == pytest.approx(expected.values("variance", "ed/routine"), rel=1e-3)


def test_the_report_of_a_sweep_draws_differences_and_names_the_best(command, tmp_path, open_report):
    words = ["--vary", "servers=3..5", "--best", "cost", "-n", 10, "--report", "s.html"]
    assert command("sweep", f"{own_models.__file__}:model", *words).returncode == 0
    report = open_report(tmp_path / "s.html")
    report.check()
    assert report.legend(1) == ["servers=4", "servers=5"]
    assert "The lowest cost is with servers=3" in report.text


@pytest.mark.parametrize("words", [["run"], ["sweep", "--vary", "servers=14,15"]])
def test_a_steady_report_keeps_names_as_text(command, tmp_path, open_report, words):
    ERLANG_C.save(tmp_path / "model.toml")
    assert command(*words, "model.toml", "-m", "exact", "--report", "r.html").returncode == 0
    report = open_report(tmp_path / "r.html")
    report.check()
    assert NAME in report.text


@pytest.mark.parametrize("words", [["run"], ["sweep", "--vary", "customers=3,4"]])
def test_a_study_over_customers_has_a_report(command, tmp_path, words):
    ERLANG_C.replace(over="customers", customers=5).save(tmp_path / "model.toml")
    done = command(*words, "model.toml", "-n", 20, "--report", "r.html")
    assert done.returncode == 0, done.stderr
    assert "mean flow time" in (tmp_path / "r.html").read_text(encoding="utf-8")
