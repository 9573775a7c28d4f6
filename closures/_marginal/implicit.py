"""The stiff part of the equations, in a form that is quick to invert.

It is each queue's own births and deaths (a tridiagonal matrix along that queue's axis of its
group) and each covariance's own decay. The integrator keeps its order whatever is left out.
"""

import numpy as np

from closures._marginal.groups import Groups, inner
from closures._marginal.regression import Work
from closures._marginal.vectors import assign, covariance
from closures._marginal.window import BIRTH, COUNT, DEATH, DOWN, PIVOT, UP, Grid, table
from qsim.kit import Floats


@inner
def freeze(groups: Groups, grid: Grid, work: Work, y: Floats) -> None:
    """Keep the rates that `derivative` has just found, for the whole of a step."""
    assign(grid.tables[UP], 1.0, grid.tables[BIRTH])
    assign(grid.tables[DOWN], 1.0, grid.tables[DEATH])
    for q in range(len(groups.queues)):
        g, mean = groups.queues[q].group, work.means[COUNT, q]
        p, count = y[grid.start[g] : grid.start[g + 1]], table(grid, COUNT, q)
        pull = covariance(p, count, mean, table(grid, DEATH, q), 0.0)
        pull -= min(covariance(p, count, mean, table(grid, BIRTH, q), 0.0), 0.0)
        work.by_queue[3, q] = max(pull, 0.0) / (abs(work.links[COUNT, q, q]) + 1e-10)


@inner
def factor(grid: Grid, h: float) -> None:
    """Eliminate in I − hA for each queue, leaving the inverse of each pivot."""
    for q in range(len(grid.low)):
        up, down, pivot = table(grid, UP, q), table(grid, DOWN, q), table(grid, PIVOT, q)
        stride = grid.stride[q]
        if stride == 1:
            _eliminate(up, down, h, pivot)
            continue
        for s in range(stride):
            pivot[s] = 1 / (1 + h * up[s])
        for start in range(stride, len(up), stride):
            before, rising = pivot[start - stride :], up[start - stride :]
            line, births, deaths = pivot[start:], up[start:], down[start:]
            for s in range(stride):
                line[s] = 1 / (1 + h * births[s] + h * deaths[s] * (1 - h * rising[s] * before[s]))


@inner
def solve(groups: Groups, grid: Grid, work: Work, h: float, x: Floats) -> None:
    """Replace `x` by (I − hA)⁻¹ `x`, one queue's axis after another."""
    queues, decay, between = len(grid.low), work.by_queue[3], x[grid.start[-1] :]
    for q in range(queues):
        g = groups.queues[q].group
        up, down, pivot = table(grid, UP, q), table(grid, DOWN, q), table(grid, PIVOT, q)
        part = x[grid.start[g] : grid.start[g + 1]]
        if grid.stride[q] == 1:
            _sweep(up, down, pivot, h, part)
        else:
            _sweep_lines(up, down, pivot, h, part, grid.stride[q])
        row = between[q * queues : (q + 1) * queues]
        for other in range(queues):
            row[other] /= 1 + h * (decay[q] + decay[other])


@inner
def _eliminate(up: Floats, down: Floats, h: float, pivot: Floats) -> None:
    """Find the pivots as ratios of leading minors.

    These are sums of positive terms, so stiffness loses no digits and no division holds up the
    next state.
    """
    minor, part = 1.0, 0.0
    for s in range(len(up)):
        falling, before = h * down[s], minor
        minor, part = (1 + h * up[s]) * minor + falling * part, minor + falling * part
        pivot[s] = before / minor
        if minor > 1e200:
            minor, part = 1.0, part / minor


@inner
def _sweep(up: Floats, down: Floats, pivot: Floats, h: float, x: Floats) -> None:
    """Substitute forward and back, two states at a time so that fewer sums wait on each other."""
    one, size = np.uint64(1), len(x)
    z = share = 0.0
    for pair in range(size // 2):
        s = np.uint64(2 * pair)
        passed, second = h * up[s] * pivot[s], s + one
        lower, z = x[s] + share * z, (x[second] + passed * x[s]) + (passed * share) * z
        x[s], x[second], share = lower * pivot[s], z * pivot[second], h * up[second] * pivot[second]
    carried = falling = 0.0
    if size % 2:
        x[-1] = carried = (x[-1] + share * z) * pivot[size - 1]
        falling = h * down[size - 1]
    for pair in range(size // 2 - 1, -1, -1):
        s = np.uint64(2 * pair)
        second = s + one
        share, passed = falling * pivot[second], h * down[second] * pivot[s]
        upper = x[second] + share * carried
        carried = (x[s] + passed * x[second]) + (passed * share) * carried
        x[s], x[second], falling = carried, upper, h * down[s]


@inner
def _sweep_lines(up: Floats, down: Floats, pivot: Floats, h: float, x: Floats, stride: int) -> None:
    for s in range(stride):
        x[s] *= pivot[s]
    for start in range(stride, len(x), stride):
        line, before, rising, own = (
            x[start:],
            x[start - stride :],
            up[start - stride :],
            pivot[start:],
        )
        for s in range(stride):
            line[s] = (line[s] + h * rising[s] * before[s]) * own[s]
    for start in range(len(x) - 2 * stride, -1, -stride):
        line, after, falling, own = (
            x[start:],
            x[start + stride :],
            down[start + stride :],
            pivot[start:],
        )
        for s in range(stride):
            line[s] += h * falling[s] * own[s] * after[s]
