"""Replications: changes of staff and breakdowns, and the order of an instant."""

import math
from typing import Any

from qsim.compiled.lanes import inlined
from qsim.core.arrays import Floats, Ints
from qsim.core.compile import kernel
from qsim.engines.events import customers, servers
from qsim.engines.events.agenda import first_due, new_job, next_due, set_timer
from qsim.engines.events.arrivals import let_in, plan_arrival
from qsim.engines.events.recording import add_spell, record, set_level
from qsim.engines.events.state import (
    BLOCKED,
    HOLD,
    IN_SERVICE,
    LIFO,
    MACHINE,
    NONE,
    STAFF,
    WAITING,
    State,
    rule,
)
from qsim.engines.general import draws
from qsim.engines.general.draws import NEVER
from qsim.measures import records
from qsim.measures.pointers import by_pointer
from qsim.measures.records import TIE


@kernel(_nrt=False)
def replicate(state: State, keys: Ints, levels: Floats, endings: Any, ends: Ints) -> int:
    """Run as many replications as the arrays have room for, and return how many that was.

    Each gets its row of `endings`, and its column of `ends`: where its visits and spells end.
    """
    s = by_pointer(state)
    run = s.run
    run.visits = run.spells = 0
    for number in range(len(keys)):
        _begin(s, keys[number], levels[number])
        _run(s, endings[number])
        _record_the_rest(s)
        if _is_out_of_room(s):
            return number
        ends[0, number], ends[1, number] = run.visits, run.spells
        if endings[number].cut and not run.thrifty:
            return number + 1
        with_another = 1 + 1.5 / (number + 1)
        if with_another * max(run.visits / run.most_visits, run.spells / run.most_spells) > 1:
            return number + 1
    return len(keys)


@inlined
def _is_out_of_room(s: State) -> bool:
    run = s.run
    return run.crowded | (run.visits > run.most_visits) | (run.spells > run.most_spells)  # type: ignore


@rule
def _begin(s: State, key: int, level: float) -> None:
    run = s.run
    run.now = run.end_of_instant = 0.0
    run.begun = run.watched = run.arrived = run.blocked = run.turns = 0
    run.changed = run.joined = run.moving = 0
    run.jobs, run.unused, run.level, run.crowded = run.clocks, NONE, level, False
    for heap in (s.timers, s.arrivals, s.ties):
        heap[0].job, heap[0].time, heap[1].time = 0, -math.inf, math.inf
    for j in range(run.clocks):
        s.jobs[j].next = s.jobs[j].previous = j
        s.jobs[j].up = s.jobs[j].held = False
    for link in range(run.links):
        s.links[link].serving = 0
    for q in range(run.queues):
        s.queues[q].changed = False
    for p in range(run.pools):
        pool = s.pools[p]
        pool.in_use, pool.share, pool.holds, pool.serving = 0.0, 1.0, 0, 0
        if pool.links != NONE:
            pool.change = pool.schedule
            _change(s, pool.job)
            for j in range(pool.machines, pool.machines_end):
                s.jobs[j].key = draws.subkey(draws.subkey(key, 2 * p + 2), j - pool.machines + 1)
                s.jobs[j].redraws = 0
                _change(s, j)
    for number in range(run.stations):
        station = s.stations[number]
        station.present, station.change = 0, station.schedule
        _change(s, station.job)
    for q in range(run.queues):
        queue = s.queues[q]
        queue.stream, queue.cell = (
            draws.subkey(key, 2 * q + 1),
            s.tables.timings[queue.arrival].first,
        )
        queue.waiting, queue.batches, queue.total, queue.lost_digits = 0, -1, 0.0, 0.0
        for number in range(queue.initial):
            j = new_job(s)
            customers.new_customer(s, j, -1 - run.begun, draws.subkey(queue.stream, -1 - number), q)
            customers.new_visit(s, j, q, False, math.nan)
            s.stations[queue.station].present += 1
            run.watched += s.jobs[j].watched
            servers.join(s, j, queue.discipline == LIFO)
        set_timer(s, s.arrivals, q, 0.0)


