"""The marginal closure against closed forms, on awkward models, and at its limits."""

import math

import numpy as np
import pytest
from scipy import stats

import qsim
from closures.marginal import Marginal


def station(servers, arrival_rate=0, service_rate=1, **keys):
    return {"servers": servers, "arrival_rate": arrival_rate, "service_rate": service_rate, **keys}


def ranked(count, arrival_rate, **keys):
    own = {"arrival_rate": arrival_rate, "service_rate": 1}
    classes = {f"c{k}": {"priority": k + 1, **own} for k in range(count)}
    return {"discipline": "preemptive-priority", "classes": classes, **keys}


def over_time(horizon=10, **stations):
    return qsim.Study(stations=stations, horizon=horizon, step=horizon / 10)


def steady(**stations):
    return qsim.Study(stations=stations, over="steady-state")


def test_distributions_of_an_infinite_server_tandem_are_poisson():
    tandem = over_time(a=station(math.inf, 30, after_service={"b": 1}), b=station(math.inf))
    t, frames = tandem.points, Marginal().distributions(tandem)
    means = {"a": 30 * (1 - np.exp(-t)), "b": 30 * (1 - (1 + t) * np.exp(-t))}
    for name, frame in frames.items():
        assert list(frame.index) == list(t)
        truth = stats.poisson.pmf(frame.columns.to_numpy(), means[name][:, None])
        np.testing.assert_allclose(frame, truth, atol=1e-6)


def test_distributions_are_mixed_over_the_demand_level():
    level = {"dist": "gamma", "mean": 1, "scv": 0.1}
    day = over_time(a=station(math.inf, 5)).replace(demand_level=level)
    last = Marginal().distributions(day)["a"].iloc[-1]
    mean = 5 * (1 - math.exp(-10))
    np.testing.assert_allclose(last, stats.nbinom.pmf(last.index, 10, 10 / (10 + mean)), atol=1e-6)


def test_a_large_backlog_moves_on_in_a_narrow_window():
    first = station(math.inf, initial=20_000, after_service={"b": 1})
    tandem = over_time(2, a=first, b=station(math.inf))
    result, t = qsim.run(tandem, "marginal"), tandem.points
    a, b = np.exp(-t), t * np.exp(-t)
    np.testing.assert_allclose(result.values("variance", "b"), 20_000 * b * (1 - b), rtol=1e-4)
    np.testing.assert_allclose(result.values("covariance", "a", "b"), -20_000 * a * b, rtol=1e-4)
    assert result.details["states"] < 2_000
    assert not result.warnings


@pytest.mark.parametrize(
    ("rate", "count"),
    [
        ("1e6*exp(-((t - 3.3)/1e-4)**2)", 100 * math.sqrt(math.pi)),
        ({"at": [0, 3.3, 3.3001], "values": [0, 1e6, 0]}, 100),
        ("1e4*max(0, 1 - abs(t - 3.97)/0.01)", 100),
        (1e-6, 1e-5),
    ],
)
def test_no_arrival_is_missed_where_nobody_is_served(rate, count):
    with pytest.warns(qsim.QsimWarning, match="never leave"):
        result = qsim.run(over_time(a=station(0, rate)), "marginal")
    assert result.values("mean")[-1] == pytest.approx(count, rel=1e-5)
    assert result.values("variance")[-1] == pytest.approx(count, rel=1e-4)


def test_an_instant_station_passes_its_arrivals_on_in_few_steps():
    rate, slow = "5 + 2*sin(t)", {"abandon_rate": 0.2}
    stiff = over_time(a=station(2, rate, 1e7, after_service={"b": 1}), b=station(5, **slow))
    result, alone = (
        qsim.run(stiff, "marginal"),
        qsim.run(over_time(b=station(5, rate, **slow)), "exact"),
    )
    for metric in ("mean", "variance"):
        np.testing.assert_allclose(result.values(metric, "b"), alone.values(metric), rtol=1e-3)
    assert result.details["steps"] < 2_000


def test_totals_reach_the_horizon_after_the_last_output_time():
    early = qsim.Study(stations={"a": station(math.inf, 3)}, horizon=2, times=[0.5])
    totals = qsim.run(early, "marginal").totals.query("queue == 'a'").set_index("metric")["value"]
    assert totals["arrived"] == pytest.approx(6)
    assert totals["present"] == pytest.approx(3 * (1 - math.exp(-2)), rel=1e-5)


