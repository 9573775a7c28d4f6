"""The rules of a Markovian network on arrays of states: who is in service, who is admitted, and
what flows where. `qsim.compiled.rules` has those that compiled code needs.
"""

import functools
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from qsim.core import limits
from qsim.core.arrays import Floats

if TYPE_CHECKING:
    from qsim.model.distribution import Distribution
    from qsim.model.network import Network, Rates
    from qsim.model.queue import Queue
    from qsim.model.study import Study

OUTSIDE = -1
"""In place of a queue's number: the world outside the network."""
IMAGINED = 1e-40
"""The rate of an imagined outside arrival, which decides a metric only where nobody can come."""
_BATCH_TAIL = 1e-12


class Finding(NamedTuple):
    """What an arrival at a queue finds in each state."""

    shift: int
    """Add it to the queue's count for the number of others there."""
    all_busy: Any
    """Whether every server has a customer whom the arrival cannot pre-empt."""
    room: Any
    """1 where the station has room and 0 where it is full; in between for fractional counts."""
    admitted: Any
    """The chance that it has room and does not balk."""

    @property
    def delayed(self) -> Any:
        """Whether it fails to start service at once, by waiting or by being refused."""
        return self.all_busy if np.isscalar(self.room) else self.all_busy | (self.room == 0)