@inlined
def _run(s: State, ending: Any) -> None:
    """Run until the limits say to stop."""
    run = s.run
    time, last_step, steps, cut = 0.0, math.inf, 0, False
    while not _is_out_of_room(s):
        _run_instant(s, time)
        time, steps = min(s.timers[1].time, s.arrivals[1].time), steps + 1
        if time == math.inf or time > run.at_most:
            break
        if time > run.until and not (run.arrived < run.customers and s.arrivals[0].job):
            if not run.watched and time > run.at_least:
                break
            last_step = min(last_step, run.factor * (steps + run.begun) + run.extra)
            cut = steps + run.begun > last_step
            if cut:
                break
    ending.known, ending.customers, ending.arriving = time, run.arrived, s.arrivals[0].job
    ending.watched, ending.cut = run.watched, cut


@inlined
def _run_instant(s: State, time: float) -> None:
    """Staff changes, departures, moves between stations, outside arrivals, and then starts."""
    run = s.run
    run.now = max(run.now, draws.rounded(time) if run.rounds else time)
    run.end_of_instant = time * (1 + TIE)
    j = first_due(s, s.timers)
    while j != NONE:
        if s.jobs[j].doing <= IN_SERVICE:
            customers.depart(s, j)
        elif s.jobs[j].doing == HOLD:
            servers.end_hold(s, j)
        else:
            _change(s, j)
        j = next_due(s)
    if run.moving | run.blocked:
        customers.transfer(s)
    q = first_due(s, s.arrivals)
    while q != NONE:
        while True:
            let_in(s, q)
            if not plan_arrival(s, q) or _is_out_of_room(s):
                break
        q = next_due(s)
    while run.changed:
        servers.give_out(s)
        if not (run.blocked and customers.unblock(s)):
            for place in range(run.changed):
                s.queues[s.changed[place]].changed = False
            run.changed = 0


@rule
def _record_the_rest(s: State) -> None:
    """What is still going on ends at infinity."""
    for j in range(s.run.clocks, s.run.jobs):
        job = s.jobs[j]
        if job.doing == HOLD:
            add_spell(s, job.link, job.since, math.inf, records.AWAY, True, 1.0, 0)
        elif job.doing <= BLOCKED:
            if job.doing == WAITING:
                job.wait += s.run.now - job.since
            else:
                kind = records.SERVING if job.doing == IN_SERVICE else records.BLOCKED
                add_spell(s, job.link, job.since, math.inf, kind, False, 1.0, 0)
            h = j if job.doing == BLOCKED else job.kept
            awaits = job.queue if job.target == NONE else job.target
            while job.doing != IN_SERVICE and not job.place and h != NONE:
                link, h = s.jobs[h].link, s.jobs[h].kept
                add_spell(s, link, job.since, math.inf, records.STALLED, True, 1.0, awaits)
            record(s, j, math.inf, records.UNFINISHED, True)
    for link in range(s.run.links):
        for kind in range(records.DOWN, records.STALLED):
            set_level(s, link, kind, 0.0, math.inf)


@rule
def _change(s: State, j: int) -> None:
    """A waiting room or a pool follows its schedule, or a server fails or is repaired."""
    clock = s.jobs[j]
    servers.note_change(s, clock.queue)
    if clock.doing != STAFF and clock.doing != MACHINE:
        station = s.stations[clock.target]
        station.room = s.changes[station.change].value
        station.change += 1
        set_timer(s, s.timers, j, s.changes[station.change].time)
        return
    pool = s.pools[clock.target]
    if clock.doing == STAFF:
        pool.on_duty = pool.working = s.changes[pool.change].value
        pool.change += 1
        time = s.changes[pool.change].time
        if pool.up != NEVER:
            for machine in range(pool.machines, pool.machines + int(pool.on_duty)):
                pool.working -= not s.jobs[machine].up
    else:
        clock.up = not clock.up
        clock.redraws += 1
        timing = pool.up if clock.up else pool.down
        time = s.run.now + draws.draw(s.tables, timing, clock.key, clock.redraws)
        if j - pool.machines < pool.on_duty:
            pool.working += 1.0 if clock.up else -1.0
    pool.places = math.inf if pool.by_all and pool.working > 0 else pool.working
    set_timer(s, s.timers, j, time)
