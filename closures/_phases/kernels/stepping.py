"""Steps of adaptive length, for the model's stations or for the tagged customer's.

One Euler step and two of half the length give an estimate of the error and, by extrapolation, a
result of second order.
"""

import math

from closures._phases.kernels import network, patience, station
from closures._phases.kernels.records import (
    ADMITS,
    ARRIVED,
    BUSY,
    DOWN,
    EXTRA,
    HALVES,
    NOW,
    OFFERED,
    PHASE,
    PIVOTS,
    SUMS,
    WHOLE,
    Arrays,
    P,
    Record,
    part,
)
from qsim.kit import Floats, cubic

NO_ROOM = -1.0


@part
def value(cubics: Floats, curve: int, x: float) -> float:
    return max(cubic(cubics[curve], x), 0.0)


@part
def read_curves(own: Record, cubics: Floats, x: float) -> None:
    """Set a station's rates to those at `x` into a cell of the timeline."""
    own.arrival = 0.0 if own.closed else value(cubics, own.arrival_curve, x)
    own.abandon = value(cubics, own.abandon_curve, x) if own.knots == 0 else 0.0
    own.room = cubics[own.room_curve, 0]
    if own.mean_curve < 0:
        own.speed = value(cubics, own.service_curve, x)
        own.mean_service = 1 / max(own.speed, 1e-30)
        return
    own.mean_service = mean = max(value(cubics, own.mean_curve, x), 1e-30)
    for k in range(own.phases):  # the two copies on either side of the mean share the starts
        level = own.copies[k, 2]
        neighbour = own.copies[k, 1] if mean < level else own.copies[k, 3]
        own.start[k] = own.copies[k, 0] * max((mean - neighbour) / (level - neighbour), 0.0)


@part
def prepare(a: Arrays, first: int, last: int, copy: int, cell: int, x: float, ahead: float) -> None:
    """Work out the rates of stations `first` to `last` − 1 from one copy of their state."""
    stations, routes, cubics = a.stations, a.routes, a.cubics[cell]
    coupled = first == 0 and len(a.covariance[NOW]) > 0
    for number in range(len(routes) * (first == 0)):
        route = routes[number]
        route.probability = min(value(cubics, route.curve, x), 1.0)
        if route.source == route.target and route.after_abandon:
            stations[route.source].again_abandoned = route.probability
        elif route.source == route.target:
            stations[route.source].again_served = route.probability
    for number in range(first, last):
        own, state, work = stations[number], a.state[copy, number], a.work[number]
        read_curves(own, cubics, x)
        station.departure_rates(own, state, work, a.balk[own.number], a.nodes, ahead)
        if coupled:
            network.describe(own, state, work, a.flows[number])
    if coupled:
        network.regress(stations, routes, a.covariance[copy], a.flows, a.covariance[PIVOTS])
        for number in range(first, last):
            network.arrival_rates(stations[number], a.state[copy, number], a.work[number])


@part
def widen(own: Record, state: Floats, below: int, above: int) -> bool:
    """Keep more counts at each end. Return whether the arrays have room for them."""
    low, high = max(own.low - below, min(own.floor, own.low)), own.high + above
    if high + 3 > len(state):
        return False
    for n in range(low, high + 1):
        if not own.low <= n <= own.high:
            for row in range(PHASE + own.phases):
                state[n, row] = 0.0
    own.low, own.high = low, high
    return True


@part
def _narrow(own: Record, state: Floats, negligible: float) -> None:
    """Move negligible probabilities at each end to the nearest count that is kept."""
    while own.high > own.low and abs(state[own.high, P]) < negligible:
        own.high -= 1
        state[own.high, P] += state[own.high + 1, P]
    while own.low < own.high and abs(state[own.low, P]) < negligible:
        own.low += 1
        state[own.low, P] += state[own.low - 1, P]