class States:
    """Many states of a network at once, with servers given out in order of priority.

    `counts`, `servers` and `capacity` are indexed by queue, and their entries broadcast together.
    `counts` may be a dictionary that holds only some of the stations. Balking and batches apply
    only if the study's `queues` are given, and need whole counts.
    """

    def __init__(
        self,
        network: "Network",
        counts: Any,
        servers: Any,
        capacity: Any,
        queues: Sequence["Queue"] = (),
    ) -> None:
        self.network, self.counts, self.servers, self.capacity = network, counts, servers, capacity
        self.queues = queues
        self._ahead: dict[int, Any] = {}
        self._busy: dict[int, Any] = {}
        self._found: tuple[int, Finding] | None = None

    @classmethod
    def over_time(cls, study: "Study", rates: "Rates", counts: Any) -> "States":
        """The states `counts[queue][time, k]`, given the network's `rates` at those times."""
        servers, capacity = rates.servers.T[..., None], rates.capacity.T[..., None]
        return cls(study.network, counts, servers, capacity, study.queues)

    def ahead(self, queue: int) -> Any:
        """The number in the queue and in the classes above it at its station."""
        if queue not in self._ahead:
            higher, own = self.network.ahead[queue], self.counts[queue]
            self._ahead[queue] = own if higher < 0 else own + self.ahead(higher)
        return self._ahead[queue]

    def present(self, queue: int) -> Any:
        """The number at the queue's station, in all its classes."""
        order, station = self.network.order, self.network.station
        return self.ahead(order[station[order] == station[queue]][-1])

    def busy(self, queue: int) -> Any:
        """The number of the queue's customers in service."""
        if queue not in self._busy:
            higher, free = self.network.ahead[queue], self.servers[queue]
            if higher >= 0:
                free = np.maximum(free - self.ahead(higher), 0)
            self._busy[queue] = np.minimum(self.counts[queue], free)
        return self._busy[queue]

    def waiting(self, queue: int) -> Any:
        """The number of the queue's customers not in service."""
        return self.counts[queue] - self.busy(queue)

    def finding(self, queue: int, source: int = OUTSIDE, earlier: int = 0) -> Finding:
        """What a customer finds who has left `source`, or follows `earlier` others of its batch.

        A move within a station is never blocked, but the customer may balk.
        """
        if source != OUTSIDE or earlier:
            return self._find(queue, source, earlier)
        if self._found is None or self._found[0] != queue:
            self._found = queue, self._find(queue, OUTSIDE, 0)
        return self._found[1]

    def _find(self, queue: int, source: int, earlier: int) -> Finding:
        network, servers = self.network, self.servers[queue]
        own = ahead = present = earlier  # how far the numbers found are from those of the state
        room: Any = 1.0
        if source != OUTSIDE and network.station[source] == network.station[queue]:
            place = network.order.tolist().index
            own, ahead, present = -(source == queue), -(place(source) <= place(queue)), -1
        elif np.min(self.capacity[queue]) < np.inf:
            room = np.clip(self.capacity[queue] - present - self.present(queue), 0.0, 1.0)
        all_busy, admitted = self.ahead(queue) >= servers - ahead, room
        if self.queues and (balk := self.queues[queue].balk):
            line = np.clip(self.present(queue) + present - servers, 0, len(balk) - 1)
            admitted = room * (1 - all_busy * np.array(balk)[line.astype(np.int64)])
        return Finding(int(own), all_busy, room, admitted)

    def batch(self, queue: int) -> tuple[Floats, list[tuple[Any, Finding]]]:
        """What becomes of one outside arrival, whose members are admitted one by one.

        Returns the chance `[j, ...]` that j are admitted, and for each i the mean number of
        members who come after i have been admitted, with what they find.
        """
        if not (self.queues and (law := self.queues[queue].batch)):
            found = self.finding(queue)
            return np.array([1 - found.admitted, found.admitted]), [(1.0, found)]
        sizes = batch_sizes(law)
        larger = sizes[:0:-1].cumsum()[::-1]
        findings = [self.finding(queue, earlier=i) for i in range(len(larger))]
        if np.isscalar(findings[0].admitted):
            return sizes, list(zip(larger, findings, strict=True))
        admitted = np.array([found.admitted for found in findings])
        so_far, result, members = np.zeros((3, len(sizes), *admitted.shape[1:]))
        so_far[0], result[0] = 1.0, sizes[0]
        reachable = 1 + int(admitted.reshape(len(admitted), -1).any(axis=1).sum())
        for member in range(len(larger)):
            top = min(member + 1, reachable)
            members[:top] += larger[member] * so_far[:top]
            entering = so_far[:top] * admitted[:top]
            so_far[:top] -= entering
            so_far[1 : top + 1] += entering
            result[: top + 1] += sizes[member + 1] * so_far[: top + 1]
        return result, list(zip(members[:reachable], findings, strict=False))

    def inflows(
        self, queue: int, rates: "Rates", level: Any = 1.0, routed: Any = None
    ) -> Iterator[tuple[Any, Finding]]:
        """The rates at which customers come to a queue, with what they find.

        The states and `rates` are as for `over_time`, and `level` multiplies the outside rate.
        `routed` is the rate from all the other queues, if their counts are not among the states.
        """
        station, within = self.network.station, []
        outside = rates.arrival_rate[:, queue, None] * level + IMAGINED
        flows = [] if routed is None else [routed]
        for route, source in routes_into(self.network, queue):
            if station[source] == station[queue] and (routed is None or source == queue):
                within.append((self.route_flow(route, rates), self.finding(queue, source)))
            elif routed is None:
                flows.append(self.route_flow(route, rates))
        if self.queues and self.queues[queue].batch:
            yield from ((outside * members, found) for members, found in self.batch(queue)[1])
        else:
            flows.insert(0, outside)
        if flows:
            yield sum(flows[1:], flows[0]), self.finding(queue)
        yield from within

    def route_flow(self, route: int, rates: "Rates") -> Any:
        """The rate at which customers set out along a route, whether or not they get in."""
        size = self.waiting if self.network.route_after_abandon[route] else self.busy
        source = int(self.network.route_source[route])
        return route_rate(self.network, rates, route)[:, None] * size(source)


def routes_into(network: "Network", queue: int) -> list[tuple[int, int]]:
    """The routes that lead to a queue, each with its source."""
    routes = np.flatnonzero(network.route_target == queue)
    return list(zip(routes.tolist(), network.route_source[routes].tolist(), strict=True))


def route_rate(network: "Network", rates: "Rates", route: int) -> Floats:
    """The rate at which one customer takes a route, while in service or else while waiting."""
    ending = rates.abandon_rate if network.route_after_abandon[route] else rates.service_rate
    return ending[..., network.route_source[route]] * rates.route_probability[..., route]


@functools.lru_cache(maxsize=64)
def batch_sizes(law: "Distribution") -> Floats:
    """The chances of a batch of 0, 1, 2 and so on."""
    largest = float(law.isf(_BATCH_TAIL))
    limits.check("states", largest**2, "pairs of batch sizes", "use a simulator")
    sizes = -np.diff(law.sf(np.arange(-1, largest + 1)))
    return sizes / sizes.sum()
