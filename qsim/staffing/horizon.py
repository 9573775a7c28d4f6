"""The horizon cut into staffing intervals, and the times at which each interval is measured."""

import math
from collections.abc import Sequence

import numpy as np

from qsim.core import limits
from qsim.core.arrays import Floats, Ints
from qsim.core.errors import InputError
from qsim.model.keys import dotted, located
from qsim.model.study import Study
from qsim.model.timeline import tidy
from qsim.model.units import duration
from qsim.model.wall_clock import wall_clock

_PARTS_PER_SERVICE = 2
_FEWEST_POINTS, _MOST_POINTS = 200, 1200  # over the horizon, unless two an interval come to more


class Horizon:
    """Each interval is cut into parts, finer than a service time, and measured at their middles.

    A steady-state study has one interval with one part.
    """

    def __init__(self, study: Study, stations: Sequence[str], interval: float | str | None) -> None:
        self.study, self.stations = study, stations
        self.steady = study.over == "steady-state"
        if self.steady:
            self.edges = cuts = np.array([0.0, study.end or 1.0])
            self.measured = study
        else:
            self.edges = _edges(study, interval)
            cuts = _cuts(study, self.edges)
            middles = cuts[:-1] if study.clock == "discrete" else (cuts[:-1] + cuts[1:]) / 2
            self.measured = study.replace(times=middles)
        self.count = len(self.edges) - 1
        self.first = np.searchsorted(cuts, self.edges[:-1])
        """Each interval's first part."""
        self.widths = np.diff(cuts)
        self.rates = study.network.at(np.nan_to_num(self.measured.points))
        self.outside = _outside_arrivals(study, cuts)
        """The expected outside arrivals, `[part, queue]`."""

    def total(self, values: Floats) -> Floats:
        """Sums over the parts of each interval, along the first axis."""
        return np.add.reduceat(values, self.first, axis=0)

    def members(self, station: str) -> list[int]:
        return [n for n, queue in enumerate(self.study.queues) if queue.station == station]

    def staffed(self, study: Study, servers: Ints) -> Study:
        """`study` with `servers[station, interval]`."""
        changes: dict[str, object] = {}
        for station, row in zip(self.stations, servers, strict=True):
            starts = np.append(True, np.diff(row) != 0)
            steps = {"at": self.edges[:-1][starts], "values": row[starts]}
            changes[dotted("stations", station, "servers")] = steps if starts.sum() > 1 else row[0]
        return study.replace(changes)

    def clock(self) -> list[str]:
        """Each edge as a time of day if the study says when it starts, and else as a number."""
        start, unit = self.study.starts_at, self.study.time_unit
        return [wall_clock(start, unit, t) if start else f"{t:g}" for t in self.edges]

    def describe(self, intervals: Sequence[int]) -> str:
        """Intervals for a message, with neighbours joined."""
        if self.steady:
            return "in steady state"
        runs = np.split(intervals, np.flatnonzero(np.diff(intervals) > 1) + 1)
        clock = self.clock()
        spans = [f"{clock[run[0]]} to {clock[run[-1] + 1]}" for run in runs]
        more = f" and {len(spans) - 6} more spans" * (len(spans) > 6)
        return f"in {len(intervals)} of {self.count} intervals: {', '.join(spans[:6])}{more}"


def _edges(study: Study, interval: float | str | None) -> Floats:
    if interval is None:
        length = _usual_interval(study)
    else:
        with located("interval"):
            length = duration(interval, study.time_unit)
    if length <= 0 or (study.clock == "discrete" and length % 1):
        whole = ", in whole periods" * (study.clock == "discrete")
        raise InputError(f"the interval is {length:g}; give a length above 0{whole}")
    limits.check("points", 2 * study.end / length, "points to measure", "lengthen the interval")
    starts = tidy(length * np.arange(max(math.ceil(study.end / length - 1e-9), 1)))
    return np.append(starts, study.end)


def _usual_interval(study: Study) -> float:
    """One number of beds; half an hour, for up to a fortnight; or else the output step."""
    if study.clock == "discrete":
        return study.end
    if study.time_unit and 2 <= study.end / duration("1 h", study.time_unit) <= 14 * 24:
        return duration("30 min", study.time_unit)
    return study.step or study.end / 100


def _cuts(study: Study, edges: Floats) -> Floats:
    if study.clock == "discrete":
        return np.arange(study.end + 1)
    timeline, network = study.timeline, study.network
    fastest = timeline.bounds()[1][:, network.service].max()
    points = np.clip(_PARTS_PER_SERVICE * fastest * study.end, _FEWEST_POINTS, _MOST_POINTS)
    parts = max(math.ceil(points / (len(edges) - 1)), 2)
    even = edges[:-1, None] + np.diff(edges)[:, None] * np.arange(parts) / parts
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
    return np.maximum(expected, 0) * (study.level.mean if study.level else 1.0)
