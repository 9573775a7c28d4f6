"""`fluid` with general times, `mol` and `qna`, against formulas and other methods."""

import math

import numpy as np
import pytest
from scipy import integrate, stats

import qsim
from closures.fluid import _by_age
from qsim.kit import erlang

WAVE = "20 + 10*sin(t)"


def law(name, mean, scv=None):
    return {"dist": name, "mean": mean} | ({} if scv is None else {"scv": scv})


def over_time(horizon=10, **stations):
    return qsim.Study(stations=stations, horizon=horizon, step=0.5, answer_within=0.2)


def steady(**stations):
    return qsim.Study(stations=stations, over="steady-state", answer_within=0.2)


def offered_load(times, survival):
    def load(t):
        return integrate.quad(lambda x: (20 + 10 * np.sin(t - x)) * survival(x), 0, t)[0]

    return np.array([load(t) for t in times])


@pytest.mark.parametrize("method", ["fluid", "mol"])
def test_infinite_servers_in_series_carry_the_offered_load(method):
    first = {"arrival_rate": WAVE, "service": law("gamma", 1, 0.5), "after_service": {"b": 1}}
    second = {"servers": math.inf, "service": law("gamma", 1.5, 1 / 3)}
    study = over_time(a=first | {"servers": math.inf}, b=second)
    result = qsim.run(study, method)
    one, both = (offered_load(study.points, stats.gamma(k, scale=0.5).sf) for k in (2, 5))
    assert result.values("mean", "a") == pytest.approx(one, rel=1e-3)
    assert result.values("mean", "b") == pytest.approx(both - one, rel=3e-3, abs=0.02)


@pytest.mark.parametrize("method", ["fluid", "mol"])
def test_a_service_keeps_the_mean_at_its_start(method):
    service = law("deterministic", {"at": [0, 4], "values": [2.25, 0.75]})
    study = over_time(desk={"servers": math.inf, "arrival_rate": 10, "service": service})
    t = study.points
    early, late = np.minimum(t, 4) - np.clip(t - 2.25, 0, 4), np.clip(t - 4, 0, 0.75)
    assert qsim.run(study, method).values("mean") == pytest.approx(10 * (early + late), abs=0.05)


def test_mol_puts_the_offered_load_in_erlangs_formulas():
    keys = {"servers": 24, "arrival_rate": WAVE, "service": law("gamma", 1, 0.5), "abandon_rate": 2}
    study = over_time(desk=keys)
    result = qsim.run(study, "mol")
    load = offered_load(study.points, stats.gamma(2, scale=0.5).sf)
    for metric in ("mean", "delay_probability", "service_level"):
        expected = erlang(load, 1, 24, 2, answer_within=0.2)[metric]
        assert result.values(metric) == pytest.approx(expected, rel=2e-3, abs=1e-4)


def test_mol_is_nearer_than_stationary_for_a_loss_station():
    keys = {"servers": 28, "waiting_room": 0, "arrival_rate": WAVE, "service_rate": 1}
    exact, mol, stationary = (
        qsim.run(over_time(desk=keys), method).values("blocking_probability")
        for method in ("exact", "mol", "stationary")
    )
    assert np.abs(mol - exact).sum() < np.abs(stationary - exact).sum() / 2


def test_an_overloaded_fluid_settles_where_abandonment_takes_the_excess():
    """Whitt (2006): everyone is offered the wait at which a share 1 − 1/ρ has abandoned."""
    times = {"service": law("lognormal", 1, 0.5), "patience": law("uniform", 1)}
    result = qsim.run(over_time(30, desk={"servers": 100, "arrival_rate": 125, **times}), "fluid")
    expected = {"abandon_probability": 0.2, "wait_mean": 0.36, "waiting": 45, "service_level": 0}
    for metric, value in expected.items():
        assert result.values(metric)[-1] == pytest.approx(value, rel=0.03), metric


@pytest.mark.parametrize("room", [math.inf, 6])
def test_following_ages_agrees_with_the_equations_for_exponential_times(room):
    servers = {"at": [0, 3, 6], "values": [15, 25, 12]}
    first = {"servers": servers, "arrival_rate": WAVE, "initial": 18, "waiting_room": room}
    first |= {"service_rate": "1 + 0.3*cos(t)", "abandon_rate": 0.5, "after_abandon": {"b": 0.5}}
    study = over_time(a=first, b={"servers": 2, "service_rate": 2, "after_service": {"a": 0.5}})
    ours, truth = _by_age(study), qsim.run(study, "fluid")
    for queue in "ab":
        assert ours.series[queue, "mean", ""].value == pytest.approx(
            truth.values("mean", queue), rel=0.01, abs=0.05
        )


@pytest.mark.parametrize("rule", ["resume", "restart", "finish"])
def test_the_fluid_is_the_limit_of_a_large_station(rule):
    keys = {"servers": {"at": [0, 3, 5], "values": [2500, 1200, 2600]}, "when_servers_drop": rule}
    keys |= {"service": law("gamma", 1, 0.3), "patience": law("gamma", 2, 0.5)}
    study = over_time(7, desk=keys | {"arrival_rate": 2000})
    ours, truth = qsim.run(study, "fluid"), qsim.run(study, "events", replications=20, seed=1)
    for metric in ("mean", "busy"):
        gaps = np.abs(ours.values(metric) - truth.values(metric))
        assert gaps.sum() < 0.015 * truth.values(metric).sum(), metric


def test_qna_is_exact_for_a_jackson_network():
    first = {"servers": 4, "arrival_rate": 2, "service_rate": 1.2}
    second = {"servers": 1, "service_rate": 3, "after_service": {"a": 0.4}}
    study = steady(a=first | {"after_service": {"a": 0.2, "b": 0.5}}, b=second)
    ours, exact = qsim.run(study, "qna"), qsim.run(study, "exact")
    for queue in "ab":
        for metric in ("mean", "variance", "wait_mean", "delay_probability", "service_level"):
            assert ours.values(metric, queue) == pytest.approx(exact.values(metric, queue)), metric


def test_qna_follows_pollaczek_and_khinchine_and_passes_variability_on():
    first = {"servers": 1, "arrival_rate": 0.8, "service": law("gamma", 1, 3)}
    second = {"servers": 1, "service": law("gamma", 0.75, 0.5)}
    result = qsim.run(steady(a=first | {"after_service": {"b": 1}}, b=second), "qna")
    departures = 0.8**2 * 3 + (1 - 0.8**2)
    assert result.values("wait_mean", "a") == pytest.approx(0.8 / 0.2 * (1 + 3) / 2)
    assert result.values("wait_mean", "b") == pytest.approx(0.75 * 1.5 * (departures + 0.5) / 2)


@pytest.mark.parametrize("order", [2, 4])
def test_qna_is_near_the_exact_wait_for_erlang_arrivals(order):
    keys = {"servers": 1, "interarrival": law("gamma", 1.25, 1 / order), "service_rate": 1}
    delay = 0.5
    for _ in range(500):  # the root of σ = A*(μ(1 − σ))
        delay = (1 + 1.25 * (1 - delay) / order) ** -order
    result = qsim.run(steady(desk=keys), "qna")
    assert result.values("wait_mean") == pytest.approx(delay / (1 - delay), rel=0.03)
    assert result.values("delay_probability") == pytest.approx(delay, rel=0.03)


def test_qna_gives_no_wait_where_nothing_varies():
    keys = {"interarrival": law("deterministic", 2), "service": law("deterministic", 1)}
    result = qsim.run(steady(desk=keys | {"servers": 1}), "qna")
    assert (result.values("wait_mean")[0], result.values("service_level")[0]) == (0, 1)
