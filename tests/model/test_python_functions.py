"""A rate written for one state or one time keeps that meaning when many are asked for at once."""

import numpy as np
import pytest

import qsim
from qsim import Jump, JumpProcess


def final_mean(initial, jumps, horizon, name):
    study = qsim.Study(process=JumpProcess(initial, jumps), horizon=horizon, step=horizon)
    return qsim.run(study, "exact").values("mean", name)[-1]


def test_a_sum_of_comparisons_counts_them():
    jumps = [
        Jump({"n": 1}, lambda t, x: 1.5),
        Jump({"n": -1}, lambda t, x: (x["n"] > 0) + (x["n"] > 1)),
    ]
    assert final_mean({"n": 0}, jumps, 5, "n") == pytest.approx(2.1605, abs=1e-4)


def test_a_minimum_runs_over_the_counts_of_one_state():
    come = [Jump({name: 1}, lambda t, x: 1.0) for name in "ab"]
    match = Jump({"a": -1, "b": -1}, lambda t, x: np.min([x["a"], x["b"]]))
    assert final_mean({"a": 5, "b": 3}, [*come, match], 2, "a") == pytest.approx(3.3444, abs=1e-4)


def test_a_sum_runs_over_the_counts_of_one_state():
    infect = Jump({"s": -1, "i": 1}, lambda t, x: 2 * x["s"] * x["i"] / np.sum([*x.values()]))
    jumps = [infect, Jump({"i": -1, "r": 1}, lambda t, x: x["i"])]
    assert final_mean({"s": 20, "i": 2, "r": 0}, jumps, 5, "s") == pytest.approx(9.379, abs=1e-3)


def counted(t, x):
    busy = x["a"] > 0
    busy += x["a"] > 1
    return busy


TABLE = np.arange(1000.0) ** 0.5
RATES = [
    (lambda t, x: (x["a"] > 900) + (x["b"] > 900), lambda t, a, b: int(a > 900) + int(b > 900)),
    (counted, lambda t, a, b: min(a, 2)),
    (lambda t, x: (t > 1) + (t > 2), lambda t, a, b: int(t > 1) + int(t > 2)),
    (lambda t, x: 3 * ~(x["a"] > 9), lambda t, a, b: 3 * (a <= 9)),
    (lambda t, x: np.all([x["a"] == 7, x["b"] == 7]), lambda t, a, b: int(a == b == 7)),
    (lambda t, x: x["a"] * np.any([x["a"] > 5, x["b"] > 5]), lambda t, a, b: a * (max(a, b) > 5)),
    (lambda t, x: x["a"] + np.mean([x["a"], x["b"]]), lambda t, a, b: 1.5 * a + b / 2),
    (lambda t, x: np.sort([x["a"], x["b"]])[0], lambda t, a, b: min(a, b)),
    (lambda t, x: np.linalg.norm([x["a"], x["b"]]), lambda t, a, b: np.hypot(a, b)),
    (lambda t, x: np.min([x["a"], x["b"]], axis=0), lambda t, a, b: min(a, b)),
    (lambda t, x: TABLE[x["a"].astype(int) % 1000], lambda t, a, b: a**0.5),
    (lambda t, x: 1 / x["a"] if x["b"] else 0, lambda t, a, b: b and (1 / a if a else np.inf)),
]


@pytest.mark.parametrize(("rate", "meant"), RATES)
def test_rates_on_arrays_are_those_of_each_state(rate, meant):
    process = JumpProcess({"a": 1, "b": 1}, [Jump({"a": 1}, rate)])
    process._try_varied_states(3)
    counts = np.array([[0, 7, 950, 3, 0, 1, 20], [0, 7, 990, 1, 4, 1, 0]], dtype=float)
    truth = [meant(2.5, a, b) for a, b in counts.T.tolist()]
    assert process.rates(2.5, counts)[0] == pytest.approx(truth)
    assert [process.rates(2.5, state)[0] for state in counts.T] == pytest.approx(truth)


def test_a_rate_that_takes_arrays_is_not_called_for_each_state():
    calls = []
    process = JumpProcess({"n": 0}, [Jump({"n": 1}, lambda t, x: calls.append(t) or 2 * x["n"])])
    assert process.rates(0.0, np.arange(1e5)[None]).sum() == 1e5 * (1e5 - 1)
    assert len(calls) < 50


@pytest.mark.parametrize(
    ("function", "values"),
    [
        (lambda t: (t > 1) + (t > 2), [0, 1, 2]),
        (lambda t: t + np.max([t, 3 - t]), [3, 3, 5]),
        (lambda t: 1 + np.all([t > 1.49, t < 1.51]), [1, 2, 1]),
    ],
)
def test_a_curve_written_for_one_time_keeps_its_meaning(function, values):
    station = {"servers": 1, "arrival_rate": function, "service_rate": 1}
    network = qsim.Study(stations={"s": station}, horizon=3).network
    assert network.at([0.5, 1.5, 2.5]).arrival_rate[:, 0] == pytest.approx(values)
