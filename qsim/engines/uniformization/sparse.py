"""The kernel for large networks, whose cost per event grows with the logarithm of their size.

Clocks still run in lock-step, but each lane then finds and makes its own move. Here the vectors lie
across a tree: a node holds the running sums of `WIDTH` children, and a leaf is a source's bound.
One comparison finds the child under a random point, and one addition follows a change.
"""

from typing import NamedTuple

import numpy as np

from qsim.compiled.draws import Words
from qsim.compiled.lanes import (
    WIDTH,
    aligned,
    first_lane,
    how_many,
    increase,
    inlined,
    item,
    lane_kernel,
    load,
    repeat,
    store,
)
from qsim.compiled.rules import in_service, is_full
from qsim.core.arrays import Floats, Ints
from qsim.engines.uniformization.clock import fire, restart, run_out, wait
from qsim.engines.uniformization.schedule import NOWHERE, Paths, Schedule, channel_rate

# Row i is 1 for the children after the i-th: those whose running sums include it.
_LATER = np.triu(np.ones((WIDTH, WIDTH)), 1)
_SHIFT = WIDTH.bit_length() - 1


class _State(NamedTuple):
    """One vector of replications, with a row for each lane, or just one number."""

    size: Floats
    departures: Floats
    delayed: Floats
    """The arrivals who joined each source. Only those of the waiting are read."""
    time_spent: Floats
    """Minus the sum of each change in size times its time; `_finish` makes it the integral."""
    lost: Floats
    held: Floats
    tree: Floats
    """Child j of the node n is at n × WIDTH + j. If it is a node too, it is the next number."""
    events: Floats
    rate: Floats
    pick: Floats
    t: Floats
    place: Ints
    """Where the search of the tree has got to, and then the channel that it found."""
    changed: Ints
    """A step's changes, each the bits of a queue, whether it gains, and a lane."""
    depth: int
    first_leaf: int


def advance(schedule: Schedule, keys: Words, levels: Floats, paths: Paths) -> None:
    """Fill `paths` with one replication for each key."""
    sources, depth, first_leaf = schedule.bound.shape[1], 1, 0
    while WIDTH**depth < sources:
        first_leaf += WIDTH**depth
        depth += 1
    arrays = [*aligned(4, WIDTH, sources), *aligned(2, WIDTH, len(schedule.initial))]
    arrays += [aligned(WIDTH, first_leaf + WIDTH**depth), *aligned(4, WIDTH)]
    state = _State._make([*arrays, *np.zeros((2, 2 * WIDTH), np.int64), depth, first_leaf])
    _advance(schedule, keys, levels, state, paths)


@lane_kernel
def _advance(schedule: Schedule, keys: Words, levels: Floats, state: _State, paths: Paths) -> None:
    for first in range(0, len(keys), WIDTH):
        for lane in range(WIDTH):
            _start(schedule, state, lane, levels[first + lane], paths.present[:, first + lane])
        clock = restart(load(keys, first), schedule.salt[0])
        for cell, length in enumerate(schedule.length):
            for lane in range(WIDTH):
                if schedule.output[cell] >= 0:
                    counts = paths.counts[schedule.output[cell]]
                    for queue in range(len(counts)):
                        counts[queue, first + lane] = _count(schedule, state.size[lane], queue)
                _enter(schedule, cell, state, lane)
            if schedule.salt[cell]:
                clock = restart(load(keys, first), schedule.salt[cell])
            remaining = repeat(length)
            while True:
                rate = load(state.rate, 0)
                fires, elapsed = wait(clock, rate, remaining)
                remaining -= elapsed
                if not how_many(fires):
                    break
                clock, pick = fire(clock, fires, rate, elapsed)
                store(state.pick, 0, pick)
                store(state.t, 0, length - remaining)
                _step(schedule, cell, state)
            clock = run_out(clock, rate, elapsed)
        for lane in range(WIDTH):
            _finish(schedule, state, lane, paths, first + lane)


@inlined
def _start(schedule: Schedule, state: _State, lane: int, level: float, present: Floats) -> None:
    state.events[lane] = 0.0
    for source in range(state.size.shape[1]):
        state.size[lane, source] = level if source < schedule.inlets else 0.0
        state.departures[lane, source] = state.time_spent[lane, source] = 0.0
        state.delayed[lane, source] = 0.0
    for queue, initial in enumerate(present):
        state.size[lane, schedule.inlets + 2 * queue] = initial
        state.time_spent[lane, schedule.inlets + 2 * queue] = -initial * schedule.start[0]
        state.lost[lane, queue] = state.held[lane, queue] = 0.0


