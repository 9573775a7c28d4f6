"""The rules for customers: who is admitted, where they go next, and what a full station does."""

import math

from qsim.compiled.lanes import inlined
from qsim.engines.events import servers
from qsim.engines.events.agenda import cancel, discard, link_before, unlink
from qsim.engines.events.availability import can_start, free, spare, waiting_at
from qsim.engines.events.recording import add_spell, record
from qsim.engines.events.state import (
    BLOCK,
    BLOCKED,
    GONE,
    IN_SERVICE,
    LIFO,
    NONE,
    PUSH_OUT,
    STAY,
    WAITING,
    State,
    rule,
)
from qsim.engines.general import draws
from qsim.engines.general.draws import BALK, NEVER, NEXT_KEY, REDRAW, ROUTE
from qsim.measures import records
from qsim.measures.records import ABANDONED, HELD_BACK, LOST, PUSHED_OUT, SERVED, TIE


@rule
def is_full(s: State, q: int) -> bool:
    queue = s.queues[q]
    station, pool = s.stations[queue.station], s.pools[queue.pool]
    if pool.shared:
        waiting = waiting_at(s, queue.station, math.inf)
        return waiting - spare(s, q) >= station.room  # type: ignore[no-any-return]
    return station.present + pool.holds >= pool.working + station.room  # type: ignore


# Arriving


@rule
def _enter(s: State, j: int, q: int, full: bool, held: bool) -> None:
    enter(s, j, q, full, held, math.nan)


@inlined
def enter(s: State, j: int, q: int, full: bool, held: bool, work: float) -> None:
    """An arrival. It is lost if it balks, or finds the station full and pushes nobody out."""
    queue = s.queues[q]
    new_visit(s, j, q, held, work)
    if queue.contested and not _gets_in(s, j, full):
        return
    s.stations[queue.station].present += 1
    s.run.watched += s.jobs[j].watched
    if not queue.direct:
        servers.join(s, j, queue.discipline == LIFO)
    elif free(s, queue.pool) > 0 and not queue.waiting:
        servers.start(s, j, queue.links, queue.pool)
    else:
        servers.line_up(s, j, False)
        if queue.patience != NEVER:
            servers.run_patience(s, j)


@inlined
def new_customer(s: State, j: int, number: int, key: int, q: int) -> None:
    job = s.jobs[j]
    job.customer, job.key, job.entry, job.entered = number, key, q, s.run.now
    job.first, job.kept = True, NONE


@inlined
def new_visit(s: State, j: int, q: int, held: bool, work: float) -> None:
    job, run = s.jobs[j], s.run
    job.watched = (
        run.now <= run.until
        or (job.customer > 0 and job.entered <= run.followed)
        or job.customer <= run.customers
    )
    job.queue, job.order, job.held, job.target, job.redraws = q, run.begun, held, NONE, 0
    job.arrival = job.since = run.now
    job.service_start, job.wait, job.stretch = math.inf, 0.0, 1.0
    job.work, job.patience = work, math.nan
    run.begun += 1


@rule
def _gets_in(s: State, j: int, full: bool) -> bool:
    q = s.jobs[j].queue
    ousted = _lowest_below(s, q) if full and s.queues[q].when_full == PUSH_OUT else NONE
    if (full and ousted == NONE) or _balks(s, j):
        record(s, j, s.run.now, LOST, True)
        _release(s, j, True)
        discard(s, j)
        return False
    if ousted != NONE:
        _leave(s, ousted, PUSHED_OUT, True)
    return True


@inlined
def _balks(s: State, j: int) -> bool:
    q = s.jobs[j].queue
    queue = s.queues[q]
    if queue.balk == queue.balk_end or can_start(s, q):
        return False
    waiting = max(waiting_at(s, queue.station, math.inf) - spare(s, q), 0.0)
    chance = s.numbers[min(queue.balk + int(waiting), queue.balk_end - 1)]
    return draws.chance(s.jobs[j].key, BALK) < chance  # type: ignore[no-any-return]


