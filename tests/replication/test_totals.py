"""Simulated totals and distributions: in steady state, to a precision, and what auto chooses."""

import numpy as np
import pytest
from scipy import stats

import qsim
import truth

DESK = {"servers": 3, "arrival_rate": 2, "service_rate": 1}
STEADY = qsim.Study(stations={"desk": DESK}, over="steady-state", answer_within=0.5)
TIMED = STEADY.replace(over="time", horizon=20, step=5)
ERLANG_C = {"arrived": 2, "served": 2, "throughput": 2, "utilisation": 2 / 3, "wait_mean": 4 / 9}
ERLANG_C |= {"flow_time_mean": 13 / 9, "service_level": 1 - 4 / 9 * np.exp(-0.5)}


@pytest.mark.parametrize("method", ["uniformization", "events"])
def test_steady_state_totals_are_rates_and_agree_with_erlang_c(method):
    totals = qsim.run(STEADY, method, replications=100, seed=1).total_series
    waits = {"wait_p50": 0, "wait_p90": np.log(40 / 9)} if method == "events" else {}
    for metric, exact in (ERLANG_C | waits).items():
        truth.assert_within_noise(totals["desk", metric, ""], exact, limit=4)
    assert not {"present", "wait_max"} & {key.metric for key in totals}


@pytest.mark.parametrize("method", ["auto", "events"])
def test_the_distribution_of_a_queue_and_of_a_station_is_poisson_with_unlimited_servers(method):
    classes = {
        "a": {"arrival_rate": 30, "service_rate": 1},
        "b": {"arrival_rate": 1, "service_rate": 2},
    }
    study = qsim.Study(
        stations={"ward": {"servers": np.inf, "classes": classes}}, horizon=2, step=1
    )
    result, t = qsim.run(study, method, replications=4000, seed=1), study.points
    assert set(result.distribution()["queue"]) == {"ward/a", "ward/b"}
    first = 30 * (1 - np.exp(-t))
    for name, means in (("ward/a", first), ("ward", first + (1 - np.exp(-2 * t)) / 2)):
        for (_, rows), mean in zip(result.distribution(name).groupby("at"), means, strict=True):
            gaps = rows["probability"].cumsum() - stats.poisson.cdf(rows["count"], mean)
            assert gaps.abs().max() < 1.95 / np.sqrt(4000)


def test_the_command_writes_a_steady_distribution_which_a_saved_result_keeps(command, tmp_path):
    STEADY.save(tmp_path / "model.toml")
    words = ["--seed", 1, "--distribution", "d.csv", "--save", "r.json", "--totals", "t.csv"]
    assert command("run", "model.toml", *words).returncode == 0
    table = qsim.load_result(tmp_path / "r.json").distribution("desk")
    assert (tmp_path / "d.csv").read_text() == table.to_csv(index=False, lineterminator="\n")
    assert list(table) == ["queue", "at", "count", "probability"]
    assert table["probability"][:3].tolist() == pytest.approx([1 / 9, 2 / 9, 2 / 9], abs=0.004)


@pytest.mark.parametrize("metric", ["wait_p90", "total:wait_mean", "served"])
def test_a_precision_applies_to_a_total(metric):
    result = qsim.run(TIMED, precision=0.02, precision_metrics=[metric], seed=1)
    value, _, low, high = result.total_series["desk", metric.removeprefix("total:"), ""]
    assert max(high - value, value - low) <= 0.02 * value
    assert result.replications < 100_000


@pytest.mark.parametrize(
    ("changes", "arguments", "words"),
    [
        ({}, {}, "auto chose uniformization"),
        ({"warm_up": 5}, {"totals": ["utilisation"]}, "auto chose uniformization"),
        ({"service_rate": None, "service": stats.gamma(2)}, {}, "auto chose events"),
        ({"percentiles": [99]}, {}, "events, which follows single customers, for the percentiles"),
        ({"at_horizon": "stop"}, {}, "auto chose events"),
        ({}, {"totals": ["wait_max"]}, "events, which follows single customers, for wait_max"),
        ({}, {"log": True}, "events, which follows single customers, for the log"),
    ],
)
def test_auto_takes_events_when_it_is_needed_and_says_why(changes, arguments, words):
    assert words in qsim.run(TIMED.replace(changes), replications=5, **arguments).notes[0]


def test_percentiles_that_a_method_cannot_give_are_remarked_on():
    assert "no percentiles" in qsim.run(TIMED.replace(percentiles=[90]), "fluid").notes[-1]
    with pytest.raises(qsim.InputError, match="add 99 to the study's `percentiles`"):
        qsim.run(TIMED, precision=0.1, precision_metrics=["wait_p99"])


def test_a_plug_in_that_ignores_the_warm_up_is_reported():
    class Counting(qsim.Closure):
        def solve(self, study):
            found = qsim.Estimates(study)
            found.add_total("arrived", 2 * study.horizon, "desk")
            return found

    with pytest.warns(qsim.QsimWarning, match="the same with and without warm_up"):
        qsim.run(TIMED.replace(warm_up=5), Counting)


def test_a_steady_state_lasts_for_many_rare_breakdowns():
    fixed = {key: {"dist": "deterministic", "mean": t} for key, t in (("up", 4000), ("down", 50))}
    study = STEADY.replace(servers=1, arrival_rate=0.5, breakdowns=fixed)
    mean = qsim.run(study, replications=10, seed=1).total_series["desk", "mean", ""]
    # As a fluid, 25 gather in a breakdown and take 50 more to clear, besides the usual 1.
    assert mean.value == pytest.approx(1 + 25 * 100 / 2 / 4050, rel=0.05)


def test_a_line_that_keeps_growing_is_refused_a_steady_state():
    service = {"dist": "lognormal", "mean": 1, "scv": 2}
    first = {"servers": 1, "arrival_rate": 0.95, "service": service, "after_service": {"b": 1}}
    second = {"servers": 1, "service": service, "waiting_room": 0, "when_full": "block"}
    with pytest.raises(qsim.ModelError, match=r"stations\.a: its line keeps growing"):
        qsim.run(qsim.Study(stations={"a": first, "b": second}, over="steady-state"), seed=1)
