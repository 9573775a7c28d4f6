"""Laws made from other laws: shifted, truncated and mixed.

A discrete law stays a list of values, and a mixture is shifted or truncated part by part. So
`Shifted` and `Truncated` only ever hold a law with a density.
"""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from qsim.core.arrays import Bools, Floats
from qsim.core.errors import ModelError
from qsim.model.laws.basic import Atoms
from qsim.model.laws.from_scipy import as_atoms, is_discrete, mean_and_variance
from qsim.model.timeline import tidy

_LEAST_KEPT = 1e-9


def mix(parts: Sequence[Any], weights: Sequence[float]) -> Any:
    """The law that draws from each part with a probability in proportion to its weight."""
    pairs: list[tuple[Any, float]] = []
    for part, weight in zip(parts, weights, strict=True):
        if isinstance(part, Mixture):
            pairs += zip(part.parts, weight * part.weights, strict=True)
        else:
            pairs.append((part, weight))
    smooth = [(part, weight) for part, weight in pairs if weight and not is_discrete(part)]
    if listed := [(as_atoms(p), weight) for p, weight in pairs if weight and is_discrete(p)]:
        masses = np.concatenate([weight * part.masses for part, weight in listed])
        values = np.concatenate([part.values for part, _ in listed])
        smooth.append((Atoms(values, masses), masses.sum()))
    return smooth[0][0] if len(smooth) == 1 else Mixture(*zip(*smooth, strict=True))


def shift(law: Any, amount: float) -> Any:
    if isinstance(law, Mixture):
        return Mixture([shift(part, amount) for part in law.parts], law.weights.tolist())
    if is_discrete(law):
        law = as_atoms(law)
        return Atoms(tidy(law.values + amount), law.masses)
    return Shifted(law, amount)


def truncate(law: Any, low: float, high: float) -> Any:
    """The law of a value that is drawn again until it lies between the bounds, or on one."""
    kept, mass = _between(law, low, high)
    if not mass >= _LEAST_KEPT:
        raise ModelError(
            f"there are almost no values between {low:g} and {high:g}; widen the bounds",
            "low" if law.cdf(np.array(high)) > 0.5 else "high",
        )
    return kept


def has_atoms(law: Any) -> bool:
    return any(map(is_discrete, law.parts if isinstance(law, Mixture) else [law]))


def _between(law: Any, low: float, high: float) -> tuple[Any, float]:
    """The truncated law, and the probability that it keeps."""
    if isinstance(law, Mixture):
        parts, masses = zip(*(_between(part, low, high) for part in law.parts), strict=True)
        weights = law.weights * masses
        weights[weights < 1e-18] = 0.0
        return mix(parts, weights.tolist()) if weights.any() else None, weights.sum()
    if is_discrete(law):
        law = as_atoms(law)
        masses = law.masses * ((law.values >= low) & (law.values <= high))
        return Atoms(law.values, masses) if masses.any() else None, masses.sum()
    kept = Truncated(law, low, high)
    return kept, kept.mass


class Shifted:
    def __init__(self, base: Any, amount: float) -> None:
        self.base, self.amount = base, amount

    def rvs(self, size: Any, random_state: np.random.Generator) -> Any:
        return self.base.rvs(size=size, random_state=random_state) + self.amount

    def cdf(self, x: Floats) -> Any:
        return self.base.cdf(x - self.amount)

    def sf(self, x: Floats) -> Any:
        return self.base.sf(x - self.amount)

    def ppf(self, q: Floats) -> Any:
        return self.base.ppf(q) + self.amount

    def isf(self, q: Floats) -> Any:
        return self.base.isf(q) + self.amount

    def support(self) -> tuple[float, float]:
        least, most = self.base.support()
        return least + self.amount, most + self.amount

    def mean(self) -> float:
        return self.base.mean() + self.amount

    def var(self) -> float:
        return self.base.var()

    def moment(self, order: int) -> float:
        moments = [1.0, *(self.base.moment(k) for k in range(1, order + 1))]
        terms = (
            math.comb(order, k) * self.amount ** (order - k) * m for k, m in enumerate(moments)
        )
        return math.fsum(terms) if math.isfinite(moments[-1]) else math.inf


