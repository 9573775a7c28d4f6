"""Turns a network into the schedule that the kernels read."""

from typing import NamedTuple

import numpy as np

from qsim.compiled.lanes import WIDTH
from qsim.core import limits
from qsim.core.arrays import Floats
from qsim.engines.uniformization.cells import cut
from qsim.engines.uniformization.schedule import NOWHERE, Schedule
from qsim.model.network import Network
from qsim.model.timeline import Timeline

_ROUNDING = 1e-14
"""What may be left of routing probabilities that add up to 1."""


class _Channel(NamedTuple):
    source: int
    target: int
    terms: Floats
    lowest: Floats
    highest: Floats


def lay_out(network: Network, points: Floats, outputs: Floats) -> Schedule:
    """The schedule of a network, with its queues in `network.order`."""
    timeline, output, salt = cut(network.timeline, points, outputs)
    order, cells = network.order, len(output)
    room = 2 * len(order) + len(network.route_source)
    limits.check("curve_values", cells * room, "pieces of rates", "lengthen the step")
    inlets, channels = _channels(network, timeline)
    source = np.array([channel.source for channel in channels], dtype=np.int64)
    first_channel = np.searchsorted(source, np.arange(inlets + 2 * len(order) + 1))

    bound = np.zeros((cells, len(first_channel) - 1))
    ceiling = np.full((cells, len(channels) + WIDTH), np.inf)
    highest, certain = np.empty((2, cells, len(channels)))
    for number, channel in enumerate(channels):
        highest[:, number] = channel.highest
        certain[:, number] = bound[:, channel.source] + channel.lowest
        bound[:, channel.source] += channel.highest
        if number + 1 < first_channel[channel.source + 1]:
            ceiling[:, number] = bound[:, channel.source]

    station = network.station[order]
    first_queue = np.searchsorted(station, np.arange(station[-1] + 2))
    leaders = order[first_queue[:-1]]
    servers = np.ascontiguousarray(timeline.coefficients[:, network.servers[leaders], 0])
    capacity = np.ascontiguousarray(servers + timeline.coefficients[:, network.room[leaders], 0])
    return Schedule(
        start=timeline.breaks,
        length=np.diff(timeline.breaks, append=timeline.breaks[-1]),
        output=output,
        salt=salt,
        restaffs=np.append(True, (servers[1:] != servers[:-1]).any(axis=1)),
        initial=network.initial[order].astype(float),
        station=station,
        first_queue=first_queue,
        holds_back=network.stays[leaders],
        limited=np.flatnonzero(np.isfinite(capacity).any(axis=0)),
        servers=servers,
        capacity=capacity,
        inlets=inlets,
        first_channel=first_channel,
        bound=bound,
        source=source,
        target=np.array([channel.target for channel in channels], dtype=np.int64),
        first_term=np.cumsum([0, *(channel.terms.shape[1] for channel in channels)]),
        terms=np.ascontiguousarray(np.hstack([np.empty((cells, 0)), *(c.terms for c in channels)])),
        highest=highest,
        ceiling=ceiling,
        certain=certain,
    )


def _channels(network: Network, timeline: Timeline) -> tuple[int, list[_Channel]]:
    """The number of inlets, and the channels that ever flow, in the order of their sources.

    Arrivals come first, so that a change in capacity does not change which draws are arrivals.
    """
    place, curves = np.argsort(network.order), timeline.coefficients
    lowest, highest = timeline.bounds()
    always = np.zeros_like(curves[:, :1]) + np.array([1.0, 0, 0, 0])

    fed = [
        curve for curve in enumerate(network.arrival[network.order]) if highest[:, curve[1]].any()
    ]
    inlets = max(-(-len(fed) // WIDTH), 1)
    channels = [
        _Channel(n // WIDTH, queue, _trim(curves[:, curve]), lowest[:, curve], highest[:, curve])
        for n, (queue, curve) in enumerate(fed)
    ]
    for queue in network.order:
        for kind, rate in enumerate((network.service[queue], network.abandon[queue])):
            if not highest[:, rate].any():
                continue
            routes = (network.route_source == queue) & (network.route_after_abandon == kind)
            shares = curves[:, network.route_probability[routes]]
            shares = np.hstack([shares, always - shares.sum(axis=1, keepdims=True)])
            least, most = Timeline(timeline.breaks, shares, timeline.jumps).bounds()
            channels += [
                _Channel(
                    inlets + 2 * place[queue] + kind,
                    target,
                    _trim(_product(curves[:, rate], shares[:, n])),
                    lowest[:, rate] * least[:, n],
                    highest[:, rate] * most[:, n],
                )
                for n, target in enumerate([*place[network.route_target[routes]], NOWHERE])
                if most[:, n].max() > (_ROUNDING if target == NOWHERE else 0.0)
            ]
    return inlets, channels


def _product(first: Floats, second: Floats) -> Floats:
    """The product of two cubics in each cell."""
    terms = np.zeros((len(first), 7))
    for power in range(4):
        terms[:, power : power + 4] += first[:, [power]] * second
    return terms


def _trim(terms: Floats) -> Floats:
    """The polynomials with 1, 4 or 7 terms: the fewest that hold them."""
    needed = next(count for count in (1, 4, 7) if not terms[:, count:].any())
    return np.maximum(terms[:, :1], 0.0) if needed == 1 else terms[:, :needed]
