"""Phase-type laws, and a fit of one to any distribution.

The fit is a series of exponential phases with rising rates, entered at any phase and left from the
last. Given the rates, the survival function and both
moments are linear in the entry probabilities, so those come from non-negative least squares on the
Laplace transform. The rates come from a short search over a family with three parameters.
"""

import functools
import itertools
import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from qsim.core.arrays import Floats
from qsim.core.errors import InputError
from qsim.model.distribution import Distribution

_USUAL_PHASES, _MOST_PHASES = 6, 30
_SHORTEST = 1 / 60  # the least mean of a phase, over the law's: faster phases slow every solver
_GOOD, _POOR = 0.003, 0.05  # distances
_MOMENT_WEIGHTS = np.array([300.0, 100.0, 30.0])  # of the total probability, mean and variance
# Transforms are compared on a ray in the right half-plane, in units of 1 / mean.
_RAY = np.geomspace(0.05, 25, 14) * np.exp(1.2j)
_EDGES = (lambda z: (z / (1 - z)) ** 2)(np.arange(512) / 512)
_MIDDLES, _WIDTHS = (_EDGES[1:] + _EDGES[:-1]) / 2, np.diff(_EDGES)


@dataclass(frozen=True, eq=False)
class PhaseType:
    """The time to pass through exponential phases in series, from a random first one to the last.

    Phase `k` is the first with probability `start[k]`, and ends at the rate `rates[k]`.
    """

    start: Floats
    rates: Floats
    distance: float = 0.0
    """The area between its distribution function and that of the fitted law, over the mean."""
    variance_error: float = 0.0
    """Its variance minus that of the fitted law, over the larger of the two."""

    @property
    def generator(self) -> Floats:
        """The matrix of rates between phases. What a row lacks of 0 is its rate of finishing."""
        return np.diag(self.rates[:-1], 1) - np.diag(self.rates)

    @property
    def remaining(self) -> Floats:
        """The mean time to the end from each phase."""
        return _from_the_end(1 / self.rates)

    @property
    def mean(self) -> float:
        return float(self.start @ self.remaining)

    @property
    def variance(self) -> float:
        return float(self.start @ _second_moments(1 / self.rates)) - self.mean**2

    @property
    def is_poor(self) -> bool:
        """Whether the fit is far enough from its law to show in a queue's results."""
        return self.distance > _POOR or abs(self.variance_error) > 0.1

    def phases_at(self, ages: ArrayLike) -> Floats:
        """The probability `[age, phase]` of being in each phase. A row adds up to the survival."""
        step = 0.125 / self.rates.max()
        whole, part = np.divmod(np.minimum(np.ravel(ages) / step, 2.0**60), 1)
        move, count = self.generator * step, len(self.rates)
        terms = [np.eye(count)]
        for order in range(1, 8):
            terms.append(terms[-1] @ move / order)
        power, steps = sum(terms[1:], terms[0]), whole.astype(np.int64)
        state = np.vander(part, len(terms), increasing=True) @ (self.start @ np.array(terms))
        while steps.any() and power.max() > 1e-30:
            state = np.where(steps[:, None] & 1, state @ power, state)
            power, steps = power @ power, steps >> 1
        return np.where(steps[:, None] > 0, 0.0, np.maximum(state, 0.0))

    def sf(self, x: ArrayLike) -> Floats:
        """The survival function."""
        return self.phases_at(np.maximum(x, 0.0)).sum(axis=1).reshape(np.shape(x))


def fit_phase_type(law: Distribution, phases: int = _MOST_PHASES) -> PhaseType:
    """A phase-type law with the same mean, nearly the same variance, and a similar shape.

    It uses as few phases as give a close fit, and at most `phases`. No law of k phases has a
    squared coefficient of variation below 1/k, so a nearly constant duration fits poorly: see
    `distance`, `variance_error` and `is_poor`.

    >>> fit_phase_type(Distribution("erlang", mean=3, k=2)).rates.round(3).tolist()
    [0.667, 0.667]
    """
    if not isinstance(law, Distribution):
        raise InputError('the law must be a qsim.Distribution, such as Distribution("gamma", ...)')
    if not (isinstance(phases, int | np.integer) and 1 <= phases <= 200):
        raise InputError(f"phases must be a whole number from 1 to 200, not {phases!r}")
    if not (law.mean > 0 and math.isfinite(law.scv)):
        raise InputError("a phase-type fit needs a mean above 0 and a finite variance")
    fit = _fit(law, int(phases))
    return replace(fit, start=fit.start.copy(), rates=fit.rates / law.mean)


@functools.lru_cache(maxsize=256)
def _fit(law: Distribution, phases: int) -> PhaseType:
    """The fit, scaled to mean 1."""
    if law.is_exponential:
        return PhaseType(np.ones(1), np.ones(1))
    order = round(1 / law.scv) if law.name in ("erlang", "gamma") else 0
    if order <= phases and math.isclose(order * law.scv, 1):
        return PhaseType(np.eye(order)[0], np.full(order, float(order)))
    target = _Target(law.sf(_MIDDLES * law.mean), law.scv)
    best = target.scored(_two_moments(law.scv, phases))
    if phases > 1 and phases * law.scv > 1:
        first = min(max(_USUAL_PHASES, math.ceil(1.5 / law.scv) + 2), phases)
        for count, wanted in ((first, _GOOD), (min(2 * first, phases), _POOR / 2)):
            if _penalty(best) > wanted:
                best = min(best, target.scored(target.search(count)), key=_penalty)
    return best


