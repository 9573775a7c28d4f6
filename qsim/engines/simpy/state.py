"""The things that change during a replication: pools of servers, stations, queues and visits."""

from __future__ import annotations

import math
from collections import deque
from dataclasses import dataclass, field
from enum import Enum

from qsim.engines.general.setup import Route, Timings
from qsim.engines.simpy.agenda import Timer
from qsim.model import queue as model

Doing = Enum("Doing", "WAITING IN_SERVICE BLOCKED GONE")


@dataclass(eq=False)
class Level:
    """A number of servers in some state, which is recorded as spells between its changes."""

    kind: int
    link: int
    amount: float = 0.0
    since: float = 0.0


@dataclass(eq=False)
class Pool:
    rules: model.ServerPool
    on_duty: float = 0.0
    up: list[bool] = field(default_factory=list)
    """Whether each server works, if they can break down. The first ones are on duty."""
    queues: list[Queue] = field(default_factory=list)
    serving: list[Visit] = field(default_factory=list)
    """In order of starting."""
    holds: list[Hold] = field(default_factory=list)
    blocked: int = 0
    share: float = 1.0
    """The part of a server that each customer in service gets."""
    levels: dict[int, Level] = field(default_factory=dict)

    @property
    def working(self) -> float:
        return sum(self.up[: int(self.on_duty)]) if self.up else self.on_duty

    @property
    def in_use(self) -> int:
        return len(self.serving) + self.blocked + len(self.holds)

    @property
    def is_shared_by_all(self) -> bool:
        return any(queue.rules.discipline == "processor-sharing" for queue in self.queues)

    @property
    def free(self) -> float:
        """How many more customers can start. After a drop in servers it may be negative."""
        everyone = self.is_shared_by_all and self.working > 0
        return math.inf if everyone else self.working - self.in_use


@dataclass(eq=False)
class Station:
    room: float = math.inf
    queues: list[Queue] = field(default_factory=list)
    present: int = 0

    @property
    def waiting(self) -> int:
        return sum(len(queue.line) for queue in self.queues)


@dataclass(eq=False)
class Queue:
    number: int
    rules: model.Queue
    timings: Timings
    routes: tuple[list[Route], list[Route]]
    station: Station
    links: dict[Pool, int]
    """Its pools, in the order that an arrival tries them, each with its number in the records."""
    line: deque[Visit] = field(default_factory=deque)
    rivals: list[Queue] = field(default_factory=list)
    """The queues that compete for servers with it, itself included."""
    sharing: Level | None = None


@dataclass(eq=False)
class Hold:
    """A server that is kept by a customer who has moved on, or that is in turnaround."""

    queue: Queue
    pool: Pool
    key: int
    since: float


@dataclass(eq=False)
class Customer:
    number: int
    key: int
    """The key of its next visit's random numbers."""
    entry: int
    entered: float
    kept: list[Hold] = field(default_factory=list)
    visits: int = 0


@dataclass(eq=False)
class Visit:
    customer: Customer
    queue: Queue
    order: int
    key: int
    arrival: float
    since: float
    """When it began what it is now doing."""
    watched: bool
    held: bool
    doing: Doing = Doing.WAITING
    service_start: float = math.inf
    wait: float = 0.0
    work: float | None = None
    """What is left of the service while no timer counts it down, once it has been drawn."""
    patience: float | None = None
    """The same for the patience, which is used up only while waiting."""
    mean: float = 1.0
    """A mean service time that varies, as it was when the service first started."""
    redraws: int = 0
    timer: Timer | None = None
    pool: Pool | None = None
    server: int | None = None
    """Which of the pool's servers it has, if they can break down."""
    target: Queue | None = None
    """Where it is trying to go."""
