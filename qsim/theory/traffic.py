"""The traffic equations of a network, and the work that its flows bring to the servers."""

from collections.abc import Sequence

import numpy as np

from qsim.core.arrays import Bools, Floats
from qsim.model.queue import Queue, ServerPool

_ROUNDING = 1e-9


def reaching(links: Bools, goals: Bools) -> Bools:
    """Which queues have a path to one of the `goals`, along `links[source, target]`."""
    reached, newly = goals.copy(), goals
    while newly.any():
        newly = links[:, newly].any(axis=1) & ~reached
        reached |= newly
    return reached


def open_to_exit(routing: Floats) -> Bools:
    """From which queues a customer can leave the network, under `routing[source, target]`."""
    return reaching(routing > 0, routing.sum(axis=1) < 1 - _ROUNDING)


def throughput(arrivals: Floats, routing: Floats) -> Floats:
    """Each queue's whole inflow. It is infinite where customers arrive and can never leave."""
    leaves = open_to_exit(routing)
    inflow = np.zeros(len(arrivals))
    inner = routing[np.ix_(leaves, leaves)]
    inflow[leaves] = np.linalg.solve(np.eye(len(inner)) - inner.T, arrivals[leaves])
    fed = reaching(routing.T > 0, arrivals > 0)
    return np.where(fed, np.where(leaves, np.maximum(inflow, 0), np.inf), 0.0)


def batch_sizes(queues: Sequence[Queue]) -> Floats:
    """The mean number of customers in one outside arrival at each queue."""
    return np.array([queue.batch.mean if queue.batch else 1.0 for queue in queues])


def holding_times(queues: Sequence[Queue], service: Floats, routing: Floats) -> Floats:
    """The mean time for which a visit takes up a server, if the customer never has to wait.

    To the mean `service` it adds the turnaround, and the later visits through which the server
    is kept. Those follow `routing`; one whose `service` is infinite is left out.
    """
    times = service + [queue.turnaround.mean if queue.turnaround else 0.0 for queue in queues]
    finite = np.where(service < np.inf, service, 0.0)
    for number, keeper in enumerate(queues):
        if keeper.keeps_server:
            keeps = np.array([keeper.station not in queue.releases for queue in queues])
            visits = throughput(routing[number], routing * keeps[:, None])
            times[number] += visits[finite > 0] @ finite[finite > 0]
    return times


def availability(pool: ServerPool) -> float:
    """The share of the time for which a server is not broken down."""
    up, down = (law.mean for law in pool.breakdowns) if pool.breakdowns else (1.0, 0.0)
    return up / (up + down)
