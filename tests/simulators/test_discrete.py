"""The `discrete` engine, against closed forms and a small forward recursion."""

import math

import numpy as np
import pytest
from scipy import stats

import qsim
from qsim.engines import discrete
from truth import DISCRETE, assert_within_noise, figures, model


def simulate(horizon, replications=4000, level=None, **ward):
    study = qsim.Study(
        clock="discrete", horizon=horizon, stations={"ward": ward}, demand_level=level
    )
    return qsim.run(study, "discrete", replications=replications, seed=0)


def series(result, metric):
    return result.series["ward", metric, ""]


@pytest.mark.parametrize("name", DISCRETE)
def test_reference_models(name):
    result = qsim.run(model(name), seed=0)
    assert result.method == "discrete"
    for key, truth in figures(name).items():
        assert_within_noise(result.series[key], truth, limit=3.5)


@pytest.mark.parametrize("beds", [1, 18, 3919, 2_000_000])
@pytest.mark.parametrize("chance", [0, 1e-9, 0.19, 0.5, 0.999999])
def test_departures_are_exact_binomial_quantiles(beds, chance):
    uniforms = np.append(np.random.default_rng(0).random(200), [1e-12, 1 - 1e-7])
    odds, (laws, anchors) = chance / (1 - chance), discrete._empty_store()
    found = [discrete._quantile(u, beds * odds, odds, laws, anchors, 0) for u in uniforms]
    np.testing.assert_array_equal(found, stats.binom.ppf(uniforms, beds, chance))


@pytest.mark.parametrize("rate", [0.3, 31.5, 727.7])
def test_a_ward_without_a_limit_is_poisson(rate):
    result = simulate(12, servers=math.inf, arrival_rate=rate, departure_probability=0.2)
    mean = rate * (1 - 0.8 ** np.arange(13)) / 0.2
    assert_within_noise(series(result, "mean"), mean)
    assert_within_noise(series(result, "variance"), mean)


def test_the_demand_level_multiplies_the_arrivals():
    level = {"dist": "gamma", "mean": 1, "scv": 0.1}
    result = simulate(5, level=level, servers=0, arrival_rate=30, departure_probability=1)
    mean = 30.0 * np.arange(6)
    assert_within_noise(series(result, "mean"), mean)
    assert_within_noise(series(result, "variance"), mean + 0.1 * mean**2)


def test_departures_come_before_arrivals():
    one = {"dist": "deterministic", "mean": 1}
    result = simulate(3, 2, servers=1, waiting_room=0, arrivals=one, departure_probability=1)
    assert result.values().tolist() == [0, 1, 1, 1]
    totals = dict(zip(result.totals.metric, result.totals.value, strict=True))
    expected = {"arrived": 3, "served": 2, "lost": 0, "present": 1, "utilisation": 2 / 3}
    assert {metric: totals[metric] for metric in expected} == pytest.approx(expected)
    assert result.values("full_probability").tolist() == [0, 1, 1, 1]
    assert result.values("blocking_probability").tolist() == [0, 0, 0, 0]


WEEK = {
    "servers": {"at": [0, 2], "values": [6, 3], "period": 3},
    "waiting_room": 2,
    "departure_probability": {"at": [0, 1], "values": [0.5, 0.2], "period": 3},
    "arrivals": [
        {"dist": "negative-binomial", "mean": 2, "variance": 6},
        {"dist": "poisson", "mean": 1},
        {"dist": "empirical", "values": [0, 4]},
    ],
}


def forward(periods):
    """The distribution of the count in `WEEK` at the start of each period, from an empty ward."""
    arrivals = [stats.nbinom(1, 1 / 3).pmf(range(99)), stats.poisson(1).pmf(range(99))]
    arrivals.append(np.array([0.5, 0, 0, 0, 0.5]))
    matrices = np.zeros((3, 9, 9))
    for day, (beds, chance) in enumerate([(6, 0.5), (6, 0.2), (3, 0.2)]):
        for count in range(9):
            for leaving in range(min(count, beds) + 1):
                left, mass = count - leaving, stats.binom.pmf(leaving, min(count, beds), chance)
                after = np.minimum(left + np.arange(len(arrivals[day])), max(beds + 2, left))
                np.add.at(matrices[day, count], after, mass * arrivals[day])
    path = [np.eye(9)[0]]
    for period in range(periods):
        path.append(path[-1] @ matrices[period % 3])
    return np.array(path)


def test_a_weekly_pattern_with_changing_beds_and_a_finite_room():
    result, path = simulate(70, **WEEK), forward(70)
    beds = np.resize([6, 6, 3], 71)[:, None]
    assert_within_noise(series(result, "mean"), path @ np.arange(9))
    assert_within_noise(series(result, "busy"), (path * np.minimum(range(9), beds)).sum(axis=1))
    full = (path * (np.arange(9) >= beds + 2)).sum(axis=1)
    assert_within_noise(series(result, "full_probability"), full)
    # Arrivals less losses is what the count gains, plus those who leave.
    busy, chance = (path * np.minimum(range(9), beds)).sum(axis=1), np.resize([0.5, 0.2, 0.2], 71)
    admitted = np.diff(forward(71) @ np.arange(9)) + chance * busy
    blocking = 1 - admitted / np.resize([2, 1, 2], 71)
    assert_within_noise(series(result, "blocking_probability"), blocking)
    exact = qsim.run(result.study, "exact")
    assert exact.values("blocking_probability") == pytest.approx(blocking, abs=1e-9)
    totals = dict(zip(result.totals.metric, result.totals.value, strict=True))
    assert totals["arrived"] == pytest.approx(totals["served"] + totals["lost"] + totals["present"])


def test_totals_agree_with_the_exact_solver():
    result = simulate(20, initial=11, **WEEK)
    exact = qsim.run(result.study, "exact")
    assert result.total_series.keys() == exact.total_series.keys()
    for key, truth in exact.total_series.items():
        assert_within_noise(result.total_series[key], truth.value)


def test_a_weekly_steady_state_averages_over_the_days():
    study = qsim.Study(clock="discrete", over="steady-state", stations={"ward": WEEK})
    truth = forward(300)[-3:].mean(axis=0) @ np.arange(9)
    assert_within_noise(series(qsim.run(study, "discrete", seed=0), "mean"), truth, limit=3.5)


@pytest.mark.parametrize(
    "vary", [{"servers": [3919, 3925]}, {"arrival_rate": [727.7, 728.3]}], ids=str
)
def test_scenarios_pair(vary):
    study = model("hospital").replace(over="time", horizon=100)
    changed = qsim.sweep(study, vary, "discrete", replications=200, seed=0).scenarios[1]
    key = "ward", "mean", ""
    assert changed.differences[key].stderr[-1] < 0.2 * changed.result.series[key].stderr[-1]
