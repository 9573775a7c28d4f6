"""How a schedule performs in each interval, from what a method gives for each queue."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np

from qsim.core.arrays import Bools, Floats, Ints
from qsim.replication.simulator import Ratio
from qsim.results.estimates import Key, Series
from qsim.staffing.goals import ABANDON, DELAY, OCCUPANCY, PERCENTILE, SERVICE_LEVEL, WAIT
from qsim.staffing.horizon import Horizon

ARRIVALS, LOST, BACKLOG = "arrivals", "blocking_probability", "backlog"
LEFT_WAITING, WORK_LEFT = "left_waiting", "work_left"
CUSTOMER_METRICS = (DELAY, LOST, ABANDON, WAIT, SERVICE_LEVEL, PERCENTILE)
LEAST_BACKLOG = 0.01
"""The mean number present above which an interval without arrivals still has work to do."""

Name: TypeAlias = tuple[str, str]
"""A station or a pool, and a metric."""


@dataclass
class Performance:
    """Metrics by station, and occupancy by pool: a value for each interval, and then overall."""

    size: int
    """The intervals, plus one."""
    warnings: list[str] = field(default_factory=list)
    series: dict[Name, Series] = field(default_factory=dict)
    weights: dict[Name, Floats] = field(default_factory=dict)
    """The number of customers that each interval's value is an average over."""

    def value(self, name: str, metric: str) -> Floats:
        """NaN throughout for a metric that the method does not give."""
        if (name, metric) in self.series:
            return self.series[name, metric].value
        return np.full(self.size, np.nan)

    def arrives(self, horizon: Horizon, station: str) -> Bools:
        """Whether real customers come to a station in each interval."""
        expected = self.value(station, ARRIVALS)[:-1]
        return horizon.has_arrivals(expected) & (expected > 1e-9 * horizon.lengths)


def over_arrivals(horizon: Horizon, arrivals: Floats, ratio: Ratio) -> Ratio:
    """Values `[part, replication]` summed over each interval's expected `arrivals[part]`."""
    known = ~np.isnan(ratio.values) & (arrivals[:, None] > 0)
    among = known * (1.0 if ratio.weights is None else ratio.weights)
    sums = (arrivals[:, None] * x for x in (np.where(known, ratio.values, 0.0), among))
    return Ratio(*map(horizon.total, sums))


def station_ratios(
    horizon: Horizon,
    servers: Ints,
    customers: Callable[[int, str], Ratio | None],
    counts: Mapping[Key, Floats],
    rows: Ints,
) -> Iterator[tuple[Name, Ratio]]:
    """Every metric of `Performance`, as sums `[interval and then overall, replication]`.

    Args:
        customers: a queue's metric as sums over the arrivals of each interval, if it is known.
        counts: "mean", "waiting", "busy" and "blocked", `[point, replication]`.
        rows: the point that measures each part.
    """
    study = horizon.study
    for station in study.stations:
        members = horizon.members(station)
        names = [study.queue_names[number] for number in members]
        for metric, ratio in _customer_ratios(members, customers):
            yield (station, metric), _with_total(ratio)
        present = sum(counts[Key(name, "mean")][rows[horizon.first]] for name in names)
        yield (station, BACKLOG), _with_total(Ratio(np.asarray(present)))
        waiting = np.array([counts[Key(name, "waiting")][-1] for name in names])
        rates = horizon.rates.service_rate[-1, members]
        work = np.where(rates > 0, 1 / np.maximum(rates, 1e-300), 0.0) @ waiting
        for metric, left in ((LEFT_WAITING, waiting.sum(axis=0)), (WORK_LEFT, work)):
            yield (station, metric), Ratio(np.tile(left, (horizon.count + 1, 1)))
    for pool, on_duty in zip(horizon.pools, servers, strict=True):
        names = [study.queue_names[number] for number in horizon.members(pool)] or [pool]
        keys = [Key(name, metric) for name in names for metric in ("busy", "blocked")]
        if used := [counts[key][rows] for key in keys if key in counts]:
            busy = np.sum(used, axis=0)
            staffed = np.maximum(horizon.by_part(on_duty)[:, None], busy)  # with overtime
            times = (horizon.total(x * horizon.widths[:, None]) for x in (busy, staffed))
            yield (pool, OCCUPANCY), _with_total(Ratio(*times))


def _customer_ratios(
    members: Sequence[int], customers: Callable[[int, str], Ratio | None]
) -> Iterator[tuple[str, Ratio]]:
    """Abandonment is counted among those admitted, or turning customers away would reduce it."""
    lost: Floats | float = 0.0
    for metric in CUSTOMER_METRICS:
        found = [ratio for number in members if (ratio := customers(number, metric))]
        if len(found) < len(members) and not (found and metric == LOST):
            continue
        values, weights = (np.sum(arrays, axis=0) for arrays in zip(*found, strict=True))
        if metric == DELAY:
            yield ARRIVALS, Ratio(arrived := weights)
        elif metric == LOST:
            lost, weights = values, arrived
        yield metric, Ratio(values, np.maximum(weights - lost, 0) if metric == ABANDON else weights)


def _with_total(ratio: Ratio) -> Ratio:
    return Ratio(*(np.vstack([x, x.sum(axis=0)]) for x in ratio if x is not None))
