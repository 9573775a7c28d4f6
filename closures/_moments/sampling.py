"""The moment equations, with each expectation taken as an average over draws."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from closures._moments.surrogates import Surrogate
from qsim import kit

_RIDGE = 1e-9


@functools.lru_cache(maxsize=4)
def sobol_scores(dimensions: int, samples: int) -> kit.Floats:
    """Normal scores `[dimension, draw]` whose mean is exactly 0 and covariance the identity."""
    from scipy.stats import qmc

    power = (samples - 1).bit_length()
    points = qmc.Sobol(dimensions, seed=0).random_base2(power)[:samples].T
    scores = special.ndtri((np.floor(points * 2**power) + 0.5) / 2**power)
    scores -= scores.mean(axis=1, keepdims=True)
    return np.linalg.solve(np.linalg.cholesky(scores @ scores.T / samples), scores)


@dataclass(frozen=True)
class SampledEquations:
    """The state is the means, then the covariance matrix by rows."""

    rates: Callable[[float, kit.Floats], kit.Floats]
    changes: kit.Ints
    """The jump vectors, `[jump, queue]`."""
    surrogate: Surrogate
    scores: Callable[[], kit.Floats]

    def draw(self, state: kit.Floats) -> kit.Floats:
        """Counts `[queue, draw]` with the surrogate's margins, joined by a Gaussian copula."""
        n = self.changes.shape[1]
        variance, root = _factor(state[n:].reshape(n, n))
        return self.surrogate.draw(root @ self.scores(), state[:n], variance)

    def plain_derivative(self, t: float, state: kit.Floats) -> kit.Floats:
        """Plain sample averages, which are unbiased however few the draws.

        Where the surrogate cannot have the variance asked of it, Cov(r, X) is scaled to match.
        """
        n, counts = self.changes.shape[1], self.draw(state)
        rates, variance = self.rates(t, counts), state[n :: n + 1]
        speed, noise, drifts = _sum_jumps(self.changes, rates.sum(axis=1) / rates.shape[1], rates)
        scale = variance / np.maximum(self.surrogate.variance(state[:n], variance), 1e-12)
        drift = np.maximum(scale, 0)[:, None] * (counts @ drifts.T) / (rates.shape[1] - 1)
        return np.concatenate([speed, (drift + drift.T + noise).ravel()])

    def matched_derivative(self, t: float, state: kit.Floats) -> kit.Floats:
        """Cov(r, X) is C times the slopes of r's regression on the draws.

        The same slopes move E[r] from the draws' mean to m. So a linear rate is exact even where
        the draws miss the moments, as Poisson draws must.
        """
        n = self.changes.shape[1]
        if not np.isfinite(state).all():
            return np.full_like(state, np.nan)
        counts = self.draw(state)
        centre = counts.sum(axis=1) / counts.shape[1]
        gaps = counts - centre[:, None]
        spread = gaps @ gaps.T
        spread.flat[:: n + 1] += _RIDGE * (spread.diagonal() + (1 + centre**2) * _RIDGE)
        inverse = np.linalg.inv(spread)
        weights = 1 / counts.shape[1] + (state[:n] - centre) @ inverse @ gaps
        rates = self.rates(t, counts)
        speed, noise, drifts = _sum_jumps(self.changes, rates @ weights, rates)
        drift = state[n:].reshape(n, n) @ inverse @ (gaps @ drifts.T)
        return np.concatenate([speed, (drift + drift.T + noise).ravel()])


@kit.kernel
def _sum_jumps(
    changes: kit.Ints, expected: kit.Floats, rates: kit.Floats
) -> tuple[kit.Floats, kit.Floats, kit.Floats]:
    """Σ ν E[r], Σ ν νᵀ E[r], and Σ ν (r − E[r]) at each draw. Most of each ν is zero."""
    n, draws = changes.shape[1], rates.shape[1]
    speed, noise, drifts = np.zeros(n), np.zeros((n, n)), np.zeros((n, draws))
    for jump in range(len(changes)):
        for i in range(n):
            change = changes[jump, i]
            if change != 0:
                speed[i] += change * expected[jump]
                for j in range(n):
                    noise[i, j] += change * changes[jump, j] * expected[jump]
                for k in range(draws):
                    drifts[i, k] += change * (rates[jump, k] - expected[jump])
    return speed, noise, drifts


@kit.kernel
def _factor(covariance: kit.Floats) -> tuple[kit.Floats, kit.Floats]:
    """The variances, and a Cholesky factor of the correlations that allows them to be singular."""
    n = len(covariance)
    variance, root = np.empty(n), np.zeros((n, n))
    for i in range(n):
        variance[i], left = max(covariance[i, i], 0.0), 1.0
        for j in range(i):
            entry = covariance[i, j] / (np.sqrt(variance[i] * variance[j]) + 1e-12)
            for k in range(j):
                entry -= root[i, k] * root[j, k]
            most = np.sqrt(left)
            root[i, j] = min(max(entry / root[j, j], -most), most) if root[j, j] > 1e-6 else 0.0
            left = max(left - root[i, j] ** 2, 0.0)
        root[i, i] = np.sqrt(left)
    return variance, root
