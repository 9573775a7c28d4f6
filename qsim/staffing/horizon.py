"""The horizon cut into staffing intervals, and the times at which each interval is measured."""

import copy
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from qsim.core import limits
from qsim.core.arrays import Bools, Floats, Ints
from qsim.core.errors import InputError
from qsim.model.curve import Curve
from qsim.model.keys import dotted, located
from qsim.model.study import Study
from qsim.model.timeline import tidy
from qsim.model.units import duration
from qsim.staffing.clock import Clock
from qsim.staffing.goals import OCCUPANCY, Goal, queues_at

_PARTS_PER_SERVICE = 2
_FEWEST_POINTS, _MOST_POINTS = 200, 1200  # over the horizon, unless two an interval come to more
# A long horizon gets more, to resolve the few service times that follow a step in the servers.
_PARTS_AFTER_A_STEP, _MOST_IN_A_WEEK = 12, 4100
_GRADED_PARTS, _GRADING = 6, 1.6
_COARSE_POINTS = 96  # where they measure only the occupancy


class Horizon:
    """Each interval is cut into parts, finer than a service time, and measured at their middles.

    A steady-state study has one interval with one part. Servers are arrays `[pool, interval]`,
    where a station with servers of its own counts as a pool.

    A horizon that `repeats` is measured after a warm-up: the model runs on for that much longer,
    and each part is measured at the first time after the warm-up at which it comes round.
    """

    def __init__(
        self,
        study: Study,
        pools: Sequence[str],
        edges: Floats,
        repeats: bool = False,
        step: float = 0.0,
        coarse: bool = False,
    ) -> None:
        self.study, self.pools, self.edges, self.repeats = study, list(pools), edges, repeats
        self.clock, self.steady = Clock(study), study.over == "steady-state"
        self.count, self.lengths = len(edges) - 1, np.diff(edges)
        self.step = float(step or self.lengths[0])
        """The length of an interval, of which the last may have only a part."""
        cuts = edges if self.steady else _cuts(study, edges, coarse)
        self.first = np.searchsorted(cuts, edges[:-1])
        """Each interval's first part."""
        self.widths = np.diff(cuts)
        discrete = study.clock == "discrete"
        self.middles = cuts[:-1] if discrete or self.steady else (cuts[:-1] + cuts[1:]) / 2
        self.rates = study.network.at(self.middles)
        self.outside = _outside_arrivals(study, cuts)
        """The expected outside arrivals, `[part, queue]`."""
        self._measure_after(0.0)

    def after(self, warm_up: float) -> "Horizon":
        """The same intervals, measured after a warm-up."""
        later = copy.copy(self)
        later._measure_after(math.ceil(warm_up) if self.study.clock == "discrete" else warm_up)
        return later

    def _measure_after(self, warm_up: float) -> None:
        self.warm_up = float(tidy(warm_up))
        self.measured, self.rows = self.study, np.zeros(1, dtype=np.int64)
        """The study to run, and the point of it that measures each part. The last is the end."""
        if not self.steady:
            times, end = self.unrolled(self.middles), float(tidy(self.warm_up + self.study.end))
            changes: dict[str, Any] = {"horizon": end, "times": np.union1d(times, end)}
            changes |= {"warm_up": None} if self.study.warm_up is not None else {}
            changes |= {"at_horizon": None} if self.study.at_horizon != "follow" else {}
            self.measured = self.study.replace(changes)
            self.rows = np.searchsorted(self.measured.points, times)

    def unrolled(self, times: Floats) -> Floats:
        """When each of these times first comes round after the warm-up."""
        end = self.edges[-1]
        return tidy(times + end * np.ceil((self.warm_up - times) / end))

    def total(self, values: Floats) -> Floats:
        """Sums over the parts of each interval, along the first axis."""
        return np.add.reduceat(values, self.first, axis=0)

    def average(self, values: Floats) -> Floats:
        """Each interval's time average of `values[part, ...]`."""
        return (self.total((values.T * self.widths).T).T / self.lengths).T

    def by_part(self, values: Any) -> Any:
        """Each interval's value, repeated for its parts."""
        return np.repeat(values, np.diff(self.first, append=len(self.widths)), axis=0)

    def members(self, station: str) -> list[int]:
        return [n for n, queue in enumerate(self.study.queues) if queue.station == station]

    def serving(self, goal: Goal) -> list[int]:
        """The rows of the pools that serve a goal, in the order in which an arrival tries them."""
        if goal.metric == OCCUPANCY:
            return [self.pools.index(goal.station)]
        own = queues_at(self.study, goal.station)[0].pools
        return [self.pools.index(pool) for pool in own if pool in self.pools]

    def has_arrivals(self, expected: Floats) -> Bools:
        """Whether enough customers are expected in each interval for it to have a target."""
        return expected > (0 if self.steady else min(1e-3, 1e-3 * expected.max()))

    def longest_stay(self) -> float:
        """The time for which the model remembers its state, if nobody has to wait.

        It is the longest mean remaining service, added up over the stations.
        """
        rates, stays = self.widths @ self.rates.service_rate / self.edges[-1], dict[str, float]()
        for queue, rate in zip(self.study.queues, rates, strict=True):
            spread = min(max((1 + queue.service.scv) / 2, 1), 10) if queue.service else 1
            stay = spread / rate if rate > 0 else 0.0
            stay += queue.turnaround.mean if queue.turnaround else 0.0
            stays[queue.station] = max(stays.get(queue.station, 0.0), stay)
        return float(sum(stays.values()))

    def staffed(self, study: Study, servers: Ints, **changes: object) -> Study:
        """`study` with these servers, and any other changes."""
        for pool, row in zip(self.pools, servers, strict=True):
            starts = np.append(True, np.diff(row) != 0)
            steps: dict[str, Any] = {"at": self.edges[:-1][starts], "values": row[starts]}
            steps |= {"period": self.edges[-1]} if self.repeats else {}
            key = dotted("stations" if pool in study.stations else "pools", pool, "servers")
            changes[key] = steps if starts.sum() > 1 else row[0]
        return study.replace(changes)

    def describe(self, which: Bools) -> str:
        """Intervals for a message, with neighbours joined."""
        if self.steady:
            return "in steady state"
        intervals = np.flatnonzero(which)
        runs = np.split(intervals, np.flatnonzero(np.diff(intervals) > 1) + 1)
        spans = [
            " to ".join(map(self.clock.label, self.edges[[run[0], run[-1] + 1]])) for run in runs
        ]
        more = f" and {len(spans) - 6} more spans" * (len(spans) > 6)
        return f"in {len(intervals)} of {self.count} intervals: {', '.join(spans[:6])}{more}"


