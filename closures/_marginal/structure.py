"""All that the form of the equations depends on. Studies that agree in it share their code."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from closures._marginal.groups import Group
from qsim import Study
from qsim.kit import batch_sizes, has_customer_tables

Curve = int | tuple[float]
"""The number of a curve in the study's timeline, or its constant value."""


class QueueForm(NamedTuple):
    station: int
    arrival: Curve
    service: Curve
    abandon: Curve
    infinite: bool
    """Whether it has infinitely many servers."""
    scheduled: bool
    """Whether its servers or its waiting room change."""
    fills: bool
    stays: bool
    balks: bool
    batch: tuple[float, ...]
    """The chances of a batch of 0, 1, 2 and so on; empty without batches."""
    tabulated: bool
    """Whether a wait follows from the count that an arrival finds."""
    served_waits: bool
    """Whether the wait of those who are served does too, and differs from that of all."""
    integrated: bool
    """Whether the totals need to know what all the arrivals found."""


class Structure(NamedTuple):
    queues: tuple[QueueForm, ...]
    routes: tuple[tuple[int, int, bool, Curve], ...]
    """The source, the target, whether it follows abandonment, and its probability."""
    groups: tuple[tuple[tuple[int, ...], ...], ...]
    """For each axis of each group, the queues that it counts."""
    curves: int
    tolerance: float


def describe(study: Study, groups: Sequence[Group], tolerance: float) -> Structure:
    network, cubics = study.network, study.timeline.coefficients
    constant = ((cubics == cubics[:1]).all(axis=(0, 2)) & ~cubics[0, :, 1:].any(axis=1)).tolist()
    values = np.maximum(cubics[0, :, 0], 0.0).tolist()
    curves: list[Curve] = [(values[k],) if fixed else k for k, fixed in enumerate(constant)]
    followed = study.over == "time" and study.at_horizon == "follow"
    queues = []
    for q, own in enumerate(study.queues):
        arrival, tabulated = int(network.arrival[q]), has_customer_tables(study, q)
        rates = own.servers, own.service_rate, own.abandon_rate
        queues.append(
            QueueForm(
                station=int(network.station[q]),
                arrival=(0.0,) if curves[arrival] == (0.0,) else arrival,
                service=curves[network.service[q]],
                abandon=curves[network.abandon[q]],
                infinite=own.servers.constant == np.inf,
                scheduled=not (constant[network.servers[q]] and constant[network.room[q]]),
                fills=own.has_room_limit,
                stays=own.has_room_limit and own.when_full == "stay",
                balks=bool(own.balk),
                batch=tuple(batch_sizes(own.batch).tolist()) if own.batch else (),
                tabulated=tabulated,
                served_waits=tabulated and followed and all(curve.constant for curve in rates),
                integrated=tabulated and followed and study.answer_within is not None,
            )
        )
    routes = network.route_source, network.route_target, network.route_after_abandon
    shares = [curves[number] for number in network.route_probability]
    return Structure(
        tuple(queues),
        tuple(zip(*(column.tolist() for column in routes), shares, strict=True)),
        tuple(tuple(axis.members for axis in group.axes) for group in groups),
        len(curves),
        tolerance,
    )
