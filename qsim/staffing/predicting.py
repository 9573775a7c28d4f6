"""How a schedule performs, from the table of a closure, `exact` or a Markov simulator."""

import itertools
from collections.abc import Callable, Sequence

import numpy as np
from scipy.special import ndtr

from qsim.core.arrays import Floats, Ints
from qsim.core.errors import DoesNotFitError
from qsim.model.study import Study
from qsim.replication.simulator import Ratio
from qsim.results.estimates import Key, Series
from qsim.results.result import Result
from qsim.staffing.goals import (
    ABANDON,
    DELAY,
    LABELS,
    OCCUPANCY,
    PERCENTILE,
    SERVICE_LEVEL,
    WAIT,
    Goal,
)
from qsim.staffing.horizon import Horizon
from qsim.staffing.performance import (
    LEAST_BACKLOG,
    LOST,
    Performance,
    over_arrivals,
    station_ratios,
)

_NEGLIGIBLE = 1e-15  # the weight of an imagined customer, which must not affect the overall value
_RARE = 5e-4  # of a target, or of what it leaves
_STEPS_TO_A_PERCENTILE = (0.2, 0.5, 1.0)


def predict(
    horizon: Horizon,
    goals: Sequence[Goal],
    servers: Ints,
    run: Callable[[Study], Result],
    approximate: bool,
) -> Performance:
    """The performance according to `run`.

    An interval with a backlog but no arrivals has the values of a customer who might come.
    A goal's metric that the method lacks is refused, unless it may and can be `approximate`d.
    """
    study = horizon.staffed(horizon.measured, servers, **_likely_levels(horizon, goals))
    table = _Table(horizon, run(study), approximate)
    arrivals = horizon.outside + table.routed()
    for station in study.stations:
        members = horizon.members(station)
        comes = horizon.has_arrivals(horizon.total(arrivals[:, members].sum(axis=1)))
        backlog = table.mean[horizon.rows[horizon.first]][:, members].sum(axis=1) > LEAST_BACKLOG
        imagined = _NEGLIGIBLE * horizon.by_part(backlog) * horizon.widths
        arrivals[:, members] = np.where(
            horizon.by_part(comes)[:, None], arrivals[:, members], imagined[:, None]
        )
    wanted = {(n, goal.metric): goal for goal in goals for n in horizon.members(goal.station)}
    results = {study.answer_within: table.result}

    def answered(queue: int, within: float) -> Floats | None:
        if within not in results:
            results[within] = run(study.replace(answer_within=within))
        found = results[within].series.get(Key(study.queue_names[queue], SERVICE_LEVEL))
        return found.value if found else None

    def customers(queue: int, metric: str) -> Ratio | None:
        goal = wanted.get((queue, metric))
        if metric == PERCENTILE:
            values = table.waited_within(queue, goal.within, answered) if goal else None
        else:
            values = table.metric(queue, metric)
        if values is None and goal and metric != OCCUPANCY:
            what = "percentile of the wait" if metric == PERCENTILE else LABELS[metric]
            raise DoesNotFitError(
                f"{table.result.method} gives no {what} for this model; "
                "leave the method out, and one that does is chosen"
            )
        if values is None:
            return None
        among = table.admitted(queue) if metric in (WAIT, PERCENTILE) else np.ones(len(values))
        values = np.where(among > 0, values, 0.0) * among
        rows = horizon.rows
        return over_arrivals(
            horizon, arrivals[:, queue], Ratio(values[rows, None], among[rows, None])
        )

    found = Performance(horizon.count + 1, list(table.result.warnings))
    for name, ratio in station_ratios(horizon, servers, customers, table.counts(), horizon.rows):
        weights = np.ones(horizon.count + 1) if ratio.weights is None else ratio.weights[:, 0]
        with np.errstate(divide="ignore", invalid="ignore"):
            found.series[name] = Series(np.where(weights > 0, ratio.values[:, 0] / weights, np.nan))
        found.weights[name] = weights
    return found


def _likely_levels(horizon: Horizon, goals: Sequence[Goal]) -> dict[str, object]:
    """The demand level as a Gauss rule without its highest nodes.

    They take the longest to solve, and are too rare to move a share of the customers.
    """
    level = horizon.study.level
    if level is None or any(goal.metric == WAIT for goal in goals):
        return {}
    stays = 1 / np.maximum(horizon.rates.service_rate, 1 / horizon.edges[-1])
    load = (horizon.outside / horizon.widths[:, None] * stays).max(axis=0).sum()
    levels, weights = level.quadrature(int(np.clip(np.ceil(5 + 5 * level.scv * load), 7, 64)))
    rare = _RARE * min(min(goal.target, 1 - goal.target) for goal in goals)
    kept = np.cumsum((levels * weights)[::-1])[::-1] > rare * level.mean
    return {"demand_level": {"dist": "empirical", "values": levels[kept], "weights": weights[kept]}}


