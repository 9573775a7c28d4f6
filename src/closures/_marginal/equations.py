"""The closed equations: a forward equation for each group, and covariances between groups."""

from closures._marginal.layout import Layout, lean, summing
from closures._marginal.moments import Work, measure, predict, regress
from closures._marginal.vectors import add, assign, dot, fill
from closures._marginal.window import (
    ABANDONED,
    ARRIVED,
    BIRTH,
    BUSY,
    BUSY_TIME,
    CAN_FALL,
    CAN_RISE,
    COUNT,
    DEATH,
    LOST,
    OPEN,
    SERVED,
    TOTALS,
    Grid,
    table,
)
from qsim.kit import Floats

_INFLOW = CAN_RISE  # a plane of `means` and `links` that no table needs: what other groups send


@lean
def derivative(layout: Layout, grid: Grid, work: Work, y: Floats, dy: Floats) -> None:
    """Fill `dy`, and the tables of rates, for the curves in `work.values`."""
    queues = len(layout.group)
    measure(layout, grid, work, y)
    fill(dy, 0.0)
    drift, totals = dy[grid.start[-1] :], dy[len(y) - TOTALS * queues :]
    for q in range(queues):
        _own_events(layout, grid, work, q, drift, totals)
    for route in range(len(layout.source)):
        if layout.group[layout.source[route]] == layout.group[layout.target[route]]:
            _route_within(layout, grid, work, route, y, dy, totals)
        else:
            _route_between(layout, grid, work, route, y, drift, totals)
    for q in range(queues):
        g = layout.group[q]
        p, dp = y[grid.start[g] : grid.start[g + 1]], dy[grid.start[g] : grid.start[g + 1]]
        birth, death = table(grid, BIRTH, q), table(grid, DEATH, q)
        is_open, can_rise = table(grid, OPEN, q), table(grid, CAN_RISE, q)
        can_fall, outside = table(grid, CAN_FALL, q), work.values[layout.arrival[q]]
        predict(layout, grid, work, g, p, work.means[_INFLOW, q], work.links[_INFLOW, q])
        routed = work.by_state[0]
        for s in range(len(p)):
            birth[s] = (outside + routed[s]) * is_open[s] * can_rise[s]
        for s in range(len(p)):
            death[s] = max(death[s], 0.0) * can_fall[s]
        _birth_death(p, birth, death, grid.stride[q], dp, work.by_state[0])
        for other in range(q + 1):
            both = drift[q * queues + other] + drift[other * queues + q]
            drift[q * queues + other] = drift[other * queues + q] = (
                both if layout.group[other] != g else 0.0
            )


@summing
def _birth_death(
    p: Floats, birth: Floats, death: Floats, stride: int, dp: Floats, flux: Floats
) -> None:
    above, falling, gaining = p[stride:], death[stride:], dp[stride:]
    for s in range(len(above)):
        flux[s] = birth[s] * p[s] - falling[s] * above[s]
        dp[s] -= flux[s]
    for s in range(len(above)):
        gaining[s] += flux[s]


@lean
def _own_events(
    layout: Layout, grid: Grid, work: Work, q: int, drift: Floats, totals: Floats
) -> None:
    """Outside arrivals, and every departure as if it left the network.

    Row `q` of `drift` gathers the covariances of the queue's drift with every count.
    """
    queues, means, links = len(layout.group), work.means, work.links
    arrival, service = work.values[layout.arrival[q]], work.values[layout.service[q]]
    abandon = work.values[layout.abandon[q]]
    count, busy, death = table(grid, COUNT, q), table(grid, BUSY, q), table(grid, DEATH, q)
    for s in range(len(death)):
        death[s] = service * busy[s] + abandon * (count[s] - busy[s])
    row = drift[q * queues : (q + 1) * queues]
    add(row, -abandon, links[COUNT, q], 0.0)
    add(row, abandon - service, links[BUSY, q], 0.0)
    add(row, arrival, links[OPEN, q], 0.0)
    means[_INFLOW, q] = 0.0
    fill(links[_INFLOW, q], 0.0)
    totals[TOTALS * q + ARRIVED] = arrival
    totals[TOTALS * q + LOST] = arrival * (1 - means[OPEN, q])
    totals[TOTALS * q + SERVED] = service * means[BUSY, q]
    totals[TOTALS * q + ABANDONED] = abandon * (means[COUNT, q] - means[BUSY, q])
    totals[TOTALS * q + BUSY_TIME] = means[BUSY, q]


