"""Aggregates: at a split station, one queue that stands for all the classes ahead of a class.

A class depends on those ahead only through their total H. The aggregate moves as H does, at the
rates that the classes have on average given H, which are read from the group before.
"""

from closures._marginal.flows import flow_link, hold_back, move, route_rates
from closures._marginal.groups import Groups, inner
from closures._marginal.regression import INFLOW, Work
from closures._marginal.vectors import add, assign, dot, fill
from closures._marginal.window import BIRTH, BUSY, COUNT, DEATH, Grid, table
from qsim.kit import Floats

_FLOOR = 1e-30  # added to probabilities, so that a mean given an impossible total is defined


@inner
def stands_for(groups: Groups, h: int, q: int) -> bool:
    """Whether `h` is an aggregate, and queue `q` one of its classes."""
    own = groups.queues[h]
    return bool(0 <= own.sums_from <= q < h and groups.queues[q].sums_from < 0)


@inner
def is_upgrade(groups: Groups, q: int, target: int) -> bool:
    """Whether `target` is in the aggregate with which queue `q` is kept."""
    return stands_for(groups, groups.first[groups.queues[q].group], target)


@inner
def pass_up(groups: Groups, grid: Grid, work: Work, q: int, target: int, y: Floats) -> None:
    """Add an upgrade, at the rates in `work.by_state[1]`, to the births of the groups before.

    Each takes the rate's mean given its own total, which is the aggregate of the group after it.
    """
    g, h, given = groups.queues[q].group, q - 1, work.shares[0, -1]
    p, rate = y[grid.start[g] : grid.start[g + 1]], work.by_state[0]
    assign(rate[: len(p)], 1.0, work.by_state[1])
    flow = dot(p, rate)
    while target < h:
        width = grid.size[h + 1]
        for line in range(grid.size[h]):
            mass = total = 0.0
            for s in range(line * width, (line + 1) * width):
                mass, total = mass + (abs(p[s]) + _FLOOR), total + (abs(p[s]) + _FLOOR) * rate[s]
            given[line] = total / mass
        bottom, last = grid.low[h], grid.size[h] - 1
        g, h = g - 1, h - 2
        p = y[grid.start[g] : grid.start[g + 1]]
        ahead, own = table(grid, COUNT, h), table(grid, COUNT, h + 1)
        for s in range(len(p)):
            rate[s] = given[min(max(int(ahead[s] + own[s]) - bottom, 0), last)]
        scale = min(abs(flow) / (abs(dot(p, rate)) + _FLOOR), 2.0)
        add(table(grid, BIRTH, max(target, h)), scale, rate, 0.0)


@inner
def add_events(groups: Groups, grid: Grid, work: Work, h: int, y: Floats, dy: Floats) -> None:
    """Give an aggregate the arrivals, departures and routes of its classes."""
    top, rate = groups.queues[h].sums_from, work.by_state[1, : len(table(grid, DEATH, h))]
    _condition(groups, grid, work, h, y)
    for q in range(top, h):
        if stands_for(groups, h, q):
            queue = groups.queues[q]
            service, abandon = work.values[queue.service], work.values[queue.abandon]
            work.means[INFLOW, h] += work.values[queue.arrival]
            _spread(grid, work, h, q - top, abandon, service - abandon)
            add(table(grid, DEATH, h), 1.0, rate, 0.0)
    for route in range(len(groups.routes)):
        q, target = groups.routes[route].source, groups.routes[route].target
        per_count, per_busy = route_rates(groups, work, route)
        inward = stands_for(groups, h, target)
        if stands_for(groups, h, q):
            _spread(grid, work, h, q - top, per_count, per_busy)
            if inward or target == h + 1:
                move(groups, grid, work, h, h if inward else target, y, dy)
            elif groups.queues[target].stays:
                hold_back(groups, grid, work, h, target, y)
        elif inward and not is_upgrade(groups, q, target):
            work.means[INFLOW, h] += flow_link(work, q, per_count, per_busy, work.by_queue[1])
            add(work.links[INFLOW, h], 1.0, work.by_queue[1], 0.0)


@inner
def _condition(groups: Groups, grid: Grid, work: Work, h: int, y: Floats) -> None:
    """Fill `work.shares[kind, class, k]`: the mean count or number in service, given H.

    H is the sum of the two queues before the aggregate, and k its distance from their lowest sum.
    """
    top, ahead, last = groups.queues[h].sums_from, h - 2, h - 1
    g, width = groups.queues[last].group, grid.size[last]
    sums = grid.size[ahead] + width - 1
    p, weights = y[grid.start[g] : grid.start[g + 1]], work.by_state[0]
    for s in range(len(p)):
        weights[s] = abs(p[s]) + _FLOOR
    mass, total = work.shares[0, -1, :sums], work.shares[1, -1, :sums]
    fill(mass, 0.0)
    for line in range(grid.size[ahead]):
        add(mass[line : line + width], 1.0, weights[line * width :], 0.0)
    for q in range(top, h):
        for kind in range(BUSY + 1 if stands_for(groups, h, q) else 0):
            share, known = work.shares[kind, q - top], table(grid, kind, max(q, ahead))
            fill(total, 0.0)
            for line in range(grid.size[ahead]):
                part, weight, value = total[line:], weights[line * width :], known[line * width :]
                if q < ahead:
                    add(part[:width], share[_place(grid, ahead, line)], weight, 0.0)
                    continue
                for k in range(width):
                    part[k] += weight[k] * value[k]
            for k in range(sums):
                share[k] = total[k] / mass[k]


@inner
def _place(grid: Grid, h: int, line: int) -> int:
    """Where the shares are kept for the count `line` above the bottom of an aggregate's window."""
    k = grid.low[h] + line - grid.low[h - 2] - grid.low[h - 1]
    return int(min(max(k, 0), grid.size[h - 2] + grid.size[h - 1] - 2))


@inner
def _spread(grid: Grid, work: Work, h: int, member: int, per_count: float, per_busy: float) -> None:
    """Put in `work.by_state[1]` the rate of a class's flow in each state of the group of `h`."""
    width = grid.size[h + 1]
    for line in range(grid.size[h]):
        k = _place(grid, h, line)
        rate = per_count * work.shares[COUNT, member, k] + per_busy * work.shares[BUSY, member, k]
        fill(work.by_state[1, line * width : (line + 1) * width], rate)
