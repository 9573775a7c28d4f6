"""Steady state by simulation, against closed forms."""

import math

import numpy as np
import pytest
from scipy.optimize import brentq

import qsim
from truth import assert_within_noise, figures, model


def steady(**queue):
    return qsim.Study(stations={"q": queue}, over="steady-state", answer_within=1)


def assert_metrics(result, queue="q", **truths):
    for metric, truth in truths.items():
        series = result.series[queue, metric, ""]
        assert_within_noise(series, truth, limit=3.5)
        assert series.stderr[0] < 0.1 * truth


def test_pollaczek_khinchine():
    study = steady(servers=1, arrival_rate=0.6, service={"dist": "erlang", "mean": 1, "k": 3})
    wait = 0.6 * (1 + 1 / 3) / (2 * 0.4)
    result = qsim.run(study, seed=0)
    assert_metrics(result, wait_mean=wait, mean=0.6 * (wait + 1), busy=0.6, delay_probability=0.6)


def test_arrivals_that_are_not_poisson_do_not_see_time_averages():
    study = steady(servers=1, interarrival={"dist": "deterministic", "mean": 1.5}, service_rate=1)
    root = brentq(lambda z: z - math.exp(-1.5 * (1 - z)), 0, 0.99)
    assert_metrics(
        qsim.run(study, seed=0),
        delay_probability=root,
        wait_mean=root / (1 - root),
        service_level=1 - root * math.exp(root - 1),
        mean=1 / 1.5 / (1 - root),
        busy=1 / 1.5,
    )


def test_blocking_of_regular_arrivals():
    regular = {"dist": "deterministic", "mean": 1}
    study = steady(servers=1, waiting_room=0, interarrival=regular, service_rate=1)
    assert_metrics(qsim.run(study, seed=0), blocking_probability=1 / math.e, busy=1 - 1 / math.e)


def test_cobhams_priority_waits():
    each = {"arrival_rate": 0.3, "service": {"dist": "deterministic", "mean": 1}}
    classes = {"high": dict(priority=1, **each), "low": dict(priority=2, **each)}
    result = qsim.run(steady(servers=1, discipline="priority", classes=classes), seed=0)
    assert_metrics(result, "q/high", wait_mean=0.3 / 0.7)
    assert_metrics(result, "q/low", wait_mean=0.3 / 0.7 / 0.4)


def test_a_long_backlog_is_dropped_and_the_result_says_so():
    result = qsim.run(steady(servers=1, arrival_rate=0.5, service_rate=1, initial=5000), seed=0)
    assert result.details["warm_up"] > 10_000
    assert any("dropped a warm-up" in note for note in result.notes)
    assert_metrics(result, mean=1, variance=2)


def test_rare_arrivals_are_not_mistaken_for_none():
    assert_metrics(
        qsim.run(steady(servers=1, arrival_rate=1e-3, service_rate=1), seed=0), busy=1e-3
    )


def test_a_model_too_slow_to_settle_gives_a_warning(monkeypatch):
    monkeypatch.setenv("QSIM_MAX_PILOT_SECONDS", "0.01")
    with pytest.warns(qsim.QsimWarning, match="had not settled"):
        qsim.run(steady(servers=1, arrival_rate=0.999, service_rate=1), replications=16, seed=0)


def test_a_model_with_nothing_random_says_what_its_intervals_leave_out():
    gap, service = ({"dist": "deterministic", "mean": mean} for mean in (1, 0.25))
    with pytest.warns(qsim.QsimWarning, match="ran alike"):
        result = qsim.run(steady(servers=1, interarrival=gap, service=service), replications=2)
    assert result.values()[0] == pytest.approx(0.25, abs=0.01)


@pytest.mark.parametrize("method", ["events", "uniformization"])
def test_overload_is_refused_with_its_load(method):
    with pytest.raises(qsim.InputError, match=r"15\.91"):
        qsim.run(steady(servers=14, arrival_rate=15.91, service_rate=1), method)


def test_scenarios_share_a_warm_up_and_pair():
    vary = {"arrival_rate": [3.2, 3.1]}
    first, second = qsim.sweep(model("ward"), vary, replications=64, seed=0).scenarios
    assert first.result.details["warm_up"] == second.result.details["warm_up"]
    key = "ward", "mean", ""
    apart = np.hypot(first.result.series[key].stderr, second.result.series[key].stderr)
    assert second.differences[key].stderr < 0.7 * apart


@pytest.mark.parametrize("name", ["mm1", "ward"])
def test_intervals_cover_the_true_mean(name):
    """Coverage of 95% passes 98 times in 100. `benchmarks/coverage.py` measures it closely."""
    study, truth = steady(servers=1, arrival_rate=0.9, service_rate=1), 9.0
    if name == "ward":
        study, (truth,) = model("ward"), figures("ward")["ward", "mean", ""]
    results = (qsim.run(study, replications=32, seed=seed) for seed in range(20))
    means = [result.series[result.select("mean")[0]] for result in results]
    assert sum(mean.ci_low[0] <= truth <= mean.ci_high[0] for mean in means) >= 17
