"""A Markovian network as flows: each is a curve in time multiplied by a weight on the states."""

import bisect
from collections.abc import Iterator
from typing import Any, Literal, NamedTuple

import numpy as np

from qsim.core.arrays import Floats
from qsim.engines.exact.box import UNBOUNDED, Axis, Box
from qsim.engines.exact.chain import Chain, Flows, blank_weights
from qsim.engines.exact.state_list import Population, StateList
from qsim.model.markov import OUTSIDE, Finding, States, batch_sizes
from qsim.model.study import Study
from qsim.theory.series import multiply
from qsim.theory.traffic import reaching

_FIRST_REACH = 3
_CHEBYSHEV = (1 - np.cos(np.pi * (np.arange(4) + 0.5) / 4)) / 2
_AS_CUBIC = np.polynomial.polynomial.polyfit(_CHEBYSHEV, _CHEBYSHEV[:, None] ** [4, 5, 6], 3).T

Outcome = Literal["admitted", "lost", "held", "delayed"]


class Weight(NamedTuple):
    """The number busy or waiting in a queue (or 1), times the chance of an outcome at a `gate`.

    For a batch that is the chance that `size` are admitted, or the mean number with the outcome.
    """

    customers: str
    queue: int = OUTSIDE
    gate: int = OUTSIDE
    outcome: Outcome = "admitted"
    size: int = 1


class Event(NamedTuple):
    """A customer, or a batch of which `size` are admitted, sets out from `source` for `target`.

    One who is "held" does not move. A "delayed" event only counts some of the others again.
    """

    weight: Weight
    source: int
    target: int
    outcome: Outcome = "admitted"
    size: int = 1

    @property
    def departs(self) -> bool:
        return self.outcome in ("admitted", "lost")


