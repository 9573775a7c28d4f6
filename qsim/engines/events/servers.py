"""The rules for servers: who gets one, who is interrupted, and what follows a service."""

import math

from qsim.compiled.lanes import inlined
from qsim.engines.events import sharing
from qsim.engines.events.agenda import cancel, discard, link_before, new_job, set_timer, unlink
from qsim.engines.events.availability import free, serving_below
from qsim.engines.events.recording import add_spell, set_level
from qsim.engines.events.state import (
    FINISH,
    HOLD,
    IN_SERVICE,
    LIFO,
    NONE,
    PRE_EMPTIVE,
    RESTART,
    WAITING,
    State,
    rule,
)
from qsim.engines.general import draws
from qsim.engines.general.draws import NEVER, PATIENCE, REDRAW, SERVICE, TURNAROUND
from qsim.measures.records import AWAY, DOWN, OVERTIME, SERVING, SHARING, TIE


@inlined
def note_change(s: State, queue: int) -> None:
    """Have the queue's servers given out again at the end of this instant."""
    group = s.queues[queue].group
    if not s.queues[group].changed:
        s.queues[group].changed, s.changed[s.run.changed] = True, group
        s.run.changed += 1


@inlined
def refill(s: State, q: int) -> None:
    """After a departure, start the next in line at once if nothing in this instant could matter."""
    queue = s.queues[q]
    if not (queue.quiet and queue.direct) or s.ties[0].job or s.run.moving or queue.changed:
        note_change(s, q)
    elif free(s, queue.pool) > 0:
        _call_up(s, s.jobs[q].next, queue.links, queue.pool)


@rule
def join(s: State, j: int, at_head: bool) -> None:
    line_up(s, j, at_head)
    renew_patience(s, j)


@inlined
def line_up(s: State, j: int, at_head: bool) -> None:
    job = s.jobs[j]
    job.doing = WAITING
    link_before(s, j, s.jobs[job.queue].next if at_head else job.queue)
    s.queues[job.queue].waiting += 1


@inlined
def renew_patience(s: State, j: int) -> None:
    """Have its patience run, unless it starts at this instant."""
    job = s.jobs[j]
    if s.queues[job.queue].patience != NEVER and not job.joined:
        job.joined, s.joined[s.run.joined] = True, j
        s.run.joined += 1
    note_change(s, job.queue)


@inlined
def give_out(s: State) -> None:
    """Take away the servers that are no longer there, and start everyone who can start."""
    for place in range(s.run.changed):
        group = s.changed[place]
        first = pool = s.queues[group].pool
        while pool != NONE:
            if free(s, pool) < 0 or s.pools[pool].up != NEVER:
                _withdraw(s, pool)
            pool = s.pools[pool].next_in_group
        while _start_next(s, group):
            pass
        pool = first
        while pool != NONE:
            if s.pools[pool].reviewed:
                _review(s, pool)
            pool = s.pools[pool].next_in_group
    for place in range(s.run.joined):
        job = s.jobs[s.joined[place]]
        job.joined = False
        if job.doing == WAITING and not job.place:
            run_patience(s, s.joined[place])
    s.run.joined = 0


@rule
def run_patience(s: State, j: int) -> None:
    job, timing = s.jobs[j], s.queues[s.jobs[j].queue].patience
    if timing != NEVER:
        job.patience = _count_down(s, j, timing, job.patience, 1.0, PATIENCE)


@inlined
def _count_down(s: State, j: int, timing: int, amount: float, stretch: float, draw: int) -> float:
    """Set a customer's timer for an amount, which is drawn if it is NaN, and return that."""
    if math.isnan(amount):
        amount = stretch * draws.draw(s.tables, timing, s.jobs[j].key, draw + s.jobs[j].redraws)
    set_timer(s, s.timers, j, draws.time_after(s.tables, timing, s.run.now, amount))
    return amount


# Starting and stopping


