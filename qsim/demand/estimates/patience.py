"""Estimate patience by maximum likelihood.

The data is censored: a customer who is served after some wait shows only that their patience was
longer than that.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from scipy import special

from qsim.core.arrays import Floats
from qsim.core.errors import InputError
from qsim.demand.columns.grid import Waits
from qsim.model.distribution import Distribution

# Each family's survival function at time over scale, and its mean over scale and squared CV.
_SURVIVAL: dict[str, Callable[[Floats, float], Floats]] = {
    "weibull": lambda x, shape: np.exp(-(x**shape)),
    "gamma": lambda x, shape: special.gammaincc(shape, x),
    "lognormal": lambda x, shape: special.ndtr(-shape * np.log(x)),
}
_MOMENTS: dict[str, Callable[[float], tuple[float, float]]] = {
    "weibull": lambda k: (m := math.gamma(1 + 1 / k), math.gamma(1 + 2 / k) / m**2 - 1),
    "gamma": lambda k: (k, 1 / k),
    "lognormal": lambda k: (math.exp(0.5 / k**2), math.expm1(1 / k**2)),
}
_SHAPES = {"weibull": (0.3, 20.0), "gamma": (0.1, 200.0), "lognormal": (0.45, 20.0)}
_FEWEST = 30  # abandonments, to estimate a shape
_SIGNIFICANT = 5.4  # gain in log-likelihood, at the 0.1% level for one more parameter
_NEGLIGIBLE = 0.1  # share of the abandonments that the exponential puts at the wrong wait
_BINS = 40


def fit_patience(waits: Waits, family: str | None) -> Distribution | None:
    """Return the likeliest distribution; exponential unless another is clearly better.

    The exponential's mean is all the time spent waiting over the number who gave up.
    """
    if not (waits.abandonments and waits.total > 0):
        return None
    exponential = Distribution("exponential", mean=waits.total / waits.abandonments)
    if family == "exponential":
        return exponential
    table = _LifeTable(waits) if waits.seconds is not None else None
    if table is None or waits.abandonments < _FEWEST or len(table.edges) < 4:
        if family is not None:
            raise InputError(
                f"{family} patience needs a log with the waits of at least {_FEWEST} who gave up; "
                "leave out --patience-distribution"
            )
        return exponential
    fits = {name: table.maximise(name, exponential.mean) for name in _SURVIVAL}
    best = family or max(fits, key=lambda name: fits[name][0])
    likelihood, scale, shape = fits[best]
    if family is None:
        plain, plain_scale, _ = table.maximise("weibull", exponential.mean, shapes=(1.0, 1.0))
        moved = table.expected(best, scale, shape) - table.expected("weibull", plain_scale, 1.0)
        if likelihood - plain < _SIGNIFICANT or abs(moved).sum() < _NEGLIGIBLE * waits.abandonments:
            return exponential
    mean, scv = _MOMENTS[best](shape)
    return Distribution(best, mean=scale * mean, scv=scv)


def kaplan_meier(waits: Waits) -> tuple[Floats, Floats]:
    """Return the distinct waits, and the estimated share whose patience is longer than each."""
    assert waits.seconds is not None
    times, codes, ended = np.unique(waits.seconds, return_inverse=True, return_counts=True)
    return times, np.cumprod(1 - np.bincount(codes, waits.gave_up) / ended[::-1].cumsum()[::-1])


class _LifeTable:
    """Waits grouped between `edges`, set midway between recorded values to allow for rounding.

    Those who gave up before the first edge were recorded as never having waited, so the
    likelihood is conditional on reaching it.
    """

    def __init__(self, waits: Waits) -> None:
        assert waits.seconds is not None and waits.gave_up is not None
        left, served = np.sort(waits.seconds[waits.gave_up]), np.sort(waits.seconds[~waits.gave_up])
        values = np.union1d(*(side[np.diff(side, prepend=0) > 0] for side in (left, served)))
        between = (np.append(0.0, values) + np.append(values, values[-1] + values[0])) / 2
        quantiles = left[np.arange(1, _BINS) * len(left) // _BINS]
        cuts = np.append(quantiles, np.geomspace(values[0], values[-1], _BINS)[:-1])
        self.edges = np.unique(between[np.r_[0, -1, np.searchsorted(values, cuts)]])
        self.gave_up = np.diff(np.searchsorted(left, self.edges)).astype(float)
        before = np.searchsorted(served, self.edges)
        sums = np.diff(np.append(0.0, served.cumsum())[before])
        parts = (sums - np.diff(before) * self.edges[:-1]) / np.diff(self.edges)
        # The number who got through each bin, counting those served in it by the part they spent.
        self.stayed = len(left) - self.gave_up.cumsum() + len(served) - before[1:] + parts

    def _hazards(self, family: str, scale: float, shape: float) -> Floats:
        """Return the chance of giving up in each bin, for one who reaches it."""
        survival = np.maximum(_SURVIVAL[family](self.edges / scale, shape), 1e-300)
        chances = np.where(survival[1:] > 1e-300, 1 - survival[1:] / survival[:-1], 1)
        return chances.clip(1e-15, 1 - 1e-15)

    def expected(self, family: str, scale: float, shape: float) -> Floats:
        """Return the abandonments that a distribution expects in each bin."""
        return (self.gave_up + self.stayed) * self._hazards(family, scale, shape)

    def maximise(
        self, family: str, mean: float, shapes: tuple[float, float] | None = None
    ) -> tuple[float, float, float]:
        """Return the highest log-likelihood, with its scale and shape."""
        from scipy.optimize import minimize

        def loss(logs: Floats) -> float:
            chances = self._hazards(family, *np.exp(logs))
            return -float(self.gave_up @ np.log(chances) + self.stayed @ np.log1p(-chances))

        bounds = np.log([(mean / 1e4, mean * 1e4), shapes or _SHAPES[family]])
        count = self.gave_up.sum()
        start = [math.log(mean), 0.0]
        found = minimize(
            lambda logs: loss(logs) / count, start, method="SLSQP", bounds=bounds, tol=1e-8
        )
        scale, shape = np.exp(found.x)
        return -loss(found.x), float(scale), float(shape)
