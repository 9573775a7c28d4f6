"""A network arranged for the kernels: its queues in groups, each with one joint distribution."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qsim.kit import Bools, Floats, Ints, Network, kernel

# Kernels that allocate nothing need no reference counts, which would cost more than their loops.
lean = kernel(_nrt=False, fastmath={"contract"})
summing = kernel(_nrt=False, fastmath={"contract", "reassoc", "nsz"})

UNLIMITED = 1e15
"""Stands in for infinitely many servers or places."""


class Layout(NamedTuple):
    """Queues are numbered by group, then station, then priority.

    Group `g` holds the queues from `first[g]` up to `first[g + 1]`, and a queue's station holds
    those from its `station_first` up to its `station_end`. The keys that they share with
    `Network` hold the number of a curve.
    """

    first: Ints
    group: Ints
    station_first: Ints
    station_end: Ints
    ceiling: Ints
    """The most that the queue can ever hold."""
    finite: Bools
    stays: Bools
    arrival: Ints
    service: Ints
    abandon: Ints
    servers: Ints
    room: Ints
    source: Ints
    target: Ints
    after_abandon: Bools
    probability: Ints
    breaks: Floats
    coefficients: Floats


def arrange(network: Network, groups: Sequence[Sequence[int]]) -> Layout:
    """The layout for groups of the network's queues, which keep each station's in order."""
    order = np.concatenate(groups)
    place = np.argsort(order)
    sizes = [len(group) for group in groups]
    station = network.station[order]
    edges = np.flatnonzero(np.diff(station, prepend=-1, append=-1))
    classes = np.diff(edges)
    coefficients = np.minimum(network.timeline.coefficients, UNLIMITED)
    capacity = coefficients[:, network.servers, 0] + coefficients[:, network.room, 0]
    backlog = np.bincount(network.station, network.initial)[network.station]
    ceiling = np.maximum(capacity.max(axis=0), backlog).astype(np.int64)
    fed = coefficients[:, network.arrival].any(axis=(0, 2))
    fed[network.route_target] = True
    finite = capacity.min(axis=0) < UNLIMITED
    moves = network.route_source, network.route_target
    return Layout(
        first=np.cumsum([0, *sizes]),
        group=np.repeat(np.arange(len(groups)), sizes),
        station_first=np.repeat(edges[:-1], classes),
        station_end=np.repeat(edges[1:], classes),
        ceiling=np.where(fed, ceiling, network.initial)[order],
        finite=finite[order],
        stays=(network.stays & finite)[order],
        arrival=network.arrival[order],
        service=network.service[order],
        abandon=network.abandon[order],
        servers=network.servers[order],
        room=network.room[order],
        source=place[moves[0]],
        target=place[moves[1]],
        after_abandon=network.route_after_abandon,
        probability=network.route_probability,
        breaks=np.array(network.timeline.breaks),
        coefficients=np.ascontiguousarray(coefficients),
    )


@lean
def read_curves(breaks: Floats, coefficients: Floats, cell: int, t: float, values: Floats) -> None:
    """Fill `values` with every curve at a time within `cell`."""
    x = t - breaks[cell]
    for curve in range(len(values)):
        c = coefficients[cell, curve]
        values[curve] = max(c[0] + x * (c[1] + x * (c[2] + x * c[3])), 0.0)
