"""The flow along a route, and what it does to the group that it leaves."""

from closures._marginal.groups import Groups, inner
from closures._marginal.regression import Work, predict
from closures._marginal.vectors import add
from closures._marginal.window import BUSY, CAN_FALL, CAN_RISE, COUNT, DEATH, OPEN, Grid, table
from qsim.kit import Floats


@inner
def route_rates(groups: Groups, work: Work, route: int) -> tuple[float, float]:
    """A route's rate for each customer present, and its further rate for each one in service."""
    own = groups.routes[route]
    source, share = groups.queues[own.source], work.values[own.probability]
    if own.abandons:
        return share * work.values[source.abandon], -share * work.values[source.abandon]
    return 0.0, share * work.values[source.service]


@inner
def flow_link(work: Work, q: int, per_count: float, per_busy: float, link: Floats) -> float:
    """The mean of a flow out of queue `q`. Its covariance with every count goes in `link`."""
    counts, busy = work.links[COUNT, q], work.links[BUSY, q]
    for a in range(len(link)):
        link[a] = per_count * counts[a] + per_busy * busy[a]
    mean: float = per_count * work.means[COUNT, q] + per_busy * work.means[BUSY, q]
    return mean


@inner
def move(
    groups: Groups, grid: Grid, work: Work, q: int, target: int, y: Floats, dy: Floats
) -> None:
    """Carry deaths of `q`, at the rates in `work.by_state[1]`, on to a queue of the same group."""
    g = groups.queues[q].group
    p, dp = y[grid.start[g] : grid.start[g + 1]], dy[grid.start[g] : grid.start[g + 1]]
    rate = work.by_state[1, : len(p)]
    if q == target:
        add(table(grid, DEATH, q), -1.0, rate, 0.0)
        return
    can_fall, can_rise = table(grid, CAN_FALL, q), table(grid, CAN_RISE, target)
    for s in range(len(p)):
        rate[s] *= p[s] * can_fall[s] * can_rise[s]
    flux, reached = rate[grid.stride[q] :], dp[grid.stride[target] :]
    add(dp[: len(flux)], -1.0, flux, 0.0)
    add(reached[: len(flux)], 1.0, flux, 0.0)


@inner
def hold_back(groups: Groups, grid: Grid, work: Work, q: int, target: int, y: Floats) -> None:
    """Cancel deaths of `q`, at the rates in `work.by_state[1]`, while `target` is full."""
    g, death = groups.queues[q].group, table(grid, DEATH, q)
    p = y[grid.start[g] : grid.start[g + 1]]
    predict(groups, grid, work, g, p, work.means[OPEN, target], work.links[OPEN, target])
    is_open, rate = work.by_state[0], work.by_state[1]
    for s in range(len(p)):
        death[s] -= rate[s] * (1 - is_open[s])
