"""The model that a fit writes."""

import tomllib
from datetime import timedelta

import numpy as np
import pandas as pd
import pytest
from typer import Typer
from typer.testing import CliRunner

import qsim
from qsim.cli.fit import fit as fit_command


def model(data, **options):
    document = tomllib.loads(qsim.fit(data, **{"service_time": "3 min", **options}).text)
    return document, next(iter(document["stations"].values()))


def test_the_saved_model_is_the_study(counts, tmp_path):
    fitted = qsim.fit(
        counts, service_time=timedelta(minutes=3), patience="5 min", name='a "b"\n\\ 呼'
    )
    fitted.save(tmp_path / "model.toml")
    assert qsim.load(tmp_path / "model.toml") == fitted.study
    assert len(repr(fitted)) < 100


def test_rates_cover_the_observed_hours(counts):
    document, desk = model(counts, servers=200, answer_within="20 s")
    assert document["study"] == {
        "over": "time",
        "starts_at": "08:00",
        "horizon": 240,
        "step": 1,
        "answer_within": "20 s",
    }
    assert desk["servers"] == 200
    assert desk["arrival_rate"]["at"] == list(range(0, 240, 30))
    means = counts.calls.to_numpy().reshape(15, 8).mean(axis=0)
    assert desk["arrival_rate"]["values"] == pytest.approx(means / 30, rel=1e-5)


def test_a_partly_open_interval_keeps_its_rate(write):
    document, desk = model(write("time,n\n20:00,30\n20:30,30\n21:00,15\n"), interval="1 h")
    assert (document["study"]["horizon"], desk["arrival_rate"]["values"]) == (90, [1, 0.5])


def test_a_night_shift_starts_in_the_evening(write):
    fitted = qsim.fit(
        write("time,n\n22:00,6\n23:00,12\n00:00,18\n01:00,24\n"), service_time="1 min"
    )
    rates = tomllib.loads(fitted.text)["stations"]["desk"]["arrival_rate"]
    assert (fitted.origin, rates["values"]) == (22 * 60, [0.1, 0.2, 0.3, 0.4])


def test_square_root_rule_and_starting_load(write):
    table = "hour,arrivals\n" + "".join(f"{hour},50\n" for hour in range(24))
    _, desk = model(write(table), service_time="2 h")
    assert (desk["servers"]["values"], desk["initial"]) == ([110], 100)
    assert desk["arrival_rate"]["period"] == 1440


def test_an_uneven_rate_profile_holds_each_rate(write):
    _, desk = model(write("from,rate (per hour)\n00:00,6\n07:30,60\n18:00,12\n"))
    assert desk["arrival_rate"] == {"period": 1440, "at": [0, 450, 1080], "values": [0.1, 1, 0.2]}


def test_weekly_profiles(counts, write):
    document, desk = model(write("Hour,Mon,Tue\n9,60,180\n10,120,240\n"))
    assert desk["arrival_rate"] == {"at": [0, 60, 120, 1440, 1500], "values": [1, 2, 0, 3, 4]}
    assert document["study"]["horizon"] == 1560
    mondays = counts.assign(calls=counts.calls * np.where(counts.time.dt.day_of_week == 0, 2, 1))
    assert "--profile weekly" in qsim.fit(mondays, service_time="3 min").hints[0]
    rates = model(mondays, profile="weekly")[1]["arrival_rate"]
    assert rates["values"][0] == pytest.approx(mondays.calls[::40].mean() / 30, rel=1e-5)


def test_the_demand_level_is_recovered(counts):
    assert "demand_level" not in model(counts)[0]
    rng = np.random.default_rng(6)
    days, scv = 400, 0.02
    levels = rng.gamma(1 / scv, scv, days).repeat(24)
    times = pd.date_range("2022-01-01", periods=24 * days, freq="h")
    table = pd.DataFrame({"time": times, "calls": rng.poisson(100 * levels)})
    fitted = model(table)[0]["demand_level"]["scv"]
    assert abs(fitted - scv) < 3 * scv * np.sqrt(2 / days)
    assert "demand_level" not in model(table, demand_level=False)[0]


def test_daily_counts_give_a_discrete_model():
    admissions = np.random.default_rng(7).negative_binomial(10, 0.5, 364)
    table = pd.DataFrame({"date": pd.date_range("2024-01-01", periods=364), "n": admissions})
    document, ward = model(table, service_time="5 days")
    assert (document["clock"], ward["departure_probability"]) == ("discrete", 0.2)
    assert ward["arrivals"]["variance"] == pytest.approx(admissions.var(ddof=1), rel=1e-5)
    _, weekly = model(table, service_time="5 days", profile="weekly", weekdays="mon-fri")
    assert weekly["arrival_rate"]["values"][0] == pytest.approx(admissions[::7].mean(), rel=1e-5)
    assert (weekly["arrival_rate"]["values"][-1], weekly["arrival_rate"]["period"]) == (0, 7)


def test_outliers_are_named(counts):
    assert qsim.fit(counts, service_time="3 min").outliers == ()
    outage = counts.assign(calls=counts.calls.where(counts.index != 20, 3))
    assert "2024-03-06 10:00: 3 arrivals" in qsim.fit(outage, service_time="3 min").outliers[-1]


@pytest.mark.parametrize(
    ("options", "fix"),
    [
        ({"service_time": None}, "--service-time"),
        ({"service_time": "3"}, "with its unit"),
        ({"patience": "0 s"}, "--patience"),
        ({"servers": 2.5}, "--servers"),
        ({"profile": "monthly"}, "--profile"),
        ({"interval": "20 min"}, "multiple"),
        ({"days": "1:99"}, "--days"),
        ({"weekdays": "sun"}, "leave no day"),
        ({"time_zone": "Mars/Olympus"}, "--time-zone"),
        ({"count_column": "visits"}, '"calls"'),
        ({"service_distribution": "gamma"}, "--service-scv"),
        ({"patients": "5 min"}, "patience"),
    ],
)
def test_bad_options_name_the_fix(counts, options, fix):
    with pytest.raises(qsim.InputError, match=fix):
        model(counts, **options)


def test_the_command(counts, write, tmp_path):
    app = Typer()
    app.command()(fit_command)
    data, out = write(counts), tmp_path / "model.toml"
    words = [str(data), "--service-time", "3 min", "--servers", "200", "--out"]
    result = CliRunner().invoke(app, [*words, str(out)])
    assert result.exit_code == 0
    assert f"{counts.calls.sum():,} on 15 days" in result.output
    assert qsim.load(out) == qsim.fit(data, service_time="3 min", servers=200).study
    assert "replace the data" in str(CliRunner().invoke(app, [*words, str(data)]).exception)
