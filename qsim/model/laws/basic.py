"""The laws of the named families, each with the methods of a frozen SciPy distribution."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qsim.core.arrays import Floats


class Atoms:
    """A list of values, equally likely unless they have weights."""

    def __init__(self, values: ArrayLike, weights: ArrayLike | None = None) -> None:
        values = np.asarray(values, dtype=float)
        self._weighted = weights is not None
        weights = np.ones(len(values)) if weights is None else np.asarray(weights, dtype=float)
        order = np.argsort(values)
        order = order[weights[order] > 0]
        self.values, self.masses = values[order], weights[order] / weights.sum()
        # The weight of the k lowest values and of the k highest, so that both tails are accurate.
        self._lowest = np.append(0, np.cumsum(weights[order]))
        self._highest = np.append(0, np.cumsum(weights[order[::-1]]))

    def rvs(self, size: Any, random_state: np.random.Generator) -> Any:
        return random_state.choice(self.values, size, p=self.masses if self._weighted else None)

    def cdf(self, x: Floats) -> Any:
        return self._lowest[self.values.searchsorted(x, "right")] / self._lowest[-1]

    def sf(self, x: Floats) -> Any:
        return self._highest[-1 - self.values.searchsorted(x, "right")] / self._highest[-1]

    def ppf(self, q: Floats) -> Any:
        return self.values[self._lowest[1:-1].searchsorted(q * self._lowest[-1])]

    def isf(self, q: Floats) -> Any:
        return self.values[-1 - self._highest[1:-1].searchsorted(q * self._highest[-1], "right")]

    def support(self) -> tuple[float, float]:
        return self.values[0], self.values[-1]

    def mean(self) -> float:
        return float(self.values[0] + self.masses @ (self.values - self.values[0]))

    def var(self) -> float:
        return float(self.masses @ (self.values - self.mean()) ** 2)

    def moment(self, order: int) -> float:
        return float(self.masses @ self.values**order)


class Hyperexponential:
    """A mixture of two exponentials that each carry half of the mean."""

    def __init__(self, mean: float, scv: float) -> None:
        rare = (1 - math.sqrt((scv - 1) / (scv + 1))) / 2
        self.probabilities = np.array([1 - rare, rare])
        self.means = mean / (2 * self.probabilities)

    def rvs(self, size: Any, random_state: np.random.Generator) -> Any:
        means = np.where(random_state.random(size) < self.probabilities[0], *self.means)
        return means * random_state.standard_exponential(size)

    def cdf(self, x: Floats) -> Any:
        return -np.expm1(-np.maximum(x, 0)[..., None] / self.means) @ self.probabilities

    def sf(self, x: Floats) -> Any:
        return np.exp(-np.maximum(x, 0)[..., None] / self.means) @ self.probabilities

    def ppf(self, q: Floats) -> Any:
        return np.where(q >= 1, np.inf, self._solve(np.log1p(-np.minimum(q, 1 - 2.0**-53))))

    def isf(self, q: Floats) -> Any:
        return np.where(q <= 0, np.inf, self._solve(np.log(np.maximum(q, 1e-300))))

    def _solve(self, target: Floats) -> Any:
        # The log of the tail is convex, so Newton's method from zero never overshoots.
        x = np.zeros_like(target)
        for _ in range(40):
            parts = self.probabilities * np.exp(-x[..., None] / self.means)
            tail = parts.sum(axis=-1)
            step = (np.log(tail) - target) * tail / (parts / self.means).sum(axis=-1)
            x = x + step
            if (np.abs(step) <= 1e-9 * x).all():  # the next step would be its square
                break
        return np.maximum(x, 0)

    def support(self) -> tuple[float, float]:
        return 0.0, math.inf

    def mean(self) -> float:
        return self.moment(1)

    def var(self) -> float:
        return self.moment(2) - self.mean() ** 2

    def moment(self, order: int) -> float:
        return math.factorial(order) * float(self.probabilities @ self.means**order)


def scipy_law(name: str, *shapes: float, **placement: float) -> Any:
    from scipy import stats  # slow to import, and Markovian models never need it

    return getattr(stats, name)(*shapes, **placement)


def gamma(mean: float, scv: float) -> Any:
    return scipy_law("gamma", 1 / scv, scale=mean * scv)


def normal(mean: float, scv: float) -> Any:
    return scipy_law("norm", loc=mean, scale=mean * math.sqrt(scv))


def triangular(low: float, mode: float, high: float) -> Any:
    return scipy_law("triang", (mode - low) / (high - low), loc=low, scale=high - low)


def lognormal(mean: float, scv: float) -> Any:
    return scipy_law("lognorm", math.sqrt(math.log1p(scv)), scale=mean / math.sqrt(1 + scv))


def weibull(mean: float, scv: float) -> Any:
    from scipy.optimize import brentq

    def excess(power: float) -> float:
        return math.lgamma(1 + 2 * power) - 2 * math.lgamma(1 + power) - math.log1p(scv)

    power = brentq(excess, 0.0, 50.0, xtol=1e-14)
    return scipy_law("weibull_min", 1 / power, scale=mean / math.gamma(1 + power))


def negative_binomial(mean: float, variance: float) -> Any:
    return scipy_law("nbinom", mean**2 / (variance - mean), mean / variance)


def gauss_rule(points: Floats, masses: Floats, count: int) -> tuple[Floats, Floats]:
    """The Gauss rule with at most `count` nodes for point masses, by Lanczos iteration."""
    basis = [np.sqrt(masses / masses.sum())]
    diagonal: list[float] = []
    beside: list[float] = []
    while True:
        vector = points * basis[-1]
        diagonal.append(float(vector @ basis[-1]))
        for earlier in basis + basis:  # orthogonalising twice removes the rounding error
            vector -= (vector @ earlier) * earlier
        norm = float(np.linalg.norm(vector))
        if len(diagonal) == count or norm <= 1e-10 * max(diagonal):
            break
        beside.append(norm)
        basis.append(vector / norm)
    nodes, vectors = np.linalg.eigh(np.diag(diagonal) + np.diag(beside, -1))
    return np.maximum(nodes, 0.0), vectors[0] ** 2
