"""A Markovian network as the tables that the compiled moment equations read and fill.

Every rate is linear in the counts but for two thresholds. The number waiting in a class and in
those that pre-empt it is (S − servers)⁺, where S counts them all, and a station is full when its
total reaches its capacity. With n queues, threshold i is the servers of queue i, and threshold
n + i the capacity of its station. A column of `tails` describes the count at each threshold.
"""

from typing import NamedTuple

import numpy as np

from qsim.core.arrays import Floats, Ints
from qsim.model.network import Network

# Rows of `System.queues`. LAST is the class served last at the queue's station.
ORDER, AHEAD, LAST, STAYS, ARRIVAL, SERVICE, ABANDON, SERVERS, ROOM = range(9)
# Rows of `System.routes`.
SOURCE, TARGET, AFTER_ABANDON, SHARE = range(4)
# Rows of `System.tails`: a surrogate's arguments, its results, and whether it is needed.
LEVEL, MEAN, VARIANCE, THIRD, FOURTH = range(5)
EXCESS, EXCESS_SLOPE, PROBABILITY, PROBABILITY_SLOPE, WITH_SQUARE, WITH_CUBE = range(5, 11)
NEEDED = 11
# Rows of `System.flows`.
SERVED, ABANDONED, OFFERED, RELEASED = range(4)


class System(NamedTuple):
    """The state is the means, then the covariance matrix by rows, then any higher cumulants."""

    order: int
    surrogate: int
    """The address of the compiled surrogate, or 0."""
    queues: Ints
    routes: Ints
    coefficients: Floats
    curves: Floats
    """The value of each curve now. This and the rest are working space."""
    tails: Floats
    flows: Floats
    covariances: Floats
    """Of each count with: each threshold's count in rows 0 to n − 1, then each number waiting."""


def build_system(network: Network, order: int, surrogate: int) -> System:
    n = len(network.names)
    last = np.empty(n, dtype=np.int64)
    for queue in network.order.tolist():
        last[network.station[queue]] = queue
    queues = (
        *(network.order, network.ahead, last[network.station], network.stays),
        *(network.arrival, network.service, network.abandon, network.servers, network.room),
    )
    routes = (
        *(network.route_source, network.route_target),
        *(network.route_after_abandon, network.route_probability),
    )
    coefficients = np.ascontiguousarray(network.timeline.coefficients)
    return System(
        order,
        surrogate,
        np.array(queues, dtype=np.int64),
        np.array(routes, dtype=np.int64),
        coefficients,
        curves=np.zeros(coefficients.shape[1]),
        tails=np.zeros((NEEDED + 1, 2 * n)),
        flows=np.zeros((4, n)),
        covariances=np.zeros((2 * n, n * (order > 1))),
    )


def initial_state(network: Network, order: int) -> Floats:
    n = len(network.names)
    state = np.zeros(n if order == 1 else n + n * n + order - 2)
    state[:n] = network.initial
    return state
