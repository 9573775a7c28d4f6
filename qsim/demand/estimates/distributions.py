"""Choose a distribution for the service time."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from qsim.core.arrays import Floats
from qsim.core.errors import InputError
from qsim.demand.notes import Notes
from qsim.demand.options import Options
from qsim.model.distribution import Distribution

_SHAPED = ("lognormal", "gamma", "weibull", "hyperexponential")
_QUANTILES = 200
_NEGLIGIBLE = 0.02  # a gap between distribution functions too small to affect a queue


@dataclass(frozen=True)
class Service:
    """The distribution for the model, in seconds, and the squared CV of the data, if any."""

    distribution: Distribution
    measured_scv: float | None


def fit_service(
    sample: Floats | None, average: float | None, options: Options, notes: Notes
) -> Service:
    """Match the mean and variance, in the family whose distribution function is nearest.

    Those two moments decide the load and most of the waiting, which maximum likelihood in a wrong
    family would not preserve. The exponential is kept unless another family is clearly better.
    """
    family, scv = options.service_distribution, options.service_scv
    mean = options.seconds("service_time")
    if mean is not None:
        notes.used["service"] = "as --service-time says"
        sample = None
    mean = mean or (average if sample is None else float(sample.mean()))
    if mean is None:
        raise InputError(
            'the data does not say how long service takes; give --service-time, such as "3 min", '
            "or name a column with --service-column"
        )
    if sample is None:
        return Service(_stated(family, mean, scv), None)
    measured = float(sample.var(ddof=1)) / mean**2 if len(sample) > 1 else 0.0
    if family == "empirical":
        parts = np.array_split(np.sort(sample), min(_QUANTILES, len(sample)))
        values = np.array([part.mean() for part in parts])
        values *= mean / values.mean()
        return Service(Distribution("empirical", values=values.tolist()), measured)
    if family in ("exponential", "deterministic") or scv is not None:
        return Service(_stated(family, mean, scv), measured)
    if family is not None:
        return Service(_stated(family, mean, measured), measured)
    return Service(_nearest(sample, mean, measured), measured)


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
    values, counts = np.unique(sample, return_counts=True)
    levels = (np.cumsum(counts) - counts / 2) / len(sample)  # mid-step, fair to rounded times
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
