"""A Markovian network as flows: each is a curve in time multiplied by a weight on the states."""

import bisect
from collections.abc import Iterator
from typing import Literal, NamedTuple

import numpy as np

from qsim.core.arrays import Floats
from qsim.engines.exact.box import UNBOUNDED, Axis, Box
from qsim.engines.exact.chain import Chain, Flows, blank_weights
from qsim.model.markov import OUTSIDE, States
from qsim.model.network import Network
from qsim.theory.series import multiply

_FIRST_REACH = 3
_CHEBYSHEV = (1 - np.cos(np.pi * (np.arange(4) + 0.5) / 4)) / 2
_AS_CUBIC = np.polynomial.polynomial.polyfit(_CHEBYSHEV, _CHEBYSHEV[:, None] ** [4, 5, 6], 3).T


class Weight(NamedTuple):
    """The number busy or waiting in a queue (or 1), perhaps only while another has room or not."""

    customers: Literal["one", "busy", "waiting"]
    queue: int = OUTSIDE
    gate: int = OUTSIDE
    open: bool = True


class Event(NamedTuple):
    """A customer leaves `source` for `target`, and is `lost` there if it is full."""

    weight: Weight
    source: int
    target: int
    lost: bool = False


class NetworkChain(Chain):
    """The network's `events`, and their `rates[cell, event]` as cubics in each cell.

    The cells are those between `edges`, which must include the breaks of the network's curves.
    """

    def __init__(self, network: Network, edges: Floats) -> None:
        self.network, self.start = network, network.initial
        timeline = network.timeline.split(edges)
        self.breaks, curves = timeline.breaks, timeline.coefficients
        self._breaks = self.breaks.tolist()
        self._servers = curves[:, network.servers, 0]
        self._capacity = self._servers + curves[:, network.room, 0]
        self._limited = self._capacity.min(axis=0) < np.inf
        found = [(event, rate) for event, rate in self._events(curves) if rate.any()]
        self.events = [event for event, _ in found]
        self.rates = np.zeros((len(curves), len(found), 4))
        for number, (_, rate) in enumerate(found):
            self.rates[:, number] = rate
        queues = range(len(network.names))
        gauges = [Weight(customers, q) for customers in ("busy", "waiting") for q in queues]  # type: ignore[arg-type]
        self.weights = list(dict.fromkeys([*gauges, *(event.weight for event in self.events)]))
        """The rows of the flows: each queue's busy, then each queue's waiting, then the rest."""
        self.rows = np.array([self.weights.index(event.weight) for event in self.events], np.int64)
        changes = np.zeros((len(found), len(queues) + 1), dtype=np.int64)
        for change, event in zip(changes, self.events, strict=True):
            change[event.source] -= 1
            change[event.target] += not event.lost
        moving = changes[:, :-1].any(axis=1)
        self._changes, self._rows = changes[moving, :-1], self.rows[moving]
        self._cubics = np.ascontiguousarray(self.rates[:, moving])
        staffing = np.concatenate([self._servers, self._capacity], axis=1)
        self._shift = np.append(0, (staffing[1:] != staffing[:-1]).any(axis=1).cumsum()).tolist()
        self._built: tuple[Box, int, Flows] | None = None

    def first_box(self) -> Box:
        axes = []
        for start, ceiling in zip(self.start.tolist(), self.ceilings().tolist(), strict=True):
            axis = Axis(start, start, ceiling=int(min(ceiling, UNBOUNDED)))
            axes.append(axis.spanning(start - _FIRST_REACH, start + _FIRST_REACH))
        return Box(tuple(axes))

    def ceilings(self) -> Floats:
        """A count that each queue cannot pass."""
        ceilings = np.maximum(self._capacity.max(axis=0), self.start)
        if (self._changes.sum(axis=1) <= 0).all():
            ceilings = np.minimum(ceilings, self.start.sum())
        station = self.network.station
        for event in self.events:  # a move within a station is never blocked
            if OUTSIDE not in event[1:3] and station[event.source] == station[event.target]:
                backlog = self.start[station == station[event.target]].sum()
                ceilings[event.target] = max(ceilings[event.target], backlog)
        return np.where((self._changes > 0).any(axis=0), ceilings, self.start)

    def flows(self, box: Box, now: float, stop: float) -> Flows:
        cell = bisect.bisect_right(self._breaks, now) - 1
        if not self._built or self._built[0] is not box or self._built[1] != self._shift[cell]:
            self._built = None  # the old weights go before the new ones are made
            self._built = box, self._shift[cell], self._weigh(box, cell)
        flows = self._built[2]
        return Flows(*flows[:4], self._cubics[cell], flows.states, self._breaks[cell], stop)

    def _weigh(self, box: Box, cell: int) -> Flows:
        """The flows in a cell, whose weights hold for as long as servers and rooms do."""
        at = States(self.network, box.grids, self._servers[cell], self._capacity[cell])
        offsets = self._changes @ box.strides
        weights, states = blank_weights(box, len(self.weights), offsets)
        view, peaks = weights[:, states], np.empty(len(weights))
        for row, (customers, queue, gate, is_open) in enumerate(self.weights):
            weight = np.ones(1) if customers == "one" else getattr(at, customers)(queue)
            if gate != OUTSIDE:
                weight = weight * (at.finding(gate).room == is_open)
            view[row].reshape(box.shape)[...] = weight
            peaks[row] = weight.max()
        view[:, box.border] = 0.0
        return Flows(weights, peaks, self._rows, offsets, self._cubics[cell], states, 0.0, 0.0)

    def _events(self, curves: Floats) -> Iterator[tuple[Event, Floats]]:
        network = self.network
        widths = np.diff(self.breaks, append=self.breaks[-1] + 1)
        for queue in range(len(network.names)):
            gate = queue if self._limited[queue] else OUTSIDE
            yield Event(Weight("one", gate=gate), OUTSIDE, queue), curves[:, network.arrival[queue]]
            endings = Weight("busy", queue), Weight("waiting", queue)
            for weight, column in zip(endings, (network.service, network.abandon), strict=True):
                rate, leaving = curves[:, column[queue]], np.tile([1.0, 0, 0, 0], (len(curves), 1))
                after = network.route_after_abandon == (weight.customers == "waiting")
                for route in np.flatnonzero(after & (network.route_source == queue)):
                    probability = curves[:, network.route_probability[route]]
                    leaving -= probability
                    for event in self._routed(weight, int(network.route_target[route])):
                        yield event, _product(rate, probability, widths)
                leaving[:, 0] *= np.abs(leaving[:, 0]) > 1e-9
                yield Event(weight, queue, OUTSIDE), _product(rate, leaving, widths)

    def _routed(self, weight: Weight, target: int) -> Iterator[Event]:
        station, source = self.network.station, weight.queue
        if station[source] == station[target] or not self._limited[target]:
            yield Event(weight, source, target)
            return
        yield Event(weight._replace(gate=target), source, target)
        if not self.network.stays[target]:
            yield Event(weight._replace(gate=target, open=False), source, target, lost=True)


def _product(first: Floats, second: Floats, widths: Floats) -> Floats:
    """The cubics `[cell, power]` that interpolate the products of two others."""
    full = multiply(first, second)
    if not full[:, 4:].any():
        return full[:, :4]
    scales = widths[:, None] ** np.arange(7)
    return full[:, :4] + (full * scales)[:, 4:] @ _AS_CUBIC / scales[:, :4]
