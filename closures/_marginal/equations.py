"""The closed equations: a forward equation for each group, and covariances between groups."""

from closures._marginal import aggregates
from closures._marginal.flows import flow_link, hold_back, move, route_rates
from closures._marginal.groups import Groups, inner, summing
from closures._marginal.regression import INFLOW, Work, measure, predict
from closures._marginal.vectors import add, assign, fill
from closures._marginal.window import (
    BIRTH,
    BUSY,
    CAN_FALL,
    CAN_RISE,
    COUNT,
    DEATH,
    OPEN,
    Grid,
    table,
)
from qsim.kit import Floats

ARRIVED, SERVED, ABANDONED, LOST, BUSY_TIME = range(TOTALS := 5)
"""The running totals of each queue."""


@inner
def derivative(groups: Groups, grid: Grid, work: Work, y: Floats, dy: Floats) -> None:
    """Fill `dy`, and the tables of rates, for the curves in `work.values`.

    Row `q` of `drift` first gathers the covariances of that queue's drift with every count. The
    covariances then change by `drift` plus its transpose.
    """
    queues = len(groups.queues)
    measure(groups, grid, work, y)
    fill(dy, 0.0)
    drift, totals = dy[grid.start[-1] :], dy[len(y) - TOTALS * queues :]
    for q in range(queues):
        _own_events(groups, grid, work, q, drift[q * queues : (q + 1) * queues], totals)
    for route in range(len(groups.routes)):
        _route(groups, grid, work, route, y, dy, totals)
    for q in range(queues):
        if groups.queues[q].sums_from >= 0:
            aggregates.add_events(groups, grid, work, q, y, dy)
    for q in range(queues):
        _births_and_deaths(groups, grid, work, q, y, dy)
        own = groups.queues[q]
        for a in range(q + 1):
            other = groups.queues[a]
            closed = other.group != own.group and max(own.sums_from, other.sums_from) < 0
            both = drift[q * queues + a] + drift[a * queues + q] if closed else 0.0
            drift[q * queues + a] = drift[a * queues + q] = both


@inner
def _own_events(
    groups: Groups, grid: Grid, work: Work, q: int, drift: Floats, totals: Floats
) -> None:
    """Outside arrivals, and every departure as if it left the network."""
    queue, means, links = groups.queues[q], work.means, work.links
    arrival, service = work.values[queue.arrival], work.values[queue.service]
    abandon = work.values[queue.abandon]
    count, busy, death = table(grid, COUNT, q), table(grid, BUSY, q), table(grid, DEATH, q)
    for s in range(len(death)):
        death[s] = service * busy[s] + abandon * (count[s] - busy[s])
    for a in range(len(drift)):
        leaving = abandon * links[COUNT, q, a] + (service - abandon) * links[BUSY, q, a]
        drift[a] = arrival * links[OPEN, q, a] - leaving
    fill(table(grid, BIRTH, q), arrival)
    means[INFLOW, q] = 0.0
    fill(links[INFLOW, q], 0.0)
    totals[TOTALS * q + ARRIVED] = arrival
    totals[TOTALS * q + LOST] = arrival * (1 - means[OPEN, q])
    totals[TOTALS * q + SERVED] = service * means[BUSY, q]
    totals[TOTALS * q + ABANDONED] = abandon * (means[COUNT, q] - means[BUSY, q])
    totals[TOTALS * q + BUSY_TIME] = means[BUSY, q]


@inner
def _route(
    groups: Groups, grid: Grid, work: Work, route: int, y: Floats, dy: Floats, totals: Floats
) -> None:
    """A route. Within a group it is exact; otherwise each end sees the other by regression."""
    queues, q, target = len(groups.queues), groups.routes[route].source, groups.routes[route].target
    home, g = groups.queues[q].group, groups.queues[target].group
    per_count, per_busy = route_rates(groups, work, route)
    link, entering = work.by_queue[1], work.by_queue[2]
    admitted = offered = flow_link(work, q, per_count, per_busy, link)
    assign(entering, 1.0, link)
    upgrade = aggregates.is_upgrade(groups, q, target)
    if g != home and not upgrade and not aggregates.stands_for(groups, groups.first[g], q):
        work.means[INFLOW, target] += offered
        add(work.links[INFLOW, target], 1.0, link, 0.0)
    if g != home and groups.queues[target].finite:
        admitted *= work.means[OPEN, target]
        for a in range(groups.first[g], groups.first[g + 1]):
            admitted += work.slopes[OPEN, target, a] * link[a]
        assign(entering, work.means[OPEN, target], link)
        add(entering, offered, work.links[OPEN, target], 0.0)

    drift = dy[grid.start[-1] :]
    add(drift[target * queues : (target + 1) * queues], 1.0, entering, 0.0)
    drift[q * queues + target] -= admitted
    held = g != home and groups.queues[target].stays != 0
    totals[TOTALS * target + ARRIVED] += admitted if held else offered
    if held:
        add(link, -1.0, entering, 0.0)
        add(drift[q * queues : (q + 1) * queues], 1.0, link, 0.0)
        ending = ABANDONED if groups.routes[route].abandons else SERVED
        totals[TOTALS * q + ending] -= offered - admitted
    else:
        totals[TOTALS * target + LOST] += offered - admitted

    if held or upgrade or g == home:
        count, busy, rate = table(grid, COUNT, q), table(grid, BUSY, q), work.by_state[1]
        for s in range(len(count)):
            rate[s] = per_count * count[s] + per_busy * busy[s]
        if upgrade:
            aggregates.pass_up(groups, grid, work, q, target, y)
        if held:
            hold_back(groups, grid, work, q, target, y)
        else:
            move(groups, grid, work, q, groups.first[home] if upgrade else target, y, dy)


@inner
def _births_and_deaths(
    groups: Groups, grid: Grid, work: Work, q: int, y: Floats, dy: Floats
) -> None:
    g = groups.queues[q].group
    p, dp = y[grid.start[g] : grid.start[g + 1]], dy[grid.start[g] : grid.start[g + 1]]
    birth, death, is_open = table(grid, BIRTH, q), table(grid, DEATH, q), table(grid, OPEN, q)
    can_rise, can_fall, routed = (
        table(grid, CAN_RISE, q),
        table(grid, CAN_FALL, q),
        work.by_state[0],
    )
    predict(groups, grid, work, g, p, work.means[INFLOW, q], work.links[INFLOW, q])
    for s in range(len(p)):
        birth[s] = (birth[s] + routed[s]) * is_open[s] * can_rise[s]
    for s in range(len(p)):
        death[s] = max(death[s], 0.0) * can_fall[s]
    _exchange(p, birth, death, grid.stride[q], dp, work.by_state[0])


@summing
def _exchange(
    p: Floats, birth: Floats, death: Floats, stride: int, dp: Floats, flux: Floats
) -> None:
    above, falling, gaining = p[stride:], death[stride:], dp[stride:]
    for s in range(len(above)):
        flux[s] = birth[s] * p[s] - falling[s] * above[s]
        dp[s] -= flux[s]
    for s in range(len(above)):
        gaining[s] += flux[s]