@inlined
def _start_next(s: State, q: int) -> bool:
    """Start the waiting customer with the best priority, and then the longest wait."""
    best = link = NONE
    priority = order = 0
    while q != NONE:
        queue = s.queues[q]
        if queue.waiting and (best == NONE or queue.priority <= priority):
            j = s.jobs[q].next
            own = -s.jobs[j].order if queue.discipline == LIFO else s.jobs[j].order
            if best == NONE or queue.priority < priority or own < order:
                offered = _offer(s, q)
                if offered != NONE:
                    best, link, priority, order = j, offered, queue.priority, own
        q = queue.next_rival
    if best == NONE:
        return False
    if free(s, s.links[link].pool) <= 0:
        _interrupt(s, _first_to_go(s, s.links[link].pool), False)
    _call_up(s, best, link, s.links[link].pool)
    return True


@inlined
def _call_up(s: State, j: int, link: int, pool: int) -> None:
    job = s.jobs[j]
    unlink(s, j)
    s.queues[job.queue].waiting -= 1
    if job.place:
        job.patience = _stop_timer(s, j, s.queues[job.queue].patience)
    job.wait += s.run.now - job.since
    start(s, j, link, pool)


@inlined
def _offer(s: State, q: int) -> int:
    """The link to the first pool that has a server for this queue, if need be by pre-emption."""
    queue = s.queues[q]
    for link in range(queue.links, queue.links_end):
        left = free(s, s.links[link].pool)
        if left > 0 or (queue.discipline == PRE_EMPTIVE and left == 0 and serving_below(s, q)):
            return link
    return NONE


@inlined
def start(s: State, j: int, link: int, p: int) -> None:
    job, pool, now = s.jobs[j], s.pools[p], s.run.now
    if job.service_start == math.inf:
        job.service_start = now
        if s.queues[job.queue].service_mean != NEVER:
            job.stretch = draws.curve_at(
                s.tables, s.queues[job.queue].service_mean, now * (1 + TIE)
            )
    job.doing, job.since, job.link, job.pool, job.server = IN_SERVICE, now, link, p, NONE
    link_before(s, j, pool.job)
    pool.in_use += 1.0
    pool.serving += 1
    s.links[link].serving += 1
    if s.queues[job.queue].timed and not math.isnan(job.work):  # the usual case, without a call
        set_timer(s, s.timers, j, now + job.work)
    else:
        serve(s, j)


@rule
def _first_to_go(s: State, p: int) -> int:
    """The last to start; under pre-emptive priority, the last of the lowest class."""
    pool = s.pools[p]
    found = j = s.jobs[pool.job].previous
    while pool.pre_emptive and j != pool.job:
        if s.queues[s.jobs[j].queue].priority > s.queues[s.jobs[found].queue].priority:
            found = j
        j = s.jobs[j].previous
    return found  # type: ignore[no-any-return]


@rule
def serve(s: State, j: int) -> None:
    job = s.jobs[j]
    timing = s.queues[job.queue].service
    if s.queues[job.queue].sharers != NONE:
        sharing.line_up(s, j)
        note_change(s, job.queue)
    elif timing != NEVER:
        job.work = _count_down(s, j, timing, job.work, job.stretch, SERVICE)


@inlined
def stop_serving(s: State, j: int, completed: bool) -> None:
    job, now = s.jobs[j], s.run.now
    pool = s.pools[job.pool]
    if job.place:
        job.work = _stop_timer(s, j, s.queues[job.queue].service)
    unlink(s, j)
    _leave_machine(s, j)
    pool.in_use -= 1.0
    pool.serving -= 1
    s.links[job.link].serving -= 1
    add_spell(s, job.link, job.since, now, SERVING, completed, 1.0, 0)
    job.since = now


@rule
def _interrupt(s: State, j: int, restart: bool) -> None:
    stop_serving(s, j, False)
    if restart:
        s.jobs[j].work = math.nan
        s.jobs[j].redraws += REDRAW
    join(s, j, True)


