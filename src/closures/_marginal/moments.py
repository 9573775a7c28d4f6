"""What each group's distribution says about its queues, and linear regressions on its counts."""

from typing import NamedTuple

import numpy as np

from closures._marginal.layout import Layout, lean
from closures._marginal.vectors import add, covariance, dot, fill
from closures._marginal.window import BUSY, COUNT, DELAYED, OPEN, Grid, table
from qsim.kit import Floats, kernel

_RIDGE = 1e-10  # added to variances, so that a count known for certain explains nothing


class Work(NamedTuple):
    """Room for one evaluation of the equations.

    `means[kind, q]` is the mean of a table, and `links[kind, q, l]` its covariance with the
    count of queue `l`, for the kinds `COUNT`, `BUSY` and `OPEN`.
    """

    values: Floats
    means: Floats
    links: Floats
    factors: Floats
    """Row `q` of the LDLᵀ factors of the covariance within its group."""
    by_queue: Floats
    by_state: Floats


@kernel
def make_work(queues: int, curves: int, states: int) -> Work:
    return Work(
        np.empty(curves),
        np.empty((OPEN + 1, queues)),
        np.empty((OPEN + 1, queues, queues)),
        np.empty((queues, queues)),
        np.empty((4, queues)),
        np.empty((2, states)),
    )


@lean
def staff(layout: Layout, grid: Grid, work: Work) -> None:
    """Fill the tables that depend on the servers and the waiting room."""
    for q in range(len(layout.group)):
        servers = work.values[layout.servers[q]]
        capacity = servers + work.values[layout.room[q]]
        count, busy = table(grid, COUNT, q), table(grid, BUSY, q)
        is_open, delayed = table(grid, OPEN, q), table(grid, DELAYED, q)
        present = work.by_state[0, : len(count)]
        fill(present, 0.0)
        for other in range(layout.station_first[q], layout.station_end[q]):
            if other == q:
                for s in range(len(count)):
                    busy[s] = min(count[s], max(servers - present[s], 0.0))
                    delayed[s] = present[s] + count[s] >= servers
            add(present, 1.0, table(grid, COUNT, other), 0.0)
        for s in range(len(count)):
            is_open[s] = present[s] < capacity


@lean
def measure(layout: Layout, grid: Grid, work: Work, y: Floats) -> None:
    """Fill the means, the links and the factors."""
    queues, means, links = len(layout.group), work.means, work.links
    between = y[grid.start[-1] :]
    for g in range(len(layout.first) - 1):
        p, first, end = y[grid.start[g] : grid.start[g + 1]], layout.first[g], layout.first[g + 1]
        for q in range(first, end):
            count = table(grid, COUNT, q)
            means[COUNT, q] = dot(p, count)
            for other in range(queues):
                links[COUNT, q, other] = between[q * queues + other]
            for a in range(first, q + 1):
                links[COUNT, q, a] = links[COUNT, a, q] = covariance(
                    p, count, means[COUNT, q], table(grid, COUNT, a), means[COUNT, a]
                )
        _factor(links[COUNT], work.factors, first, end)
    for q in range(queues):
        g, slopes = layout.group[q], work.by_queue[0]
        p, first, end = y[grid.start[g] : grid.start[g + 1]], layout.first[g], layout.first[g + 1]
        for kind in range(BUSY, OPEN + 1):
            fill(links[kind, q], 0.0)
            if kind == OPEN and not layout.finite[q]:
                means[OPEN, q] = 1.0
                continue
            x = table(grid, kind, q)
            means[kind, q] = dot(p, x)
            if end - first < queues:
                for a in range(first, end):
                    count = table(grid, COUNT, a)
                    slopes[a] = covariance(p, x, means[kind, q], count, means[COUNT, a])
                regress(work.factors, first, end, slopes)
                for a in range(first, end):
                    add(links[kind, q], slopes[a], links[COUNT, a], 0.0)


@lean
def _factor(matrix: Floats, factors: Floats, first: int, end: int) -> None:
    for i in range(first, end):
        for j in range(first, i + 1):
            rest = matrix[i, j]
            for k in range(first, j):
                rest -= factors[i, k] * factors[j, k] * factors[k, k]
            if j < i:
                factors[i, j] = rest / factors[j, j]
            else:
                factors[i, i] = max(rest, 0.0) + _RIDGE * (1 + abs(matrix[i, i]))


@lean
def regress(factors: Floats, first: int, end: int, slopes: Floats) -> None:
    """Turn a quantity's covariances with a group's counts into its slopes on them, in place."""
    for i in range(first, end):
        for k in range(first, i):
            slopes[i] -= factors[i, k] * slopes[k]
    for i in range(end - 1, first - 1, -1):
        slopes[i] /= factors[i, i]
        for k in range(i + 1, end):
            slopes[i] -= factors[k, i] * slopes[k]


@lean
def predict(
    layout: Layout, grid: Grid, work: Work, g: int, p: Floats, mean: float, link: Floats
) -> None:
    """Put in `work.by_state[0]` the mean of a non-negative quantity in each state of a group.

    It is linear in the counts, but cut off at zero and rescaled to keep its overall mean.
    """
    first, end, slopes = layout.first[g], layout.first[g + 1], work.by_queue[0]
    out = work.by_state[0, : len(p)]
    for a in range(first, end):
        slopes[a] = link[a]
    regress(work.factors, first, end, slopes)
    fill(out, mean)
    for a in range(first, end):
        add(out, slopes[a], table(grid, COUNT, a), work.means[COUNT, a])
    for s in range(len(out)):
        out[s] = max(out[s], 0.0)
    total = dot(p, out)
    scale = mean / total if total > mean > 0 else 1.0 * (mean > 0)
    for s in range(len(out)):
        out[s] *= scale