@inlined
def _finish(schedule: Schedule, state: _State, lane: int, paths: Paths, replication: int) -> None:
    paths.events[replication] = state.events[lane]
    for row in range(len(paths.departures)):
        source = schedule.inlets + row
        until_the_end = state.size[lane, source] * (schedule.start[-1] + schedule.length[-1])
        paths.departures[row, replication] = state.departures[lane, source]
        paths.time_spent[row, replication] = state.time_spent[lane, source] + until_the_end
    for queue in range(len(paths.lost)):
        lost, held = state.lost[lane, queue], state.held[lane, queue]
        paths.lost[queue, replication], paths.held[queue, replication] = lost, held
        waited = state.delayed[lane, schedule.inlets + 2 * queue + 1]
        paths.delayed[queue, replication] = waited + lost + held
        paths.present[queue, replication] = _count(schedule, state.size[lane], queue)


@inlined
def _count(schedule: Schedule, size: Floats, queue: int) -> float:
    serving = schedule.inlets + 2 * queue
    return float(item(size, serving) + item(size, serving + 1))


@inlined
def _enter(schedule: Schedule, cell: int, state: _State, lane: int) -> None:
    """Take up a cell's servers and bounds. Summing afresh also keeps rounding from building up."""
    if cell == 0 or schedule.servers_change[cell]:
        for station in range(schedule.servers.shape[1]):
            _assign_servers(
                schedule, cell, state, lane, station, NOWHERE, 0.0, schedule.start[cell]
            )
    tree, size, bound = state.tree[lane], state.size[lane], schedule.bound[cell]
    last_node = (state.first_leaf + len(size) - 1) >> _SHIFT
    for node in range(last_node + 1):
        store(tree, node * WIDTH, repeat(0.0))
    for source in range(len(size)):
        store(tree, state.first_leaf + source, item(size, source) * item(bound, source))
    for node in range(last_node, -1, -1):
        total = 0.0
        for place in range(node * WIDTH, (node + 1) * WIDTH):
            child = item(tree, place)
            store(tree, place, total)
            total += child
        if node:
            tree[node - 1] = total
    state.rate[lane] = total


@inlined
def _step(schedule: Schedule, cell: int, state: _State) -> None:
    """Make the move under each lane's pick.

    It goes in stages, each a short loop over the lanes with few branches, so that the processor
    overlaps the lanes' chains of dependent loads.
    """
    for lane in range(WIDTH):
        store(state.place, lane, -1)
    for _ in range(state.depth):
        for lane in range(WIDTH):
            tree, pick = state.tree[lane], item(state.pick, lane)
            children = (item(state.place, lane) + 1) * WIDTH
            place = children + how_many(pick >= load(tree, children)) - 1
            store(state.place, lane, place)
            store(state.pick, lane, pick - item(tree, place))
    for lane in range(WIDTH):
        store(state.place, lane, _channel(schedule, cell, state, lane))
    changes = 0
    for lane in range(WIDTH):
        if item(state.place, lane) == NOWHERE:
            continue
        origin, target = _move(schedule, cell, state, lane, item(state.place, lane))
        store(state.changed, changes, origin * 2 * WIDTH + lane)
        changes += origin != NOWHERE
        store(state.changed, changes, (target * 2 + 1) * WIDTH + lane)
        changes += target != NOWHERE
    for number in range(changes):
        code = item(state.changed, number)
        lane, gains, queue = code & (WIDTH - 1), (code >> _SHIFT) & 1, code >> (_SHIFT + 1)
        t = item(schedule.start, cell) + item(state.t, lane)
        _change(schedule, cell, state, lane, queue, 2.0 * gains - 1.0, t)


@inlined
def _move(schedule: Schedule, cell: int, state: _State, lane: int, channel: int) -> tuple[int, int]:
    """Count the channel's event, and return the queues that lose and gain a customer by it."""
    source, sizes = item(schedule.source, channel), state.size[lane]
    origin = max((source - schedule.inlets) >> 1, NOWHERE)
    target = item(schedule.target, channel)
    if len(schedule.limited) and target != NOWHERE and _full(schedule, cell, sizes, origin, target):
        if origin != NOWHERE and item(schedule.holds_back, item(schedule.station, target)):
            state.held[lane, target] += 1.0
            return NOWHERE, NOWHERE
        state.lost[lane, target] += 1.0
        target = NOWHERE
    store(state.departures[lane], source, item(state.departures[lane], source) + 1.0)
    store(state.events, lane, item(state.events, lane) + (origin != target))
    return origin, target


