"""Estimates, standard errors and 95% intervals from sums, by the delta method."""

from typing import Any

import numpy as np
from scipy.special import stdtrit

from qsim.core.arrays import Floats
from qsim.results.estimates import Series
from qsim.results.metrics import Metric

_ROUNDING = 1e-13


def critical(count: Any) -> Any:
    """Student's t for a 95% interval from `count` replications."""
    distinct, where = np.unique(count, return_inverse=True)
    return stdtrit(distinct - 1.0, 0.975)[where].reshape(np.shape(count))


def group_scale(shares: Floats) -> tuple[Floats, Floats]:
    """For independent groups with these `shares[group, ...]` of the data: the factor that makes
    the squares of their residuals add up to an unbiased variance, and its degrees of freedom."""
    degrees = 1 / np.square(shares).sum(axis=0) - 1
    degrees = np.where((shares > 0).sum(axis=0) > 1, np.maximum(degrees, 1), np.nan)
    return np.where(shares < 1, 1 / np.sqrt(1 - shares), np.nan), degrees


def symmetric(value: Floats, stderr: Floats, count: Any, low: float = -np.inf) -> Series:
    half = critical(count) * stderr
    return Series(value, stderr, np.maximum(value - half, low), value + half)


def ratio(sums: Floats, count: Any, metric: Metric, *, by_weight: bool = True) -> Series:
    """Σv/Σw, from the five sums of `ratio_sums`. A probability gets Wilson's interval.

    `by_weight` discounts the replications in which nobody came. Format 1 did not.
    """
    v, w, vv, vw, ww = np.moveaxis(sums, -1, 0)
    value = np.where(w > 0, np.maximum(v / w, metric.low), np.nan)
    squares = vv - 2 * value * vw + value**2 * ww
    squares = np.where(squares < _ROUNDING * vv, 0.0, squares)
    stderr = np.sqrt(squares * count / (count - np.float64(1))) / w
    counted = np.minimum(w * w / ww, count) if by_weight else count
    if metric.high != 1:
        return symmetric(value, np.where(counted > 1 + 1e-6, stderr, np.nan), count, metric.low)
    value = np.clip(value, 0, 1)
    spread = value * (1 - value)
    # z²/n, where n is the size of a binomial sample with this standard error.
    k = critical(count) ** 2 * np.where(spread > 1e-9 * by_weight, stderr**2 / spread, 1 / counted)
    middle, half = (value + k / 2) / (1 + k), np.sqrt(k * spread + k**2 / 4) / (1 + k)
    return Series(value, stderr, np.clip(middle - half, 0, value), np.clip(middle + half, value, 1))


def moments(count: Any, centre: Floats, first: Floats, second: Floats) -> dict[str, Series]:
    """The mean, variance, skewness and kurtosis.

    Each replication gives y = (d, d², d³, d⁴) with d = x − `centre`, or its average over time.
    `first[..., 4]` is the mean of y over replications, and `second[..., 4, 4]` that of y yᵀ.
    """
    spread = second - first[..., :, None] * first[..., None, :]

    def stderr(gradient: Floats) -> Floats:
        variance = np.einsum("i...,...ij,j...->...", gradient, spread, gradient)
        return np.sqrt(np.maximum(variance, 0) / (count - 1))

    u, m2, m3, m4 = np.moveaxis(first, -1, 0)
    zero, one = np.zeros_like(u), np.ones_like(u)
    c2 = np.where(m2 - u * u > _ROUNDING * m2 + (_ROUNDING * centre) ** 2, m2 - u * u, 0.0)
    c3 = m3 - u * (3 * m2 - 2 * u * u)
    c4 = m4 - u * (4 * m3 - u * (6 * m2 - 3 * u * u))
    g2 = np.array([-2 * u, one, zero, zero])
    g3 = np.array([6 * u * u - 3 * m2, -3 * u, one, zero])
    g4 = np.array([12 * u * (m2 - u * u) - 4 * m3, 6 * u * u, -4 * u, one])
    variance = c2 + np.where(c2 > 0, spread[..., 0, 0], 0.0) / (count - 1)
    error = stderr(g2)
    # A sample variance is skewed, so its interval is symmetric on the log scale.
    factor = np.exp(critical(count) * error / np.where(variance > 0, variance, np.inf))
    c2 = np.where(c2 > 0, c2, np.nan)
    return {
        "mean": symmetric(centre + u, stderr(np.array([one, zero, zero, zero])), count, 0.0),
        "variance": Series(variance, error, variance / factor, variance * factor),
        "skewness": symmetric(c3 / c2**1.5, stderr((g3 - 1.5 * c3 / c2 * g2) / c2**1.5), count),
        "kurtosis": symmetric(c4 / c2**2 - 3, stderr((g4 - 2 * c4 / c2 * g2) / c2**2), count),
    }


def covariances(count: int, first: Floats, second: Floats, pairs: Floats) -> Series:
    """The covariance of each pair of queues, `[pair, point]`.

    With a and b a replication's d for the two queues and p that for their product, `pairs` holds
    the means of p, ab, ap, bp and p² along its first axis.
    """
    i, j = np.triu_indices(len(first), 1)
    a, b, aa, bb = first[i, :, 0], first[j, :, 0], second[i, :, 0, 0], second[j, :, 0, 0]
    p, ab, ap, bp, pp = pairs
    value = p - a * b + (ab - a * b) / np.float64(count - 1)
    square = pp - 2 * (b * ap + a * bp) + b * b * aa + a * a * bb + 2 * a * b * ab
    variance = np.maximum(square - (p - 2 * a * b) ** 2, 0) / np.float64(count - 1)
    return symmetric(value, np.sqrt(variance), count)
