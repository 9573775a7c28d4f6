"""The compiled pass over visits and spells that adds up everything that the measures need."""

import math
from typing import Any, NamedTuple

import numpy as np

from qsim.core.arrays import Floats, Ints
from qsim.core.compile import kernel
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
)


def _fields(names: str) -> np.dtype[Any]:
    return np.dtype([(name, float) for name in names.split()])


ARRIVALS = _fields("came admitted delayed refused abandoned answered wait")
"""Sums over a set of arrivals."""

STAYS = _fields("served served_wait longest_wait ended flow_time")
"""Further sums over the arrivals after the warm-up."""

COUNTS = _fields("arrived served abandoned lost present area")
"""What happened between the warm-up and the horizon; `area` is the time spent present."""

CUSTOMERS = _fields("came abandoned refused ended flow_time")
"""Sums over the customers who entered the network after the warm-up, by how they left it."""

SERVERS = _fields("time completed")
"""Server time between the warm-up and the horizon, and the services that ended in it."""


class Question(NamedTuple):
    """When to look, and at whom."""

    marks: Floats
    """The points, each moved to the end of its instant, and then infinity."""
    guide: Ints
    """The first mark not before each of a row of equally spaced times."""
    guide_rate: float
    """How many of those times there are in a unit of time."""
    low: Floats
    high: Floats
    """The windows, `[queue, point + 1]`, with an empty one at either end."""
    rows: Ints
    """For each kind of spell, where its links begin among the rows of `Sums.servers`."""
    warm_up: float
    horizon: float
    answer_within: float
    stops: bool
    routed: bool


class Sums(NamedTuple):
    """Arrays with a replication along the first axis."""

    present: Floats
    """`[replication, queue, point]`, with a spare point at the end."""
    in_use: Floats
    """The same for each kind of spell and link."""
    windows: Rows
    """ARRIVALS, `[replication, queue, point + 1]`, with a spare point at either end."""
    arrivals: Rows
    """ARRIVALS after the warm-up, `[replication, queue]`, like the next two."""
    stays: Rows
    counts: Rows
    customers: Rows
    """By the queue of entry."""
    network: Rows
    """COUNTS of customers entering and leaving the network, `[replication]`."""
    servers: Rows
    """`[replication, kind and link]`."""


class Times(NamedTuple):
    """Single durations with their queues, one replication after another, for percentiles."""

    values: Floats
    rows: Rows
    ends: Ints


@kernel(inner=True, forceinline=True)
def add_arrival(sums: Any, visit: Any, wait: float, answer_within: float) -> None:
    """Count what one arrival met."""
    sums.came += 1.0
    sums.admitted += visit.outcome < LOST
    sums.delayed += (visit.service_start > visit.arrival) | visit.held
    sums.refused += (visit.outcome >= PUSHED_OUT) | visit.held
    sums.abandoned += visit.outcome == ABANDONED
    sums.answered += visit.service_start <= (visit.arrival + answer_within) * (1 + TIE)
    sums.wait += wait


@kernel(inner=True, forceinline=True)
def _next_point(question: Question, time: float) -> int:
    """The first point that sees what happened at this time."""
    cell = np.uint64(min(time * question.guide_rate, len(question.guide) - 1.0))
    point = question.guide[cell]
    point += question.marks[np.uint64(point)] < time
    while question.marks[np.uint64(point)] < time:
        point += 1
    return np.uint64(point)  # type: ignore[return-value]


@kernel(inner=True, forceinline=True)
def _overlap(question: Question, start: float, end: float) -> float:
    return max(min(end, question.horizon) - max(start, question.warm_up), 0.0)


@kernel(inner=True, forceinline=True)
def _is_kept(question: Question, time: float) -> bool:
    return (time >= question.warm_up * (1 - TIE)) & (time <= question.horizon * (1 + TIE))


@kernel(inner=True, forceinline=True)
def _count(question: Question, counts: Any, visit: Any, arrives: bool, leaves: bool) -> None:
    counts.arrived += arrives & _is_kept(question, visit.arrival)
    ended = leaves & _is_kept(question, visit.departure)
    counts.served += ended & (visit.outcome == SERVED)
    counts.abandoned += ended & (visit.outcome == ABANDONED)
    counts.lost += ended & (visit.outcome >= PUSHED_OUT)


