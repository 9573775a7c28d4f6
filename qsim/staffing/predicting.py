"""How a schedule performs in each interval, according to any method."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from qsim.core.arrays import Bools, Floats, Ints
from qsim.core.errors import DoesNotFitError
from qsim.model.study import Study
from qsim.replication.simulator import Ratio
from qsim.results.estimates import Key
from qsim.results.result import Result
from qsim.staffing.goals import ABANDON, DELAY, SERVICE_LEVEL, Goal
from qsim.staffing.horizon import Horizon

_FEWEST_ARRIVALS = 1e-3  # expected in an interval; with fewer it counts as having none
_LEAST_BACKLOG = 0.01


class Prediction(NamedTuple):
    values: Floats
    """`[goal, interval]`; NaN where there is nobody to serve."""
    arrivals: Floats
    """Expected arrivals, outside and routed, `[part, queue]`."""
    result: Result


def has_arrivals(horizon: Horizon, arrivals: Floats, station: str) -> Bools:
    """Whether customers come to a station in each interval."""
    expected = horizon.total(arrivals[:, horizon.members(station)].sum(axis=1))
    return expected > (0 if horizon.steady else min(_FEWEST_ARRIVALS, 1e-3 * expected.max()))


def pool(horizon: Horizon, goal: Goal, weights: Floats, found: Mapping[Key, Ratio]) -> Ratio:
    """A goal's metric over the arrivals of each interval, `[interval, replication]`.

    Abandonment is counted among those admitted, or turning customers away would meet its target.
    """
    values = shares = np.zeros((1, 1))
    for number in horizon.members(goal.station):
        name = horizon.study.queue_names[number]
        own, among = found[Key(name, goal.metric)]
        known = np.isfinite(own)
        share = known * (1.0 if among is None else among)
        if goal.metric == ABANDON and (full := found.get(Key(name, "blocking_probability"))):
            offered = np.maximum(1.0 if full.weights is None else full.weights, 1e-300)
            share = share * (1 - full.values / offered)
        values = values + horizon.total(weights[:, number, None] * np.where(known, own, 0.0))
        shares = shares + horizon.total(weights[:, number, None] * share)
    return Ratio(values, shares)


class Trial:
    """Runs one method on trial schedules."""

    def __init__(
        self, horizon: Horizon, goals: Sequence[Goal], run: Callable[[Study], Result]
    ) -> None:
        self.horizon, self.goals, self.run = horizon, goals, run

    def predict(self, servers: Ints) -> Prediction:
        horizon = self.horizon
        view = _View(horizon, self.run(horizon.staffed(horizon.measured, servers)))
        arrivals = horizon.outside + view.routed()
        rows = []
        for goal in self.goals:
            members = horizon.members(goal.station)
            # An interval with a backlog but no arrivals is staffed for someone who might come.
            comes = has_arrivals(horizon, arrivals, goal.station)
            backlog = view.mean[horizon.first][:, members].sum(axis=1) > _LEAST_BACKLOG
            parts = np.diff(horizon.first, append=len(arrivals))
            standby = np.repeat(backlog, parts) * horizon.widths
            weights = np.where(np.repeat(comes, parts)[:, None], arrivals, standby[:, None])
            values, shares = pool(horizon, goal, weights, view.metric(goal.metric, members))
            with np.errstate(invalid="ignore"):
                performance = (values / shares)[:, 0]
            worst = float(goal.metric != SERVICE_LEVEL)
            rows.append(np.where(comes | backlog, np.nan_to_num(performance, nan=worst), np.nan))
        return Prediction(np.array(rows), arrivals, view.result)


class _View:
    """A result's metrics as `[part, queue]`, with missing ones approximated.

    The approximations are those of Pender and Massey (2017): the count is Gaussian, and a customer
    abandons as often as departures are abandonments. Without a variance, that of a Poisson count
    is used for delay, which is the square-root rule, and zero for the other metrics.
    """

    def __init__(self, horizon: Horizon, result: Result) -> None:
        self.horizon, self.result = horizon, result
        mean = self._given("mean")
        if mean is None:
            raise DoesNotFitError(
                f"{result.method} gives no mean, so it cannot staff; try marginal"
            )
        self.mean, self.variance = mean, self._given("variance")
        network = result.study.network
        servers = np.minimum(network.at(np.nan_to_num(result.study.points)).servers, 1e15)
        self.free = servers.copy()
        """The servers left over, on average, by the classes ahead."""
        for queue in network.order[network.ahead[network.order] >= 0]:
            ahead = network.ahead[queue]
            self.free[:, queue] = np.maximum(self.free[:, ahead] - mean[:, ahead], 0)
        waiting = self._given("waiting")
        self.waiting = self._gaussian(self.variance)[1] if waiting is None else waiting
        self.served = horizon.rates.service_rate * np.maximum(mean - self.waiting, 0)
        self.abandoned = horizon.rates.abandon_rate * np.maximum(self.waiting, 0)

    def routed(self) -> Floats:
        network, arrivals = self.result.study.network, np.zeros(self.mean.shape)
        source, gave_up = network.route_source, network.route_after_abandon
        flows = np.where(gave_up, self.abandoned[:, source], self.served[:, source])
        np.add.at(
            arrivals.T, network.route_target, (flows * self.horizon.rates.route_probability).T
        )
        return arrivals * self.horizon.widths[:, None]

    def metric(self, metric: str, members: Sequence[int]) -> dict[Key, Ratio]:
        names, series = self.result.study.queue_names, self.result.series
        found = {}
        for number in members:
            key, full = Key(names[number], metric), Key(names[number], "blocking_probability")
            values = series[key].value if key in series else None
            if values is None or (self.variance is None and np.isin(values, (0, 1)).all()):
                values = self._rule(metric)[:, number]
            elif full in series:
                found[full] = Ratio(series[full].value[:, None])
            found[key] = Ratio(np.clip(values, 0, 1)[:, None])
        return found

    def _rule(self, metric: str) -> Floats:
        if metric == DELAY:
            return self._gaussian(self.mean if self.variance is None else self.variance)[0]
        if metric == ABANDON:
            return self.abandoned / np.maximum(self.served + self.abandoned, 1e-300)
        raise DoesNotFitError(
            f"{self.result.method} gives no service level for this model; "
            "leave the method out, and one that does is chosen"
        )

    def _gaussian(self, variance: Floats | None) -> tuple[Floats, Floats]:
        """The probability of delay and the mean number waiting."""
        spread = np.sqrt(np.maximum(0.0 if variance is None else variance, 1e-18))
        z = (self.mean - self.free) / spread
        return ndtr(z), spread * (np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi) + z * ndtr(z))

    def _given(self, metric: str) -> Floats | None:
        found = [self.result.series.get(Key(q, metric)) for q in self.result.study.queue_names]
        return np.stack([s.value for s in found if s], axis=1) if all(found) else None
