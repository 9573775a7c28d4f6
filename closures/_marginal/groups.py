"""A network arranged for the kernels: its queues in groups, each with one joint distribution.

A group is a station with all its classes, unless that station is split. Then its first two
classes form a group, and each later class forms one with an aggregate: a queue that stands for
all the classes ahead of it.
"""

from collections.abc import Set
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from qsim.kit import Floats, Ints, Network, kernel

# These allocate nothing, and counting references would cost more than their loops.
inner = kernel(inner=True, _nrt=False, fastmath={"contract"})
summing = kernel(inner=True, _nrt=False, fastmath={"contract", "reassoc", "nsz"})

UNLIMITED = 1e15
"""Stands in for infinitely many servers or places."""

_CURVES = "arrival", "service", "abandon", "servers", "room"
_KEYS = (
    *_CURVES,  # each the number of a curve
    "group",
    "initial",
    "ceiling",  # the most that it can ever hold
    "finite",  # whether its station can be full
    "stays",
    "sums_from",  # an aggregate stands for the classes from this queue up to itself; else -1
)
_QUEUE = np.dtype([(name, np.int64) for name in _KEYS])
_ROUTE = np.dtype([(name, np.int64) for name in ("source", "target", "abandons", "probability")])


class Groups(NamedTuple):
    """Group `g` holds the queues from `first[g]` up to `first[g + 1]`, in order of priority."""

    first: Ints
    queues: NDArray[Any]
    routes: NDArray[Any]
    breaks: Floats
    coefficients: Floats


def arrange(network: Network, split: Set[int]) -> tuple[Groups, Ints]:
    """The groups, with some stations split, and the place in it of each of the network's queues."""
    members: list[int] = []
    first, aggregates, rank = [], {}, 0
    for queue in network.order.tolist():
        rank = 0 if network.ahead[queue] < 0 else rank + 1
        if rank == 0:
            first.append(top := len(members))
        elif rank >= 2 and network.station[queue] in split:
            first.append(len(members))
            aggregates[len(members)] = top
            members.append(queue)
        members.append(queue)
    first.append(len(members))
    place = np.empty(len(network.order), np.int64)
    place[network.order] = [q for q in range(len(members)) if q not in aggregates]

    coefficients = np.nan_to_num(network.timeline.coefficients, posinf=UNLIMITED)
    zero = coefficients.shape[1]
    queues = _describe(network, coefficients)[members]
    queues["group"] = np.repeat(np.arange(len(first) - 1), np.diff(first))
    for q, top in aggregates.items():
        ahead = queues[top:q][queues["sums_from"][top:q] < 0]
        for key in ("initial", "ceiling"):
            queues[key][q] = min(ahead[key].sum(dtype=float), UNLIMITED)
        for key in ("arrival", "service", "abandon"):
            queues[key][q] = zero
        queues["sums_from"][q] = top

    routes = np.empty(len(network.route_source), _ROUTE)
    routes["source"], routes["target"] = place[network.route_source], place[network.route_target]
    routes["abandons"] = network.route_after_abandon
    routes["probability"] = network.route_probability
    coefficients = np.concatenate([coefficients, np.zeros_like(coefficients[:, :1])], axis=1)
    breaks = np.array(network.timeline.breaks)
    return Groups(
        np.array(first), queues, routes, breaks, np.ascontiguousarray(coefficients)
    ), place


def _describe(network: Network, coefficients: Floats) -> NDArray[Any]:
    queues = np.empty(len(network.order), _QUEUE)
    for key in (*_CURVES, "initial"):
        queues[key] = getattr(network, key)
    capacity = coefficients[:, network.servers, 0] + coefficients[:, network.room, 0]
    backlog = np.bincount(network.station, network.initial)[network.station]
    fed = np.abs(coefficients[:, network.arrival]).sum(axis=(0, 2)) > 0
    fed[network.route_target] = True
    queues["ceiling"] = np.where(
        fed, np.clip(capacity.max(axis=0), backlog, UNLIMITED), network.initial
    )
    queues["finite"] = capacity.min(axis=0) < UNLIMITED
    queues["stays"] = network.stays & queues["finite"]
    queues["sums_from"] = -1
    return queues


@inner
def read_curves(groups: Groups, cell: int, t: float, values: Floats) -> None:
    """Fill `values` with every curve at a time within `cell` or a later one."""
    while cell + 1 < len(groups.breaks) and groups.breaks[cell + 1] <= t:
        cell += 1
    x = t - groups.breaks[cell]
    for curve in range(len(values)):
        c = groups.coefficients[cell, curve]
        values[curve] = max(c[0] + x * (c[1] + x * (c[2] + x * c[3])), 0.0)
