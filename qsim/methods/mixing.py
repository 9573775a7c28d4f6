"""Solving a closure, and integrating it over a random demand level."""

import math
from collections.abc import Sequence

import numpy as np

from qsim.core.arrays import Floats
from qsim.core.errors import MethodError
from qsim.methods.base import Closure
from qsim.model.distribution import Distribution
from qsim.model.study import Study
from qsim.results.estimates import Estimates, Key, Series
from qsim.results.metrics import METRICS, TOTALS

_FEWEST_LEVELS, _MOST_LEVELS = 7, 64
_TAIL = 1e-7


def solve(closure: Closure, study: Study) -> Estimates:
    """The closure's checked answer, mixed over the study's demand level if it has one."""
    if study.level is None:
        return _solve_once(closure, study)
    levels, weights = _levels(study, study.level)
    parts = [_solve_once(closure, study.at_level(level)) for level in levels]
    mixed = Estimates(study)
    mixed.series = _mix_series(parts, levels, weights)
    mixed.totals = _mix_totals(parts, levels, weights)
    mixed.notes.append(f"integrated over the demand level at {len(levels)} points")
    for name, value in parts[-1].details.items():
        values = [part.details.get(name, value) for part in parts]
        mixed.details[name] = max(values) if isinstance(value, int | float) else value
    for place in np.argsort(-weights):
        if parts[place].warnings:
            for warning in parts[place].warnings:
                mixed.warn(f"at demand level {levels[place]:.3g}: {warning}")
            break
    return mixed


def _solve_once(closure: Closure, study: Study) -> Estimates:
    estimates = closure.solve(study)
    if not isinstance(estimates, Estimates):
        raise MethodError(f"solve must return qsim.Estimates, not {type(estimates).__name__}")
    estimates.audit()
    return estimates


def _levels(study: Study, level: Distribution) -> tuple[Floats, Floats]:
    """A Gauss rule fine enough for the model.

    With offered load R, a delay probability turns from 0 to 1 as the level moves by a few times
    1/√R, and Gauss nodes lie about π/√n standard deviations apart.
    """
    values = study.timeline.samples()[1]
    network = study.network
    service = values[..., network.service].max(axis=(0, 1))
    arrivals = values[..., network.arrival].max(axis=(0, 1))
    load = level.mean * (arrivals / np.maximum(service, 1 / study.end)).sum()
    count = np.clip(math.ceil(5 + 5 * level.scv * load), _FEWEST_LEVELS, _MOST_LEVELS)
    levels, weights = level.quadrature(int(count))
    keep = weights * np.maximum(levels / level.mean, 1) ** 4 > _TAIL
    return levels[keep], weights[keep] / weights[keep].sum()


def _mix_series(parts: Sequence[Estimates], levels: Floats, weights: Floats) -> dict[Key, Series]:
    keys = [key for key in parts[0].series if all(key in part.series for part in parts)]
    stacks = {key: np.array([part.series[key].value for part in parts]) for key in keys}

    def stack(queue: str, metric: str) -> Floats:
        return stacks[Key(queue, metric)]

    def offset(queue: str) -> Floats:
        return stack(queue, "mean") - weights @ stack(queue, "mean")

    def central(queue: str, order: int) -> Floats:
        """A central moment of the mixture, from those at each level."""
        variance = np.maximum(stack(queue, "variance"), 0)
        own = {0: np.ones_like(variance), 2: stack(queue, "variance")}
        if order >= 3:
            own[3] = np.nan_to_num(stack(queue, "skewness")) * variance**1.5
        if order == 4:
            own[4] = (np.nan_to_num(stack(queue, "kurtosis")) + 3) * variance**2
        terms = (math.comb(order, k) * own[k] * offset(queue) ** (order - k) for k in own)
        return weights @ sum(terms)

    def mixed(key: Key) -> Floats:
        queue, metric, other = key
        if metric == "variance":
            return central(queue, 2)
        if metric in ("skewness", "kurtosis"):
            order, normal = (3, 0) if metric == "skewness" else (4, 3)
            spread = np.where(central(queue, 2) > 1e-12, central(queue, 2), np.nan)
            return central(queue, order) / spread ** (order / 2) - normal
        if metric == "covariance":
            return weights @ (stacks[key] + offset(queue) * offset(other))
        share = (weights * (levels if METRICS[metric].seen_by_arrivals else 1))[:, None]
        if metric == "wait_mean":  # an average over those admitted
            share = share * (1 - stacks.get(Key(queue, "blocking_probability"), 0.0))
        return _average(stacks[key], share)

    series = {}
    for key in keys:
        try:
            series[key] = Series(mixed(key))
        except KeyError:  # the closure gives a higher moment without the lower ones
            continue
    return series


def _mix_totals(parts: Sequence[Estimates], levels: Floats, weights: Floats) -> dict[Key, Series]:
    def stack(queue: str, metric: str, default: Floats) -> Floats:
        found = [part.totals.get(Key(queue, metric)) for part in parts]
        return np.array([s.value for s in found if s]) if all(found) else default[:, None]

    totals = {}
    for key in (key for key in parts[0].totals if all(key in part.totals for part in parts)):
        share = weights[:, None]
        if TOTALS[key.metric].seen_by_arrivals:
            turned_away = stack(key.queue, "lost", 0 * levels) * (key.metric == "wait_mean")
            share = share * (stack(key.queue, "arrived", levels) - turned_away)
        totals[key] = Series(_average(stack(key.queue, key.metric, levels), share))
    return totals


def _average(values: Floats, share: Floats) -> Floats:
    """The weighted mean over levels, leaving out those at which a value is undefined."""
    share = np.where(np.isnan(values), 0.0, share)
    with np.errstate(invalid="ignore"):
        total = np.where(share > 0, share * values, 0.0).sum(axis=0)
        return total / share.sum(axis=0)
