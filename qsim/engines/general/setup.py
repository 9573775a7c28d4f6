"""A study made ready for simulation: its distributions, curves and schedules as tables."""

import math
from collections.abc import Iterable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qsim.engines.general import quantiles
from qsim.engines.general.draws import CELL, NEVER, TIMING, Tables
from qsim.measures.records import Rows, blank, readable
from qsim.measures.system import Schedule
from qsim.model.curve import Curve
from qsim.model.distribution import Distribution
from qsim.model.network import Network
from qsim.model.study import Study
from qsim.model.timeline import Timeline


class Route(NamedTuple):
    target: int
    probability: float
    curve: int
    """The timing that holds the probability if it varies, or NEVER."""


class Timings(NamedTuple):
    """A queue's rows in `Tables.timings`: NEVER for what it lacks."""

    arrival: int
    service: int
    patience: int
    batch: int
    turnaround: int
    service_mean: int


class Limits(NamedTuple):
    """When a replication ends: after `until`, once every watched visit is over.

    A visit is watched if it began by `until`, if its customer came from outside by `followed`, or
    if the customer's number is at most `customers`.
    """

    until: float = -1.0
    followed: float = -1.0
    customers: float = -math.inf
    latecomers: bool = True
    """Whether outside arrivals go on after those that are watched."""
    at_least: float = 0.0
    """Run to this time even if nobody is watched."""
    at_most: float = math.inf
    """The curves are not known beyond this time."""
    thrifty: bool = False
    """Whether to give up sooner on customers who do not leave."""

    @property
    def steps_to_finish(self) -> tuple[int, int]:
        return STEPS_TO_FINISH[self.thrifty]


ENDING = np.dtype(
    [("known", "f8"), ("customers", "i8"), ("arriving", "i8"), ("watched", "i8"), ("cut", "i8")]
)
"""How a replication ended: the time of the next event, the number of outside customers, the
streams that have more to come, the watched visits still open, and whether it was given up."""

STEPS_TO_FINISH = (30, 20_000), (2, 200)
"""A replication is given up when its steps and visits exceed a × (those it had made when the
last watched customer came) + b: (a, b) as a rule, and when thrifty."""