@inlined
def _lowest_below(s: State, q: int) -> int:
    """The latest customer of the lowest class below this one, waiting or in service."""
    queue, found = s.queues[q], NONE
    other = s.stations[queue.station].queues
    while other != NONE:
        if s.queues[other].priority > queue.priority:
            found = _lowest_in(s, other, q, found)
        other = s.queues[other].next_class
    for link in range(queue.links, queue.links_end):
        found = _lowest_in(s, s.pools[s.links[link].pool].job, q, found)
    return found


@rule
def _lowest_in(s: State, head: int, q: int, found: int) -> int:
    """The lowest and latest of `found` and those in a list whom the queue can push out."""
    j = s.jobs[head].next
    while j != head:
        job, own = s.jobs[j], s.queues[s.jobs[j].queue]
        if own.station == s.queues[q].station and job.target == NONE:
            bar = s.queues[q if found == NONE else s.jobs[found].queue].priority
            later = found != NONE and job.order > s.jobs[found].order
            if own.priority > bar or (own.priority == bar and later):
                found = j
        j = job.next
    return found


# Moving on


@inlined
def depart(s: State, j: int) -> None:
    """The end of a service, or of a customer's patience."""
    job = s.jobs[j]
    outcome = SERVED if job.doing == IN_SERVICE else ABANDONED
    q = _next_queue(s, j, outcome)
    queue = s.queues[job.queue]
    if q == NONE or s.queues[q].station == queue.station or not s.queues[q].contested:
        _end_visit(s, j, outcome, q == NONE)
        if queue.waiting or not queue.quiet:
            servers.refill(s, job.queue)
        if q != NONE:
            _enter(s, j, q, False, False)
    elif s.queues[q].when_full == BLOCK:
        servers.stop_serving(s, j, True)
        s.pools[job.pool].in_use += 1.0
        job.doing, job.target, job.server = BLOCKED, q, s.run.turns
        link_before(s, j, s.stations[s.queues[q].station].job)
        s.run.turns += 1
        s.run.blocked += 1
        servers.note_change(s, job.queue)
        servers.note_change(s, q)
    else:  # it must wait to see what room this instant's other departures make
        if s.queues[q].when_full != STAY:
            _leave(s, j, outcome, False)
        job.target, s.moving[s.run.moving] = q, j
        s.run.moving += 1


@inlined
def _next_queue(s: State, j: int, outcome: int) -> int:
    job, queue = s.jobs[j], s.queues[s.jobs[j].queue]
    first = queue.routes if outcome == SERVED else queue.abandon_routes
    end = queue.abandon_routes if outcome == SERVED else queue.routes_end
    if first < end:
        chance = draws.chance(job.key, ROUTE + job.redraws)
        for place in range(first, end):
            route = s.routes[place]
            if route.curve == NEVER:
                chance -= route.probability
            else:
                chance -= draws.curve_at(s.tables, route.curve, s.run.now * (1 + TIE))
            if chance < 0:
                return route.target  # type: ignore[no-any-return]
    return NONE


@rule
def transfer(s: State) -> None:
    """Move those who need a place, for as long as one move makes room for another."""
    run, left = s.run, -1
    while left != run.moving:
        unblock(s)
        left, run.moving = run.moving, 0
        for place in range(left):
            j = s.moving[place]
            if is_full(s, s.jobs[j].target):
                s.moving[run.moving] = j
                run.moving += 1
            else:
                _move(s, j)
    for place in range(run.moving):
        j = s.moving[place]
        if s.jobs[j].doing == GONE:
            _enter(s, j, s.jobs[j].target, is_full(s, s.jobs[j].target), False)
        else:
            _hold_back(s, j)
    run.moving = 0


