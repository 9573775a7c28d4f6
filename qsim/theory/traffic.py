"""The traffic equations of a network."""

import numpy as np

from qsim.core.arrays import Bools, Floats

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