def _penalty(fit: PhaseType) -> float:
    return fit.distance + abs(fit.variance_error)


def _two_moments(scv: float, most: int) -> PhaseType:
    """The usual fits with mean 1: Erlang laws of two adjacent orders, or two exponentials."""
    if scv > 1 and most > 1:
        rare = (1 - math.sqrt((scv - 1) / (scv + 1))) / 2
        slow, fast = 2 * rare, 2 * (1 - rare)
        first = rare * (1 - slow / fast)
        return PhaseType(np.array([first, 1 - first]), np.array([slow, fast]))
    if most * scv <= 1 or scv >= 1:
        return PhaseType(np.eye(most if scv < 1 else 1)[0], np.full(most if scv < 1 else 1, 1.0))
    k = max(math.ceil(1 / scv - 1e-9), 2)
    short = max(k * scv - math.sqrt(max(k * (1 + scv) - k * k * scv, 0.0)), 0.0) / (1 + scv)
    return PhaseType(np.append([1 - short, short], np.zeros(k - 2)), np.full(k, k - short))


class _Target:
    """A law scaled to mean 1, known by its survival function at `_MIDDLES`."""

    def __init__(self, survival: Floats, scv: float) -> None:
        self.survival, self.scv = survival, scv

    def scored(self, fit: PhaseType) -> PhaseType:
        """The fit without its unused phases, scaled to mean 1, with its errors."""
        first = int(np.argmax(fit.start > 1e-14))
        fit = PhaseType(fit.start[first:] / fit.start[first:].sum(), fit.rates[first:])
        fit = replace(fit, rates=fit.rates * fit.mean)
        some = slice(1, None, 3)
        distance = 3 * np.abs(fit.sf(_MIDDLES[some]) - self.survival[some]) @ _WIDTHS[some]
        error = (fit.variance - self.scv) / max(fit.variance, self.scv)
        return replace(fit, distance=float(distance), variance_error=error)

    def search(self, count: int) -> PhaseType:
        """The best fit with `count` phases, on a grid and then on finer grids around the best.

        A candidate is the logarithms of the shortest phase, of the longest, and of how sharply the
        lengths bend from one to the other.
        """
        residual = (1 + self.scv) / 2
        grid = np.array([0.35, 0.8, 1.7]) / count, np.array([0.25, 0.7, 2.2]) * residual, [1.5, 4]
        candidates = np.log(list(itertools.product(*grid)))
        error, place, fit = self._best(candidates, count)
        for step in (0.45, 0.3, 0.2, 0.12):
            moves = step * np.array([1, 1, 1.3]) * np.concatenate([np.eye(3), -np.eye(3)])
            found = self._best(place + moves, count)
            if found[0] < error:
                error, place, fit = found
        return fit

    def _best(self, candidates: Floats, count: int) -> tuple[float, Floats, PhaseType]:
        from scipy.optimize import nnls

        short = np.maximum(candidates[:, :1], math.log(_SHORTEST))
        bend = np.linspace(1, 0, count) ** np.exp(candidates[:, 2:])
        means = np.exp(short + np.maximum(candidates[:, 1:2] - short, 0) * bend)
        passage = np.cumprod(1 / (1 + _RAY[:, None] * means[:, None, ::-1]), axis=2)[..., ::-1]
        transforms = (1 - passage) * (np.abs(_RAY) ** 0.5 / _RAY)[:, None]
        moments = np.ones_like(means), _from_the_end(means), _second_moments(means) / (1 + self.scv)
        rows = np.stack(moments, axis=1) * _MOMENT_WEIGHTS[:, None]
        systems = np.concatenate([transforms.real, transforms.imag, rows], axis=1)
        solved = [nnls(system, self._wanted, maxiter=30 * count) for system in systems]
        best = min(range(len(solved)), key=lambda number: solved[number][1])
        return solved[best][1], candidates[best], PhaseType(solved[best][0], 1 / means[best])

    @functools.cached_property
    def _wanted(self) -> Floats:
        """The transform of the survival function, weighted so that squares add up to a distance."""
        return np.append(_transform() @ self.survival, _MOMENT_WEIGHTS)


@functools.cache
def _transform() -> Floats:
    cells = -np.diff(np.exp(-np.outer(_RAY, _EDGES))) * (np.abs(_RAY) ** 0.5 / _RAY)[:, None]
    return np.concatenate([cells.real, cells.imag])


def _from_the_end(values: Floats) -> Floats:
    return np.cumsum(values[..., ::-1], axis=-1)[..., ::-1]


def _second_moments(means: Floats) -> Floats:
    """Of the time to the end from each phase."""
    return _from_the_end(means**2) + _from_the_end(means) ** 2
