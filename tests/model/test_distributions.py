import numpy as np
import pytest
from scipy import stats

from qsim import Distribution

CASES = [
    (Distribution("exponential", mean=2), 1),
    (Distribution("erlang", mean=2, k=4), 0.25),
    (Distribution("hyperexponential", mean=2, scv=4), 4),
    (Distribution("gamma", mean=2, scv=1.5), 1.5),
    (Distribution("lognormal", mean=2, scv=0.7), 0.7),
    (Distribution("weibull", mean=2, scv=0.3), 0.3),
    (Distribution("uniform", mean=2), 1 / 3),
    (Distribution("uniform", low=1, high=3), 1 / 12),
    (Distribution("deterministic", mean=2), 0),
    (Distribution("empirical", values=[1, 1, 4]), 0.5),
    (Distribution("poisson", mean=2), 0.5),
    (Distribution("negative-binomial", mean=2, variance=6), 1.5),
    (Distribution(stats.gamma(2)), 0.5),
]


@pytest.mark.parametrize(("law", "scv"), CASES, ids=repr)
def test_every_view_of_a_distribution_has_its_mean_and_variance(law, scv):
    second = 4 * (1 + scv)
    assert (law.mean, law.scv, law.moment(2)) == pytest.approx((2, scv, second))
    nodes, weights = law.quadrature(6)
    assert (weights @ nodes, weights @ nodes**2) == pytest.approx((2, second), rel=1e-6)
    rng = np.random.default_rng(1)
    for draws in (law.sample(rng, 20_000), law.ppf(rng.random(20_000))):
        for values, truth in ((draws, 2), (draws**2, second), (draws <= 2.5, law.cdf(2.5))):
            assert abs(values.mean() - truth) <= 4 * values.std() / 20_000**0.5 + 1e-12


def test_an_exponential_is_known_under_any_name():
    assert Distribution("erlang", mean=1, k=1).is_exponential
    assert Distribution(stats.expon(scale=3)).is_exponential
    assert not Distribution(stats.expon(loc=1)).is_exponential
    assert not Distribution("lognormal", mean=1, scv=1).is_exponential
