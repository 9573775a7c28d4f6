"""Virtual customers, who arrive at the output times and take no server and no place.

A probe is in service whenever fewer customers are ahead of it than there are servers. So its
visit can be read afterwards from the visits of the real customers.
"""

import math
from typing import NamedTuple

import numpy as np

from qsim.core.arrays import Floats
from qsim.core.compile import kernel
from qsim.engines.simpy import rates
from qsim.engines.simpy.agenda import TIE
from qsim.engines.simpy.layout import Layout, Pace
from qsim.engines.simpy.state import ABANDONED, LOST, SERVED, UNFINISHED, Visits

_ALWAYS = -math.inf
_MANY = 2.0**40  # stands for infinitely many servers, so that differences stay exact
_SPARE_WORK = 64  # further service times, for probes that must restart


def is_faithful(layout: Layout, number: int) -> bool:
    """Whether a probe fares exactly as a real customer of this queue would.

    It does unless a real one, by taking a place or a server, would change its own fate: by
    keeping out a more urgent customer, say, or by making another abandon and come back upgraded.
    """
    queue = layout.queues[number]
    station = layout.stations[queue.station]
    classes = [other for other in layout.queues if other.station == queue.station]
    held = any(layout.may_be_held(c, c.after_service + c.after_abandon) for c in classes)
    targets = (
        layout.queues[route.target]
        for other in layout.queues
        for route in other.after_service + other.after_abandon
    )
    upgrades = any(c.after_service or c.after_abandon for c in classes) and any(
        target.station == queue.station and target.rank < queue.rank for target in targets
    )
    return not (
        layout.may_be_held(queue, queue.after_abandon)
        or (held and (station.limited or layout.displaceable(queue)))
        or (queue.rank > 0 and station.limited)
        or (station.pre_empts and upgrades)
        or (station.ranks > 1 and station.drops and station.pre_empts != station.interrupts)
    )


class Fates(NamedTuple):
    """What became of the probe that arrived at each point."""

    outcome: Floats
    service_start: Floats
    wait: Floats


class Probes:
    """The probes of one queue."""

    def __init__(self, layout: Layout, number: int, points: Floats) -> None:
        self.queue, self.points = layout.queues[number], points
        self.station = station = layout.stations[self.queue.station]
        self.displaceable = layout.displaceable(self.queue)
        self.here = np.array([queue.station == self.queue.station for queue in layout.queues])
        self.ranks = np.array([queue.rank for queue in layout.queues])
        self.capacity = station.capacity[np.searchsorted(station.changes, points, "right") - 1]
        self.added = np.diff(np.minimum(station.servers, _MANY), prepend=0.0)

    def draw(self, key: int) -> tuple[Floats, Floats]:
        """The probes' service times and patience in one replication."""
        rng, count = np.random.default_rng(key % 2**64), len(self.points)
        service, patience = self.queue.service, self.queue.patience
        return (
            _amounts(service, rng, count + _SPARE_WORK, self.displaceable),
            _amounts(patience, rng, count, patience.happens),
        )

    def follow(self, visits: Visits, known_until: float, work: Floats, patience: Floats) -> Fates:
        """Their fates. A probe is unfinished if its fate hangs on events after `known_until`."""
        station, points = self.station, self.points
        queue = visits.queue.astype(np.intp)
        admitted = self.here[queue] & (visits.outcome != LOST)
        arrival, departure = visits.arrival[admitted], visits.departure[admitted]
        rank = self.ranks[queue[admitted]] - self.queue.rank
        # A visit is ahead of the probes that arrive from this time on.
        lower = math.inf if station.pre_empts else visits.service_start[admitted]
        ahead_from = np.where(rank > 0, lower, arrival)
        leaving = np.argsort(departure)
        present = arrival.searchsorted(points, "right")
        present -= departure[leaving].searchsorted(points, "right")
        leaving = leaving[ahead_from[leaving] < math.inf]
        gone = departure[leaving]
        free = self.added.cumsum()[station.changes.searchsorted(points, "right") - 1]
        free += gone.searchsorted(points, "right") - np.sort(ahead_from).searchsorted(
            points, "right"
        )

        overtaking = arrival[rank < 0]
        times = np.concatenate([gone, overtaking, station.changes])
        freed = np.concatenate([np.ones(len(gone)), -np.ones(len(overtaking)), self.added])
        counts_from = np.full(len(times), _ALWAYS)
        counts_from[: len(gone)] = np.where(rank < 0, _ALWAYS, ahead_from)[leaving]
        order = np.argsort(times, kind="stable")
        changes = np.stack([times[order], freed[order], counts_from[order]])
        fates = np.empty((3, len(points)))
        _follow(
            points,
            free,
            changes[0].searchsorted(points, "right"),
            changes,
            math.inf if station.shut_for_good(known_until) else known_until,
            work,
            patience,
            _table(self.queue.service),
            _table(self.queue.patience),
            self.displaceable,
            station.changes[self.added < 0]
            if station.when_servers_drop == "restart"
            else points[:0],
            fates,
        )
        fates[:, present >= self.capacity] = np.array([[LOST], [math.inf], [0.0]])
        return Fates(*fates)


def _amounts(pace: Pace, rng: np.random.Generator, count: int, needed: bool) -> Floats:
    key, luck = int(rng.integers(2**63)), rng.uniform(2.0**-53, 1, count)
    if not needed:
        return np.full(count, math.inf)
    return np.fromiter(map(pace.draws(key), luck.tolist()), float, count)


def _table(pace: Pace) -> Floats:
    return rates.UNIT_RATE if pace.rate is None else pace.rate


@kernel
def _follow(
    points: Floats,
    free_on_arrival: Floats,
    first_change: Floats,
    changes: Floats,
    known_until: float,
    works: Floats,
    patiences: Floats,
    service_rate: Floats,
    abandon_rate: Floats,
    displaceable: bool,
    restarts: Floats,
    fates: Floats,
) -> None:
    """Fill `fates`, following each probe through the `changes` in the servers free for it.

    The rows of `changes` are the time, the servers freed, and the earliest arrival it affects.
    """
    times, freed, counts_from = changes[0], changes[1], changes[2]
    for probe in range(len(points)):
        now, free, change = points[probe], free_on_arrival[probe], first_change[probe]
        work, patience, drawn = works[probe], patiences[probe], probe
        outcome, start, wait = UNFINISHED, math.inf, 0.0
        while True:
            serving = free > 0
            if serving:
                start = min(start, now)
                if not displaceable:
                    outcome = SERVED
                    break
            rate = service_rate if serving else abandon_rate
            end = rates.time_after(rate, now, work if serving else patience)
            turn = math.inf  # when it next gains or loses a server, if that is before the end
            while change < len(times) and times[change] < end * (1 - TIE / 2):
                time = times[change]
                while change < len(times) and times[change] == time:
                    free += freed[change] if counts_from[change] <= points[probe] else 0.0
                    change += 1
                if (free > 0) != serving:
                    turn = time
                    break
            stop = min(end, turn)
            wait += 0.0 if serving else max(min(stop, known_until) - now, 0.0)
            if stop > known_until:
                break
            if turn == math.inf:
                outcome = SERVED if serving or end == math.inf else ABANDONED
                break
            used = rates.integral(rate, turn) - rates.integral(rate, now)
            work, patience = (work - used, patience) if serving else (work, patience - used)
            if serving and (restarts == turn).any():
                drawn += 1
                work = works[drawn % len(works)]
            now = turn
        fates[0, probe], fates[1, probe], fates[2, probe] = outcome, start, wait
