"""What all replications share: the stations and queues, laid out for the event loop."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from qsim.core.arrays import Floats
from qsim.engines.simpy import rates
from qsim.engines.simpy.agenda import instants
from qsim.engines.simpy.draws import Draw, drawer
from qsim.model.curve import Curve
from qsim.model.distribution import Distribution
from qsim.model.network import Network
from qsim.model.queue import Queue

_UNIT_EXPONENTIAL = Distribution("exponential", mean=1.0)


class Pace(NamedTuple):
    """How long something takes: amounts to draw, and the rate at which they are used up."""

    draws: Callable[[int], Draw]
    rate: Floats | None
    """A table of `rates`, or None if the amounts are durations."""
    happens: bool


class Route(NamedTuple):
    target: int
    probability: float
    changing: Floats | None
    """The probability as a table of `rates`, if it is not constant."""


class StationLayout(NamedTuple):
    changes: Floats
    """The instants, from 0, at which the servers or the capacity change."""
    change_times: Floats
    """The same before rounding, from which later times are reckoned."""
    servers: Floats
    capacity: Floats
    ranks: int
    pre_empts: bool
    when_servers_drop: str
    holds_back: bool
    """Whether a customer routed here when it is full stays where it is."""

    @property
    def limited(self) -> bool:
        return bool((self.capacity < math.inf).any())

    @property
    def drops(self) -> bool:
        return bool((self.servers[1:] < self.servers[:-1]).any())

    @property
    def interrupts(self) -> bool:
        """Whether a drop in servers ever sends a customer back to wait."""
        return self.drops and self.when_servers_drop != "finish"

    def staffed_time(self, end: float) -> float:
        lengths = np.diff(np.minimum(self.changes, end), append=end)
        return float(self.servers[lengths > 0] @ lengths[lengths > 0])

    def shut_for_good(self, time: float) -> bool:
        return not self.servers[np.searchsorted(self.changes, time, "right") - 1 :].any()


class QueueLayout(NamedTuple):
    station: int
    rank: int
    """The place of its priority among those of the station, from 0."""
    initial: int
    arrival_times: tuple[float, ...] | None
    arrival: Pace
    service: Pace
    patience: Pace
    after_service: list[Route]
    after_abandon: list[Route]


class Layout:
    """The queues on one network's stretch of time. After that, everything stays as it is."""

    def __init__(self, queues: Sequence[Queue], network: Network) -> None:
        self.network = network
        self._table = functools.cache(functools.partial(rates.tabulate, network.timeline))
        priorities: dict[int, set[int]] = {}
        for station, queue in zip(network.station.tolist(), queues, strict=True):
            priorities.setdefault(station, set()).add(queue.priority)
        firsts = np.unique(network.station, return_index=True)[1].tolist()
        self.stations = [
            self._station(first, queues[first], len(priorities[station]))
            for station, first in enumerate(firsts)
        ]
        self.queues = [
            QueueLayout(
                station,
                sorted(priorities[station]).index(queue.priority),
                queue.initial,
                queue.arrival_times,
                self._pace(queue.interarrival, queue.arrival_rate, network.arrival[number]),
                self._pace(queue.service, queue.service_rate, network.service[number]),
                self._pace(queue.patience, queue.abandon_rate, network.abandon[number]),
                self._routes(number, after_abandon=False),
                self._routes(number, after_abandon=True),
            )
            for number, queue in enumerate(queues)
            for station in [int(network.station[number])]
        ]
        self.latecomers_matter = any(station.ranks > 1 for station in self.stations) or any(
            self.may_be_held(queue, queue.after_service + queue.after_abandon)
            for queue in self.queues
        )
        """Whether a visit can depend on those who arrive after it began."""

    def may_be_held(self, queue: QueueLayout, routes: list[Route]) -> bool:
        """Whether a full station can keep a customer from leaving by one of these routes."""
        targets = {self.queues[route.target].station for route in routes} - {queue.station}
        return any(self.stations[s].holds_back and self.stations[s].limited for s in targets)

    def displaceable(self, queue: QueueLayout) -> bool:
        """Whether a customer in service can be sent back to wait."""
        station = self.stations[queue.station]
        return station.interrupts or (station.pre_empts and queue.rank > 0)

    def _station(self, number: int, queue: Queue, ranks: int) -> StationLayout:
        timeline = self.network.timeline
        columns = [self.network.servers[number], self.network.room[number]]
        values = timeline.coefficients[:, columns, 0]
        changed = np.append(True, (values[1:] != values[:-1]).any(axis=1))
        servers, room = values[changed].T
        return StationLayout(
            instants(timeline.breaks[changed]),
            timeline.breaks[changed],
            servers,
            servers + room,
            ranks,
            queue.discipline == "preemptive-priority" and ranks > 1,
            queue.when_servers_drop,
            queue.when_full == "stay",
        )

    def _pace(self, law: Distribution | None, rate: Curve, column: int) -> Pace:
        if law is not None or rate.constant == 0:
            return Pace(drawer(law), None, law is not None)
        return Pace(drawer(_UNIT_EXPONENTIAL), self._table(column), True)

    def _routes(self, source: int, *, after_abandon: bool) -> list[Route]:
        network, routes = self.network, []
        mine = (network.route_source == source) & (network.route_after_abandon == after_abandon)
        for route in np.flatnonzero(mine):
            column = network.route_probability[route]
            cubics = network.timeline.coefficients[:, column]
            steady = (cubics == [cubics[0, 0], 0, 0, 0]).all()
            changing = None if steady else self._table(column)
            routes.append(Route(int(network.route_target[route]), float(cubics[0, 0]), changing))
        return routes