@kernel(inner=True, forceinline=True)
def _keep(times: Times, replication: int, row: int, value: float) -> None:
    place = np.uint64(times.ends[replication])
    times.values[place], times.rows[place] = value, row
    times.ends[replication] += 1


@kernel(_nrt=False)  # nothing is allocated, so the arrays' references need no counting
def add_records(
    records: Records,
    question: Question,
    first: int,
    sums: Sums,
    waits: Times,
    stays: Times,
    journeys: Times,
) -> None:
    """Add up these replications, the first of which has the place `first` in `sums`."""
    horizon, one = question.horizon * (1 + TIE), np.uint64(1)
    visit_end = spell_end = 0
    for number in range(len(records.visit_ends)):
        r = np.uint64(first + number)
        if number:
            for times in (waits, stays, journeys):
                times.ends[number] = times.ends[number - 1]
        visit_start, visit_end = visit_end, records.visit_ends[number]
        for row in range(visit_start, visit_end):
            visit = records.visits[np.uint64(row)]
            queue, outcome = np.uint64(visit.queue), visit.outcome
            arrives = (visit.customer > 0) | (not visit.first)
            point = _next_point(question, visit.arrival)
            if outcome != HELD_BACK:
                sums.present[r, queue, point] += 1.0
                sums.present[r, queue, _next_point(question, visit.departure)] -= 1.0
                counts = sums.counts[r, queue]
                _count(question, counts, visit, arrives, True)
                counts.present += (visit.arrival <= horizon) & (visit.departure > horizon)
                counts.area += _overlap(question, visit.arrival, visit.departure)
                if question.routed:
                    _count(question, sums.network[r], visit, arrives & visit.first, visit.last)
            if not arrives:
                continue

            window = point + np.uint64(visit.arrival >= question.low[queue, point + one])
            if visit.arrival < question.high[queue, window]:
                add_arrival(
                    sums.windows[r, queue, window], visit, visit.wait, question.answer_within
                )

            wait, cut_off = visit.wait, question.stops and visit.departure > horizon
            if cut_off:
                if visit.service_start > horizon:
                    continue
                wait = visit.service_start - visit.arrival
            if _is_kept(question, visit.arrival):
                add_arrival(sums.arrivals[r, queue], visit, wait, question.answer_within)
                if outcome < LOST:
                    own = sums.stays[r, queue]
                    unfinished = (outcome == UNFINISHED) & (visit.service_start < math.inf)
                    served = (outcome == SERVED) | cut_off | unfinished
                    own.served += served
                    own.served_wait += wait if served else 0.0
                    own.longest_wait = max(own.longest_wait, wait)
                    _keep(waits, number, visit.queue, wait)
                    if not cut_off and (outcome != UNFINISHED or wait == math.inf):
                        own.ended += 1.0
                        own.flow_time += visit.departure - visit.arrival
                        _keep(stays, number, visit.queue, visit.departure - visit.arrival)

            leaves = question.routed and visit.last and visit.customer > 0 and not cut_off
            if leaves and _is_kept(question, visit.entered):
                whole = sums.customers[r, np.uint64(visit.entry)]
                whole.came += 1.0
                whole.abandoned += outcome == ABANDONED
                whole.refused += outcome >= PUSHED_OUT
                admitted = not (visit.first and outcome == LOST)
                if admitted and (outcome != UNFINISHED or wait == math.inf):
                    whole.ended += 1.0
                    whole.flow_time += visit.departure - visit.entered
                    _keep(journeys, number, visit.entry, visit.departure - visit.entered)

        spell_start, spell_end = spell_end, records.spell_ends[number]
        for row in range(spell_start, spell_end):
            spell = records.spells[np.uint64(row)]
            if spell.kind != STALLED:
                place = np.uint64(question.rows[np.uint64(spell.kind)] + spell.link)
                sums.in_use[r, place, _next_point(question, spell.start)] += spell.amount
                sums.in_use[r, place, _next_point(question, spell.end)] -= spell.amount
                servers = sums.servers[r, place]
                servers.time += spell.amount * _overlap(question, spell.start, spell.end)
                completed = (spell.kind == SERVING) & spell.completed
                servers.completed += completed & _is_kept(question, spell.end)

        for changes in (sums.present, sums.in_use):
            for place in range(changes.shape[1]):
                level = 0.0
                for point in range(changes.shape[2]):
                    level += changes[r, place, point]
                    changes[r, place, point] = level
