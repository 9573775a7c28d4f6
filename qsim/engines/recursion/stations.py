"""Kernels that pass a table of customers, `[row, replication]`, through one station.

Rows are in order of arrival at the station. The width is a multiple of `WIDTH`.
"""

import numpy as np

from qsim.compiled.lanes import (
    WIDTH,
    aligned,
    how_many,
    lane_kernel,
    load,
    repeat,
    store,
    where,
)
from qsim.core.arrays import Floats
from qsim.core.compile import kernel

_CACHED_SERVERS = 3072  # over all the replications in hand
_MOST_SORTED_SERVERS = 400  # measured: beyond this a heap for each replication is faster


def serve(times: Floats, stays: Floats, servers: float) -> None:
    """Turn arrival `times` into departure times, and service times in `stays` into flow times."""
    if servers >= len(times):
        times += stays
    elif servers <= _MOST_SORTED_SERVERS:
        vectors = max(_CACHED_SERVERS // (int(servers) * WIDTH), 1)
        _serve_sorted(times, stays, aligned(vectors, int(servers) * WIDTH))
    else:
        _serve_by_heap(times, stays, int(servers))


@lane_kernel
def accumulate(gaps: Floats) -> None:
    """Turn interarrival times into arrival times."""
    width = gaps.shape[1]
    for place in range(width, gaps.size, WIDTH):
        store(gaps, place, load(gaps, place) + load(gaps, place - width))


@lane_kernel
def _serve_sorted(times: Floats, stays: Floats, free: Floats) -> None:
    """Kiefer and Wolfowitz: `free` holds the times at which servers fall free, in order.

    It has room for as many replications as stay in the cache, so tables are read along their rows.
    """
    rows, width = times.shape
    servers = free.shape[1] // WIDTH
    for strip in range(0, width, len(free) * WIDTH):
        for server in range(0, free.size, WIDTH):
            store(free, server, repeat(0.0))
        for row in range(rows):
            for lane in range(0, min(len(free) * WIDTH, width - strip), WIDTH):
                place, first = row * width + strip + lane, lane * servers
                last = first + (servers - 1) * WIDTH
                arrival, wait = load(times, place), load(free, first) - load(times, place)
                stay = where(wait < 0.0, 0.0, wait) + load(stays, place)
                later = arrival + stay
                store(stays, place, stay)
                store(times, place, later)
                for server in range(first, last, WIDTH):
                    other = load(free, server + WIDTH)
                    store(free, server, where(other < later, other, later))
                    later = where(later < other, other, later)
                store(free, last, later)


@kernel
def _serve_by_heap(times: Floats, stays: Floats, servers: int) -> None:
    for lane in range(times.shape[1]):
        free = np.zeros(servers + 1)
        free[servers] = np.inf  # so that every parent has two children
        for row in range(len(times)):
            stays[row, lane] += max(free[0] - times[row, lane], 0.0)
            departure = times[row, lane] = times[row, lane] + stays[row, lane]
            parent, child = 0, 1
            while child < servers:
                child += free[child + 1] < free[child]
                if departure <= free[child]:
                    break
                free[parent] = free[child]
                parent, child = child, 2 * child + 1
            free[parent] = departure


@lane_kernel
def reorder(times: Floats, numbers: Floats) -> None:
    """Sort each replication by time, moving the customers' numbers along. Ties keep their order."""
    rows, width = times.shape
    for lane in range(0, width, WIDTH):
        for row in range(1, rows):
            place = row * width + lane
            time, number = load(times, place), load(numbers, place)
            while place >= width:
                ahead, its_number = load(times, place - width), load(numbers, place - width)
                passes = time < ahead
                if how_many(passes) == 0:
                    break
                store(times, place, where(passes, ahead, time))
                store(numbers, place, where(passes, its_number, number))
                time, number = where(passes, time, ahead), where(passes, number, its_number)
                place -= width
            store(times, place, time)
            store(numbers, place, number)


@kernel
def by_number(values: Floats, numbers: Floats, customers: int) -> Floats:
    """The values of the customers numbered 0 to `customers` - 1, in that order."""
    ordered = np.empty((customers, values.shape[1]))
    for row in range(len(values)):
        for lane in range(values.shape[1]):
            number = int(numbers[row, lane])
            if 0 <= number < customers:
                ordered[number, lane] = values[row, lane]
    return ordered


@kernel
def any_overtakable(times: Floats, numbers: Floats, customers: int, cutoff: Floats) -> bool:
    """Whether a numbered customer comes after `cutoff`, from when the table may lack arrivals."""
    late = 0
    for row in range(len(times)):
        for lane in range(len(cutoff)):
            counted = (numbers[row, lane] >= 0) & (numbers[row, lane] < customers)
            late += counted & (times[row, lane] > cutoff[lane])
    return late > 0


@kernel
def next_cutoff(departures: Floats, stays: Floats, services: Floats, cutoff: Floats) -> Floats:
    """When someone who arrives after `cutoff` can start at the earliest: after all before it."""
    latest = cutoff.copy()
    for row in range(len(departures)):
        for lane in range(len(cutoff)):
            before = departures[row, lane] - stays[row, lane] <= cutoff[lane]
            start = departures[row, lane] - services[row, lane]
            latest[lane] = max(latest[lane], start if before else 0.0)
    return latest