@rule
def _withdraw(s: State, p: int) -> None:
    """Interrupt those whose servers have broken down or gone off duty."""
    pool = s.pools[p]
    if pool.by_all:
        if not pool.working:
            _stop_sharing(s, pool.links)
    elif pool.drop != FINISH:
        j = s.jobs[pool.job].previous
        while j != pool.job:
            server, before = s.jobs[j].server, s.jobs[j].previous
            if server != NONE and not s.jobs[server].up:
                _interrupt(s, j, pool.drop == RESTART)
            j = before
        while free(s, p) < 0 and pool.serving:
            _interrupt(s, _first_to_go(s, p), pool.drop == RESTART)


@rule
def _review(s: State, p: int) -> None:
    """Bring the pool's records up to date with who is now in service."""
    pool, now = s.pools[p], s.run.now
    if pool.up != NEVER:
        set_level(s, pool.links, DOWN, pool.on_duty - pool.working, now)
    if pool.by_all:
        _share_out(s, p)
        return
    set_level(s, pool.links, OVERTIME, max(pool.in_use - pool.on_duty, 0.0), now)
    if pool.up != NEVER and pool.drop != FINISH:
        idle, off_duty = pool.machines, pool.machines + int(pool.on_duty)
        j = s.jobs[pool.job].next
        while j != pool.job:
            if not pool.machines <= s.jobs[j].server < off_duty:
                _leave_machine(s, j)
                while s.jobs[idle].held or not s.jobs[idle].up:
                    idle += 1
                s.jobs[j].server, s.jobs[idle].held = idle, True
            j = s.jobs[j].next


@inlined
def _leave_machine(s: State, j: int) -> None:
    if s.jobs[j].server != NONE:
        s.jobs[s.jobs[j].server].held = False


@inlined
def _share_out(s: State, p: int) -> None:
    """Processor sharing: each of n customers gets min(1, servers / n) of a server."""
    pool = s.pools[p]
    share, link = min(1.0, pool.working / pool.serving) if pool.serving else 1.0, pool.links
    while link != NONE:
        sharing.catch_up(s, s.links[link].queue)
        sharing.set_timers(s, s.links[link].queue, share)
        set_level(s, link, SHARING, s.links[link].serving * (1 - share), s.run.now)
        link = s.links[link].next_in_pool
    pool.share = share


@inlined
def _stop_sharing(s: State, link: int) -> None:
    """The last server has gone, so everyone waits."""
    while link != NONE:
        queue = s.queues[s.links[link].queue]
        sharing.catch_up(s, s.links[link].queue)
        while s.links[link].serving:
            s.jobs[s.jobs[queue.sharers].next].work -= queue.attained
            _interrupt(s, s.jobs[queue.sharers].next, False)
        link = s.links[link].next_in_pool


@rule
def _stop_timer(s: State, j: int, timing: int) -> float:
    """Stop a customer's timer, and return the amount that it had left."""
    time = s.timers[s.jobs[j].place].time
    cancel(s, s.timers, s.jobs[j].place)
    return draws.amount_between(s.tables, timing, s.run.now, time)


# Servers that serve nobody


@inlined
def hold(s: State, j: int) -> int:
    """A hold on the server that has just served this customer."""
    h = new_job(s)
    job, held = s.jobs[j], s.jobs[h]
    held.doing, held.order, held.since = HOLD, NONE, s.run.now
    held.queue, held.link, held.key = job.queue, job.link, job.key
    s.pools[job.pool].holds += 1
    s.pools[job.pool].in_use += 1.0
    return h


@rule
def let_go(s: State, h: int) -> None:
    """Free a server that has finished with its customer, after any turnaround."""
    timing = s.queues[s.jobs[h].queue].turnaround
    if timing == NEVER:
        end_hold(s, h)
    else:
        set_timer(
            s, s.timers, h, s.run.now + draws.draw(s.tables, timing, s.jobs[h].key, TURNAROUND)
        )


@rule
def end_hold(s: State, h: int) -> None:
    held = s.jobs[h]
    s.pools[s.links[held.link].pool].holds -= 1
    s.pools[s.links[held.link].pool].in_use -= 1.0
    add_spell(s, held.link, held.since, s.run.now, AWAY, True, 1.0, 0)
    note_change(s, held.queue)
    discard(s, h)
