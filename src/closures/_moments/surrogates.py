"""Turning correlated standard normal scores into draws from a surrogate distribution.

Each function takes `scores[queue, draw]` and each queue's mean and variance.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy import special

from qsim import kit

Surrogate = Callable[[kit.Floats, kit.Floats, kit.Floats], kit.Floats]

_TINY = 1e-12
_GAMMA_SCORES = np.linspace(-6, 6, 49)
_GAMMA_SHARES = special.ndtr(_GAMMA_SCORES)
_MOST_COUNTS = 20_000  # a wider law on the counts is drawn from the gamma with its moments


def gaussian(scores: kit.Floats, mean: kit.Floats, variance: kit.Floats) -> kit.Floats:
    return mean[:, None] + np.sqrt(variance)[:, None] * scores


def gamma(scores: kit.Floats, mean: kit.Floats, variance: kit.Floats) -> kit.Floats:
    """The cube root of a gamma quantile is nearly linear in the score, so it is interpolated."""
    mean = np.maximum(mean, _TINY)[:, None]
    shape = np.clip(mean**2 / np.maximum(variance, _TINY)[:, None], _TINY, 1 / _TINY)
    roots = np.cbrt(special.gammaincinv(shape, _GAMMA_SHARES) * mean / shape)
    draws = np.array([np.interp(z, _GAMMA_SCORES, y) for z, y in zip(scores, roots, strict=True)])
    return draws * draws * draws  # type: ignore[no-any-return]


def poisson(scores: kit.Floats, mean: kit.Floats, variance: kit.Floats) -> kit.Floats:
    """It has only the mean to go by."""
    return negative_binomial(scores, mean, mean)


def negative_binomial(scores: kit.Floats, mean: kit.Floats, variance: kit.Floats) -> kit.Floats:
    """Poisson where the variance is no more than the mean."""
    mean = np.maximum(mean, _TINY)
    variance = np.maximum(variance, mean)
    reach = 8 * np.sqrt(variance) + 4 + 15 * variance / (mean + 0.1)
    if not reach.max() < _MOST_COUNTS:
        return gamma(scores, mean, variance)
    return _count_quantiles(scores, mean, variance, reach)


@kit.kernel
def _count_quantiles(
    scores: kit.Floats, mean: kit.Floats, variance: kit.Floats, reach: kit.Floats
) -> kit.Floats:
    """By the recursion p(k + 1) = p(k) (m p + k (1 − p)) / (k + 1), with p = mean/variance."""
    draws = np.empty_like(scores)
    for queue in range(len(mean)):
        m, p = mean[queue], mean[queue] / variance[queue]
        low = max(math.floor(m - 8 * math.sqrt(variance[queue])), 0)
        below, weight, total = np.empty(int(m + reach[queue]) - low), 1.0, 0.0
        for k in range(len(below)):
            total += weight
            below[k] = total
            weight *= (m * p + (low + k) * (1 - p)) / (low + k + 1)
        for draw in range(scores.shape[1]):
            share = total * math.erfc(-scores[queue, draw] / math.sqrt(2)) / 2
            draws[queue, draw] = low + np.searchsorted(below, share)
    return draws


SURROGATES: dict[str, Surrogate] = {
    "gaussian": gaussian,
    "poisson": poisson,
    "gamma": gamma,
    "negative-binomial": negative_binomial,
}
