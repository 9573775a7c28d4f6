"""What `qsim fit` asks, in a message and at a terminal, and its report."""

import pickle
import shlex

import pandas as pd
import pytest
import typer
import typer.testing

import qsim
from qsim.cli.fit import fit as fit_command

pytest_plugins = ["browser"]


def run(*words, typed=None):
    app = typer.Typer()
    app.command()(fit_command)
    return typer.testing.CliRunner().invoke(app, list(map(str, words)), input=typed)


@pytest.fixture
def doubtful(counts, write):
    """Two columns that could be the count, and nothing about service."""
    table = counts.rename(columns={"calls": "by phone"}).assign(**{"$web": counts.calls // 3})
    return write(table, "my data.csv")


def test_one_message_asks_everything_and_ends_in_a_command(counts, doubtful, tmp_path):
    error = run(doubtful, "--patience", "5 min", "--out", tmp_path / "m.toml").exception
    message = str(error)
    assert isinstance(error, qsim.InputError)
    assert f"{counts.calls.sum():,} arrivals" in message
    assert f"{(counts.calls // 3).sum():,} arrivals" in message
    assert "--count-column '$web'" in message
    assert str(pickle.loads(pickle.dumps(error))) == message
    assert not (tmp_path / "m.toml").exists()
    assert run(*shlex.split(message.splitlines()[-1])[2:]).exit_code == 0
    options = {"count_column": "by phone", "service_time": "3 min", "patience": "5 min"}
    assert qsim.load(tmp_path / "m.toml") == qsim.fit(doubtful, **options).study


def test_a_terminal_is_asked_directly(counts, doubtful, monkeypatch):
    monkeypatch.setattr("qsim.cli.fit._at_terminal", lambda: True)
    result = run(doubtful, typed="7\n2\nfour\n4 min\n")
    assert result.exit_code == 0
    assert f"arrivals: {(counts.calls // 3).sum():,} on" in result.output
    assert '--service-time "4 min"' in result.output.split("To do this again")[1]


def test_several_ends_of_service_are_each_shown(customers):
    ends = {
        name: customers.arrival + pd.Timedelta(after)
        for name, after in (("resolved", "1h"), ("closed", "2D"))
    }
    with pytest.raises(qsim.InputError, match=r"(?s)resolved.*service 1 h.*closed.*service 2 day"):
        qsim.fit(customers[["arrival"]].assign(**ends))


def test_a_question_whose_answer_changes_nothing_is_not_asked(counts):
    log = pd.DataFrame({"arrival": counts.time + pd.to_timedelta(counts.calls, unit="s")})
    ended = log.arrival + pd.Timedelta("5min")
    assert qsim.fit(log.assign(resolved=ended, closed=ended)).service_mean == 300


def test_the_report(customers, write, tmp_path, open_report):
    log = customers.rename(columns={"wait": "wait (s)", "service": "talk (s)"})
    log["outcome"] = log.pop("left").map({True: "abandoned", False: "answered"})
    log.loc[:4, "outcome"] = "<b>test</b>"
    assert run(write(log), "--report", tmp_path / "fit.html").exit_code == 0
    report = open_report(tmp_path / "fit.html")
    report.check()
    assert {"Arrivals on each day", "Service times", "Patience"} <= set(report.titles())
    assert '"<b>test</b>"' in report.text
    kept = log[5:]
    assert sum(report.values("arrivals", 1)[1]) == len(kept)
    assert max(report.values("mean")[1]) == pytest.approx(
        kept.arrival.dt.hour.value_counts().max() / 10
    )
