"""The moment closures on awkward models, and their solver."""

import math
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import qsim
from qsim import kit
from truth import error, model

WITH_VARIANCE = ["diffusion", "gva", "gcs", "gck", "sampled"]
ALL = ["fluid", *WITH_VARIANCE]


def station(horizon=10, **keys):
    return qsim.Study(stations={"q": qsim.Station(**{"service_rate": 1} | keys)}, horizon=horizon)


@pytest.mark.parametrize("method", ALL)
@pytest.mark.parametrize(("servers", "rate"), [(math.inf, 1), (0, 0.25)])
def test_linear_stations_are_exact_from_a_backlog(method, servers, rate):
    study = station(servers=servers, arrival_rate=3, abandon_rate=0.25, initial=20)
    left = np.exp(-rate * study.points)
    fresh = 3 / rate * (1 - left)
    result = qsim.run(study, method)
    assert error(result.values("mean"), 20 * left + fresh) < 1e-5
    assert result.values("waiting" if servers else "busy") == pytest.approx(0, abs=1e-9)
    if method != "fluid":
        variance = 20 * left * (1 - left) + fresh
        assert error(result.values("variance"), variance) < 1e-5
        assert (result.values("delay_probability") == (servers == 0)).all()
    if method == "gck":
        fourth = 20 * left * (1 - left) * (1 - 6 * left * (1 - left)) + fresh
        assert error(result.values("kurtosis")[1:], fourth[1:] / variance[1:] ** 2) < 1e-5


@pytest.mark.parametrize("method", ALL)
@pytest.mark.parametrize(
    "rate",
    ["1e4/sqrt(pi)*exp(-((t - 5.0205)/0.001)^2)", {"at": [0, 5.02, 5.021], "values": [0, 1e4, 0]}],
)
def test_a_short_surge_between_output_points_is_not_missed(method, rate):
    study = station(servers=math.inf, arrival_rate=rate)
    truth = np.where(study.points > 5.03, 10 * np.exp(5.0205 - study.points), 0)
    assert qsim.run(study, method).values("mean") == pytest.approx(truth, abs=1e-3)


@pytest.mark.filterwarnings("ignore::qsim.QsimWarning")
@pytest.mark.parametrize("method", WITH_VARIANCE)
def test_shifts_with_closed_and_unlimited_periods(method):
    servers = {"at": [0, 2, 4, 6, 8], "values": [0, 5, math.inf, 0, 1]}
    study = station(
        servers=servers, arrival_rate={"at": [0, 7], "values": [6, 0]}, abandon_rate=0.2
    )
    result, exact = qsim.run(study, method), qsim.run(study, "exact")
    assert error(result.values("mean"), exact.values("mean")) < 0.01
    at_the_steps = np.searchsorted(study.points, [4, 6])
    assert result.values("delay_probability")[at_the_steps].tolist() == [0, 1]


@pytest.mark.parametrize("method", ALL)
def test_a_station_that_nobody_visits_stays_empty(method):
    assert not qsim.run(station(servers=1), method).values("mean").any()


@pytest.mark.parametrize("method", ["gva", "gck", "sampled"])
def test_a_stiff_station_ends_where_a_slow_one_settles(method):
    def settled(speed, horizon):
        rates = {"service_rate": speed, "abandon_rate": speed / 2, "arrival_rate": 9 * speed}
        servers = {"at": [0, horizon / 2], "values": [14, 10]}
        return qsim.run(station(horizon, servers=servers, **rates), method).values("variance")[-1]

    assert settled(1e9, 10) == pytest.approx(settled(1, 100), rel=1e-4)


def test_retrials_only_slow_the_departures():
    keys = {"servers": 5, "arrival_rate": 4}
    retrying = station(abandon_rate=1, after_service={"q": 0.3}, after_abandon={"q": 0.5}, **keys)
    slower = station(service_rate=0.7, abandon_rate=0.5, **keys)
    one, other = (qsim.run(study, "gck").values("kurtosis")[1:] for study in (retrying, slower))
    assert one == pytest.approx(other, abs=1e-5)


def test_the_fluid_slides_along_its_capacity_and_drains_when_that_drops():
    study = station(servers={"at": [0, 5], "values": [10, 4]}, waiting_room=0, arrival_rate=20)
    t, result = study.points, qsim.run(study, "fluid")
    truth = np.where(t < 5, np.minimum(20 * (1 - np.exp(-t)), 10), np.maximum(10 - 4 * (t - 5), 4))
    assert result.values("mean") == pytest.approx(truth, rel=2e-4)
    blocking = result.values("blocking_probability")[np.searchsorted(t, [0.5, 3, 6, 9])]
    assert blocking == pytest.approx([0, 0.5, 1, 0.8], abs=1e-3)


