"""The kernel for one queue without routing, whose whole state stays in registers."""

import numpy as np

from qsim.compiled.cubics import cubic
from qsim.compiled.draws import Words
from qsim.compiled.lanes import (
    WIDTH,
    align_stack,
    how_many,
    lane_kernel,
    load,
    repeat,
    store,
    tally,
    where,
)
from qsim.compiled.rules import in_service, is_full
from qsim.core.arrays import Floats
from qsim.engines.uniformization.clock import fire, restart, run_out, wait
from qsim.engines.uniformization.schedule import NOWHERE, Paths, Schedule


def fits(schedule: Schedule) -> bool:
    """Whether there is one queue, which all leave, with steady departures."""
    return (
        len(schedule.initial) == 1
        and schedule.has_steady_departures()
        and bool(np.all(schedule.target[schedule.source > 0] == NOWHERE))
    )


def advance(schedule: Schedule, keys: Words, levels: Floats, paths: Paths) -> None:
    """Fill `paths` with one replication for each key."""
    _advance(schedule, schedule.arrivals(), keys, levels, paths)


@lane_kernel
def _advance(
    schedule: Schedule, arrivals: Floats, keys: Words, levels: Floats, paths: Paths
) -> None:
    align_stack()
    replications = len(keys)
    for first in range(0, replications, WIDTH):
        level = load(levels, first)
        count = load(paths.present, first)
        served = departed = lost = delayed = busy_time = waiting_time = repeat(0.0)
        clock = restart(load(keys, first), schedule.salt[0])
        for cell, length in enumerate(schedule.length):
            if schedule.output[cell] >= 0:
                store(paths.counts, schedule.output[cell] * replications + first, count)
            if schedule.salt[cell]:
                clock = restart(load(keys, first), schedule.salt[cell])
            arrivals_end = level * schedule.bound[cell, 0]
            service_rate, abandon_rate = schedule.bound[cell, 1], schedule.bound[cell, 2]
            servers, capacity = schedule.servers[cell, 0], schedule.capacity[cell, 0]
            a, b, c, d, _ = arrivals[cell, 0]
            remaining = repeat(length)
            while True:
                busy = in_service(count, servers)
                services_end = arrivals_end + busy * service_rate
                rate = services_end + (count - busy) * abandon_rate
                fires, elapsed = wait(clock, rate, remaining)
                remaining -= elapsed
                busy_time += busy * elapsed
                waiting_time += (count - busy) * elapsed
                if not how_many(fires):
                    break
                clock, pick = fire(clock, fires, rate, elapsed)
                arrives = pick < level * cubic((a, b, c, d), length - remaining)
                departs = (pick >= arrivals_end) & (pick < rate)
                delayed = tally(delayed, arrives & (count >= servers))
                if capacity < np.inf:
                    refused = arrives & is_full(count, capacity)
                    lost, arrives = tally(lost, refused), arrives ^ refused
                served = tally(served, departs & (pick < services_end))
                departed = tally(departed, departs)
                count = where(departs, count - 1.0, tally(count, arrives))
            clock = run_out(clock, rate, elapsed)
        store(paths.departures, first, served)
        store(paths.departures, replications + first, departed - served)
        store(paths.time_spent, first, busy_time)
        store(paths.time_spent, replications + first, waiting_time)
        store(paths.lost, first, lost)
        store(paths.delayed, first, delayed)
        store(paths.events, first, 2.0 * departed + count - load(paths.present, first))
        store(paths.present, first, count)
