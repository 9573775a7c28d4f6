"""A schedule's simulated performance in each interval, with confidence intervals.

Each replication is pooled over an interval's arrivals first, since its customers are correlated.
A simulator that follows customers gives sums over those who really came. A Markov simulator gives
what a customer would meet at each time, which is the same only for Poisson arrivals from outside.
"""

import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from qsim.core.arrays import Floats, Ints
from qsim.model.study import Study
from qsim.replication import intervals, runner, sums
from qsim.replication.experiment import Experiment
from qsim.replication.simulator import Block, Numbers, Ratio, Simulator
from qsim.replication.tally import Tally
from qsim.replication.warm_up import find_warm_up
from qsim.results.estimates import Key, Series
from qsim.results.metrics import Metric
from qsim.staffing.goals import OCCUPANCY, PERCENTILE, WAIT, Goal
from qsim.staffing.horizon import Horizon
from qsim.staffing.performance import (
    ARRIVALS,
    CUSTOMER_METRICS,
    Performance,
    over_arrivals,
    station_ratios,
)
from qsim.theory.customers import has_customer_tables

_COUNTS = ("mean", "waiting", "busy", "blocked")
_JUST_BEFORE = 1e-9  # of the run's length: an arrival on an edge belongs to the later interval
_GOLDEN = (math.sqrt(5) - 1) / 2
_LOG_ROWS_IN_A_BLOCK = 1_000_000

_Customers = Callable[[int, str], Ratio | None]


def needs_customers(horizon: Horizon, goals: Sequence[Goal], study: Study) -> bool:
    """Whether only a simulator that follows customers can measure these goals."""
    if study.clock == "discrete":
        return False
    routed = set(study.network.route_target.tolist())
    return any(goal.metric == PERCENTILE for goal in goals) or any(
        number in routed or study.queues[number].batch or not has_customer_tables(study, number)
        for goal in goals
        for number in horizon.members(goal.station)
    )


def as_simulated(horizon: Horizon, servers: Ints, simulator: Simulator, seed: int) -> Horizon:
    """The horizon as a simulator runs it.

    One that follows customers needs few points, and takes a steady state as one long interval.
    """
    if not simulator.writes_log:
        return horizon
    if not horizon.steady:
        parts = Horizon(horizon.study, horizon.pools, horizon.edges, horizon.repeats, coarse=True)
        return parts.after(horizon.warm_up)
    dropped, kept = find_warm_up(horizon.staffed(horizon.study, servers), simulator, seed)[:2]
    timed = horizon.study.replace(over="time", horizon=kept)
    edges = np.array([0.0, timed.end])
    return Horizon(timed, horizon.pools, edges, repeats=True, coarse=True).after(dropped)


def simulate(
    horizon: Horizon,
    run: Horizon,
    goals: Sequence[Goal],
    servers: Ints,
    simulator: Simulator,
    plan: runner.Plan,
) -> Performance:
    """The performance over `horizon`, which is simulated as `run`.

    The replications' demand levels are spread evenly over their distribution. The standard errors
    take no credit for that, so they are on the safe side.
    """
    assert plan.seed is not None and plan.replications is not None
    kind = _RealCustomers if simulator.writes_log else _Replications
    blocks = kind(run, goals, servers, simulator, plan.seed)
    replications = runner.Runner(blocks, simulator, plan, plan.seed, "")
    replications.run(plan.replications, lambda tally: [])
    tally = replications.tally
    found = Performance(horizon.count + 1, tally.warnings)
    with np.errstate(all="ignore"):
        for key, row in zip(tally.keys["metrics"], tally.arrays["metrics"], strict=True):
            share = key.metric in (*CUSTOMER_METRICS, OCCUPANCY) and key.metric != WAIT
            series = intervals.ratio(row, tally.size, Metric("", high=1 if share else math.inf))
            found.series[key.queue, key.metric] = series
            found.weights[key.queue, key.metric] = row[:, 1] / tally.size
    for name in (name for name in found.series if name[1] == ARRIVALS):  # a rate in steady state
        found.series[name] = Series(found.series[name].value * horizon.edges[-1] / run.edges[-1])
    return found


