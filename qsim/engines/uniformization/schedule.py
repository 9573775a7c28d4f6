"""What the kernels read and write: a network as arrays, and the paths they simulate.

Time is cut into *cells*, in which servers and rooms are constant and rates are polynomials.
Events come from *sources*, each with a size: first the *inlets* (the outside world, whose size is
the demand level), then two for each queue, those in service and those waiting. A *channel* takes
a customer from a source to a target queue, or to `NOWHERE`, at the source's size times the
channel's rate. Queues are numbered station by station, highest priority first.
"""

from typing import NamedTuple

import numpy as np

from qsim.compiled.cubics import cubic
from qsim.compiled.draws import Words
from qsim.compiled.lanes import Lanes, item, lane_step, repeat, where
from qsim.core.arrays import Bools, Floats, Ints

NOWHERE = -1


class Schedule(NamedTuple):
    """A network over time. The comments give the axes."""

    # cell. The last cell is the instant of the horizon.
    start: Floats
    length: Floats
    output: Ints
    """The output point at the cell's start, or -1."""
    salt: Words
    """What the clocks are set from at the cell's start, or 0 if they run on."""
    restaffs: Bools

    # queue
    initial: Floats
    station: Ints

    # station
    first_queue: Ints
    holds_back: Bools
    """Whether a customer routed to the station stays where it is when the station is full."""
    limited: Ints
    """The stations that can be full."""

    # cell, station
    servers: Floats
    capacity: Floats

    # source, and cell, source
    inlets: int
    first_channel: Ints
    bound: Floats
    """No less than the sum of the rates of the source's channels, anywhere in the cell."""

    # channel
    source: Ints
    target: Ints
    first_term: Ints

    # cell, channel
    terms: Floats
    """Each rate's 1, 4 or 7 coefficients in the time since the cell began, constant term first."""
    highest: Floats
    """The bound on the channel's rate."""
    ceiling: Floats
    """The running sum of the channels' bounds within a source; infinite for its last channel."""
    certain: Floats
    """The running sum before the channel plus its lowest rate: below this, nothing is thinned."""

    def has_steady_departures(self) -> bool:
        """Whether only arrival rates vary within a cell."""
        return bool(np.all(np.diff(self.first_term)[self.source >= self.inlets] == 1))

    def arrivals(self) -> Floats:
        """`[cell, queue]`: the four terms of the outside arrival rate, and then its bound."""
        table = np.zeros((len(self.length), len(self.initial), 5))
        for channel in np.flatnonzero(self.source < self.inlets):
            terms = self.terms[:, self.first_term[channel] : self.first_term[channel + 1]]
            table[:, self.target[channel], : terms.shape[1]] = terms
            table[:, self.target[channel], 4] = self.highest[:, channel]
        return table


class Visits(NamedTuple):
    """One queue's totals over the horizon, for each replication."""

    arrived: Floats
    served: Floats
    abandoned: Floats
    lost: Floats
    present: Floats
    busy_time: Floats
    waiting_time: Floats


class Paths(NamedTuple):
    """Simulated replications, which lie along the last axis."""

    counts: Floats
    """The number present, by output point and queue."""
    departures: Floats
    """Two rows a queue: how many were served, and how many abandoned."""
    time_spent: Floats
    """Two rows a queue: customer-time in service, and waiting."""
    lost: Floats
    """How many found the queue's station full and left."""
    present: Floats
    """The number present at the horizon, which need not be an output point."""
    events: Floats
    """Changes of state: neither a lost arrival nor a return to the same queue is one."""

    @classmethod
    def blank(cls, schedule: Schedule, replications: int) -> "Paths":
        """Room for a kernel to fill."""
        queues, points = len(schedule.initial), int(schedule.output.max()) + 1
        shapes = (points, queues), (2 * queues,), (2 * queues,), (queues,), (queues,), ()
        return cls(*(np.empty((*shape, replications)) for shape in shapes))

    def visits(self, queue: int, initial: int) -> Visits:
        """The totals of the schedule's `queue`, which began with `initial` customers."""
        own = slice(2 * queue, 2 * queue + 2)
        fates = *self.departures[own], self.lost[queue], self.present[queue]
        return Visits(np.sum(fates, axis=0) - initial, *fates, *self.time_spent[own])


@lane_step
def channel_rate(terms: Floats, first_term: Ints, channel: int, t: Lanes) -> Lanes:
    """A channel's rate, from one cell's `terms`, at the time `t` since that cell began."""
    first, last = item(first_term, channel), item(first_term, channel + 1) - 1
    rate = repeat(item(terms, last))
    if last == first:
        return rate
    if last > first + 3:
        rate = _three_terms(terms, first + 3, rate, t)
    rate = _three_terms(terms, first, rate, t)
    return where(rate < 0.0, 0.0, rate)


@lane_step
def _three_terms(terms: Floats, first: int, higher: Lanes, t: Lanes) -> Lanes:
    a, b, c = item(terms, first), item(terms, first + 1), item(terms, first + 2)
    return cubic((a, b, c, higher), t)
