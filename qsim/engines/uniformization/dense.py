"""The kernel for small networks: every lane visits every queue and channel at every step."""

from typing import NamedTuple

from qsim.compiled.draws import Words
from qsim.compiled.lanes import (
    WIDTH,
    Lanes,
    aligned,
    how_many,
    increase,
    inlined,
    item,
    lane_kernel,
    load,
    minimum,
    repeat,
    store,
    tally,
    where,
)
from qsim.compiled.rules import in_service, is_full
from qsim.core.arrays import Floats
from qsim.engines.uniformization.clock import fire, restart, run_out, wait
from qsim.engines.uniformization.schedule import NOWHERE, Paths, Schedule, channel_rate


class _State(NamedTuple):
    """One vector of replications: `WIDTH` values for each queue, or for each source."""

    lost: Floats
    held: Floats
    delayed: Floats
    size: Floats
    departures: Floats
    time_spent: Floats


def advance(schedule: Schedule, keys: Words, levels: Floats, paths: Paths) -> None:
    """Fill `paths` with one replication for each key."""
    queues, sources = len(schedule.initial), schedule.bound.shape[1]
    state = _State(*aligned(3, queues * WIDTH), *aligned(3, sources * WIDTH))
    labels = schedule.source.astype(float), schedule.target.astype(float)
    _advance(schedule, labels, keys, levels, state, paths)


@lane_kernel
def _advance(
    schedule: Schedule,
    labels: tuple[Floats, Floats],
    keys: Words,
    levels: Floats,
    state: _State,
    paths: Paths,
) -> None:
    replications, queues = len(keys), len(schedule.initial)
    for first in range(0, replications, WIDTH):
        _start(schedule, state, load(levels, first), paths, first)
        clock, events = restart(load(keys, first), schedule.salt[0]), repeat(0.0)
        for cell, length in enumerate(schedule.length):
            if schedule.output[cell] >= 0:
                for queue in range(queues):
                    row = schedule.output[cell] * queues + queue
                    count = _count(schedule, state, queue)
                    store(paths.counts, row * replications + first, count)
            if schedule.salt[cell]:
                clock = restart(load(keys, first), schedule.salt[cell])
            remaining, elapsed = repeat(length), repeat(0.0)
            source = target = repeat(NOWHERE)
            while True:
                rate = _move(schedule, cell, state, source, target, elapsed)
                fires, elapsed = wait(clock, rate, remaining)
                remaining -= elapsed
                if not how_many(fires):
                    break
                clock, pick = fire(clock, fires, rate, elapsed)
                source, target = _choose(schedule, labels, cell, state, pick, length - remaining)
                for station in schedule.limited:
                    source, target = _block(schedule, cell, station, state, source, target)
                events = tally(events, _changes_state(schedule.inlets, source, target))
            clock = run_out(clock, rate, elapsed)
            for place in range(0, len(state.size), WIDTH):
                increase(state.time_spent, place, load(state.size, place) * elapsed)
        _finish(schedule, state, paths, first)
        store(paths.events, first, events)


@inlined
def _start(schedule: Schedule, state: _State, level: Lanes, paths: Paths, first: int) -> None:
    for source in range(schedule.bound.shape[1]):
        store(state.size, source * WIDTH, level)
        store(state.departures, source * WIDTH, repeat(0.0))
        store(state.time_spent, source * WIDTH, repeat(0.0))
    for queue in range(len(schedule.initial)):
        serving = (schedule.inlets + 2 * queue) * WIDTH
        store(state.size, serving, load(paths.present, queue * len(paths.events) + first))
        store(state.size, serving + WIDTH, repeat(0.0))
        store(state.lost, queue * WIDTH, repeat(0.0))
        store(state.held, queue * WIDTH, repeat(0.0))
        store(state.delayed, queue * WIDTH, repeat(0.0))


@inlined
def _count(schedule: Schedule, state: _State, queue: int) -> Lanes:
    serving = (schedule.inlets + 2 * queue) * WIDTH
    return load(state.size, serving) + load(state.size, serving + WIDTH)