@inlined
def _channel(schedule: Schedule, cell: int, state: _State, lane: int) -> int:
    """The channel of the lane's leaf under what is left of its pick, or `NOWHERE` if thinned."""
    source, sizes = item(state.place, lane) - state.first_leaf, state.size[lane]
    pick = item(state.pick, lane)
    if pick == np.inf or source >= len(sizes):
        return NOWHERE
    if item(sizes, source) * item(schedule.bound[cell], source) == 0:
        return NOWHERE  # Only rounding in the sums leads here.
    pick /= item(sizes, source)
    first: int = item(schedule.first_channel, source)
    ceiling, channel, passed = schedule.ceiling[cell], first, WIDTH
    while passed == WIDTH:
        passed = first_lane(pick < load(ceiling, channel))
        channel += passed
    if pick < item(schedule.certain[cell], channel):
        return channel
    floor = item(ceiling, channel - 1) if channel > first else 0.0
    t = repeat(item(state.t, lane))
    rate = channel_rate(schedule.terms[cell], schedule.first_term, channel, t)
    return channel if how_many(pick - floor < rate) else NOWHERE


@inlined
def _full(schedule: Schedule, cell: int, sizes: Floats, origin: int, target: int) -> bool:
    """Whether the move enters a station that has no room."""
    station = item(schedule.station, target)
    start, stop = item(schedule.first_queue, station), item(schedule.first_queue, station + 1)
    present = 0.0
    for queue in range(start, stop):
        present += _count(schedule, sizes, queue)
    return is_full(present, item(schedule.capacity[cell], station)) and not start <= origin < stop


@inlined
def _change(
    schedule: Schedule, cell: int, state: _State, lane: int, queue: int, change: float, t: float
) -> None:
    """Add a customer to a queue or take one from it."""
    station = item(schedule.station, queue)
    if item(schedule.first_queue, station + 1) - item(schedule.first_queue, station) > 1:
        _assign_servers(schedule, cell, state, lane, station, queue, change, t)
        line = schedule.inlets + 2 * queue + 1
        state.delayed[lane, line] += (change > 0) & (state.size[lane, line] > 0)
        return
    higher = _count(schedule, state.size[lane], queue) + max(change, 0.0)
    in_line = higher > item(schedule.servers[cell], station)
    source = schedule.inlets + 2 * queue + in_line
    store(state.delayed[lane], source, item(state.delayed[lane], source) + max(change, 0.0))
    _resize(schedule, cell, state, lane, source, change, t)


@inlined
def _assign_servers(
    schedule: Schedule,
    cell: int,
    state: _State,
    lane: int,
    station: int,
    changed: int,
    change: float,
    t: float,
) -> None:
    """Share a station's servers among its classes, after `change` in the queue `changed`."""
    sizes, free = state.size[lane], item(schedule.servers[cell], station)
    start, stop = item(schedule.first_queue, station), item(schedule.first_queue, station + 1)
    for queue in range(start, stop):
        count = _count(schedule, sizes, queue) + (change if queue == changed else 0.0)
        busy, serving = in_service(count, free), schedule.inlets + 2 * queue
        free -= busy
        for source, size in ((serving, busy), (serving + 1, count - busy)):
            if size != item(sizes, source):
                _resize(schedule, cell, state, lane, source, size - item(sizes, source), t)


@inlined
def _resize(
    schedule: Schedule, cell: int, state: _State, lane: int, source: int, change: float, t: float
) -> None:
    """Change a source's size at time `t`, and every sum that includes it."""
    store(state.size[lane], source, item(state.size[lane], source) + change)
    store(state.time_spent[lane], source, item(state.time_spent[lane], source) - change * t)
    extra = change * item(schedule.bound[cell], source)
    store(state.rate, lane, item(state.rate, lane) + extra)
    place = state.first_leaf + source
    for _ in range(state.depth):
        node, child = place >> _SHIFT, place & (WIDTH - 1)
        increase(state.tree[lane], node * WIDTH, load(_LATER, child * WIDTH) * extra)
        place = node - 1
