"""Turning correlated standard normal scores into draws from a surrogate distribution.

Each function takes `scores[queue, draw]` and each queue's mean and variance. However small
the mean, the highest draw is kept above it: draws that were all zero would never see a departure.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from qsim import kit

_TINY = 1e-12
_GAMMA_SCORES = np.linspace(-6, 6, 49)
_GAMMA_SHARES = special.ndtr(_GAMMA_SCORES)
_MOST_COUNTS = 20_000  # a wider law on the counts is drawn from the gamma with its moments


class Surrogate(NamedTuple):
    draw: Callable[[kit.Floats, kit.Floats, kit.Floats], kit.Floats]
    variance: Callable[[kit.Floats, kit.Floats], kit.Floats] = lambda mean, variance: variance
    """The variance that it has when it is asked for this mean and variance."""


def gaussian(scores: kit.Floats, mean: kit.Floats, variance: kit.Floats) -> kit.Floats:
    return mean[:, None] + np.sqrt(variance)[:, None] * scores


def gamma(scores: kit.Floats, mean: kit.Floats, variance: kit.Floats) -> kit.Floats:
    """The cube root of a gamma quantile is nearly linear in the score, so it is interpolated."""
    mean = np.maximum(mean, _TINY)[:, None]
    shape = np.clip(mean**2 / np.maximum(variance, _TINY)[:, None], _TINY, 1 / _TINY)
    roots = np.cbrt(special.gammaincinv(shape, _GAMMA_SHARES) * mean / shape)
    draws = np.array([np.interp(z, _GAMMA_SCORES, y) for z, y in zip(scores, roots, strict=True)])
    draws *= draws * draws
    top = np.arange(len(draws)), scores.argmax(axis=1)
    draws[top] = np.maximum(draws[top], mean[:, 0] + np.sqrt(variance))
    return draws


def poisson(scores: kit.Floats, mean: kit.Floats, variance: kit.Floats) -> kit.Floats:
    """It has only the mean to go by."""
    return negative_binomial(scores, mean, np.minimum(variance, mean))


def negative_binomial(scores: kit.Floats, mean: kit.Floats, variance: kit.Floats) -> kit.Floats:
    """Poisson where the variance is no more than the mean."""
    centre = np.maximum(mean, _TINY)
    spread = np.maximum(variance, centre)
    reach = 8 * np.sqrt(spread) + 4 + 15 * spread / (centre + 0.1)
    if not reach.max() < _MOST_COUNTS:
        return gamma(scores, mean, spread)
    draws = _count_quantiles(scores, centre, spread, reach)
    known = variance < _TINY
    draws[known] = mean[known, None]
    return draws


@kit.kernel
def _count_quantiles(
    scores: kit.Floats, mean: kit.Floats, variance: kit.Floats, reach: kit.Floats
) -> kit.Floats:
    """By the recursion p(k + 1) = p(k) (m p + k (1 − p)) / (k + 1), with p = mean/variance.

    A draw stands for its share of the probability, and is the average count over that share. So
    the few that straddle two counts slide between them, and the equations stay continuous.
    """
    draws = np.empty_like(scores)
    for queue in range(len(mean)):
        m, p = mean[queue], mean[queue] / variance[queue]
        low = max(math.floor(m - 8 * math.sqrt(variance[queue])), 0)
        below, weight, total = np.empty(int(m + reach[queue]) - low), 1.0, 0.0
        for k in range(len(below)):
            total += weight
            below[k] = total
            weight *= (m * p + (low + k) * (1 - p)) / (low + k + 1)
        top = 0
        for draw in range(scores.shape[1]):
            top = draw if scores[queue, draw] > scores[queue, top] else top
            share = total * math.erfc(-scores[queue, draw] / math.sqrt(2)) / 2
            half = min(total / (2 * scores.shape[1]), 0.9 * share, 0.9 * (total - share))
            k = int(np.searchsorted(below, share - half))
            draws[queue, draw] = low + k
            while k < len(below) and below[k] < share + half:
                draws[queue, draw] += (share + half - below[k]) / (2 * half)
                k += 1
        draws[queue, top] = max(draws[queue, top], 1.0)
    return draws


SURROGATES = {
    "gaussian": Surrogate(gaussian),
    "poisson": Surrogate(poisson, lambda mean, variance: mean),
    "gamma": Surrogate(gamma),
    "negative-binomial": Surrogate(negative_binomial, np.maximum),
}