class _Table:
    """A result's metrics as `[point, queue]`, with missing ones approximated.

    The approximations are those of Pender and Massey (2017): the count is Gaussian, and a customer
    abandons as often as departures are abandonments. Without a variance, that of a Poisson count
    is used for delay, which is the square-root rule, and zero for the other metrics.
    """

    def __init__(self, horizon: Horizon, result: Result, approximate: bool) -> None:
        self.horizon, self.result, self.approximate = horizon, result, approximate
        mean = self._given("mean")
        if mean is None:
            raise DoesNotFitError(
                f"{result.method} gives no mean, so it cannot staff; try marginal"
            )
        self.mean, self.variance = mean, self._given("variance")
        network = result.study.network
        self.rates = rates = network.at(np.nan_to_num(result.study.points))
        self.free = np.minimum(rates.servers, 1e15)
        """The servers left over, on average, by the classes ahead."""
        for queue in network.order[network.ahead[network.order] >= 0]:
            ahead = network.ahead[queue]
            self.free[:, queue] = np.maximum(self.free[:, ahead] - mean[:, ahead], 0)
        waiting = self._given("waiting")
        self.waiting = np.maximum(
            self._gaussian(self.variance)[1] if waiting is None else waiting, 0
        )
        self.busy = np.maximum(mean - self.waiting, 0)
        self.served, self.abandoned = (
            rates.service_rate * self.busy,
            rates.abandon_rate * self.waiting,
        )

    def counts(self) -> dict[Key, Floats]:
        return {
            Key(name, metric): getattr(self, metric)[:, number, None]
            for number, name in enumerate(self.result.study.queue_names)
            for metric in ("mean", "waiting", "busy")
        }

    def routed(self) -> Floats:
        """The expected arrivals by routing, `[part, queue]`."""
        network, arrivals = self.result.study.network, np.zeros(self.mean.shape)
        source, gave_up = network.route_source, network.route_after_abandon
        flows = np.where(gave_up, self.abandoned[:, source], self.served[:, source])
        np.add.at(arrivals.T, network.route_target, (flows * self.rates.route_probability).T)
        return arrivals[self.horizon.rows] * self.horizon.widths[:, None]

    def metric(self, queue: int, metric: str) -> Floats | None:
        found = self.result.series.get(Key(self.result.study.queue_names[queue], metric))
        values = found.value if found else None
        certain = values is not None and self.variance is None and np.isin(values, (0, 1)).all()
        if values is not None and not (certain and metric in (DELAY, ABANDON, SERVICE_LEVEL)):
            return np.clip(values, 0, np.inf if metric == WAIT else 1)
        if metric == DELAY:
            return self._gaussian(self.mean if self.variance is None else self.variance)[0][
                :, queue
            ]
        if metric == ABANDON and self.approximate:
            return (self.abandoned / np.maximum(self.served + self.abandoned, 1e-300))[:, queue]
        return None

    def admitted(self, queue: int) -> Floats:
        lost = self.metric(queue, LOST)
        return np.ones(len(self.mean)) if lost is None else 1 - lost

    def waited_within(
        self, queue: int, within: float, answered: Callable[[int, float], Floats | None]
    ) -> Floats | None:
        """The share of those admitted whose wait, served or not, is at most `within`.

        A wait is longer if both the patience and the wait for a server are. The distribution of
        the second is the service level's, with each step divided by the chance of being patient.
        """
        own, delay = self.result.study.queues[queue], self.metric(queue, DELAY)
        assert delay is not None

        def patient(time: float) -> Floats:
            if own.patience is None:
                return np.exp(-time * self.rates.abandon_rate[:, queue])
            return own.patience.sf(np.array([time]))

        steps = _STEPS_TO_A_PERCENTILE if own.abandon_rate.constant != 0 else (1.0,)
        admitted, level = self.admitted(queue), 1 - delay
        longer = admitted - level
        for before, after in itertools.pairwise((0.0, *steps)):
            if (later := answered(queue, after * within)) is None:
                return None
            longer = longer - (later - level) / np.maximum(
                patient(within * (before + after) / 2), 1e-9
            )
            level = later
        return 1 - np.clip(longer * patient(within) / np.maximum(admitted, 1e-300), 0, 1)

    def _gaussian(self, variance: Floats | None) -> tuple[Floats, Floats]:
        """The probability of delay and the mean number waiting."""
        spread = np.sqrt(np.maximum(0.0 if variance is None else variance, 1e-18))
        z = (self.mean - self.free) / spread
        return ndtr(z), spread * (np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi) + z * ndtr(z))

    def _given(self, metric: str) -> Floats | None:
        found = [self.result.series.get(Key(q, metric)) for q in self.result.study.queue_names]
        return np.stack([s.value for s in found if s], axis=1) if all(found) else None
