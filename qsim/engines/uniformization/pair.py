"""The kernel for two stations or two classes, whose whole state stays in registers.

Names end in a for the first queue and b for the second.
"""

import numpy as np

from qsim.compiled.cubics import cubic
from qsim.compiled.draws import Words
from qsim.compiled.lanes import (
    WIDTH,
    Lanes,
    align_stack,
    how_many,
    lane_kernel,
    lane_step,
    load,
    repeat,
    store,
    tally,
    where,
)
from qsim.compiled.rules import in_service
from qsim.core.arrays import Floats
from qsim.engines.uniformization.clock import fire, restart, run_out, wait
from qsim.engines.uniformization.schedule import NOWHERE, Paths, Schedule


def fits(schedule: Schedule) -> bool:
    """Whether there are two queues, never full or routed to themselves, with steady departures."""
    return (
        len(schedule.initial) == 2
        and len(schedule.limited) == 0
        and schedule.has_steady_departures()
        and not np.any((schedule.source > 0) & (schedule.target == (schedule.source - 1) // 2))
    )


def advance(schedule: Schedule, keys: Words, levels: Floats, paths: Paths) -> None:
    """Fill `paths` with one replication for each key."""
    crossing = np.flatnonzero((schedule.source > 0) & (schedule.target != NOWHERE))
    cross_rates = np.zeros((len(schedule.length), 4))
    cross_rates[:, schedule.source[crossing] - 1] = schedule.highest[:, crossing]
    _advance(schedule, schedule.arrivals(), cross_rates, keys, levels, paths)


@lane_kernel
def _advance(
    schedule: Schedule,
    arrivals: Floats,
    cross_rates: Floats,
    keys: Words,
    levels: Floats,
    paths: Paths,
) -> None:
    align_stack()
    replications = len(keys)
    shared = 1.0 if schedule.servers.shape[1] == 1 else 0.0
    for first in range(0, replications, WIDTH):
        level = load(levels, first)
        count_a, count_b = load(paths.present, first), load(paths.present, replications + first)
        events = delayed_a = delayed_b = zero = repeat(0.0)
        time_spent, below = (zero, zero, zero, zero), (zero, zero, zero, zero, zero)
        clock = restart(load(keys, first), schedule.salt[0])
        for cell, length in enumerate(schedule.length):
            if schedule.output[cell] >= 0:
                row = 2 * schedule.output[cell]
                store(paths.counts, row * replications + first, count_a)
                store(paths.counts, (row + 1) * replications + first, count_b)
            if schedule.salt[cell]:
                clock = restart(load(keys, first), schedule.salt[cell])
            inlet, service_a, abandon_a, service_b, abandon_b = schedule.bound[cell]
            servers_a, servers_b = schedule.servers[cell, 0], schedule.servers[cell, -1]
            a0, a1, a2, a3, highest_a = arrivals[cell, 0]
            b0, b1, b2, b3, _ = arrivals[cell, 1]
            cross0, cross1, cross2, cross3 = cross_rates[cell]
            remaining = repeat(length)
            while True:
                busy_a = in_service(count_a, servers_a)
                busy_b = in_service(count_b, servers_b - shared * busy_a)
                sizes = busy_a, count_a - busy_a, busy_b, count_b - busy_b
                start0 = level * inlet
                start1 = start0 + sizes[0] * service_a
                start2 = start1 + sizes[1] * abandon_a
                start3 = start2 + sizes[2] * service_b
                rate = start3 + sizes[3] * abandon_b
                fires, elapsed = wait(clock, rate, remaining)
                remaining -= elapsed
                time_spent = _integrate(time_spent, sizes, elapsed)
                if not how_many(fires):
                    break
                clock, pick = fire(clock, fires, rate, elapsed)
                t, inlet_b = length - remaining, level * highest_a
                # From the far end of the line of bounds, each threshold overrules those above it.
                new_a, new_b = count_a, where(pick < rate, count_b - 1.0, count_b)
                new_a = where(pick < start3 + sizes[3] * cross3, count_a + 1.0, new_a)
                new_a = where(pick < start3, count_a, new_a)
                new_a = where(pick < start2 + sizes[2] * cross2, count_a + 1.0, new_a)
                new_a = where(pick < start2, count_a - 1.0, new_a)
                new_a = where(pick < start0, count_a, new_a)
                new_b = where(pick < start2, count_b, new_b)
                new_b = where(pick < start1 + sizes[1] * cross1, count_b + 1.0, new_b)
                new_b = where(pick < start1, count_b, new_b)
                new_b = where(pick < start0 + sizes[0] * cross0, count_b + 1.0, new_b)
                new_b = where(pick < start0, count_b, new_b)
                arrivals_b = inlet_b + level * cubic((b0, b1, b2, b3), t)
                new_b = where((pick >= inlet_b) & (pick < arrivals_b), count_b + 1.0, new_b)
                arrivals_a = level * cubic((a0, a1, a2, a3), t)
                new_a = where(pick < arrivals_a, count_a + 1.0, new_a)
                below = _tally_below(below, pick, (start0, start1, start2, start3, rate))
                events = where((new_a == count_a) & (new_b == count_b), events, events + 1.0)
                delayed_a = tally(delayed_a, (count_a < new_a) & (count_a >= servers_a))
                behind = count_b + shared * new_a >= servers_b
                delayed_b = tally(delayed_b, (count_b < new_b) & behind)
                count_a, count_b = new_a, new_b
            clock = run_out(clock, rate, elapsed)
        for row in range(4):
            store(paths.departures, row * replications + first, below[row + 1] - below[row])
            store(paths.time_spent, row * replications + first, time_spent[row])
        store(paths.present, first, count_a)
        store(paths.present, replications + first, count_b)
        store(paths.delayed, first, delayed_a)
        store(paths.delayed, replications + first, delayed_b)
        store(paths.events, first, events)


@lane_step
def _integrate(sums: Lanes, sizes: Lanes, elapsed: Lanes) -> Lanes:
    return (
        sums[0] + sizes[0] * elapsed,
        sums[1] + sizes[1] * elapsed,
        sums[2] + sizes[2] * elapsed,
        sums[3] + sizes[3] * elapsed,
    )


@lane_step
def _tally_below(counts: Lanes, pick: Lanes, thresholds: Lanes) -> Lanes:
    """Count the picks below each threshold. A source's departures are a difference of two."""
    return (
        tally(counts[0], pick < thresholds[0]),
        tally(counts[1], pick < thresholds[1]),
        tally(counts[2], pick < thresholds[2]),
        tally(counts[3], pick < thresholds[3]),
        tally(counts[4], pick < thresholds[4]),
    )