def test_a_jackson_network_settles_to_its_product_form():
    loop = steady(
        a=station(1, 0.18, after_service={"b": 1}), b=station(1, 0, 2, after_service={"a": 0.8})
    )
    result = qsim.run(loop, "marginal")
    for name, load in {"a": 0.9, "b": 0.45}.items():
        assert result.values("mean", name) == pytest.approx(load / (1 - load), rel=1e-4)
        assert result.values("variance", name) == pytest.approx(load / (1 - load) ** 2, rel=1e-4)
    assert result.values("covariance", "a", "b") == pytest.approx(0, abs=1e-3)


def test_steady_state_service_level_is_that_of_erlang_c():
    desk = steady(a=station(14, 100 / 30, 1 / 3)).replace(answer_within=1 / 3)
    assert qsim.run(desk, "marginal").values("service_level") == pytest.approx(0.8884, abs=1e-4)


def test_the_tail_of_a_held_station_does_not_run_away():
    line = steady(
        a=station(1, 0.5, after_service={"b": 1}), b=station(1, waiting_room=1, when_full="stay")
    )
    ours = qsim.run(line, "marginal")
    exact = qsim.run(line.replace(over="time", horizon=1_000, step=1_000), "exact")
    assert ours.values("mean", "a") == pytest.approx(exact.values("mean", "a")[-1], rel=0.1)
    assert ours.values("variance", "a") == pytest.approx(exact.values("variance", "a")[-1], rel=0.2)


def test_a_steady_state_that_is_not_reached_is_flagged(monkeypatch):
    monkeypatch.setattr("closures._marginal.steady._DOUBLINGS", 3)
    with pytest.warns(qsim.QsimWarning, match="reached no steady state"):
        qsim.run(steady(a=station(1, 0.95)), "marginal")


def test_twelve_classes_match_the_closed_form_for_one_server():
    result = qsim.run(steady(a=ranked(12, 0.05, servers=1)), "marginal")
    load = 0.05 * np.arange(13)
    means = [result.values("mean", f"a/c{k}")[0] for k in range(12)]
    np.testing.assert_allclose(means, np.diff(load / (1 - load)), rtol=1e-4)


def test_a_ring_of_fifty_stations_matches_a_ring_of_ten():
    def ring(size):
        onward = [{f"s{(k + 1) % size}": 0.5} for k in range(size)]
        stations = {f"s{k}": station(6, 3, after_service=onward[k]) for k in range(size)}
        return qsim.run(over_time(3, **stations), "marginal")

    large, small = ring(50), ring(10)
    np.testing.assert_allclose(large.values("variance", "s37"), small.values("variance"), rtol=1e-4)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        (ranked(12, 1, servers=10, waiting_room=20), "most at big.*QSIM_MAX_STATES"),
        (station(math.inf, 1e12), "marginal.*QSIM_MAX_STATE_UPDATES"),
    ],
)
def test_oversized_work_is_refused_by_name(keys, words):
    with pytest.raises(qsim.LimitError, match=words):
        qsim.run(over_time(big=keys), "marginal")


def test_a_growing_window_stops_at_the_limit(monkeypatch):
    monkeypatch.setenv("QSIM_MAX_STATES", "1000")
    with pytest.raises(qsim.LimitError, match="most at a"):
        qsim.run(over_time(a=ranked(2, 200, servers=400)), "marginal")


@pytest.mark.parametrize("option", ["tolerance=0", "tolerance=nan", "tolerance=1", "states=0"])
def test_bad_options_are_named(option):
    with pytest.raises(qsim.InputError, match=option.partition("=")[0]):
        qsim.run(over_time(a=station(1, 1)), f"marginal:{option}")


def test_distributions_refuse_what_run_refuses():
    with pytest.raises(qsim.DoesNotFitError, match="without pre-emption"):
        Marginal().distributions(over_time(a=ranked(2, 1, servers=3, discipline="priority")))
    with pytest.raises(qsim.InputError, match="load"):
        Marginal().distributions(steady(a=station(1, 2)))
