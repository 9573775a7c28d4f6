"""Queues and server pools as methods read them, with every key resolved and checked."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

from qsim.model.curve import Curve
from qsim.model.distribution import Distribution
from qsim.model.keys import dotted
from qsim.model.spec import Discipline, WhenFull, WhenServersDrop


@dataclass(frozen=True)
class ServerPool:
    """Identical servers: a station's own, named as the station, or those of `[pools.NAME]`."""

    name: str
    servers: Curve
    when_servers_drop: WhenServersDrop
    breakdowns: tuple[Distribution, Distribution] | None
    """Each server's time up and time down."""
    shared: bool

    @property
    def key(self) -> str:
        """Its table in the model file, for messages."""
        return dotted("pools" if self.shared else "stations", self.name)


@dataclass(frozen=True)
class Queue:
    """A station, or one class at a station. The station's keys are repeated in each class.

    The three rates are always there, and are 1/mean where a distribution was given (0 for
    `arrival_times`, 1e15 for a duration of 0). A distribution is None where only a changing or
    zero rate describes the queue; a constant rate comes with its exponential distribution. On the
    discrete clock `service_rate` is the departure probability and `arrival_rate` the mean per
    period. A key that has no effect, such as `batch = 1`, is resolved to its default.
    """

    name: str
    station: str
    servers: Curve
    """The sum over `pools`."""
    waiting_room: Curve
    discipline: Discipline
    when_full: WhenFull
    when_servers_drop: WhenServersDrop
    """That of the first of `pools`."""
    priority: int
    """1 is served first. The classes of a station have the same one unless it ranks them."""
    initial: int
    arrival_rate: Curve
    """The rate of batches, if there are any."""
    service_rate: Curve
    abandon_rate: Curve
    interarrival: Distribution | None
    service: Distribution | None
    patience: Distribution | None
    arrival_times: tuple[float, ...] | None
    arrivals: tuple[Distribution, ...]
    """Discrete clock: the count in period k follows `arrivals[k % len]`. Empty for Poisson."""
    after_service: Mapping[str, Curve]
    after_abandon: Mapping[str, Curve]
    key: str
    """Its table in the model file, for messages."""
    pools: tuple[str, ...] = ()
    """The names in `Study.server_pools` that serve it, in the order that an arrival tries them."""
    balk: tuple[float, ...] = ()
    batch: Distribution | None = None
    turnaround: Distribution | None = None
    keeps_server: bool = False
    releases: tuple[str, ...] = ()
    service_mean: Curve | None = None
    """A mean that varies in time. `service` then has mean 1, and multiplies it."""

    @property
    def poisson_arrivals(self) -> bool:
        """Whether outside arrivals, or their batches, are a Poisson process at `arrival_rate`."""
        renewal = self.interarrival is not None and not self.interarrival.is_exponential
        return not (renewal or self.arrival_times is not None or self.arrivals)

    @property
    def has_room_limit(self) -> bool:
        """Whether the waiting room is ever finite."""
        return self.waiting_room.constant != math.inf

    def targets(self, key: str) -> list[str]:
        """The queues that `after_service` or `after_abandon` can lead to."""
        return [name for name, curve in getattr(self, key).items() if curve.constant != 0]

    def curves(self) -> dict[str, Curve]:
        """Every curve of the queue, by its key in the model file."""
        station = dotted("stations", self.station)
        curves = {f"{station}.{key}": getattr(self, key) for key in ("servers", "waiting_room")}
        if self.service_mean is not None:
            curves[f"{self.key}.service.mean"] = self.service_mean
        for key in ("arrival_rate", "service_rate", "abandon_rate"):
            curves[f"{self.key}.{key}"] = getattr(self, key)
        for key in ("after_service", "after_abandon"):
            for target, curve in getattr(self, key).items():
                curves[f"{self.key}.{dotted(key, target)}"] = curve
        return curves

    def __repr__(self) -> str:
        return f"Queue({self.name!r})"