@pytest.mark.parametrize(("when_full", "upstream", "lost"), [("leave", 4, 0), ("stay", 8, 0.5)])
def test_a_full_station_holds_the_fluid_back_only_if_customers_stay(when_full, upstream, lost):
    keys = {"service_rate": 1, "when_full": when_full}
    stations = {
        "a": qsim.Station(
            servers=5, waiting_room=3, arrival_rate=4, after_service={"b": 1}, **keys
        ),
        "b": qsim.Station(servers=2, waiting_room=1, **keys),
    }
    result = qsim.run(qsim.Study(stations=stations, horizon=30), "fluid")
    ends = [result.values(m, q)[-1] for m in ("mean", "blocking_probability") for q in "ab"]
    assert ends == pytest.approx([upstream, 3, lost, 0.6 if lost else 0.5], abs=1e-3)


def test_a_mean_over_the_capacity_is_flagged_and_kept():
    with pytest.warns(qsim.QsimWarning, match="more than the station can hold"):
        result = qsim.run(station(servers=5, waiting_room=0, arrival_rate=50), "gva")
    assert result.values("mean").max() > 5.5


@pytest.mark.parametrize(
    ("name", "method", "reason"),
    [
        ("loss_network", "diffusion", "finite waiting room"),
        ("jackson", "gcs", "more than one station"),
        ("priority", "gck", "pre-emptive priority"),
        ("ward", "gva", "discrete clock"),
    ],
)
def test_a_refusal_names_the_feature(name, method, reason):
    with pytest.raises(qsim.DoesNotFitError, match=reason):
        qsim.run(model(name), method)


@settings(max_examples=15)
@given(st.integers(2, 30), st.integers(0, 2**32), st.sampled_from(["diffusion", "gva"]))
def test_an_open_network_without_waiting_has_independent_poisson_counts(size, seed, method):
    random = np.random.default_rng(seed)
    stations = {
        f"s{i}": qsim.Station(
            servers=math.inf,
            arrival_rate=random.uniform(0, 5),
            service_rate=random.uniform(0.2, 3),
            after_service={f"s{j}": 0.4 for j in random.integers(size, size=2)},
        )
        for i in range(size)
    }
    result = qsim.run(qsim.Study(stations=stations, horizon=5, step=1), method)
    for (queue, metric, _), series in result.series.items():
        if metric in ("variance", "covariance"):
            truth = result.values("mean", queue) * (metric == "variance")
            assert series.value == pytest.approx(truth, abs=1e-6)


def test_the_solver_is_accurate_between_its_steps():
    study = station(servers=1)
    path = kit.integrate(lambda t, y: np.array([y[1], -y[0]]), np.array([0.0, 1.0]), study)
    assert path[:, 0] == pytest.approx(np.sin(study.points), abs=1e-6)


def test_a_solution_that_blows_up_is_an_error():
    with pytest.raises(qsim.MethodError, match=r"could not be solved past t = 0\.(5|49)"):
        kit.integrate(lambda t, y: y * y, np.array([2.0]), station(servers=1))


def test_the_work_has_a_limit(monkeypatch):
    monkeypatch.setenv("QSIM_MAX_ODE_STEPS", "1000")
    with pytest.raises(qsim.MethodError, match="QSIM_MAX_ODE_STEPS"):
        kit.integrate(lambda t, y: np.cos([50 * t]), np.zeros(1), station(1e4, servers=1))


def test_a_second_process_compiles_nothing():
    script = f"""
import qsim
for method in {ALL[:-1]}:
    qsim.run(qsim.example("erlang-a"), method)
"""
    exec(script)
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    assert "compiling" not in done.stderr


@pytest.mark.parametrize(
    "window",
    [
        lambda t: (t >= 9.25) & (t < 9.5),
        lambda t: 0.25 / 0.02 / np.sqrt(np.pi) * np.exp(-(((t - 9.4) / 0.02) ** 2)),
    ],
)
@pytest.mark.parametrize("step", [1, 24])
def test_a_short_window_that_opens_only_at_later_counts_is_not_missed(window, step):
    jumps = [
        qsim.Jump({"n": 1}, lambda t, x: 10.0 * (t < 4)),
        qsim.Jump({"n": -1}, lambda t, x: 20.0 * np.maximum(x["n"] - 5, 0) * window(t)),
    ]
    study = qsim.Study(process=qsim.JumpProcess({"n": 0}, jumps), horizon=24, step=step)
    result = qsim.run(study, "fluid")
    assert result.values("mean")[-1] == pytest.approx(5 + 35 * math.exp(-5), rel=1e-4)
    assert not result.warnings