class Setup:
    """The model on one network's stretch of time. After that, every curve keeps its value."""

    def __init__(self, study: Study, network: Network) -> None:
        self.study, self.network, self.queues = study, network, study.queues
        self.pools = {pool.name: pool for pool in study.server_pools}
        self.servers = dict(zip(self.pools, map(self._schedule, network.pool_servers), strict=True))
        self.rooms = {q.station: self._schedule(network.room[n]) for n, q in enumerate(self.queues)}
        self._timings: dict[tuple[Distribution | None, int], int] = {}
        self.timings = [
            Timings(
                self._timing(queue.interarrival, queue.arrival_rate, network.arrival[number]),
                self._timing(queue.service, queue.service_rate, network.service[number]),
                self._timing(queue.patience, queue.abandon_rate, network.abandon[number]),
                self._timing(queue.batch),
                self._timing(queue.turnaround),
                self._curve(network.service_mean[number]) if queue.service_mean else NEVER,
            )
            for number, queue in enumerate(self.queues)
        ]
        self.breakdowns = {
            name: [self._timing(law) for law in pool.breakdowns]
            for name, pool in self.pools.items()
            if pool.breakdowns
        }
        """The timings of a server's time up and its time down."""
        self.routes: list[tuple[list[Route], list[Route]]] = [([], []) for _ in self.queues]
        """For each queue, those after service and those after abandonment."""
        for number, column in enumerate(network.route_probability):
            cubics = network.timeline.coefficients[:, column]
            steady = (cubics == [cubics[0, 0], 0, 0, 0]).all()
            curve = NEVER if steady else self._curve(column)
            route = Route(int(network.route_target[number]), float(cubics[0, 0]), curve)
            kind = int(network.route_after_abandon[number])
            self.routes[network.route_source[number]][kind].append(route)
        self.tables = self._tabulate()

    def targets(self, queue: int) -> list[int]:
        return [route.target for routes in self.routes[queue] for route in routes]

    def downstream(self, sources: Iterable[int]) -> set[int]:
        """These queues, and all that customers can reach from them."""
        found: set[int] = set()
        fresh = set(sources)
        while fresh:
            found |= fresh
            fresh = {target for queue in fresh for target in self.targets(queue)} - found
        return found

    def machines(self, pool: str) -> int:
        """How many servers of a pool must be told apart, because each can break down."""
        return int(self.servers[pool].values.max()) if pool in self.breakdowns else 0

    def has_arrivals(self, queue: int) -> bool:
        """Whether customers come to the queue from outside."""
        return self.timings[queue].arrival != NEVER or bool(self.queues[queue].arrival_times)

    @cached_property
    def classes(self) -> dict[str, list[int]]:
        """The queues of each station."""
        classes: dict[str, list[int]] = {}
        for number, queue in enumerate(self.queues):
            classes.setdefault(queue.station, []).append(number)
        return classes

    @cached_property
    def groups(self) -> list[list[int]]:
        """The queues that compete for servers, directly or through other queues' pools."""
        groups: list[tuple[set[str], list[int]]] = []
        for classes in self.classes.values():
            pools, members = set(self.queues[classes[0]].pools), list(classes)
            for other in [group for group in groups if group[0] & pools]:
                groups.remove(other)
                pools, members = pools | other[0], sorted(members + other[1])
            groups.append((pools, members))
        return [members for _, members in groups]

    @cached_property
    def latecomers_matter(self) -> bool:
        """Whether a visit can depend on customers who enter the network later."""
        overtaking = {"priority", "preemptive-priority", "lifo", "processor-sharing", "pools"}
        return bool(len(self.network.route_target) or overtaking & self.study.features)

    @cached_property
    def has_exact_times(self) -> bool:
        """Whether events can fall on round times, at which rounding errors should not build up."""
        laws = (law for law, _ in self._timings if law and not law.is_exponential)
        return any(law.has_atoms for law in laws)

    def _schedule(self, column: int) -> Schedule:
        timeline = self.network.timeline
        values = timeline.coefficients[:, column, 0]
        changed = np.append(True, values[1:] != values[:-1])
        return Schedule(timeline.breaks[changed], values[changed])

    def _timing(self, law: Distribution | None, rate: Curve | None = None, column: int = 0) -> int:
        if law is not None:
            return self._timings.setdefault((law, -1), len(self._timings) + 1)
        if rate is None or rate.constant == 0:
            return NEVER
        if rate.constant is None:
            return self._curve(column)
        return self._timing(Distribution("exponential", mean=1 / rate.constant))

    def _curve(self, column: int) -> int:
        return self._timings.setdefault((None, int(column)), len(self._timings) + 1)

    def _tabulate(self) -> Tables:
        timings = blank(len(self._timings) + 1, TIMING)
        guides, pieces = [np.zeros(0, np.int64)], [blank(0, quantiles.PIECE)]
        cells, places = [blank(1, CELL)], dict[Distribution | None, int]()
        for (law, column), number in self._timings.items():
            shape = None if law is None or (law.is_exponential and law.mean) else law
            if shape not in places:
                table = quantiles.tabulate(shape)
                places[shape] = sum(map(len, guides))
                guides.append(table.guide + sum(map(len, pieces)))
                pieces.append(table.pieces)
            first = last = 0
            if law is None:
                first = sum(map(len, cells))
                cells.append(_cells(self.network.timeline, column))
                last = first + len(cells[-1]) - 1
            timings[number] = law.mean if law and not shape else 1.0, places[shape], first, last
        return Tables(
            timings,
            np.concatenate(guides).astype(np.uint32),
            *(readable(np.concatenate(rows)) for rows in (pieces, cells)),
        )


def _cells(timeline: Timeline, column: int) -> Rows:
    own = Timeline(timeline.breaks, timeline.coefficients[:, [column]], timeline.jumps)
    cells = blank(len(own.breaks), CELL)
    cells["start"] = own.breaks
    cells["area"] = np.maximum.accumulate(own.integral(own.breaks)[:, 0])
    for power in range(4):
        cells[f"c{power}"] = own.coefficients[:, 0, power]
    with np.errstate(all="ignore"):  # Hermite's cubic if the rate is nearly flat, or else a line
        widths, areas = np.diff(cells["start"]), np.diff(cells["area"])
        mean, rates = areas / widths, own.coefficients[:-1, 0]
        at_end = np.polynomial.polynomial.polyval(widths, rates.T, tensor=False)
        a, b = mean / rates[:, 0] - 1, mean / at_end - 1
        a, b = np.where(np.abs(a) + np.abs(b) < 0.5, [a, b], 0.0)
        guesses = (1 + a) / mean, -(2 * a + b) / mean / areas, (a + b) / mean / areas**2
    for name, guess in zip(("g1", "g2", "g3"), guesses, strict=True):
        cells[name][:-1] = np.nan_to_num(guess, posinf=0.0, neginf=0.0)
    return cells
