"""The compiled pass over visits and spells that adds up everything that the measures need."""

import math
from typing import Any, NamedTuple

from qsim.compiled.lanes import inlined
from qsim.core.arrays import Floats, Ints
from qsim.core.compile import kernel
from qsim.measures.pointers import by_pointer
from qsim.measures.records import (
    ABANDONED,
    HELD_BACK,
    LOST,
    PUSHED_OUT,
    SERVED,
    SERVING,
    STALLED,
    TIE,
    UNFINISHED,
    Records,
    Rows,
    row_type,
)

ARRIVALS = row_type("wait", "came admitted delayed refused abandoned answered")
"""Sums over a set of arrivals."""

STAYS = row_type("served_wait longest_wait flow_time", "served ended")
"""Further sums over the arrivals after the warm-up."""

COUNTS = row_type("area", "arrived served abandoned lost present")
"""What happened between the warm-up and the horizon; `area` is the time spent present."""

CUSTOMERS = row_type("flow_time", "came abandoned refused ended")
"""Sums over the customers who entered the network after the warm-up, by how they left it."""

SERVERS = row_type("time", "completed")
"""Server time between the warm-up and the horizon, and the services that ended in it."""

SCOPE = row_type(
    "warm_up horizon earliest latest answer_within guide_rate guide_end",
    "queues places marks",
    "stops routed",
)
"""`earliest` and `latest` are the warm-up and the horizon widened by an instant. The guide has
`guide_rate` times in a unit of time, up to the place `guide_end`. The integers are lengths."""


class Question(NamedTuple):
    """When to look, and at whom."""

    scope: Any
    marks: Floats
    """The points, each moved to the end of its instant, and then infinity."""
    guide: Ints
    """The first mark not before each of a row of equally spaced times."""
    low: Floats
    high: Floats
    """The windows, `[queue, point + 1]` flattened, with an empty one at either end."""
    rows: Ints
    """For each kind of spell, where its links begin among the places of `Sums.servers`."""


class Sums(NamedTuple):
    """Arrays with a replication along the first axis. The kernel is given them flattened."""

    present: Floats
    """`[replication, queue, point]`, with a spare point at the end."""
    in_use: Floats
    """The same for each place: a kind of spell and a link."""
    windows: Rows
    """ARRIVALS, `[replication, queue, point + 1]`, with a spare point at either end."""
    arrivals: Rows
    """ARRIVALS after the warm-up, `[replication, queue]`, like the next two."""
    stays: Rows
    counts: Rows
    customers: Rows
    """By the queue of entry."""
    network: Rows
    """COUNTS of customers entering and leaving the network, `[replication, 1]`."""
    servers: Rows
    """`[replication, place]`."""


class Times(NamedTuple):
    """Single durations with their queues, one replication after another, for percentiles."""

    values: Floats
    rows: Rows
    ends: Ints


class Work(NamedTuple):
    records: Records
    question: Question
    sums: Sums
    waits: Times
    stays: Times
    journeys: Times


@kernel(_nrt=False)  # nothing is allocated, so the arrays' references need no counting
def add_records(given: Work, first: int) -> None:
    """Add up these replications, the first of which has the place `first` in the sums."""
    work = by_pointer(given)
    records, question, sums, scope = work.records, work.question, work.sums, work.question.scope
    visit_end = spell_end = 0
    for number in range(len(given.records.visit_ends)):
        r = first + number
        for times in (work.waits, work.stays, work.journeys):
            times.ends[r] = times.ends[r - 1] if r else 0
        visit_start, visit_end = visit_end, records.visit_ends[number]
        # Points are looked up one row ahead, so that adding to the sums never waits for them.
        came = went = 0
        for row in range(visit_start - 1, visit_end if visit_start < visit_end else -1):
            ahead = records.visits[min(row + 1, visit_end - 1)]
            points = _next_point(question, ahead.arrival), _next_point(question, ahead.departure)
            if row >= visit_start:
                _add_visit(work, r, records.visits[row], came, went)
            came, went = points
        spell_start, spell_end = spell_end, records.spell_ends[number]
        for row in range(spell_start - 1, spell_end if spell_start < spell_end else -1):
            spell = records.spells[min(row + 1, spell_end - 1)]
            points = _next_point(question, spell.start), _next_point(question, spell.end)
            if row >= spell_start:
                _add_spell(work, r, records.spells[row], came, went)
            came, went = points
        for changes, rows in ((sums.present, scope.queues), (sums.in_use, scope.places)):
            for row in range(r * rows, (r + 1) * rows):
                level = 0.0
                for place in range(row * scope.marks, (row + 1) * scope.marks):
                    level += changes[place]
                    changes[place] = level


