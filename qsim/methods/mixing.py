"""Solving a closure, and integrating it over a random demand level."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from qsim.core.arrays import Floats
from qsim.core.errors import MethodError
from qsim.methods.base import Closure
from qsim.model.distribution import Distribution
from qsim.model.study import Study
from qsim.results.estimates import END_TO_END, CountDistribution, Estimates, Key, Series
from qsim.results.metrics import split_percentile

_FEWEST_LEVELS, _MOST_LEVELS = 7, 64
_TAIL = 1e-7
_BY_VISIT = "delay_probability", "service_level", "wait_mean", "wait_served_mean"


def solve(closure: Closure, study: Study) -> Estimates:
    """The closure's checked answer, mixed over the study's demand level if it has one."""
    if study.level is None:
        return _solve_once(closure, study)
    levels, weights = _levels(study, study.level)
    parts = [_solve_once(closure, study.at_level(level)) for level in levels]
    mixed = Estimates(study)
    mixed.definitions = parts[0].definitions
    mixed.distributions = _mix_distributions(parts, weights)
    mixed.series = _mix_series(parts, levels, weights)
    mixed.totals = _mix_totals(parts, levels, weights)
    mixed.notes.append(f"integrated over the demand level at {len(levels)} points")
    for name, value in parts[-1].details.items():
        values = [part.details.get(name, value) for part in parts]
        mixed.details[name] = max(values) if isinstance(value, int | float) else value
    likeliest_first = np.argsort(-weights)
    mixed.notes += parts[likeliest_first[0]].notes
    for place in likeliest_first:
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
    arrivals *= [queue.batch.mean if queue.batch else 1 for queue in study.queues]
    load = level.mean * (arrivals / np.maximum(service, 1 / study.end)).sum()
    count = np.clip(math.ceil(5 + 5 * level.scv * load), _FEWEST_LEVELS, _MOST_LEVELS)
    levels, weights = level.quadrature(int(count))
    keep = weights * np.maximum(levels / level.mean, 1) ** 4 > _TAIL
    return levels[keep], weights[keep] / weights[keep].sum()


def _mix_series(parts: Sequence[Estimates], levels: Floats, weights: Floats) -> dict[Key, Series]:
    keys = [key for key in parts[0].series if all(key in part.series for part in parts)]
    stacks = {key: np.array([part.series[key].value for part in parts]) for key in keys}
    over_time = parts[0].study.over == "time" and not parts[0].study.process
    arrivals = [_arrival_rates(part) if over_time else {} for part in parts]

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
        share = weights[:, None]
        if parts[0].metric(metric).seen_by_arrivals:
            flow = np.array([rates.get(queue, [0.0]) for rates in arrivals])
            share = share * np.where(flow.any(axis=0), flow, levels[:, None])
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


def _arrival_rates(part: Estimates) -> dict[str, Floats]:
    """The rate `[point]` at which customers come to each queue, from outside or by routing.

    Routed flows count only where the closure gives the numbers busy and waiting at their source.
    """
    study, network = part.study, part.study.network
    rates = network.at(study.points)
    flows = rates.arrival_rate * [queue.batch.mean if queue.batch else 1 for queue in study.queues]
    routes = network.route_source, network.route_target, network.route_after_abandon
    for route, (source, target, abandons) in enumerate(zip(*routes, strict=True)):
        leaving = Key(network.names[source], "waiting" if abandons else "busy")
        if present := part.series.get(leaving):
            each = (rates.abandon_rate if abandons else rates.service_rate)[:, source]
            flows[:, target] += rates.route_probability[:, route] * each * present.value
    return dict(zip(network.names, np.maximum(flows, 0.0).T, strict=True))


def _mix_totals(parts: Sequence[Estimates], levels: Floats, weights: Floats) -> dict[Key, Series]:
    study = parts[0].study

    def stack(key: Key, default: ArrayLike) -> Floats:
        found = [part.totals.get(key) for part in parts]
        return np.array([s.value[0] for s in found if s] if all(found) else default)

    def customers(queue: str, metric: str) -> Floats:
        """How many a total is an average over, at each level."""
        if queue == END_TO_END and metric in _BY_VISIT and queue not in study.stations:
            return np.sum([customers(name, metric) for name in study.queue_names], axis=0)
        arrived = stack(Key(queue, "arrived"), levels)
        admitted = arrived - stack(Key(queue, "lost"), 0.0)
        if metric == "wait_served_mean":
            gave_up = stack(Key(queue, "abandon_probability"), 0.0)
            return admitted - gave_up * customers(queue, "abandon_probability")
        if parts[0].metric(metric).is_duration:
            return admitted
        # Attempts that a full station holds back count in a probability, but not in `arrived`.
        entering = 1 - stack(Key(queue, "blocking_probability"), 1.0)
        return np.where(entering > 1e-9, admitted / np.maximum(entering, 1e-9), arrived)

    totals = {}
    for key in dict.fromkeys(key for part in parts for key in part.totals):
        if key.metric == "wait_max" or split_percentile(key.metric):
            continue  # a mixture's quantiles do not follow from those of its parts
        values = np.array([p.totals[key].value[0] if key in p.totals else np.nan for p in parts])
        share = weights
        if parts[0].metric(key.metric).seen_by_arrivals:
            share = weights * customers(key.other or key.queue, key.metric)
        if not (np.isnan(values) & (share > 0)).any():
            totals[key] = Series(_average(values[:, None], share[:, None]))
    return totals


def _mix_distributions(parts: Sequence[Estimates], weights: Floats) -> dict[str, CountDistribution]:
    mixed = {}
    for queue in parts[0].distributions:
        own = [part.distributions[queue] for part in parts if queue in part.distributions]
        if len(own) == len(parts):
            low = min(first for _, first in own)
            table = np.zeros((len(own[0][0]), max(k + p.shape[1] for p, k in own) - low))
            for weight, (probabilities, first) in zip(weights, own, strict=True):
                table[:, first - low :][:, : probabilities.shape[1]] += weight * probabilities
            mixed[queue] = CountDistribution(table, low)
    return mixed


def _average(values: Floats, share: Floats) -> Floats:
    """The weighted mean over levels, leaving out those at which a value is undefined."""
    share = np.where(np.isnan(values), 0.0, share)
    with np.errstate(invalid="ignore"):
        total = np.where(share > 0, share * values, 0.0).sum(axis=0)
        return total / share.sum(axis=0)