@rule
def unblock(s: State) -> bool:
    """Move blocked customers into the places that have opened, and say if there were any.

    A place can only have opened in a group of queues that has changed in this instant.
    """
    before = s.run.blocked
    while s.run.blocked:
        found = NONE
        for place in range(s.run.changed):
            q = s.changed[place]
            while q != NONE:
                head = s.stations[s.queues[q].station].job
                j, q = s.jobs[head].next, s.queues[q].next_rival
                earlier = j != head and (found == NONE or s.jobs[j].server < s.jobs[found].server)
                if earlier and not is_full(s, s.jobs[j].target):
                    found = j
        if found == NONE:
            break
        _move(s, found)
    return s.run.blocked < before  # type: ignore[no-any-return]


@rule
def _move(s: State, j: int) -> None:
    job = s.jobs[j]
    held = job.doing == BLOCKED and job.since < s.run.now
    if job.doing != GONE:
        _leave(s, j, ABANDONED if job.doing == WAITING else SERVED, False)
    _enter(s, j, job.target, False, held)


@inlined
def _hold_back(s: State, j: int) -> None:
    """Undo a departure: the service, or the patience, is drawn anew."""
    job, attempt = s.jobs[j], s.visits[min(s.run.visits, s.run.most_visits)]
    record(s, j, s.run.now, HELD_BACK, False)
    attempt.queue, attempt.arrival, attempt.service_start = job.target, s.run.now, math.inf
    attempt.wait, attempt.first, attempt.held = 0.0, False, False
    job.target = NONE
    job.redraws += REDRAW
    if job.doing == IN_SERVICE:
        job.work = math.nan
        servers.serve(s, j)
    else:
        job.patience = math.nan
        if job.service_start == math.inf:  # its service may have been drawn ahead
            job.work = math.nan
        servers.renew_patience(s, j)


# Leaving


@rule
def _leave(s: State, j: int, outcome: int, last: bool) -> None:
    servers.note_change(s, s.jobs[j].queue)
    _end_visit(s, j, outcome, last)


@inlined
def _end_visit(s: State, j: int, outcome: int, last: bool) -> None:
    """`last` says that the customer leaves the network."""
    job, now = s.jobs[j], s.run.now
    queue = s.queues[job.queue]
    if job.doing == IN_SERVICE:
        servers.stop_serving(s, j, outcome == SERVED)
    elif job.doing == WAITING:
        unlink(s, j)
        queue.waiting -= 1
        job.wait += now - job.since
        if job.place:
            cancel(s, s.timers, job.place)
    else:
        unlink(s, j)
        s.run.blocked -= 1
        s.pools[job.pool].in_use -= 1.0
        add_spell(s, job.link, job.since, now, records.BLOCKED, True, 1.0, 0)
    if job.kept != NONE:
        _release(s, j, last)
    if outcome == SERVED and (queue.keeps_server or queue.turnaround != NEVER):
        _hold_server(s, j, last)
    s.stations[queue.station].present -= 1
    s.run.watched -= job.watched
    record(s, j, now, outcome, last)
    if last:
        discard(s, j)
    else:
        job.doing, job.first, job.key = GONE, False, draws.subkey(job.key, NEXT_KEY)


@rule
def _hold_server(s: State, j: int, last: bool) -> None:
    job, queue = s.jobs[j], s.queues[s.jobs[j].queue]
    if queue.keeps_server and not last:
        h = servers.hold(s, j)
        s.jobs[h].kept, job.kept = job.kept, h
    elif queue.turnaround != NEVER:
        servers.let_go(s, servers.hold(s, j))


@rule
def _release(s: State, j: int, last: bool) -> None:
    """Let go of the servers that the customer's queue releases, or of all that it keeps."""
    queue = s.queues[s.jobs[j].queue]
    while s.jobs[j].kept != NONE:
        h, named = s.jobs[j].kept, last
        for place in range(queue.releases, queue.releases_end):
            named |= s.numbers[place] == s.queues[s.jobs[h].queue].station
        if named:
            s.jobs[j].kept = s.jobs[h].kept
            servers.let_go(s, h)
        else:
            j = h