@inlined
def _add_visit(work: Work, r: int, visit: Any, point: int, last_point: int) -> None:
    question, sums, scope = work.question, work.sums, work.question.scope
    row, outcome = r * scope.queues + visit.queue, visit.outcome
    arrives = (visit.customer > 0) | (not visit.first)
    if outcome != HELD_BACK:
        sums.present[row * scope.marks + point] += 1.0
        sums.present[row * scope.marks + last_point] -= 1.0
        counts = sums.counts[row]
        _count(scope, counts, visit, arrives, True)
        counts.area += _overlap(scope, visit.arrival, visit.departure)
        if visit.departure > scope.latest:
            counts.present += visit.arrival <= scope.latest
        if scope.routed:
            _count(scope, sums.network[r], visit, arrives & visit.first, visit.last)
    if not arrives:
        return

    edges = visit.queue * (scope.marks + 1)
    window = point + (visit.arrival >= question.low[edges + point + 1])
    if visit.arrival < question.high[edges + window]:
        met = sums.windows[row * (scope.marks + 1) + window]
        add_arrival(met, visit, visit.wait, scope.answer_within)

    wait, cut_off = visit.wait, scope.stops and visit.departure > scope.latest
    if cut_off:
        if visit.service_start > scope.latest:
            return
        wait = visit.service_start - visit.arrival
    ended = not cut_off and (outcome != UNFINISHED or wait == math.inf)
    if _is_kept(scope, visit.arrival):
        add_arrival(sums.arrivals[row], visit, wait, scope.answer_within)
        if outcome < LOST:
            own = sums.stays[row]
            unfinished = (outcome == UNFINISHED) & (visit.service_start < math.inf)
            served = (outcome == SERVED) | cut_off | unfinished
            own.served += served
            own.served_wait += wait if served else 0.0
            own.longest_wait = max(own.longest_wait, wait)
            _keep(work.waits, r, visit.queue, wait)
            if ended:
                own.ended += 1
                own.flow_time += visit.departure - visit.arrival
                _keep(work.stays, r, visit.queue, visit.departure - visit.arrival)

    leaves = scope.routed and visit.last and visit.customer > 0 and not cut_off
    if leaves and _is_kept(scope, visit.entered):
        whole = sums.customers[r * scope.queues + visit.entry]
        whole.came += 1
        whole.abandoned += outcome == ABANDONED
        whole.refused += outcome >= PUSHED_OUT
        if ended and not (visit.first and outcome == LOST):
            whole.ended += 1
            whole.flow_time += visit.departure - visit.entered
            _keep(work.journeys, r, visit.entry, visit.departure - visit.entered)


@inlined
def _add_spell(work: Work, r: int, spell: Any, point: int, last_point: int) -> None:
    sums, scope = work.sums, work.question.scope
    if spell.kind != STALLED:
        place = r * scope.places + work.question.rows[spell.kind] + spell.link
        sums.in_use[place * scope.marks + point] += spell.amount
        sums.in_use[place * scope.marks + last_point] -= spell.amount
        sums.servers[place].time += spell.amount * _overlap(scope, spell.start, spell.end)
        completed = (spell.kind == SERVING) & spell.completed
        sums.servers[place].completed += completed & _is_kept(scope, spell.end)


@inlined
def add_arrival(sums: Any, visit: Any, wait: float, answer_within: float) -> None:
    """Count what one arrival met."""
    sums.came += 1
    sums.admitted += visit.outcome < LOST
    sums.delayed += (visit.service_start > visit.arrival) | visit.held
    sums.refused += (visit.outcome >= PUSHED_OUT) | visit.held
    sums.abandoned += visit.outcome == ABANDONED
    sums.answered += visit.service_start <= (visit.arrival + answer_within) * (1 + TIE)
    sums.wait += wait


@inlined
def _next_point(question: Question, time: float) -> int:
    """The first point that sees what happened at this time."""
    point = question.guide[int(min(time * question.scope.guide_rate, question.scope.guide_end))]
    point += question.marks[point] < time
    while question.marks[point] < time:
        point += 1
    return point  # type: ignore[no-any-return]


@inlined
def _overlap(scope: Any, start: float, end: float) -> float:
    return max(min(end, scope.horizon) - max(start, scope.warm_up), 0.0)  # type: ignore


@inlined
def _is_kept(scope: Any, time: float) -> bool:
    return (time >= scope.earliest) & (time <= scope.latest)  # type: ignore[no-any-return]


@inlined
def _count(scope: Any, counts: Any, visit: Any, arrives: bool, leaves: bool) -> None:
    counts.arrived += arrives & _is_kept(scope, visit.arrival)
    ended = leaves & _is_kept(scope, visit.departure)
    counts.served += ended & (visit.outcome == SERVED)
    counts.abandoned += ended & (visit.outcome == ABANDONED)
    counts.lost += ended & (visit.outcome >= PUSHED_OUT)


@inlined
def _keep(times: Times, replication: int, row: int, value: float) -> None:
    place = times.ends[replication]
    times.values[place], times.rows[place], times.ends[replication] = value, row, place + 1
