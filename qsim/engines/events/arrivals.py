"""Arrivals from outside."""

import math

from qsim.compiled.lanes import inlined
from qsim.engines.events import customers
from qsim.engines.events.agenda import new_job, set_timer
from qsim.engines.events.state import AHEAD, State, rule
from qsim.engines.general import draws
from qsim.engines.general.draws import BATCH, CUSTOMER, GAP, NEVER, SERVICE


@inlined
def plan_arrival(s: State, q: int) -> bool:
    """Set the timer for the next batch, or say that it is due in this instant."""
    run, place = s.run, s.queues[q].batches & (AHEAD - 1)
    if place == 0:
        _draw_ahead(s, q)
    time = s.coming[q * AHEAD + place].time
    wanted = run.latecomers or time <= run.until or run.arrived < run.customers
    if time == math.inf or not wanted:
        return False
    if time <= run.end_of_instant:
        return True
    set_timer(s, s.arrivals, q, time)
    return False


@rule
def _draw_ahead(s: State, q: int) -> None:
    """The next few batches' times and first services. Draws in a row overlap in the processor."""
    queue, first, level = s.queues[q], q * AHEAD, s.run.level
    for k in range(AHEAD):
        s.coming[first + k].work = math.nan
        if queue.service != NEVER and queue.service_mean == NEVER:
            key = draws.subkey(queue.stream, 3 * (queue.batches + k) + CUSTOMER)
            s.coming[first + k].work = draws.draw(s.tables, queue.service, key, SERVICE)
    if queue.arrival == NEVER or level == 0:
        for k in range(AHEAD):
            place = queue.listed + queue.batches + k
            s.coming[first + k].time = s.numbers[place] if place < queue.listed_end else math.inf
        return
    for k in range(AHEAD):
        number = 3 * (queue.batches + k) + GAP
        s.coming[first + k].time = draws.draw(s.tables, queue.arrival, queue.stream, number)
    for k in range(AHEAD):  # Kahan's sum keeps fixed gaps on their grid
        gap = s.coming[first + k].time / level - queue.lost_digits
        total = s.coming[first + k].time = queue.total + gap
        queue.total, queue.lost_digits = total, (total - queue.total) - gap
    for k in range(AHEAD if queue.cell else 0):
        coming = s.coming[first + k]
        coming.time, queue.cell = draws.time_of_area(
            s.tables, queue.arrival, queue.cell, coming.time
        )


@inlined
def let_in(s: State, q: int) -> None:
    queue, run = s.queues[q], s.run
    size, number = int(queue.batches >= 0), 3 * queue.batches  # the first timer brings nobody
    work = s.coming[q * AHEAD + (queue.batches & (AHEAD - 1))].work
    queue.batches += 1
    if size and queue.batch != NEVER:
        size = int(draws.draw(s.tables, queue.batch, queue.stream, number + BATCH) + 0.5)
    key = draws.subkey(queue.stream, number + CUSTOMER)
    for member in range(size):
        if run.crowded:
            return
        j = new_job(s)
        run.arrived += 1
        customers.new_customer(s, j, run.arrived, draws.subkey(key, member) if member else key, q)
        full = queue.contested and customers.is_full(s, q)
        customers.enter(s, j, q, full, False, math.nan if member else work)
