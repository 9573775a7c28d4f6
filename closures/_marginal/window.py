"""The moving windows of counts on which the distributions are kept.

The unknowns are one flat array: each group's probabilities, in row-major order over its queues'
windows; then the covariance matrix; then the running totals.
"""

from typing import NamedTuple

import numpy as np

from closures._marginal.groups import Groups, inner, summing
from qsim.kit import Floats, Ints, kernel

COUNT, BUSY, OPEN, DELAYED, CAN_RISE, CAN_FALL, SCORE, BIRTH, DEATH, UP, DOWN, PIVOT = range(12)
"""The tables, each with a value for every queue in every state of its group.

`OPEN` and `DELAYED` are 1 where an arrival is admitted, and where it finds no server. `CAN_RISE`
and `CAN_FALL` are 0 on the window's edges. `SCORE` is the regressor that stands for the count.
`BIRTH` and `DEATH` are the current rates, and the rest belong to the implicit solver.
"""


class Grid(NamedTuple):
    """Queue `q` takes `size[q]` counts from `low[q]`, which lie `stride[q]` apart in its group.

    Group `g` has the unknowns from `start[g]`, and queue `q` the table entries from `row[q]`.
    """

    low: Ints
    size: Ints
    stride: Ints
    start: Ints
    row: Ints
    tables: Floats


@kernel(inner=True)
def make_grid(first: Ints, low: Ints, size: Ints) -> Grid:
    """The grid for these windows, with the tables that do not depend on staffing."""
    stride = np.empty(len(low), np.int64)
    start, row = np.empty(len(first), np.int64), np.empty(len(low) + 1, np.int64)
    start[0] = row[0] = 0
    for g in range(len(first) - 1):
        states = 1
        for q in range(first[g + 1] - 1, first[g] - 1, -1):
            stride[q] = states
            states *= size[q]
        start[g + 1] = start[g] + states
        for q in range(first[g], first[g + 1]):
            row[q + 1] = row[q] + states
    tables = np.empty((PIVOT + 1, row[-1]))
    for q in range(len(low)):
        n = run = 0
        for s in range(row[q], row[q + 1]):
            tables[COUNT, s] = low[q] + n
            tables[CAN_RISE, s], tables[CAN_FALL, s] = n < size[q] - 1, n > 0
            run += 1
            if run == stride[q]:
                run, n = 0, n + 1 if n < size[q] - 1 else 0
    return Grid(low, size, stride, start, row, tables)


@kernel(inline="always")  # a kernel that counts no references cannot return a view
def table(grid: Grid, kind: int, q: int) -> Floats:
    """One queue's part of a table."""
    return grid.tables[kind, grid.row[q] : grid.row[q + 1]]


@summing
def project(p: Floats, stride: int, size: int, marginal: Floats) -> None:
    """Sum a group's probabilities over all its queues but one."""
    for n in range(size):
        marginal[n] = 0.0
    for outer in range(0, len(p), stride * size):
        for n in range(size):
            for s in range(outer + n * stride, outer + (n + 1) * stride):
                marginal[n] += p[np.uint64(s)]


@inner
def plan_windows(
    groups: Groups, grid: Grid, y: Floats, tail: float, low: Ints, size: Ints, marginal: Floats
) -> tuple[bool, float]:
    """Fill `low` and `size` with windows that hold all but `tail` on each side, and a margin.

    Returns whether any differs from the grid's, and the greatest probability on an edge that
    the queue could cross.
    """
    moved, worst = False, 0.0
    for q in range(len(low)):
        g, width, origin = groups.queues[q].group, grid.size[q], grid.low[q]
        project(y[grid.start[g] : grid.start[g + 1]], grid.stride[q], width, marginal)
        below = abs(marginal[0]) if origin > 0 else 0.0
        above = abs(marginal[width - 1]) if origin + width <= groups.queues[q].ceiling else 0.0
        worst = max(worst, below, above)
        bottom, mass = 0, abs(marginal[0])
        while mass < tail and bottom < width - 1:
            bottom += 1
            mass += abs(marginal[bottom])
        top, mass = width - 1, abs(marginal[width - 1])
        while mass < tail and top > bottom:
            top -= 1
            mass += abs(marginal[top])
        margin = 2 + (top - bottom) // 12
        low[q], size[q] = origin, width
        if max(below, above) > tail or max(bottom, width - 1 - top) > 2 * margin:
            moved = True
            low[q] = max(origin + bottom - margin * (1 + (below > 30 * tail)), 0)
            high = origin + top + margin * (1 + (above > 30 * tail))
            size[q] = min(high, groups.queues[q].ceiling) - low[q] + 1
    return moved, worst


@inner
def cover(grid: Grid, low: Ints, size: Ints) -> None:
    """Widen the windows to hold the grid's as well."""
    for q in range(len(low)):
        end = max(low[q] + size[q], grid.low[q] + grid.size[q])
        low[q] = min(low[q], grid.low[q])
        size[q] = end - low[q]


@inner
def outgrows(first: Ints, size: Ints, states: Floats, allowed: Floats) -> bool:
    """Whether any group would have more states than allowed. `states` keeps each one's most."""
    over = False
    for g in range(len(first) - 1):
        product = 1.0
        for q in range(first[g], first[g + 1]):
            product *= size[q]
        states[g], over = max(states[g], product), over or product > allowed[g]
    return over


@inner
def transfer(first: Ints, old: Grid, y: Floats, new: Grid, moved: Floats) -> float:
    """Copy the unknowns to a new grid, rescale each group, and return the probability dropped."""
    dropped = 0.0
    for g in range(len(first) - 1):
        last, kept = first[g + 1] - 1, 0.0
        p, target = y[old.start[g] : old.start[g + 1]], moved[new.start[g] : new.start[g + 1]]
        for s in range(len(target)):
            target[s] = 0.0
        for line in range(0, len(p), old.size[last]):
            place, inside = 0, True
            for q in range(first[g], last):
                n = int(old.tables[COUNT, old.row[q] + line]) - new.low[q]
                place += n * new.stride[q]
                inside = inside and 0 <= n < new.size[q]
            for k in range(old.size[last]):
                n = old.low[last] + k - new.low[last]
                if inside and 0 <= n < new.size[last]:
                    target[place + n] = p[line + k]
                    kept += p[line + k]
                else:
                    dropped += abs(p[line + k])
        for s in range(len(target)):
            target[s] *= 1 / kept
    for k in range(len(y) - old.start[-1]):
        moved[new.start[-1] + k] = y[old.start[-1] + k]
    return dropped
