"""Heaps of timers, and the jobs and lists that they refer to.

A heap starts at row 1, and ends with an infinite time. Row 0 holds its length.
"""

import math
from typing import Any

from qsim.compiled.lanes import inlined
from qsim.engines.events.state import NONE, UNUSED, State, rule


@inlined
def set_timer(s: State, heap: Any, job: int, time: float) -> None:
    """Set a job's timer, unless its time never comes."""
    if time < math.inf:
        heap[0].job += 1
        heap[heap[0].job + 1].time = math.inf
        _lift(s, heap, heap[0].job, job, time)


@rule
def cancel(s: State, heap: Any, place: int) -> int:
    """Take out the timer at this place, and return its job."""
    return _take(s, heap, place)


@inlined
def _take(s: State, heap: Any, place: int) -> int:
    job, length = heap[place].job, heap[0].job
    last, time = heap[length].job, heap[length].time
    heap[0].job, heap[length].time, s.jobs[job].place = length - 1, math.inf, 0
    if place < length:
        leaf = place  # the last timer belongs on the path of earlier children, or above it
        while 2 * leaf < length:
            leaf = 2 * leaf + (heap[2 * leaf + 1].time < heap[2 * leaf].time)
        while leaf > place and time < heap[leaf].time:
            leaf >>= 1
        while leaf > place:
            moved, its_time = heap[leaf].job, heap[leaf].time
            _put(s, heap, leaf, last, time)
            leaf, last, time = leaf >> 1, moved, its_time
        _lift(s, heap, place, last, time)
    return job  # type: ignore[no-any-return]


@inlined
def first_due(s: State, heap: Any) -> int:
    """The first of a heap's jobs that are due in this instant. `next_due` gives the others."""
    if heap[1].time > s.run.end_of_instant:
        return NONE
    job = _take(s, heap, 1)
    return job if heap[1].time > s.run.end_of_instant else _order_ties(s, heap, job)


@inlined
def next_due(s: State) -> int:
    return cancel(s, s.ties, 1) if s.ties[0].job else NONE


@rule
def _order_ties(s: State, heap: Any, job: int) -> int:
    while True:
        set_timer(s, s.ties, job, float(s.jobs[job].order))
        if heap[1].time > s.run.end_of_instant:
            return next_due(s)
        job = cancel(s, heap, 1)


@inlined
def _lift(s: State, heap: Any, place: int, job: int, time: float) -> None:
    while time < heap[place >> 1].time:  # row 0 holds minus infinity
        _put(s, heap, place, heap[place >> 1].job, heap[place >> 1].time)
        place >>= 1
    _put(s, heap, place, job, time)


@inlined
def _put(s: State, heap: Any, place: int, job: int, time: float) -> None:
    heap[place].job, heap[place].time, s.jobs[job].place = job, time, place


@inlined
def new_job(s: State) -> int:
    run, job = s.run, s.run.unused
    if job == NONE:
        job, run.jobs = run.jobs, run.jobs + 1
        s.jobs[job].place, s.jobs[job].joined = 0, False
        run.crowded = 2 * (run.jobs - run.clocks) + 2 > run.most_jobs
    else:
        run.unused = s.jobs[job].next
    return job  # type: ignore[no-any-return]


@inlined
def discard(s: State, job: int) -> None:
    s.jobs[job].doing, s.jobs[job].next, s.run.unused = UNUSED, s.run.unused, job


@inlined
def link_before(s: State, job: int, after: int) -> None:
    """Put a job in a list. Before the list's head is at its end."""
    before = s.jobs[after].previous
    s.jobs[job].previous, s.jobs[job].next = before, after
    s.jobs[before].next = s.jobs[after].previous = job


@inlined
def unlink(s: State, job: int) -> None:
    before, after = s.jobs[job].previous, s.jobs[job].next
    s.jobs[before].next, s.jobs[after].previous = after, before
