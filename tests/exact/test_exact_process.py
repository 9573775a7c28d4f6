import math

import numpy as np
import pytest
from scipy import stats

import qsim
import truth
from qsim import Jump, JumpProcess


def run(initial, *jumps, **question):
    study = qsim.Study(process=JumpProcess(initial, jumps), **question or {"horizon": 4, "step": 1})
    return qsim.run(study, "exact")


def test_erlang_a_written_by_hand_with_scalar_functions():
    result = run(
        {"desk": 0},
        Jump({"desk": 1}, lambda t, x: 2 + math.sin(t)),
        Jump({"desk": -1}, lambda t, x: min(x["desk"], 2) + 0.25 * max(x["desk"] - 2, 0)),
        horizon=6,
        step=0.1,
    )
    for metric in ("mean", "variance"):
        expected = truth.figures("erlang_a_two_servers")["desk", metric, ""][:61]
        assert truth.error(result.values(metric), expected) < 1e-6


def test_a_conserved_total_costs_no_axis():
    result = run(
        {"a": 60, "b": 0, "c": 0},
        Jump({"a": -1, "b": 1}, lambda t, x: x["a"]),
        Jump({"b": -1, "c": 1}, lambda t, x: x["b"]),
    )
    a, b = stats.poisson.pmf([[0], [1]], result.study.points)
    assert result.values("mean", "c") == pytest.approx(60 * (1 - a - b), abs=1e-5)
    assert result.series["a", "covariance", "b"].value == pytest.approx(-60 * a * b, abs=1e-5)
    assert result.details["states"] < 70**2


def test_batches_give_a_compound_poisson_count():
    result = run({"n": 0}, Jump({"n": 25}, lambda t, x: 2 * t), Jump({"n": 1}, lambda t, x: 3))
    t = result.study.points
    assert result.values("mean") == pytest.approx(25 * t**2 + 3 * t, rel=1e-7)
    assert result.values("variance") == pytest.approx(625 * t**2 + 3 * t, rel=1e-7)


def test_a_jump_in_time_that_the_starting_state_does_not_show():
    result = run(
        {"n": 0, "late": 0},
        Jump({"n": 1}, lambda t, x: 50.0 * (x["n"] < 5)),
        Jump({"late": 1}, lambda t, x: np.where((x["n"] == 5) & (t > 2.3456), 3.0, 0.0)),
    )
    assert result.values("mean", "late")[-1] == pytest.approx(3 * (4 - 2.3456), rel=1e-6)


def test_rates_may_be_nonsense_in_states_that_are_never_reached():
    table = [3.0] * 9 + [0.0]
    result = run(
        {"n": 0, "m": 0},
        Jump({"n": 1}, lambda t, x: table[int(x["n"])]),
        Jump({"m": 1}, lambda t, x: 10 - x["m"]),
    )
    assert result.values("mean", "m")[-1] == pytest.approx(10 * (1 - math.exp(-4)))
    assert result.values("mean", "n")[-1] == pytest.approx(stats.poisson.sf(range(9), 12).sum())


@pytest.mark.parametrize(
    ("rate", "message"),
    [
        (lambda t, x: x["n"] * (6.5 - x["n"]), "is -3.5 .* n = 7; .* not negative"),
        (lambda t, x: x["n"] * np.sqrt(5 - x["n"]), "is nan .* n = 6"),
        (lambda t, x: 1.0, "is 1 .* n = 0; .* below zero"),
        (lambda t, x: [0, 1, 2, 3, 4][int(x["n"])], "failed with IndexError"),
    ],
)
@pytest.mark.parametrize("question", [{"horizon": 2}, {"over": "steady-state"}])
def test_bad_rates_are_named_with_their_state(rate, message, question):
    with pytest.raises(qsim.ModelError, match=rf"jumps\[1\]\.rate: .*{message}"):
        run({"n": 2}, Jump({"n": 1}, lambda t, x: 3.0), Jump({"n": -1}, rate), **question)


def test_a_steady_state_with_two_absorbing_ends():
    def moving(t, x):
        return 1.0 * ((x["n"] > 0) & (x["n"] < 40))

    result = run({"n": 10}, Jump({"n": 1}, moving), Jump({"n": -1}, moving), over="steady-state")
    assert result.values("mean") == pytest.approx([10])
    assert result.values("variance") == pytest.approx([300])


def test_the_final_size_of_an_epidemic():
    jumps = (
        Jump({"well": -1, "ill": 1}, lambda t, x: 0.05 * x["well"] * x["ill"]),
        Jump({"ill": -1}, lambda t, x: x["ill"]),
    )
    final = run({"well": 50, "ill": 1}, *jumps, over="steady-state")
    late = run({"well": 50, "ill": 1}, *jumps, horizon=60, times=[60])
    assert final.values("mean", "well") == pytest.approx(late.values("mean", "well"))


def test_a_steady_state_needs_constant_rates():
    jumps = Jump({"n": 1}, lambda t, x: 1 + (t > 5)), Jump({"n": -1}, lambda t, x: x["n"])
    with pytest.raises(qsim.ModelError, match="changes with t"):
        run({"n": 0}, *jumps, over="steady-state")


def test_a_process_that_runs_away_meets_the_limit(monkeypatch):
    monkeypatch.setenv("QSIM_MAX_STATES", "5000")
    with pytest.raises(qsim.LimitError, match="may have no steady state"):
        run({"n": 0}, Jump({"n": 1}, lambda t, x: 1.0), over="steady-state")
    with pytest.raises(qsim.LimitError):
        run({"n": 5}, Jump({"n": 1}, lambda t, x: x["n"] ** 2))


@pytest.mark.parametrize("method", ["exact", "uniformization"])
@pytest.mark.parametrize(
    "window",
    [
        lambda t: 20.0 * ((t >= 9.25) & (t < 9.5)),
        lambda t: 500.0 * ((t >= 17.31) & (t < 17.32)),
        lambda t: 1000 / math.sqrt(math.pi) * np.exp(-(((t - 13.37) / 0.005) ** 2)),
    ],
)
def test_a_window_that_shows_only_far_from_the_start(method, window):
    come = qsim.Jump({"n": 1}, lambda t, x: 10.0 * (t < 4))
    leave = qsim.Jump({"n": -1}, lambda t, x: np.maximum(x["n"] - 5, 0) * window(t))
    study = qsim.Study(process=qsim.JumpProcess({"n": 0}, [come, leave]), horizon=24, step=1)
    result = qsim.run(study, method, replications=400, seed=1)
    error = 1e-5 if method == "exact" else 0.1  # four standard errors
    assert result.values("mean")[-1] == pytest.approx(5 + 35 * math.exp(-5), abs=error)
