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
        entered = delayed_a = delayed_b = zero = repeat(0.0)
        time_spent = departures = zero, zero, zero, zero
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
            remaining, abandons_across = repeat(length), cross1 + cross3 > 0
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
                time_spent = _add(time_spent, sizes, elapsed)
                if not how_many(fires):
                    break
                clock, pick = fire(clock, fires, rate, elapsed)
                t, inlet_b = length - remaining, level * highest_a
                # Each of these is 1 in the lanes where that event is picked, and else 0.
                served_a, abandoned_a = (
                    _between(pick, start0, start1),
                    _between(pick, start1, start2),
                )
                served_b, abandoned_b = _between(pick, start2, start3), _between(pick, start3, rate)
                outside_a = where(pick < level * cubic((a0, a1, a2, a3), t), 1.0, zero)
                end_b = inlet_b + level * cubic((b0, b1, b2, b3), t)
                outside_b = where(pick < end_b, where(pick < inlet_b, zero, 1.0), 0.0)
                gain_a = outside_a + where(pick < start2 + sizes[2] * cross2, served_b, 0.0)
                gain_b = outside_b + where(pick < start0 + sizes[0] * cross0, served_a, 0.0)
                if abandons_across:
                    gain_a += where(pick < start3 + sizes[3] * cross3, abandoned_b, 0.0)
                    gain_b += where(pick < start1 + sizes[1] * cross1, abandoned_a, 0.0)
                departures = _add(departures, (served_a, abandoned_a, served_b, abandoned_b), 1.0)
                entered += outside_a + outside_b
                delayed_a += where(count_a < servers_a, 0.0, gain_a)
                count_a += gain_a - (served_a + abandoned_a)
                delayed_b += where(count_b + shared * count_a < servers_b, 0.0, gain_b)
                count_b += gain_b - (served_b + abandoned_b)
            clock = run_out(clock, rate, elapsed)
        for row in range(4):
            store(paths.departures, row * replications + first, departures[row])
            store(paths.time_spent, row * replications + first, time_spent[row])
        store(paths.present, first, count_a)
        store(paths.present, replications + first, count_b)
        store(paths.delayed, first, delayed_a)
        store(paths.delayed, replications + first, delayed_b)
        store(
            paths.events,
            first,
            entered + departures[0] + departures[1] + departures[2] + departures[3],
        )


@lane_step
def _between(pick: Lanes, low: Lanes, high: Lanes) -> Lanes:
    return where(pick < high, 1.0, repeat(0.0)) - where(pick < low, 1.0, repeat(0.0))


@lane_step
def _add(sums: Lanes, amounts: Lanes, factor: Lanes) -> Lanes:
    return (
        sums[0] + amounts[0] * factor,
        sums[1] + amounts[1] * factor,
        sums[2] + amounts[2] * factor,
        sums[3] + amounts[3] * factor,
    )
