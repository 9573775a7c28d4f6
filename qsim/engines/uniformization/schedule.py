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
from qsim.compiled.lanes import WIDTH, Lanes, inlined, item, repeat, where
from qsim.core import limits
from qsim.core.arrays import Bools, Floats, Ints
from qsim.engines.uniformization.cells import cut
from qsim.model.network import Network
from qsim.model.timeline import Timeline
from qsim.theory.series import multiply

NOWHERE = -1
_ROUNDING = 1e-14  # what may be left of routing probabilities that add up to 1
_BY_CELL = (
    *("start", "length", "output", "salt", "servers_change", "servers", "capacity", "bound"),
    *("terms", "highest", "ceiling", "certain"),
)


class Schedule(NamedTuple):
    """A network over time. The comments give the axes."""

    # cell. The last cell is the instant of the horizon.
    start: Floats
    length: Floats
    output: Ints
    """The output point at the cell's start, or -1."""
    salt: Words
    """What the clocks are set from at the cell's start, or 0 if they run on."""
    servers_change: Bools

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

    def part(self, cells: slice) -> "Schedule":
        """The schedule of some of the cells. The clocks must be reset at the first."""
        return self._replace(**{name: getattr(self, name)[cells] for name in _BY_CELL})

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
    held: Floats
    """How many found it full and stayed where they were."""
    delayed: Floats
    """How many could not start service at once, the lost and held among them."""
    present: Floats
    """The number present: a kernel starts from it, and leaves that at the schedule's end."""
    events: Floats
    """Changes of state: neither a lost arrival nor a return to the same queue is one."""

    @classmethod
    def blank(cls, schedule: Schedule, replications: int) -> "Paths":
        """Room for a kernel to fill, and the initial counts."""
        queues, points = len(schedule.initial), int(schedule.output.max()) + 1
        counts = np.empty((points, queues, replications))
        departures, time_spent = np.empty((2, 2 * queues, replications))
        lost, held, delayed, present = np.zeros((4, queues, replications))
        present += schedule.initial[:, None]
        return cls(counts, departures, time_spent, lost, held, delayed, present, present[0] * 0)


@inlined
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


@inlined
def _three_terms(terms: Floats, first: int, higher: Lanes, t: Lanes) -> Lanes:
    a, b, c = item(terms, first), item(terms, first + 1), item(terms, first + 2)
    return cubic((a, b, c, higher), t)


class _Channel(NamedTuple):
    source: int
    target: int
    terms: Floats
    lowest: Floats
    highest: Floats


def build_schedule(network: Network, points: Floats, outputs: Floats) -> Schedule:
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
        servers_change=np.append(True, (servers[1:] != servers[:-1]).any(axis=1)),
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
                    _trim(multiply(curves[:, rate], shares[:, n])),
                    lowest[:, rate] * least[:, n],
                    highest[:, rate] * most[:, n],
                )
                for n, target in enumerate([*place[network.route_target[routes]], NOWHERE])
                if most[:, n].max() > (_ROUNDING if target == NOWHERE else 0.0)
            ]
    return inlets, channels


def _trim(terms: Floats) -> Floats:
    """The polynomials with 1, 4 or 7 terms: the fewest that hold them."""
    needed = next(count for count in (1, 4, 7) if not terms[:, count:].any())
    return np.maximum(terms[:, :1], 0.0) if needed == 1 else terms[:, :needed]
