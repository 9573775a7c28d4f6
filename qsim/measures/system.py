"""What the measures need to know of a simulated system, and of the question asked of it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qsim.core.arrays import Floats
from qsim.measures.records import SERVING, TIE
from qsim.results.estimates import END_TO_END


class Schedule(NamedTuple):
    """A number that takes `values[i]` from `times[i]`, starting at time 0."""

    times: Floats
    values: Floats

    @classmethod
    def constant(cls, value: float) -> "Schedule":
        return cls(np.zeros(1), np.array([float(value)]))

    def at(self, times: Floats) -> Floats:
        return self.values[self.times.searchsorted(times * (1 + TIE), "right") - 1]

    def integral(self, start: float, end: float) -> float:
        lengths = np.diff(np.clip(self.times, start, end), append=end)
        return float(self.values[lengths > 0] @ lengths[lengths > 0])

    def most_from(self, time: float) -> float:
        """The largest value at or after a time."""
        return float(self.values[self.times.searchsorted(time, "right") - 1 :].max())


class Line(NamedTuple):
    """One queue: a station, or a class at a station."""

    name: str
    station: str
    pools: tuple[str, ...]
    """The pools whose servers it may use. A station's own pool has the station's name."""
    room: Schedule | None = None
    """The station's waiting room, if it is finite."""
    turns_away: bool = False
    """Whether an arrival can be refused, or can balk."""
    priority: int = 1
    pre_empts: bool = False


@dataclass(frozen=True, eq=False)
class System:
    """Queues and pools of servers, the times at which to read them, and what to leave out."""

    lines: Sequence[Line]
    pools: Mapping[str, Schedule]
    """The servers on duty in each pool."""
    points: Floats
    horizon: float
    windows: tuple[Floats, Floats]
    """The arrivals that are averaged at each point: from the first array's time and before the
    second's, both `[queue, point]`. A window lies between the neighbouring points, and does not
    overlap the next one."""
    warm_up: float = 0.0
    answer_within: float | None = None
    stops: bool = False
    """Whether totals count only the waits and the stays that have ended by the horizon."""
    scale: float = 1.0
    """A typical duration."""
    kinds: frozenset[int] = frozenset({SERVING})
    """The kinds of spell that can occur."""
    routed: bool = False
    """Whether a customer can make more than one visit."""
    entries: Sequence[int] = field(default_factory=tuple)
    """The queues at which customers enter from outside, if every customer leaves in the end.
    Without any, there are no flow times for the whole network."""

    @cached_property
    def links(self) -> list[tuple[int, str]]:
        """Each queue with each of its pools. With one pool each, a queue's number is its link."""
        return [(number, pool) for number, line in enumerate(self.lines) for pool in line.pools]

    @cached_property
    def stations(self) -> dict[str, list[int]]:
        """The queues of each station."""
        stations: dict[str, list[int]] = {}
        for number, line in enumerate(self.lines):
            stations.setdefault(line.station, []).append(number)
        return stations

    @cached_property
    def groups(self) -> dict[str, list[int]]:
        """The queues behind each row of the totals: a queue, a station, or the whole network."""
        groups = {line.name: [number] for number, line in enumerate(self.lines)} | self.stations
        return groups | {END_TO_END: list(range(len(self.lines)))} if self.has_all else groups

    @property
    def has_all(self) -> bool:
        """Whether the whole network has a row, which it lacks if a station has taken the name."""
        return END_TO_END not in self.stations

    @cached_property
    def queue_links(self) -> list[list[int]]:
        links: list[list[int]] = [[] for _ in self.lines]
        for link, (number, _) in enumerate(self.links):
            links[number].append(link)
        return links

    @cached_property
    def pool_links(self) -> dict[str, list[int]]:
        links: dict[str, list[int]] = {pool: [] for pool in self.pools}
        for link, (_, pool) in enumerate(self.links):
            links[pool].append(link)
        return links

    def staffed_time(self, pool: str) -> float:
        """Scheduled server time after the warm-up. It may be infinite."""
        return self.pools[pool].integral(self.warm_up, self.horizon)

    @property
    def kept_time(self) -> float:
        return self.horizon - self.warm_up

    def is_shut_after(self, queue: int, time: float) -> bool:
        """Whether no server of the queue is ever on duty again."""
        return all(self.pools[pool].most_from(time) == 0 for pool in self.lines[queue].pools)


def nearest_point(points: Floats, horizon: float) -> tuple[Floats, Floats]:
    """Windows in which every arrival up to the horizon counts at the nearest point."""
    middles = (points[1:] + points[:-1]) / 2
    return np.append(0.0, middles), np.append(middles, horizon * (1 + 3 * TIE))