@part
def advance(
    a: Arrays, first: int, last: int, cell: int, x: float, ahead: float, h: float, tolerance: float
) -> tuple[float, float]:
    """Take one step of at most h, from `x` into a cell. Return its length and that of the next.

    The length is `NO_ROOM` if the arrays are too small, and 0 if no step is accurate enough.
    """
    run, stations, states, covariances = a.run[0], a.stations, a.state, a.covariance
    edge = 0.02 * tolerance**2
    for number in range(first, last):
        own, state = stations[number], states[NOW, number]
        _narrow(own, state, edge * (1.0 if own.closed else 5 / (50 + own.high - own.low)))
        margin = 2 + (own.high - own.low) // 32
        if not widen(own, state, margin, margin * (1 - own.closed)):
            return NO_ROOM, h
    for _ in range(200):
        for stage in range(3):  # the whole step, then its two halves
            source, target = HALVES if stage == 2 else NOW, HALVES if stage else WHOLE
            length, since = h / 2 if stage else h, h / 2 if stage == 2 else 0.0
            if stage != 1:
                prepare(a, first, last, source, cell, x + since, ahead + since)
            for number in range(first, last):
                own, cubics = stations[number], a.cubics[cell]
                for kind in range(SUMS * (stage < 2)):
                    own.sums[target, kind] = 0.0
                old, new, work = states[source, number], states[target, number], a.work[number]
                if own.closed:
                    station.drain(own, old, new, work, length, own.sums[target])
                else:  # the arrival rate is its mean over the step, by Gauss's rule
                    middle, off = x + since + length / 2, length / math.sqrt(12)
                    early = value(cubics, own.arrival_curve, middle - off)
                    own.arrival = (early + value(cubics, own.arrival_curve, middle + off)) / 2
                    station.step(own, old, new, states[PIVOTS, 0], work, length, own.sums[target])
                run.work += (own.high - own.low + 8) * (PHASE + own.phases)
            if first == 0:
                network.step(covariances[source], covariances[target], covariances[PIVOTS], length)
        error, cramped = 0.0, False
        for number in range(first, last):
            own, work = stations[number], a.work[number]
            halves, whole, total = states[HALVES, number], states[WHOLE, number], 0.0
            for n in range(own.low, own.high + 1):
                phases = 0.0
                for row in range(EXTRA, PHASE + own.phases):
                    phases += abs(halves[n, row] - whole[n, row])
                total += abs(halves[n, P] - whole[n, P]) + phases / (work[n, BUSY] + 1)
            error = max(error, total / 2) if total == total else math.inf
        for i in range(last * (first == 0 and len(covariances[NOW]) > 0)):
            for j in range(i):
                one, other = stations[i], stations[j]
                at = one.offset + one.phases, other.offset + other.phases
                spread = math.sqrt((one.variance + 0.01) * (other.variance + 0.01))
                error = max(error, abs(covariances[HALVES][at] - covariances[WHOLE][at]) / spread)
        factor = 0.9 * math.sqrt(tolerance / (error + 1e-300))
        if error > tolerance:
            h *= max(factor, 0.1)
            continue
        for number in range(first, last):
            own, work, halves = stations[number], a.work[number], states[HALVES, number]
            more = 4 + (own.high - own.low) // 2
            rising = (own.arrival + work[own.high, OFFERED]) * work[own.high, ADMITS] > 0
            above = more * (rising and abs(halves[own.high, P]) > edge)
            lowest = abs(halves[own.low, P])
            if own.closed:  # there the lowest count is not a wall, and may pass much on
                lowest *= 1 + h * work[own.low, DOWN + P]
            below = more * (own.low > own.floor and lowest > edge)
            if above + below > 0:
                cramped = True
                if not widen(own, states[NOW, number], below, above):
                    return NO_ROOM, h
        if not cramped:
            _accept(a, first, last, h)
            return h, h * min(factor, 4.0)
    return 0.0, h


@part
def _accept(a: Arrays, first: int, last: int, h: float) -> None:
    run = a.run[0]
    weight = run.extrapolation if first == 0 else 1.0
    drift = 0.0
    for number in range(first, last):
        own, now = a.stations[number], a.state[NOW, number]
        halves, whole = a.state[HALVES, number], a.state[WHOLE, number]
        change = extra = 0.0
        for n in range(own.low, own.high + 1):
            change += abs(halves[n, P] - now[n, P])
            for row in range(PHASE + own.phases):
                now[n, row] = halves[n, row] + weight * (halves[n, row] - whole[n, row])
            extra += abs(now[n, EXTRA])
        drift = max(drift, change)
        if extra < 1e-9:
            own.most_extra = 0.0
        for kind in range(SUMS):  # `HALVES` is left with this step's share
            own.sums[HALVES, kind] += weight * (own.sums[HALVES, kind] - own.sums[WHOLE, kind])
            own.sums[NOW, kind] += own.sums[HALVES, kind]
        if first == 0:
            own.waited += h
            if own.knots > 0 and run.time + h > run.time:
                arrived = max(own.sums[HALVES, ARRIVED], 0.0)
                patience.remember_arrivals(own, arrived, run.time, run.time + h)
    if first == 0:
        run.drift += drift
        now, halves, whole = a.covariance[NOW], a.covariance[HALVES], a.covariance[WHOLE]
        for i in range(len(now)):
            for j in range(len(now)):
                now[i, j] = halves[i, j] + weight * (halves[i, j] - whole[i, j])


@part
def change_servers(own: Record, state: Floats, changes: Record, time: float, ahead: float) -> None:
    """Apply the changes in a station's servers that are due by `time`."""
    while own.change < own.last_change and changes[own.change + 1].time <= time:
        own.change += 1
        servers = changes[own.change].servers
        own.waited += ahead
        if servers > own.servers:
            station.add_servers(own, state, servers)
        elif servers < own.servers:
            station.remove_servers(own, state, servers)
        own.waited -= ahead