@inlined
def _move(
    schedule: Schedule, cell: int, state: _State, source: Lanes, target: Lanes, elapsed: Lanes
) -> Lanes:
    """Let `elapsed` pass, move one customer in each lane, and return the new bound on all rates."""
    bound, servers = schedule.bound[cell], schedule.servers[cell]
    rate = free = repeat(0.0)
    for inlet in range(schedule.inlets):
        rate += load(state.size, 0) * item(bound, inlet)
    for queue in range(len(schedule.initial)):
        serving = schedule.inlets + 2 * queue
        gain = where(target == queue, 1.0, repeat(0.0))
        count = _count(schedule, state, queue) + gain
        for own in range(serving, serving + 2):
            place, leaves = own * WIDTH, where(source == own, 1.0, repeat(0.0))
            count -= leaves
            increase(state.time_spent, place, load(state.size, place) * elapsed)
            increase(state.departures, place, leaves)
        station = item(schedule.station, queue)
        if queue == item(schedule.first_queue, station):
            free = repeat(item(servers, station))
        busy = in_service(count, free)
        free -= busy
        increase(state.delayed, queue * WIDTH, minimum(gain, count - busy))
        store(state.size, serving * WIDTH, busy)
        store(state.size, (serving + 1) * WIDTH, count - busy)
        rate += busy * item(bound, serving) + (count - busy) * item(bound, serving + 1)
    return rate


@inlined
def _choose(
    schedule: Schedule,
    labels: tuple[Floats, Floats],
    cell: int,
    state: _State,
    pick: Lanes,
    t: Lanes,
) -> tuple[Lanes, Lanes]:
    """The source and target of the channel under `pick`, with their bounds laid end to end.

    Both are `NOWHERE` if `pick` falls between that channel's true rate and its bound.
    """
    source = target = repeat(NOWHERE)
    terms, highest, first_term = schedule.terms[cell], schedule.highest[cell], schedule.first_term
    reached = pick >= 0.0
    for channel in range(len(schedule.source)):
        size = load(state.size, item(schedule.source, channel) * WIDTH)
        beyond = pick - size * item(highest, channel)
        chosen = reached ^ (beyond >= 0.0)
        if item(first_term, channel + 1) > item(first_term, channel) + 1:
            chosen = chosen & (pick < size * channel_rate(terms, first_term, channel, t))
        source = where(chosen, item(labels[0], channel), source)
        target = where(chosen, item(labels[1], channel), target)
        pick, reached = beyond, beyond >= 0.0
    return source, target


@inlined
def _block(
    schedule: Schedule, cell: int, station: int, state: _State, source: Lanes, target: Lanes
) -> tuple[Lanes, Lanes]:
    """The move that really happens, in lanes where it leads into this station and it is full."""
    start, stop = item(schedule.first_queue, station), item(schedule.first_queue, station + 1)
    present = repeat(0.0)
    for queue in range(start, stop):
        present += _count(schedule, state, queue)
    inlets = schedule.inlets
    elsewhere = (source < inlets + 2 * start) | (source >= inlets + 2 * stop)
    full = is_full(present, item(schedule.capacity[cell], station))
    blocked = full & elsewhere & (target >= start) & (target < stop)
    lost = blocked
    if item(schedule.holds_back, station):
        lost = blocked & (source < inlets)
        source = where(blocked, NOWHERE, source)
        for queue in range(start, stop):
            place, held = queue * WIDTH, (blocked ^ lost) & (target == queue)
            store(state.held, place, tally(load(state.held, place), held))
    for queue in range(start, stop):
        place = queue * WIDTH
        store(state.lost, place, tally(load(state.lost, place), lost & (target == queue)))
    return source, where(blocked, NOWHERE, target)


@inlined
def _changes_state(inlets: int, source: Lanes, target: Lanes) -> Lanes:
    """Whether the target is not the source's own queue, which for an inlet is `NOWHERE`."""
    offset = where(source < inlets, NOWHERE, source - inlets) - 2.0 * target
    return (offset < 0.0) | (offset >= 2.0)


@inlined
def _finish(schedule: Schedule, state: _State, paths: Paths, first: int) -> None:
    replications = paths.lost.shape[1]
    for row in range(2 * len(schedule.initial)):
        place = (schedule.inlets + row) * WIDTH
        store(paths.departures, row * replications + first, load(state.departures, place))
        store(paths.time_spent, row * replications + first, load(state.time_spent, place))
    for queue in range(len(schedule.initial)):
        here, there = queue * WIDTH, queue * replications + first
        lost, held = load(state.lost, here), load(state.held, here)
        store(paths.lost, there, lost)
        store(paths.held, there, held)
        store(paths.delayed, there, load(state.delayed, here) + lost + held)
        store(paths.present, there, _count(schedule, state, queue))
