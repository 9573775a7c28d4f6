"""The moment equations, with each expectation taken as an average over draws."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import scipy
from scipy import special

from closures._moments.surrogates import Surrogate
from qsim import kit

_RIDGE = 1e-9


@functools.lru_cache(maxsize=4)
def sobol_scores(dimensions: int, samples: int) -> kit.Floats:
    """Normal scores `[dimension, draw]` whose mean is exactly 0 and covariance the identity."""
    bits = (samples - 1).bit_length()
    shifts = np.random.default_rng(0).integers(2**bits, size=(dimensions, 1))
    scores = special.ndtri(((sobol_cells(dimensions, bits)[:, :samples] ^ shifts) + 0.5) / 2**bits)
    scores -= scores.mean(axis=1, keepdims=True)
    return np.linalg.solve(np.linalg.cholesky(scores @ scores.T / samples), scores)


def sobol_cells(dimensions: int, bits: int) -> kit.Ints:
    """The first 2**bits Sobol points, times 2**bits, from the numbers of Joe and Kuo (2008).

    SciPy's copy of them is read directly where it can be: importing `scipy.stats` takes a second.
    """
    try:
        with np.load(Path(scipy.__file__).parent / "stats/_sobol_direction_numbers.npz") as table:
            polynomials, starts = table["poly"][:dimensions], table["vinit"][:dimensions]
    except (OSError, KeyError):
        from scipy.stats import qmc

        return np.array(qmc.Sobol(dimensions, scramble=False).random_base2(bits).T * 2**bits, int)
    directions = np.ones((dimensions, bits), np.int64)
    for row, polynomial, start in zip(directions[1:], polynomials[1:], starts[1:], strict=True):
        degree = int(polynomial).bit_length() - 1
        row[:degree] = start[: min(degree, bits)]
        for j in range(degree, bits):
            row[j] = row[j - degree]
            for k in range(1, degree + 1):
                row[j] ^= (polynomial >> (degree - k) & 1) * (row[j - k] << k)
    cells = np.zeros((dimensions, 1), np.int64)
    for j in range(bits):  # in the order of the Gray code
        cells = np.hstack([cells, cells[:, ::-1] ^ (directions[:, j, None] << (bits - 1 - j))])
    return cells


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
        variance, root = np.maximum(state[n :: n + 1], 0.0), np.zeros((n, n))
        _factor(state[n:].reshape(n, n), variance, root)
        return self.surrogate.draw(root @ self.scores(), state[:n], variance)

    def plain_derivative(self, t: float, state: kit.Floats) -> kit.Floats:
        """Plain sample averages, which are unbiased however few the draws.

        Where the surrogate cannot have the variance asked of it, Cov(r, X) is scaled to match.
        """
        n, counts = self.changes.shape[1], self.draw(state)
        rates, variance = self.rates(t, counts), state[n :: n + 1]
        speed, noise, drifts = self._sum_jumps(rates.sum(axis=1) / rates.shape[1], rates)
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
        speed, noise, drifts = self._sum_jumps(rates @ weights, rates)
        drift = state[n:].reshape(n, n) @ inverse @ (gaps @ drifts.T)
        return np.concatenate([speed, (drift + drift.T + noise).ravel()])

    def _sum_jumps(self, expected: kit.Floats, rates: kit.Floats) -> tuple[kit.Floats, ...]:
        """Σ ν E[r], Σ ν νᵀ E[r], and Σ ν (r − E[r]) at each draw."""
        n = self.changes.shape[1]
        sums = np.zeros(n), np.zeros((n, n)), np.zeros((n, rates.shape[1]))
        _add_jumps(self.changes, expected, rates, *sums)
        return sums


@kit.kernel(_nrt=False)
def _add_jumps(
    changes: kit.Ints,
    expected: kit.Floats,
    rates: kit.Floats,
    speed: kit.Floats,
    noise: kit.Floats,
    drifts: kit.Floats,
) -> None:
    """Most of each ν is zero, so this is far quicker than products of matrices."""
    n, draws = drifts.shape
    for jump in range(len(changes)):
        for i in range(n):
            change = changes[jump, i]
            if change != 0:
                speed[i] += change * expected[jump]
                for j in range(n):
                    noise[i, j] += change * changes[jump, j] * expected[jump]
                for k in range(draws):
                    drifts[i, k] += change * (rates[jump, k] - expected[jump])


@kit.kernel(_nrt=False)
def _factor(covariance: kit.Floats, variance: kit.Floats, root: kit.Floats) -> None:
    """Fill `root` with a Cholesky factor of the correlations, which may be singular."""
    for i in range(len(variance)):
        left = 1.0
        for j in range(i):
            entry = covariance[i, j] / (math.sqrt(variance[i] * variance[j]) + 1e-12)
            for k in range(j):
                entry -= root[i, k] * root[j, k]
            entry = entry / root[j, j] if root[j, j] > 1e-6 else 0.0
            root[i, j] = entry if entry * entry < left else math.copysign(math.sqrt(left), entry)
            left = left - entry * entry if entry * entry < left else 0.0
        root[i, i] = math.sqrt(left)