class _Replications:
    """Blocks of a simulator that keeps only counts."""

    def __init__(
        self,
        horizon: Horizon,
        goals: Sequence[Goal],
        servers: Ints,
        simulator: Simulator,
        seed: int,
    ) -> None:
        self.horizon, self.servers = horizon, servers
        self.rows = horizon.rows
        self.percentiles = {g.station: g.within for g in goals if g.metric == PERCENTILE}
        self.experiment = self._experiment(simulator, seed)
        self.study, self.block_size = self.experiment.study, self.experiment.block_size
        self.events = self.experiment.events
        if self.percentiles:
            self.block_size = int(np.clip(_LOG_ROWS_IN_A_BLOCK // self.events, 1, self.block_size))

    def _experiment(self, simulator: Simulator, seed: int) -> Experiment:
        study = self.horizon.staffed(self.horizon.measured, self.servers)
        return runner.make_experiments([study], simulator, seed)[0]

    def run_block(self, seed: int, index: int, size: int) -> Tally:
        block = self.experiment.block(seed, index, size)
        if self.study.level:
            first = np.random.default_rng(seed).random()
            spread = (first + _GOLDEN * (index * self.block_size + np.arange(size))) % 1
            block = block._replace(levels=self.study.level.ppf(spread))
        customers, counts, warnings = self._observe(block)
        tally = Tally(size, warnings=warnings)
        ratios = station_ratios(self.horizon, self.servers, customers, counts, self.rows)
        with np.errstate(invalid="ignore"):
            tally.record_rows("metrics", {Key(*name): sums.ratio_sums(r) for name, r in ratios})
        return tally

    def _observe(self, block: Block) -> tuple[_Customers, dict[Key, Floats], list[str]]:
        sample, horizon = self.experiment.sampler.sample(block), self.horizon
        averages = self.experiment.averages(sample, block)
        found = {key: r for key, r in averages if key.metric in (*CUSTOMER_METRICS, *_COUNTS)}
        level = horizon.study.level

        def customers(queue: int, metric: str) -> Ratio | None:
            if (ratio := found.get(Key(self.study.queue_names[queue], metric))) is None:
                return None
            parts = Ratio(
                *(np.broadcast_to(x, ratio.values.shape)[self.rows] for x in ratio if x is not None)
            )
            # The ratio already holds each replication's level, and `outside` the mean level.
            expected = horizon.outside[:, queue] / (level.mean if level else 1.0)
            return over_arrivals(horizon, expected, parts)

        counts = {key: ratio.values for key, ratio in found.items() if key.metric in _COUNTS}
        return customers, counts, sample.warnings


class _RealCustomers(_Replications):
    """Blocks of a simulator that gives sums over the arrivals between one point and the next."""

    def _experiment(self, simulator: Simulator, seed: int) -> Experiment:
        horizon, study = self.horizon, self.horizon.measured
        early = _JUST_BEFORE * study.end
        closes = (
            np.append(horizon.unrolled(horizon.edges[:-1]), [horizon.warm_up, study.end]) - early
        )
        times = np.union1d(study.points[:-1], closes[closes > 0])
        study = horizon.staffed(study.replace(times=times), self.servers)
        self.rows = np.searchsorted(study.points, horizon.measured.points[horizon.rows])
        self.bins = self._interval(study.points - early)
        sampler = simulator.prepare(study, log=bool(self.percentiles), long_run=True)
        sampler.server_series = True  # type: ignore[attr-defined]
        return Experiment(study, sampler)

    def _interval(self, times: Floats) -> Ints:
        """The interval in which each time falls; one past the last for those not measured."""
        horizon = self.horizon
        found = np.searchsorted(horizon.edges, times % horizon.edges[-1], "right") - 1
        measured = (times >= horizon.warm_up) & (times < horizon.measured.end)
        return np.where(measured, found, horizon.count)

    def _observe(self, block: Block) -> tuple[_Customers, dict[Key, Floats], list[str]]:
        sample, study = self.experiment.sampler.sample(block), self.study
        assert sample.counts is not None
        starts = np.flatnonzero(np.diff(self.bins, prepend=-1))

        def by_interval(values: Numbers | None) -> Floats:
            assert values is not None
            totals = np.zeros((self.horizon.count + 1, block.size))
            np.add.at(totals, self.bins[starts], np.add.reduceat(values, starts, dtype=float))
            return totals[:-1]

        def customers(queue: int, metric: str) -> Ratio | None:
            own = study.queues[queue]
            if metric == PERCENTILE and sample.log and own.station in self.percentiles:
                return self._waited_within(sample.log, block, queue)
            ratio = sample.means.get(Key(own.name, metric))
            return Ratio(*map(by_interval, ratio)) if ratio else None

        counts = {key: r.values for key, r in sample.means.items() if key.metric in _COUNTS}
        counts |= {
            Key(name, "mean"): sample.counts[:, n] for n, name in enumerate(study.queue_names)
        }
        return customers, counts, sample.warnings

    def _waited_within(self, log: Mapping[str, Numbers], block: Block, queue: int) -> Ratio:
        own, shape = self.study.queues[queue], (self.horizon.count + 1, block.size)
        admitted = ~np.isnan(log["wait"])
        if len(self.study.queues) > 1:
            admitted &= log["queue"] == own.name
        if own.initial:  # those present at the start did not arrive
            admitted &= log["arrival"] > 0
        cell = self._interval(log["arrival"][admitted]) * block.size
        cell += log["replication"][admitted] - block.first - 1
        in_time = log["wait"][admitted] <= self.percentiles[own.station] * (1 + 1e-9)
        sums = (np.bincount(cell, w, math.prod(shape)).reshape(shape)[:-1] for w in (in_time, None))
        return Ratio(*(x.astype(float) for x in sums))
