"""The things that change during a replication: visits, queues and stations."""

import math
from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

from qsim.core.arrays import Floats
from qsim.engines.simpy.agenda import Timer
from qsim.engines.simpy.layout import QueueLayout, StationLayout

SERVED, ABANDONED, LOST, UNFINISHED = range(4)
OUTCOMES = ("served", "abandoned", "lost", "unfinished")


class Visits(NamedTuple):
    """A replication's visits as columns, in order of arrival. What has not happened is at inf."""

    order: Floats
    customer: Floats
    """Outside arrivals count up from 1, and the backlog down from −1."""
    queue: Floats
    arrival: Floats
    service_start: Floats
    departure: Floats
    wait: Floats
    outcome: Floats


class Station:
    """Servers, and a line for each rank."""

    def __init__(self, layout: StationLayout) -> None:
        self.layout, self.limited = layout, layout.limited
        self.servers, self.capacity = float(layout.servers[0]), float(layout.capacity[0])
        self.present = self.busy = 0
        self.lines: list[deque[Visit]] = [deque() for _ in range(layout.ranks)]
        """Those who abandoned are dropped only when they reach the head."""
        self.serving: list[dict[Visit, None]] = [
            {} for _ in range(layout.ranks if layout.pre_empts else 1)
        ]
        """In order of starting; by rank where that decides who is interrupted."""
        self.joined: list[Visit] = []
        """Those who joined a line at this instant, and whose patience is not yet running."""

    def visits(self) -> Iterator["Visit"]:
        """Everyone present."""
        for group in self.serving:
            yield from group
        for line in self.lines:
            yield from (visit for visit in line if not visit.gone)


class Queue:
    """One class at a station, with this replication's draws."""

    def __init__(self, number: int, layout: QueueLayout, station: Station, keys: list[int]) -> None:
        self.number, self.layout, self.station = number, layout, station
        self.line = station.lines[layout.rank]
        self.serving = station.serving[layout.rank if station.layout.pre_empts else 0]
        self.draw_work, self.service_rate = layout.service.draws(keys[0]), layout.service.rate
        self.draw_patience, self.abandon_rate = layout.patience.draws(keys[1]), layout.patience.rate


class Visit:
    """One customer's stay in one queue."""

    __slots__ = (
        *("arrival", "customer", "gone", "in_service", "key", "order", "patience", "queue"),
        *("route", "service_start", "since", "timer", "wait", "work"),
    )
    key: int
    work: float
    """What is left of the service, while no timer is counting it down."""
    patience: float
    """The same for the patience, which is used up only while waiting."""
    route: float
    """The uniform that chooses where to go next."""

    def __init__(self, order: int, customer: int, queue: Queue, now: float) -> None:
        self.order, self.customer, self.queue = order, customer, queue
        self.arrival = self.since = now
        self.service_start, self.wait = math.inf, 0.0
        self.in_service = self.gone = False
        self.timer: Timer | None = None
