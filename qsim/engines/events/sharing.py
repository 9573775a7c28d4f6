"""Processor sharing, without moving every customer's timer whenever the share changes.

All of a queue's customers receive service equally fast. The queue counts the service `attained` by
one who has been there throughout, and a customer's `work` is the count at which it will leave.
They are listed in that order, and only those who leave next have a timer.
"""

import math

from qsim.engines.events.agenda import cancel, link_before, set_timer, unlink
from qsim.engines.events.state import State, rule
from qsim.engines.general import draws
from qsim.engines.general.draws import NEVER, SERVICE
from qsim.measures.records import TIE


@rule
def catch_up(s: State, q: int) -> None:
    """Count the service given since the last change, and cancel the queue's timers."""
    queue, j = s.queues[q], s.jobs[s.queues[q].sharers].next
    if j == queue.sharers:
        queue.attained = 0.0
    elif queue.counted < s.run.now:
        amount = draws.amount_between(s.tables, queue.service, queue.counted, s.run.now)
        queue.attained += s.pools[queue.pool].share * amount
    queue.counted = s.run.now
    while s.jobs[j].up:
        if s.jobs[j].place:
            cancel(s, s.timers, s.jobs[j].place)
        s.jobs[j].up, j = False, s.jobs[j].next


@rule
def line_up(s: State, j: int) -> None:
    """Put a customer in service in its place, from the work that it has left."""
    job, queue = s.jobs[j], s.queues[s.jobs[j].queue]
    if queue.service == NEVER:
        job.work = math.inf
    elif math.isnan(job.work):
        job.work = job.stretch * draws.draw(s.tables, queue.service, job.key, SERVICE + job.redraws)
    catch_up(s, job.queue)
    unlink(s, j)
    job.work, job.up, after = job.work + queue.attained, False, s.jobs[queue.sharers].next
    while after != queue.sharers and s.jobs[after].work < job.work:
        after = s.jobs[after].next
    link_before(s, j, after)


@rule
def set_timers(s: State, q: int, share: float) -> None:
    queue, j, latest = s.queues[q], s.jobs[s.queues[q].sharers].next, math.inf
    while j != queue.sharers and s.jobs[j].work < math.inf:
        left = max(s.jobs[j].work - queue.attained, 0.0) / share
        time = draws.time_after(s.tables, queue.service, s.run.now, left)
        if not time < latest:
            break
        set_timer(s, s.timers, j, time)
        s.jobs[j].up, j, latest = True, s.jobs[j].next, min(latest, time * (1 + 2 * TIE) + 1e-300)