@lean
def _offer(layout: Layout, work: Work, route: int) -> tuple[float, float, float]:
    """A route's rate per customer present and per customer in service, and its mean flow.

    The flow's covariance with every count goes to `work.by_queue[1]`.
    """
    q, share = layout.source[route], work.values[layout.probability[route]]
    per_count, per_busy = 0.0, share * work.values[layout.service[q]]
    if layout.after_abandon[route]:
        per_count = share * work.values[layout.abandon[q]]
        per_busy = -per_count
    assign(work.by_queue[1], per_count, work.links[COUNT, q])
    add(work.by_queue[1], per_busy, work.links[BUSY, q], 0.0)
    return per_count, per_busy, per_count * work.means[COUNT, q] + per_busy * work.means[BUSY, q]


@lean
def _account(
    layout: Layout,
    work: Work,
    route: int,
    offered: float,
    admitted: float,
    drift: Floats,
    totals: Floats,
) -> None:
    """Enter a route's flow in the drifts and the totals."""
    queues, q, target = len(layout.group), layout.source[route], layout.target[route]
    link, entering = work.by_queue[1], work.by_queue[2]
    inside = layout.station_first[q] == layout.station_first[target]
    assign(entering, 1.0 if inside else work.means[OPEN, target], link)
    add(entering, 0.0 if inside else offered, work.links[OPEN, target], 0.0)
    add(drift[target * queues : (target + 1) * queues], 1.0, entering, 0.0)
    drift[q * queues + target] -= admitted
    if layout.stays[target]:
        add(drift[q * queues : (q + 1) * queues], 1.0, link, 0.0)
        add(drift[q * queues : (q + 1) * queues], -1.0, entering, 0.0)
        ending = ABANDONED if layout.after_abandon[route] else SERVED
        totals[TOTALS * q + ending] -= offered - admitted
        totals[TOTALS * target + ARRIVED] += admitted
    else:
        totals[TOTALS * target + ARRIVED] += offered
        totals[TOTALS * target + LOST] += offered - admitted


@lean
def _route_within(
    layout: Layout, grid: Grid, work: Work, route: int, y: Floats, dy: Floats, totals: Floats
) -> None:
    """A route within one group, which is exact: a death, carried on into the target."""
    q, target = layout.source[route], layout.target[route]
    g = layout.group[q]
    p, dp = y[grid.start[g] : grid.start[g + 1]], dy[grid.start[g] : grid.start[g + 1]]
    per_count, per_busy, offered = _offer(layout, work, route)
    rate, death = work.by_state[0, : len(p)], table(grid, DEATH, q)
    assign(rate, per_count, table(grid, COUNT, q))
    add(rate, per_busy, table(grid, BUSY, q), 0.0)
    admitted = offered
    if layout.station_first[q] != layout.station_first[target]:
        is_open, held = table(grid, OPEN, target), 1.0 * layout.stays[target]
        for s in range(len(p)):
            death[s] -= held * rate[s] * (1 - is_open[s])
            rate[s] *= is_open[s]
        admitted = dot(p, rate)
    _account(layout, work, route, offered, admitted, dy[grid.start[-1] :], totals)
    if q == target:
        add(death, -1.0, rate, 0.0)
        return
    can_fall, can_rise = table(grid, CAN_FALL, q), table(grid, CAN_RISE, target)
    for s in range(len(p)):
        rate[s] *= p[s] * can_fall[s] * can_rise[s]
    flux = rate[grid.stride[q] :]
    add(dp[: len(flux)], -1.0, flux, 0.0)
    reached = dp[grid.stride[target] :]
    add(reached[: len(flux)], 1.0, flux, 0.0)


@lean
def _route_between(
    layout: Layout, grid: Grid, work: Work, route: int, y: Floats, drift: Floats, totals: Floats
) -> None:
    """A route from one group to another, each of which sees the other through regression."""
    q, target = layout.source[route], layout.target[route]
    per_count, per_busy, offered = _offer(layout, work, route)
    link, slopes = work.by_queue[1], work.by_queue[0]
    work.means[_INFLOW, target] += offered
    add(work.links[_INFLOW, target], 1.0, link, 0.0)
    admitted, g = offered * work.means[OPEN, target], layout.group[target]
    if layout.finite[target]:
        first, end = layout.first[g], layout.first[g + 1]
        for a in range(first, end):
            slopes[a] = link[a]
        regress(work.factors, first, end, slopes)
        for a in range(first, end):
            admitted += slopes[a] * work.links[OPEN, target, a]
    _account(layout, work, route, offered, admitted, drift, totals)
    if layout.stays[target]:
        g = layout.group[q]
        p = y[grid.start[g] : grid.start[g + 1]]
        predict(layout, grid, work, g, p, work.means[OPEN, target], work.links[OPEN, target])
        chance = work.by_state[0]
        count, busy, death = table(grid, COUNT, q), table(grid, BUSY, q), table(grid, DEATH, q)
        for s in range(len(p)):
            death[s] -= (per_count * count[s] + per_busy * busy[s]) * (1 - chance[s])
