"""The rules of a Markovian network, on arrays of states: who is in service, and who is admitted.

`qsim.compiled.rules` has them for compiled code.
"""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

if TYPE_CHECKING:
    from qsim.model.network import Network

OUTSIDE = -1
"""In place of a queue's number: the world outside the network."""


class Finding(NamedTuple):
    """What an arrival at a queue finds in each state."""

    count: Any
    """How many others are in the queue."""
    all_busy: Any
    """Whether every server has a customer whom the arrival cannot pre-empt."""
    room: Any
    """1 where the station has room and 0 where it is full; in between for fractional counts."""


class States:
    """Many states of a network at once, with servers given out in order of priority.

    `counts`, `servers` and `capacity` are indexed by queue, and their entries broadcast together.
    `counts` may be a dictionary that holds only some of the stations.
    """

    def __init__(self, network: "Network", counts: Any, servers: Any, capacity: Any) -> None:
        self.network, self.counts, self.servers, self.capacity = network, counts, servers, capacity
        self._ahead: dict[int, Any] = {}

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
        higher, free = self.network.ahead[queue], self.servers[queue]
        if higher >= 0:
            free = np.maximum(free - self.ahead(higher), 0)
        return np.minimum(self.counts[queue], free)

    def waiting(self, queue: int) -> Any:
        """The number of the queue's customers not in service."""
        return self.counts[queue] - self.busy(queue)

    def finding(self, queue: int, source: int = OUTSIDE) -> Finding:
        """What a customer finds who comes from `source`, once it has left there.

        A move within a station is never blocked.
        """
        network, count, ahead = self.network, self.counts[queue], self.ahead(queue)
        room: Any = 1.0
        if source != OUTSIDE and network.station[source] == network.station[queue]:
            place = network.order.tolist().index
            count, ahead = count - (source == queue), ahead - (place(source) <= place(queue))
        elif np.min(self.capacity[queue]) < np.inf:
            room = np.clip(self.capacity[queue] - self.present(queue), 0.0, 1.0)
        return Finding(count, ahead >= self.servers[queue], room)
