import numpy as np
import pytest
from scipy import linalg, stats

import qsim
from qsim import Distribution
from qsim.kit import fit_phase_type

SMOOTH = [
    Distribution(name, mean=2.5, scv=scv)
    for name in ("lognormal", "gamma", "weibull")
    for scv in (0.05, 0.3, 0.8, 1.5, 4)
]
ROUGH = [
    Distribution("uniform", low=1, high=4),
    Distribution("empirical", values=[1, 1, 2, 9]),
    Distribution("triangular", low=0, mode=1, high=5),
    Distribution("lognormal", mean=1e-6, scv=100),
    Distribution(stats.pareto(3.5)),
]


def moments(fit):
    inverse = np.linalg.inv(-fit.generator)
    first, second = fit.start @ inverse.sum(axis=1), 2 * fit.start @ (inverse @ inverse).sum(axis=1)
    return first, second - first**2


@pytest.mark.parametrize("law", SMOOTH + ROUGH, ids=repr)
def test_the_mean_is_exact_and_the_variance_close(law):
    fit = fit_phase_type(law)
    mean, variance = moments(fit)
    assert (fit.start >= 0).all()
    assert fit.start.sum() == pytest.approx(1)
    assert mean == pytest.approx(law.mean, rel=1e-10)
    assert variance == pytest.approx(law.variance, rel=0.01)
    assert fit.variance_error == pytest.approx(1 - law.variance / variance, abs=1e-4)


@pytest.mark.parametrize("law", SMOOTH, ids=repr)
def test_a_smooth_law_is_fitted_closely_and_the_distance_is_true(law):
    fit = fit_phase_type(law)
    ages, width = np.linspace(0, 100 * law.mean, 20_001, retstep=True)
    distance = np.abs(fit.sf(ages) - law.sf(ages)).sum() * width / law.mean
    assert fit.distance == pytest.approx(distance, abs=0.002)
    assert not fit.is_poor


def test_the_survival_function_is_that_of_the_generator():
    fit = fit_phase_type(Distribution("lognormal", mean=2, scv=1.5))
    for age in (0, 0.3, 2, 40):
        assert fit.sf(age) == pytest.approx((fit.start @ linalg.expm(fit.generator * age)).sum())


@pytest.mark.parametrize(
    ("law", "phases"),
    [
        (Distribution("exponential", mean=3), 1),
        (Distribution("erlang", mean=3, k=4), 4),
        (Distribution("hyperexponential", mean=3, scv=5), 2),
    ],
)
def test_a_phase_type_law_is_recovered(law, phases):
    fit, ages = fit_phase_type(law), np.linspace(0, 20, 9)
    assert len(fit.rates) == phases
    assert fit.sf(ages) == pytest.approx(law.sf(ages), abs=1e-8)


def test_a_constant_is_fitted_as_well_as_the_phases_allow_and_called_poor():
    fit = fit_phase_type(Distribution("deterministic", mean=2), phases=20)
    assert moments(fit) == pytest.approx((2, 4 / 20))
    assert fit.is_poor


def test_changing_a_fit_does_not_change_the_next():
    law = Distribution("gamma", mean=1, scv=0.4)
    fit_phase_type(law).start[:] = 0
    assert fit_phase_type(law).mean == pytest.approx(1)


@pytest.mark.parametrize(
    ("law", "phases", "message"),
    [
        ("gamma", 5, "must be a qsim.Distribution"),
        (Distribution("deterministic", mean=0), 5, "mean above 0"),
        (Distribution("uniform", mean=1), 0, "from 1 to 200"),
    ],
)
def test_bad_input_is_refused(law, phases, message):
    with pytest.raises(qsim.InputError, match=message):
        fit_phase_type(law, phases)
