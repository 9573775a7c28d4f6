"""Lumps: at a split station, the one queue that stands for all the classes ahead of a class.

A class feels those ahead only through their total H. The lump moves as H does, at the rates
that the classes have on average given H, which are read from the group before.
"""

from closures._marginal.flows import flow_link, hold_back, move, route_rates
from closures._marginal.layout import Layout, inner
from closures._marginal.moments import INFLOW, Work
from closures._marginal.vectors import add, assign, dot, fill
from closures._marginal.window import BIRTH, BUSY, COUNT, DEATH, Grid, table
from qsim.kit import Floats

_FLOOR = 1e-30  # added to probabilities, so that a mean given an impossible total is defined


@inner
def stands_for(layout: Layout, lump: int, q: int) -> bool:
    """Whether `lump` is a lump, and queue `q` one of its classes."""
    own = layout.queues[lump]
    return bool(0 <= own.lumps_from <= q < lump and layout.queues[q].lumps_from < 0)


@inner
def is_upgrade(layout: Layout, q: int, target: int) -> bool:
    """Whether `target` is in the lump with which queue `q` is kept."""
    return stands_for(layout, layout.first[layout.queues[q].group], target)


@inner
def pass_up(layout: Layout, grid: Grid, work: Work, q: int, target: int, y: Floats) -> None:
    """Add an upgrade, at the rates in `work.by_state[1]`, to the births of the groups before.

    Each takes the rate's mean given its own total, which is the lump of the group after it.
    """
    g, lump, given = layout.queues[q].group, q - 1, work.shares[0, -1]
    p, rate = y[grid.start[g] : grid.start[g + 1]], work.by_state[0]
    assign(rate[: len(p)], 1.0, work.by_state[1])
    flow = dot(p, rate)
    while target < lump:
        width = grid.size[lump + 1]
        for line in range(grid.size[lump]):
            mass = total = 0.0
            for s in range(line * width, (line + 1) * width):
                mass, total = mass + (abs(p[s]) + _FLOOR), total + (abs(p[s]) + _FLOOR) * rate[s]
            given[line] = total / mass
        bottom, last = grid.low[lump], grid.size[lump] - 1
        g, lump = g - 1, lump - 2
        p = y[grid.start[g] : grid.start[g + 1]]
        ahead, own = table(grid, COUNT, lump), table(grid, COUNT, lump + 1)
        for s in range(len(p)):
            rate[s] = given[min(max(int(ahead[s] + own[s]) - bottom, 0), last)]
        scale = min(abs(flow) / (abs(dot(p, rate)) + _FLOOR), 2.0)
        add(table(grid, BIRTH, max(target, lump)), scale, rate, 0.0)


@inner
def add_events(layout: Layout, grid: Grid, work: Work, lump: int, y: Floats, dy: Floats) -> None:
    """Give a lump the arrivals, departures and routes of its classes."""
    top, rate = layout.queues[lump].lumps_from, work.by_state[1, : len(table(grid, DEATH, lump))]
    _condition(layout, grid, work, lump, y)
    for q in range(top, lump):
        if stands_for(layout, lump, q):
            queue = layout.queues[q]
            service, abandon = work.values[queue.service], work.values[queue.abandon]
            work.means[INFLOW, lump] += work.values[queue.arrival]
            _spread(grid, work, lump, q - top, abandon, service - abandon)
            add(table(grid, DEATH, lump), 1.0, rate, 0.0)
    for route in range(len(layout.routes)):
        q, target = layout.routes[route].source, layout.routes[route].target
        per_count, per_busy = route_rates(layout, work, route)
        inward = stands_for(layout, lump, target)
        if stands_for(layout, lump, q):
            _spread(grid, work, lump, q - top, per_count, per_busy)
            if inward or target == lump + 1:
                move(layout, grid, work, lump, lump if inward else target, y, dy)
            elif layout.queues[target].stays:
                hold_back(layout, grid, work, lump, target, y)
        elif inward and not is_upgrade(layout, q, target):
            work.means[INFLOW, lump] += flow_link(work, q, per_count, per_busy, work.by_queue[1])
            add(work.links[INFLOW, lump], 1.0, work.by_queue[1], 0.0)


@inner
def _condition(layout: Layout, grid: Grid, work: Work, lump: int, y: Floats) -> None:
    """Fill `work.shares[kind, class, k]`: the mean count or number in service, given H.

    H is the sum of the two queues before the lump, and k its distance from their lowest sum.
    """
    top, ahead, last = layout.queues[lump].lumps_from, lump - 2, lump - 1
    g, width = layout.queues[last].group, grid.size[last]
    sums = grid.size[ahead] + width - 1
    p, weights = y[grid.start[g] : grid.start[g + 1]], work.by_state[0]
    for s in range(len(p)):
        weights[s] = abs(p[s]) + _FLOOR
    mass, total = work.shares[0, -1, :sums], work.shares[1, -1, :sums]
    fill(mass, 0.0)
    for line in range(grid.size[ahead]):
        add(mass[line : line + width], 1.0, weights[line * width :], 0.0)
    for q in range(top, lump):
        for kind in range(BUSY + 1 if stands_for(layout, lump, q) else 0):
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
def _place(grid: Grid, lump: int, line: int) -> int:
    """Where the shares are kept for the count `line` above the bottom of a lump's window."""
    k = grid.low[lump] + line - grid.low[lump - 2] - grid.low[lump - 1]
    return int(min(max(k, 0), grid.size[lump - 2] + grid.size[lump - 1] - 2))


@inner
def _spread(
    grid: Grid, work: Work, lump: int, member: int, per_count: float, per_busy: float
) -> None:
    """Put in `work.by_state[1]` the rate of a class's flow in each state of the lump's group."""
    width = grid.size[lump + 1]
    for line in range(grid.size[lump]):
        k = _place(grid, lump, line)
        rate = per_count * work.shares[COUNT, member, k] + per_busy * work.shares[BUSY, member, k]
        fill(work.by_state[1, line * width : (line + 1) * width], rate)