class NetworkChain(Chain):
    """The network's `events`, and their `rates[cell, event]` as cubics in each cell.

    The cells are those between `edges`, which must include the breaks of the network's curves.
    The states are a list if `listed`, which needs a network with no arrivals.
    """

    def __init__(self, study: Study, edges: Floats, listed: bool = False) -> None:
        self.queues, self.listed = study.queues, listed
        self.network = network = study.network
        self.start, timeline = network.initial, network.timeline.split(edges)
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
        gauges = [Weight(customers, q) for customers in ("busy", "waiting") for q in queues]
        self.weights = list(dict.fromkeys([*gauges, *(event.weight for event in self.events)]))
        """The rows of the flows: each queue's busy, then each queue's waiting, then the rest."""
        rows = {weight: row for row, weight in enumerate(self.weights)}
        self.rows = np.array([rows[event.weight] for event in self.events], np.int64)
        changes = np.zeros((len(found), len(queues) + 1), dtype=np.int64)
        for change, event in zip(changes, self.events, strict=True):
            change[event.source] -= event.departs
            change[event.target] += event.size * (event.outcome == "admitted")
        moving = changes[:, :-1].any(axis=1)
        self._changes, self._rows = changes[moving, :-1], self.rows[moving]
        self._cubics = np.ascontiguousarray(self.rates[:, moving])
        staffing = np.concatenate([self._servers, self._capacity], axis=1)
        self._shift = np.append(0, (staffing[1:] != staffing[:-1]).any(axis=1).cumsum()).tolist()
        self._built: tuple[Box, int, Flows] | None = None

    def first_box(self) -> Box:
        ceilings = np.minimum(self.ceilings(), UNBOUNDED).astype(np.int64).tolist()
        if self.listed:
            whole = tuple(Axis(0, most, ceiling=most) for most in ceilings)
            return StateList(whole, self.populations())
        axes, rises = [], self._changes.max(axis=0, initial=1).tolist()
        for start, rise, ceiling in zip(self.start.tolist(), rises, ceilings, strict=True):
            axis = Axis(start, start, 1, rise, ceiling)
            axes.append(axis.spanning(start - _FIRST_REACH, start + _FIRST_REACH))
        return Box(tuple(axes))

    def ceilings(self) -> Floats:
        """A count that each queue cannot pass."""
        ceilings, station = np.maximum(self._capacity.max(axis=0), self.start), self.network.station
        for event in self.events:  # a move within a station is never blocked
            if OUTSIDE not in event[1:3] and station[event.source] == station[event.target]:
                backlog = self.start[station == station[event.target]].sum()
                ceilings[event.target] = max(ceilings[event.target], backlog)
        for queues, size, _ in self.populations():
            ceilings[list(queues)] = np.minimum(ceilings[list(queues)], size)
        return np.where((self._changes > 0).any(axis=0), ceilings, self.start)

    def populations(self) -> tuple[Population, ...]:
        """The groups of queues that routes connect, but for those with outside arrivals."""
        links, growth = np.zeros((len(self.start),) * 2, bool), self._changes.sum(axis=1)
        moves = self._changes[growth == 0]
        links[moves.argmin(axis=1), moves.argmax(axis=1)] = True
        links |= links.T
        drained = self._changes[growth < 0].any(axis=0)
        left, found = ~reaching(links, self._changes[growth > 0].any(axis=0)), []
        while left.any():
            group = reaching(links, np.arange(len(left)) == left.argmax())
            queues, size = tuple(np.flatnonzero(group).tolist()), int(self.start[group].sum())
            found.append(Population(queues, size, bool(drained[group].any())))
            left &= ~group
        return tuple(found)

    def flows(self, box: Box, now: float, stop: float) -> Flows:
        cell = bisect.bisect_right(self._breaks, now) - 1
        if not self._built or self._built[0] is not box or self._built[1] != self._shift[cell]:
            self._built = None  # the old weights go before the new ones are made
            self._built = box, self._shift[cell], self._weigh(box, cell)
        flows, start = self._built[2], self._breaks[cell]
        return Flows(*flows[:4], self._cubics[cell], flows.states, start, stop, flows.targets)

    def _weigh(self, box: Box, cell: int) -> Flows:
        """The flows in a cell, whose weights hold for as long as servers and rooms do."""
        at = States(self.network, box.grids, self._servers[cell], self._capacity[cell], self.queues)
        if isinstance(box, StateList):
            offsets, targets = np.zeros(len(self._rows), np.int64), box.targets(self._changes)
        else:
            offsets, targets = self._changes @ box.strides, None
        weights, states = blank_weights(box, len(self.weights), offsets)
        view, peaks = weights[:, states], np.empty(len(weights))
        batches = {number: at.batch(number) for number, q in enumerate(self.queues) if q.batch}
        for row, (customers, queue, gate, outcome, size) in enumerate(self.weights):
            weight = np.ones(1) if customers == "one" else getattr(at, customers)(queue)
            if queue == OUTSIDE and gate in batches:
                admitted, members = batches[gate]
                if outcome == "admitted":
                    weight = weight * admitted[size]
                else:
                    weight = weight * sum(n * _chance(seen, outcome) for n, seen in members)
            elif gate != OUTSIDE:
                weight = weight * _chance(
                    at.finding(gate, queue), outcome, self._holds(queue, gate)
                )
            view[row].reshape(box.shape)[...] = weight
            peaks[row] = weight.max()
        view[:, box.border] = 0.0
        return Flows(weights, peaks, self._rows, offsets, self._cubics[cell], states, 0, 0, targets)

    def _events(self, curves: Floats) -> Iterator[tuple[Event, Floats]]:
        network = self.network
        widths = np.diff(self.breaks, append=self.breaks[-1] + 1)
        for queue in range(len(network.names)):
            yield from self._entries(Weight("one"), queue, curves[:, network.arrival[queue]])
            endings = Weight("busy", queue), Weight("waiting", queue)
            for weight, column in zip(endings, (network.service, network.abandon), strict=True):
                rate, leaving = curves[:, column[queue]], np.tile([1.0, 0, 0, 0], (len(curves), 1))
                after = network.route_after_abandon == (weight.customers == "waiting")
                for route in np.flatnonzero(after & (network.route_source == queue)):
                    probability = curves[:, network.route_probability[route]]
                    leaving -= probability
                    target = int(network.route_target[route])
                    yield from self._entries(weight, target, _product(rate, probability, widths))
                leaving[:, 0] *= np.abs(leaving[:, 0]) > 1e-9
                yield Event(weight, queue, OUTSIDE), _product(rate, leaving, widths)

    def _entries(self, weight: Weight, target: int, rate: Floats) -> Iterator[tuple[Event, Floats]]:
        """The events of those who set out for a queue at this weight and rate."""
        source, own, station = weight.queue, self.queues[target], self.network.station
        crosses = source == OUTSIDE or station[source] != station[target]
        holds, limited = self._holds(source, target), crosses and self._limited[target]

        def gated(outcome: Outcome, size: int = 1) -> tuple[Event, Floats]:
            chance = weight._replace(gate=target, outcome=outcome, size=size)
            return Event(chance, source, target, outcome, size), rate

        sizes = batch_sizes(own.batch) if own.batch and source == OUTSIDE else np.array([0, 1.0])
        for size in range(1, int(min(len(sizes) - 1, max(self._capacity[:, target].max(), 1))) + 1):
            if limited or own.balk:
                yield gated("admitted", size)
            else:
                yield Event(weight, source, target, size=size), rate * sizes[size]
        yield gated("delayed")
        if own.balk or (limited and not holds):
            yield gated("lost")
        if holds:
            yield gated("held")

    def _holds(self, source: int, target: int) -> bool:
        """Whether a customer stays at `source` when `target` is full."""
        station = self.network.station
        crosses = source != OUTSIDE and station[source] != station[target]
        return bool(crosses and self._limited[target] and self.network.stays[target])


def _chance(found: Finding, outcome: Outcome, holds: bool = False) -> Any:
    if outcome == "lost":
        return (found.room if holds else 1) - found.admitted
    return 1 - found.room if outcome == "held" else getattr(found, outcome)


def _product(first: Floats, second: Floats, widths: Floats) -> Floats:
    """The cubics `[cell, power]` that interpolate the products of two others."""
    full = multiply(first, second)
    if not full[:, 4:].any():
        return full[:, :4]
    scales = widths[:, None] ** np.arange(7)
    return full[:, :4] + (full * scales)[:, 4:] @ _AS_CUBIC / scales[:, :4]