class Truncated:
    """Each probability is taken from the nearer tail of the base law, to keep its accuracy."""

    def __init__(self, base: Any, low: float, high: float) -> None:
        least, most = base.support()
        self.base, self.low, self.high = base, max(low, least), min(high, most)
        bounds = np.array([self.low, self.high], dtype=float)
        with np.errstate(over="ignore"):
            self._below, self._above = base.cdf(bounds), base.sf(bounds)
            self.mass = max(float(self._from_low(bounds)[1]), 0.0)

    def rvs(self, size: Any, random_state: np.random.Generator) -> Any:
        return self.ppf(np.asarray(random_state.random(size)))

    def cdf(self, x: Floats) -> Any:
        return np.clip(self._from_low(x) / self.mass, 0, 1)

    def sf(self, x: Floats) -> Any:
        if self._above[1] < 0.5:
            return np.clip((self.base.sf(x) - self._above[1]) / self.mass, 0, 1)
        return np.clip((self._below[1] - self.base.cdf(x)) / self.mass, 0, 1)

    def ppf(self, q: Floats) -> Any:
        return self._quantile(q, 1 - q)

    def isf(self, q: Floats) -> Any:
        return self._quantile(1 - q, q)

    def support(self) -> tuple[float, float]:
        return self.low, self.high

    def mean(self) -> float:
        return self.moment(1)

    def var(self) -> float:
        values, weights = self._rule
        return math.inf if self._diverges(2) else float(weights @ (values - self.mean()) ** 2)

    def moment(self, order: int) -> float:
        values, weights = self._rule
        return math.inf if self._diverges(order) else float(weights @ values**order)

    def _diverges(self, order: int) -> bool:
        unbounded = self.high == math.inf and order > 0
        return unbounded and mean_and_variance(self.base)[min(order, 2) - 1] == math.inf

    def _from_low(self, x: Floats) -> Any:
        if self._below[0] < 0.5:
            return self.base.cdf(x) - self._below[0]
        return self._above[0] - self.base.sf(x)

    def _quantile(self, below: Floats, above: Floats) -> Any:
        below, above = self._below[0] + below * self.mass, self._above[1] + above * self.mass
        lower, values = np.asarray(below < 0.5), np.empty(np.shape(below))
        values[lower] = self.base.ppf(np.asarray(below)[lower])
        values[~lower] = self.base.isf(np.asarray(above)[~lower])
        return np.clip(values, self.low, self.high)

    @cached_property
    def _rule(self) -> tuple[Floats, Floats]:
        """Values and weights for expectations: the trapezoid rule in the logit of the level."""
        logits = np.arange(-40, 200 if self.high == math.inf else 40, 0.02)
        below, above = 1 / (1 + np.exp(-logits)), 1 / (1 + np.exp(logits))
        with np.errstate(all="ignore"):
            values = self._quantile(below, above)
        weights = (below * above)[np.isfinite(values)]
        return values[np.isfinite(values)], weights / weights.sum()


class Mixture:
    def __init__(self, parts: Sequence[Any], weights: Sequence[float]) -> None:
        self.parts, self.weights = parts, np.divide(weights, math.fsum(weights))

    def rvs(self, size: Any, random_state: np.random.Generator) -> Any:
        chosen = random_state.choice(len(self.parts), size, p=self.weights)
        values = np.empty(chosen.shape)
        for number, part in enumerate(self.parts):
            here = chosen == number
            values[here] = part.rvs(size=int(here.sum()), random_state=random_state)
        return values

    def cdf(self, x: Floats) -> Any:
        return np.minimum(self._average(lambda part: part.cdf(x)), 1)

    def sf(self, x: Floats) -> Any:
        return np.minimum(self._average(lambda part: part.sf(x)), 1)

    def ppf(self, q: Floats) -> Any:
        return self._quantile(q, 1 - q)

    def isf(self, q: Floats) -> Any:
        return self._quantile(1 - q, q)

    def support(self) -> tuple[float, float]:
        least, most = zip(*(part.support() for part in self.parts), strict=True)
        return min(least), max(most)

    def mean(self) -> float:
        return float(self._average(lambda part: part.mean()))

    def var(self) -> float:
        mean = self.mean()
        return float(self._average(lambda part: part.var() + (part.mean() - mean) ** 2))

    def moment(self, order: int) -> float:
        return float(self._average(lambda part: part.moment(order)))

    def _average(self, of: Callable[[Any], Any]) -> Any:
        return sum(weight * of(part) for part, weight in zip(self.parts, self.weights, strict=True))

    def _quantile(self, below: Floats, above: Floats) -> Any:
        below, above = np.asarray(below), np.asarray(above)
        lower, values = below < 0.5, np.empty(below.shape)
        low, high = below[lower], above[~lower]
        values[lower] = _least(lambda x: self.cdf(x) >= low, [p.ppf(low) for p in self.parts])
        values[~lower] = _least(lambda x: self.sf(x) <= high, [p.isf(high) for p in self.parts])
        return values


@np.errstate(over="ignore")
def _least(holds: Callable[[Floats], Bools], guesses: Sequence[Floats]) -> Floats:
    """The least number at which a test holds, between the smallest and the largest guess.

    Non-negative floats are in the order of their bits, so a search of those ends exactly on a
    value of positive probability.
    """
    bits = np.abs(np.maximum(np.array(guesses, dtype=float), 0)).view(np.int64)
    low, high = bits.min(axis=0), bits.max(axis=0)
    ways = min(2 + 1024 // max(low.size, 1), 256)  # SciPy's overhead dominates on small arrays
    while (low < high).any():
        step = (high - low) // ways + 1
        tried = np.minimum(low + step * np.arange(1, ways)[:, None] - 1, high)
        low = np.minimum(low + step * (~holds(tried.view(float))).sum(axis=0), high)
        high = np.minimum(low + step - 1, high)
    return np.where(bits.max(axis=0).view(float) == np.inf, np.inf, high.view(float))
