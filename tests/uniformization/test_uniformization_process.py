"""A user's own jump process."""

import math

import numpy as np
import pytest

import qsim
from qsim.engines.uniformization import Uniformization
from qsim.replication.simulator import Block
from truth import assert_within_noise


def study_of(initial, *jumps, horizon=2, step=0.5):
    process = qsim.JumpProcess({"n": initial}, [qsim.Jump({"n": c}, rate) for c, rate in jumps])
    return qsim.Study(process=process, horizon=horizon, step=step)


def simulate(study, replications=4000):
    return qsim.run(study, "uniformization", replications=replications, seed=1)


def epidemic():
    def infection(t, x):
        return (1.5 + np.cos(2 * t)) * x["well"] * x["ill"] / 30

    jumps = [
        qsim.Jump({"well": -1, "ill": 1}, infection),
        qsim.Jump({"ill": -1}, lambda t, x: 0.5 * x["ill"]),
    ]
    return qsim.Study(process=qsim.JumpProcess({"well": 28, "ill": 2}, jumps), horizon=8, step=1)


def test_an_epidemic_agrees_with_the_forward_equations():
    result = simulate(epidemic())
    assert not result.warnings
    for key, series in qsim.run(epidemic(), "exact").series.items():
        if key.metric in ("mean", "variance", "covariance"):
            assert_within_noise(result.series[key], series.value)


def test_a_replication_depends_only_on_the_seed_and_its_number():
    sampler, seed = Uniformization().prepare(epidemic()), np.random.SeedSequence(1)
    many, few = (sampler.sample(Block(seed, n, np.ones(n))).counts for n in (40, 7))
    np.testing.assert_array_equal(many[..., :7], few)


def test_a_rate_with_a_jump_that_takes_one_state_at_a_time():
    result = simulate(study_of(0, (2, lambda t, x: 3.0 if 0.7 <= t < 1.2 else 0.0)), 300)
    assert not result.warnings
    assert_within_noise(result.series["n", "mean", ""], np.array([0, 0, 1.8, 3, 3]))


def test_a_surge_that_the_probes_miss_is_bounded_again_and_reported():
    def ripples(t, x):  # only in states far from the start, and zero at a cell's ends and middle
        return (x["n"] >= 50) * (1 + 4 * np.sin(64 * math.pi * t) ** 2)

    study = study_of(0, (50, lambda t, x: 1e5 * (x["n"] == 0)), (1, ripples), step=1 / 32)
    with pytest.warns(qsim.QsimWarning, match="rose above its thinning bound"):
        result = simulate(study)
    assert result.values("mean")[-1] == pytest.approx(56, abs=4.5 * math.sqrt(6 / 4000))


def test_a_rate_that_no_probe_can_bound_is_refused():
    def hidden(t, x):
        return (x["n"] >= 50) * (1 + 1e4 * (np.abs(t * 4096 % 1 - 0.5) < 0.1))

    study = study_of(0, (50, lambda t, x: 1e3 * (x["n"] == 0)), (1, hidden), step=1 / 32)
    with pytest.raises(qsim.MethodError, match="too briefly to be bounded"):
        simulate(study, 500)


@pytest.mark.parametrize(
    ("jumps", "message"),
    [
        ([(1, lambda t, x: 9.5 - x["n"])], r"jumps\[0\].rate: it is -0.5 at t = .* n = 10"),
        ([(1, lambda t, x: np.sqrt(4.5 - x["n"]))], "it is nan"),
        ([(1, lambda t, x: 1), (-1, lambda t, x: 5)], r"jumps\[1\].rate: .* below zero .* n = 0"),
    ],
)
def test_a_bad_rate_is_named_with_its_state(jumps, message):
    with pytest.raises(qsim.ModelError, match=message):
        simulate(study_of(1, *jumps, horizon=20), 100)


def test_an_explosion_is_stopped():
    with pytest.raises(qsim.LimitError, match="explode"):
        simulate(study_of(1, (1, lambda t, x: x["n"] ** 4), horizon=20), 100)


def test_steady_state():
    study = study_of(0, (1, lambda t, x: 3), (-1, lambda t, x: x["n"])).replace(over="steady-state")
    assert_within_noise(simulate(study, 32).series["n", "mean", ""], np.array([3.0]))
