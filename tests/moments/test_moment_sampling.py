"""The sampled closure, and the closures of a user's JumpProcess."""

import math

import numpy as np
import pytest
from scipy import stats

import qsim
from closures._moments.network_draws import NetworkRates
from closures._moments.sampling import sobol_cells, sobol_scores
from closures._moments.surrogates import SURROGATES
from truth import error, figures, model


def birth_and_death(birth, death, initial=0, horizon=10):
    jumps = [qsim.Jump({"x": 1}, birth), qsim.Jump({"x": -1}, death)]
    return qsim.Study(process=qsim.JumpProcess({"x": initial}, jumps), horizon=horizon)


def test_with_fresh_draws_the_gap_to_gva_falls_as_one_over_the_root_of_the_samples():
    study = model("erlang_a").replace(horizon=4, arrival_rate=14, abandon_rate=4)
    limit, sizes, gaps = qsim.run(study, "gva").values("mean"), [16, 64, 256, 1024], []
    for samples in sizes:
        method = f"sampled:draws=fresh,step=0.01,samples={samples}"
        # The gap is read once the mean has settled, where Euler steps have no bias.
        runs = [qsim.run(study, method, seed=seed).values("mean") - limit for seed in range(10)]
        gaps.append(np.sqrt(np.mean(np.square(runs)[:, study.points >= 2.5])))
    fit = stats.linregress(np.log(sizes), np.log(gaps))
    assert fit.slope == pytest.approx(-0.5, abs=0.1)  # its standard error is about 0.035


@pytest.mark.parametrize("surrogate", SURROGATES)
def test_fresh_draws_follow_a_draining_backlog(surrogate):
    study = birth_and_death(lambda t, x: 2, lambda t, x: x["x"], initial=30, horizon=2)
    result = qsim.run(study, f"sampled:draws=fresh,step=0.005,surrogate={surrogate}", seed=0)
    left = np.exp(-study.points)
    assert error(result.values("variance"), (30 * left + 2) * (1 - left)) < 0.02


def test_only_fresh_draws_follow_the_seed():
    study = model("erlang_a").replace(horizon=2)

    def means(method):
        return [qsim.run(study, method, seed=seed).values("mean").tolist() for seed in (1, 1, 2)]

    fixed, fresh = means("sampled"), means("sampled:draws=fresh,step=0.01")
    assert fixed[0] == fixed[2]
    assert fresh[0] == fresh[1] != fresh[2]


def test_the_sobol_points_are_scipys():
    theirs = stats.qmc.Sobol(60, scramble=False).random_base2(9).T * 2**9
    assert (sobol_cells(60, 9) == theirs).all()


def test_fixed_scores_match_two_moments():
    scores = sobol_scores(7, 100)
    assert scores.mean(axis=1) == pytest.approx(0, abs=1e-12)
    assert np.cov(scores, bias=True) == pytest.approx(np.eye(7), abs=1e-12)


@pytest.mark.parametrize(
    ("name", "law"),
    [
        ("gaussian", stats.norm(6, math.sqrt(15))),
        ("poisson", stats.poisson(6)),
        ("gamma", stats.gamma(2.4, scale=2.5)),
        ("negative-binomial", stats.nbinom(4, 0.4)),
    ],
)
def test_draws_are_the_quantiles_of_their_surrogate(name, law):
    shares = (np.arange(4000) + 0.5) / 4000
    draws = SURROGATES[name].draw(stats.norm.ppf(shares)[None], np.array([6.0]), np.array([15.0]))
    assert np.abs(draws[0] - law.ppf(shares)).mean() < 0.01


@pytest.mark.parametrize("surrogate", ["gamma", "negative-binomial"])
def test_skewed_surrogates_beat_the_gaussian_on_a_critical_load(surrogate):
    variance = qsim.run(model("erlang_a"), f"sampled:surrogate={surrogate}").values("variance")
    assert error(variance, figures("erlang_a")["desk", "variance", ""]) < 0.06  # gva: 0.254


@pytest.mark.parametrize("name", ["loss_network", "priority", "jackson_feedback"])
@pytest.mark.parametrize("when_full", ["leave", "stay"])
def test_network_rates_are_those_of_the_jump_process(name, when_full):
    study = model(name)
    last = study.queues[-1].station
    study = study.replace({f"{last}.waiting_room": 3, f"{last}.when_full": when_full})
    counts = np.random.default_rng(0).uniform(0, 18, (2, 300))
    rates = NetworkRates(study.network)(1.3, counts)
    assert rates == pytest.approx(study.jump_process.rates(1.3, counts), abs=1e-12)


@pytest.mark.parametrize("method", ["fluid", *(f"sampled:surrogate={name}" for name in SURROGATES)])
def test_a_linear_process_is_exact_across_a_jump_in_its_rate(method):
    study = birth_and_death(lambda t, x: 8.0 * (t <= 2), lambda t, x: x["x"], initial=5, horizon=5)
    t, result = study.points, qsim.run(study, method)
    left, fresh = np.exp(-t), 8 * (np.exp(np.minimum(t, 2)) - 1) * np.exp(-t)
    assert error(result.values("mean"), 5 * left + fresh) < 2e-5
    if method != "fluid":
        assert error(result.values("variance"), 5 * left * (1 - left) + fresh) < 2e-5


def test_a_rate_that_is_undefined_below_zero_is_read_at_zero():
    study = birth_and_death(lambda t, x: 3, lambda t, x: math.sqrt(x["x"]), horizon=3)
    found, exact = (qsim.run(study, m).values("mean") for m in ("sampled:samples=32", "exact"))
    assert error(found, exact) < 0.06


def test_a_fluid_that_chatters_at_zero_is_solved_with_a_warning():
    study = birth_and_death(lambda t, x: 0.5, lambda t, x: 1.0 * (x["x"] > 0), initial=2)
    with pytest.warns(qsim.QsimWarning) as caught:
        mean = qsim.run(study, "fluid").values("mean")
    assert "Euler steps" in str(caught[0].message)
    assert mean == pytest.approx(np.maximum(2 - study.points / 2, 0), abs=1e-3)


@pytest.mark.parametrize("method", ["fluid", "sampled"])
def test_a_negative_rate_is_flagged(method):
    study = birth_and_death(lambda t, x: 8 - t, lambda t, x: 0.01 * x["x"])
    with pytest.warns(qsim.QsimWarning, match=r"jumps\[0\] is negative at the mean at t = 8.05"):
        qsim.run(study, method)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("samples=2", "8 or more"),
        ("step=0.1", "draws=fresh"),
        ("draws=fresh,step=-1", "positive"),
        ("surrogate=cauchy", "gamma"),
        ("samples=1000000000", "QSIM_MAX_SAMPLED_VALUES"),
        ("draws=fresh,step=1e-9", "lengthen the step"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(qsim.InputError, match=message):
        qsim.run(model("erlang_a"), f"sampled:{options}")
