import dataclasses
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import qsim
import validation
from qsim.results.estimates import Key, Series
from truth import model
from validation.running.references import Reference
from validation.scoring.band import confidence_bands

MEAN, VARIANCE = Key("desk", "mean"), Key("desk", "variance")
TINY = qsim.Study(stations={"desk": {"servers": 1, "service_rate": 1}}, horizon=3, step=1)


def answer(seconds=0.01, **values):
    series = {
        Key("desk", name): Series(np.array(v, float) * np.ones(4)) for name, v in values.items()
    }
    return qsim.Result(TINY, "mine", series, seconds=seconds)


def against_simulation(answers, stderr=0.1):
    """Mean 10 and variance 20, from 10,000 replications that took a second."""
    series = {
        key: Series(np.full(4, value), np.full(4, stderr * value / 10))
        for key, value in ((MEAN, 10.0), (VARIANCE, 20.0))
    }
    simulated = qsim.Result(TINY, "simulator", series, replications=10_000, seconds=1.0)
    return validation.Comparison(Reference(simulated, simulated), answers)


def test_scores_follow_their_definitions():
    table = against_simulation({"mine": answer(mean=[10, 11, 7, 10])}).table
    assert list(table.columns[:7]) == [
        *("closure", "queue", "other", "metric", "error", "noise_floor", "seconds")
    ]
    (row,) = table.itertuples()
    floor = math.sqrt(2 / math.pi) * 0.01
    assert (row.error, row.noise_floor) == pytest.approx((0.1, floor))
    assert (row.verdict, row.worst_error, row.worst_at) == ("differs", 3, 2)
    assert row.equal_replications == round(10_000 * (floor / 0.1) ** 2) == 64
    assert row.speed_up == pytest.approx(0.0064 / 0.01)
    assert row.simulation_wins


def test_leaving_out_the_variance_does_not_win():
    found = against_simulation(
        {"means": answer(mean=10), "both": answer(mean=10.5, variance=90), "gaps": gappy()}
    )
    assert list(found.ranking.closure) == ["both", "means", "gaps"]
    assert list(found.ranking.remarks[1:]) == ["no variance", "partial mean"]
    assert "Trust none" in found.advice


def gappy():
    return answer(mean=[10, math.nan, 10, 10], variance=20.1)


def test_closures_near_the_floor_tie():
    found = against_simulation(
        {
            "far": answer(mean=12, variance=24),
            "near": answer(mean=10.1, variance=20.2),
            "lucky": answer(mean=10, variance=20),
        }
    )
    assert list(found.ranking["rank"]) == [1, 1, 3]
    assert "ties with near" in found.advice
    assert found.trusted == ["lucky", "near"]


def test_the_advice_says_when_simulation_wins():
    found = against_simulation({"slow": answer(seconds=5, mean=10.5, variance=21)})
    assert "simulation beats it on both time and error" in found.advice


def test_a_reference_that_is_zero_throughout():
    exact = answer(mean=0, variance=0)
    answers = {"zero": answer(mean=0, variance=0), "wrong": answer(mean=1, variance=0)}
    found = validation.Comparison(Reference(exact, None), answers)
    assert list(found.table.verdict) == ["matches", "matches", "differs", "matches"]
    assert list(found.ranking["rank"]) == [1, 2]
    assert len(found.breaches(0.5)) == 1


@settings(derandomize=True, max_examples=30, deadline=None)
@given(st.lists(st.floats(0, 3), min_size=1, max_size=6))
def test_a_larger_error_never_ranks_higher(factors):
    answers = {str(i): answer(mean=10 * f, variance=20 * f) for i, f in enumerate(factors)}
    ranking = against_simulation(answers).ranking
    assert ranking.error.is_monotonic_increasing
    assert ranking["rank"].is_monotonic_increasing
    assert sorted(ranking.error) == pytest.approx(sorted(abs(f - 1) for f in factors), abs=1e-9)


def test_an_event_that_was_never_seen_has_a_band():
    keys = {"servers": 12, "arrival_rate": 3, "service_rate": 1}
    study = qsim.Study(stations={"desk": keys}, horizon=4, step=1)
    simulated, key = qsim.run(study, replications=200, seed=1), Key("desk", "delay_probability")
    assert not simulated.series[key].stderr.any()
    high = confidence_bands(simulated)[key].simultaneous.high
    assert (qsim.run(study, "exact").series[key].value < high).all()
    assert (high < 0.15).all()


def test_exact_is_within_noise_on_most_seeds_and_gva_on_none():
    study = model("erlang_a")
    answers = {name: qsim.run(study, name) for name in ("exact", "gva")}
    agreed = []
    for seed in range(60):
        simulated = qsim.run(study, replications=1000, seed=seed)
        table = validation.Comparison(Reference(simulated, simulated), answers).table
        within = table.verdict == "within noise"
        agreed.append(within[table.closure == "exact"].all())
        assert not within[(table.closure == "gva") & (table.metric == "variance")].any()
    assert np.mean(agreed) >= 0.9


def test_the_noise_floor_is_what_a_perfect_closure_scores(desk):
    exact, ratios = {"exact": qsim.run(desk, "exact")}, []
    for seed in range(60):
        simulated = qsim.run(desk, replications=300, seed=seed)
        (best,) = validation.Comparison(Reference(simulated, simulated), exact).standings
        ratios.append(best.error / best.noise_floor)
    assert abs(np.mean(ratios) - 1) < 4 * np.std(ratios) / math.sqrt(len(ratios))


def test_the_fixed_cost_of_a_simulation_counts():
    result = dataclasses.replace(
        answer(seconds=1.0), replications=1000, details={"overhead_seconds": 0.2}
    )
    assert Reference(result, result).simulation_seconds(500) == pytest.approx(0.6)
