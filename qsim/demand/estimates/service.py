"""Estimate the service time: its distribution, and how its mean changes through the day."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from qsim.core.arrays import Floats, Ints
from qsim.core.errors import InputError
from qsim.demand.columns.grid import Grid, Services
from qsim.demand.options import Options
from qsim.model.distribution import Distribution

_SHAPED = ("lognormal", "gamma", "weibull", "hyperexponential")
_QUANTILES = 200
_ENOUGH = 100_000  # services, to choose a family
_NEGLIGIBLE = 0.02  # a gap between distribution functions too small to affect a queue
_CLEAR = 4.0  # standard errors between two means; high, since the slots are chosen by the data
_SLIGHT = 0.02  # relative change between neighbouring means
_WORTHWHILE = 1.1  # highest mean over lowest
_FEWEST = 30  # services behind a mean


@dataclass(frozen=True)
class Service:
    """The distribution for the model, in seconds, and the squared CV of the data, if any.

    If the mean changes through the day, `means` has it for each slot of the grid.
    """

    distribution: Distribution
    measured_scv: float | None = None
    means: Floats | None = None


def fit_service(services: Services | None, grid: Grid, options: Options) -> Service:
    """Match the mean and variance, in the family whose distribution function is nearest.

    Those two moments decide the load and most of the waiting, which maximum likelihood in a wrong
    family would not preserve. The exponential is kept unless another family is clearly better.
    """
    family, scv = options.service_distribution, options.service_scv
    if (given := options.seconds("service_time")) is not None:
        return Service(_stated(family, given, scv))
    assert services is not None
    mean = float(np.average(services.seconds, weights=services.customers))
    slots = grid.slots_at(services.clock)
    means = None if options.constant_service else _means_by_slot(services, slots, len(grid.starts))
    if services.customers is not None:
        return Service(_stated(family, mean, scv), None, means)
    measured = _scv(services.seconds)
    sample = services.seconds if means is None else services.seconds * mean / means[slots]
    if family == "empirical":
        parts = np.array_split(np.sort(sample), min(_QUANTILES, len(sample)))
        values = np.array([part.mean() for part in parts])
        distribution = Distribution("empirical", values=(values * mean / values.mean()).tolist())
    elif family in ("exponential", "deterministic") or scv is not None:
        distribution = _stated(family, mean, scv)
    elif family is not None:
        distribution = _stated(family, mean, _scv(sample))
    else:
        distribution = _nearest(sample, mean, _scv(sample))
    return Service(distribution, measured, means)


def _scv(sample: Floats) -> float:
    return float(sample.var(ddof=1) / sample.mean() ** 2) if len(sample) > 1 else 0.0


def _means_by_slot(services: Services, slots: Ints, size: int) -> Floats | None:
    """Merge neighbouring slots until all their means differ clearly; None if one mean is left."""
    weights = np.ones(len(slots)) if services.customers is None else services.customers
    counts = np.bincount(slots, weights, size)
    sums = np.bincount(slots, weights * services.seconds, size)
    firsts = np.flatnonzero(sums > 0)
    if len(firsts) < 2:
        return None
    seconds = np.bincount(slots, weights * services.seconds**2, size)[firsts]
    squares = (seconds * (counts[firsts] / sums[firsts]) ** 2 - counts[firsts]).sum()
    freedom = len(slots) - len(firsts)
    scv = max(float(squares) / freedom, 0.1) if freedom >= 3 else 1.0
    firsts[0] = 0
    counts, sums = np.add.reduceat(counts, firsts), np.add.reduceat(sums, firsts)
    while len(firsts) > 1:
        change = np.abs(np.diff(np.log(sums / counts)))
        scores = change / np.sqrt(scv * (1 / counts[1:] + 1 / counts[:-1]))
        slight = (change < _SLIGHT) | (np.minimum(counts[1:], counts[:-1]) < _FEWEST)
        if not (weak := np.flatnonzero(slight | (scores < _CLEAR))).size:
            break
        at = weak[scores[weak].argmin()]
        counts[at] += counts[at + 1]
        sums[at] += sums[at + 1]
        firsts, counts, sums = (np.delete(array, at + 1) for array in (firsts, counts, sums))
    means = sums / counts
    if means.max() < _WORTHWHILE * means.min():
        return None
    return means.repeat(np.diff(firsts, append=size))


def _stated(family: str | None, mean: float, scv: float | None) -> Distribution:
    if family is None:
        family = {None: "exponential", 1.0: "exponential", 0.0: "deterministic"}.get(scv, "gamma")
    if family == "empirical":
        raise InputError("an empirical service needs a log of service times; choose another family")
    if family not in _SHAPED:
        distribution = Distribution(family, mean=mean)
        if scv not in (None, distribution.scv):
            raise InputError(f"{family} service cannot have --service-scv {scv:g}; choose gamma")
        return distribution
    if scv is None:
        raise InputError(f"{family} service needs a squared CV; give --service-scv")
    if scv < (1 if family == "hyperexponential" else 1e-6):
        raise InputError(
            f"{family} service cannot have a squared CV of {scv:.3g}; "
            "give another --service-distribution"
        )
    return Distribution(family, mean=mean, scv=scv)


def _nearest(sample: Floats, mean: float, scv: float) -> Distribution:
    exponential = Distribution("exponential", mean=mean)
    if scv < 1e-6:
        return Distribution("deterministic", mean=mean) if len(sample) >= 5 else exponential
    values, counts = np.unique(sample[:: len(sample) // _ENOUGH + 1], return_counts=True)
    levels = (np.cumsum(counts) - counts / 2) / counts.sum()  # mid-step, fair to rounded times
    stride = len(values) // 2000 + 1

    def distance(distribution: Distribution) -> float:
        return float(np.abs(distribution.cdf(values[::stride]) - levels[::stride]).max())

    families = _SHAPED if scv > 1 else _SHAPED[:-1]
    best = min((Distribution(family, mean=mean, scv=scv) for family in families), key=distance)
    noise = 1.3 / math.sqrt(len(sample))  # the 1% point of Lilliefors's test
    like_exponential = abs(scv - 1) < max(0.1, 6 / math.sqrt(len(sample)))
    if like_exponential and distance(exponential) < max(noise, distance(best) + _NEGLIGIBLE):
        return exponential
    return best