def interval_length(study: Study, interval: float | str | None) -> float:
    """The length given. Or else: one number of beds; half an hour, for up to a fortnight; or
    the output step."""
    if study.over == "steady-state" or (interval is None and study.clock == "discrete"):
        return study.end or 1.0
    if interval is None:
        if study.time_unit and 2 <= study.end / duration("1 h", study.time_unit) <= 14 * 24:
            return duration("30 min", study.time_unit)
        return study.step or study.end / 100
    with located("interval"):
        return duration(interval, study.time_unit)


def even_edges(study: Study, length: float) -> Floats:
    if length <= 0 or (study.clock == "discrete" and length % 1):
        whole = ", in whole periods" * (study.clock == "discrete")
        raise InputError(f"the interval is {length:g}; give a length above 0{whole}")
    end = study.end or 1.0
    limits.check("points", 2 * end / length, "points to measure", "lengthen the interval")
    return np.append(tidy(length * np.arange(max(math.ceil(end / length - 1e-9), 1))), end)


def is_repeating(study: Study, pools: Sequence[str], wanted: bool | None) -> bool:
    """Whether to plan for the state that the model settles into as its horizon repeats.

    By default a model does if it runs round the clock: its horizon is whole days, it has a
    clock or a period, and nothing in it differs from one horizon to the next.
    """
    if study.over != "time" or wanted is False:
        return False
    curves = {key: curve for queue in study.queues for key, curve in queue.curves().items()}
    curves = {key: curve for key, curve in curves.items() if not key.endswith(".servers")}
    curves |= {f"{p.key}.servers": p.servers for p in study.server_pools if p.name not in pools}
    changing = [f"{q.key}.arrival_times" for q in study.queues if q.arrival_times is not None]
    if not wanted:
        timed = study.starts_at or any(curve.period for curve in curves.values())
        if not (timed and Clock(study).whole_days):
            return False
    changing += [key for key, curve in curves.items() if not _has_period(curve, study.end)]
    if wanted and changing:
        raise InputError(
            f"{changing[0]} does not repeat with the horizon, so the model has no repeating "
            f"state; write it as steps with period = {study.end:g}, or leave out --repeat"
        )
    return not changing


def is_costly(study: Study) -> bool:
    """Whether a closure must solve the model many times over, or follow phases of service."""
    general = study.features & {"general-service", "general-patience", "changing-mean"}
    return bool(study.level or general)


def _has_period(curve: Curve, period: float) -> bool:
    if curve.constant is not None:
        return True
    times = period * (np.arange(2003) + 1 / math.pi) / 2003
    try:
        first = curve(times)
        return all(np.allclose(curve(times + n * period), first, rtol=2e-3, atol=0) for n in (1, 3))
    except InputError:  # it is not valid past the horizon
        return False


def _cuts(study: Study, edges: Floats, coarse: bool) -> Floats:
    if study.clock == "discrete":
        return np.arange(study.end + 1)
    timeline, network = study.timeline, study.network
    fastest = timeline.bounds()[1][:, network.service].max()
    points = np.clip(_PARTS_PER_SERVICE * fastest * study.end, _FEWEST_POINTS, _MOST_POINTS)
    count = len(edges) - 1
    fewest = min(_PARTS_PER_SERVICE * fastest * study.end, _MOST_IN_A_WEEK) // count
    parts = max(math.ceil(points / count), int(min(fewest, _PARTS_AFTER_A_STEP)), 2)
    parts = max(math.ceil(_COARSE_POINTS / count), 2) if coarse else parts
    shares = np.arange(parts) / parts
    fewer = max(math.ceil(_FEWEST_POINTS / count), _GRADED_PARTS)
    if is_costly(study) and fewer < parts and not coarse:  # shortest just after the servers change
        shares = (np.arange(fewer) / fewer) ** _GRADING
    even = edges[:-1, None] + np.diff(edges)[:, None] * shares
    if coarse:
        return np.append(tidy(even.ravel()), edges[-1])
    # The service level jumps for those who arrive just in time for the next interval's servers.
    just_in_time = np.maximum(edges - (study.answer_within or 0), 0)
    cuts = np.unique(tidy(np.concatenate([even.ravel(), edges, just_in_time])))
    # Where demand jumps or surges inside a part, cut there too.
    high = timeline.bounds()[1][:, network.arrival].sum(axis=1)
    changes = np.abs(np.diff(high, prepend=high[0])) > 0.05 * high
    narrow = np.diff(timeline.breaks, append=np.inf) < edges[1] / parts / 4
    cuts = np.union1d(cuts, tidy(timeline.breaks[changes & (timeline.jumps | narrow)]))
    apart = np.diff(cuts, append=np.inf) > 1e-10 * study.end
    return np.union1d(edges, cuts[apart & np.append(True, apart[:-1])])


def _outside_arrivals(study: Study, cuts: Floats) -> Floats:
    expected = np.diff(study.timeline.integral(cuts)[:, study.network.arrival], axis=0)
    for number, queue in enumerate(study.queues):
        if queue.arrival_times is not None:
            expected[:, number] = np.histogram(queue.arrival_times, cuts)[0]
        expected[:, number] *= queue.batch.mean if queue.batch else 1.0
    return np.maximum(expected, 0) * (study.level.mean if study.level else 1.0)
