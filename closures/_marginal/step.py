"""One step of the linearly implicit Euler method, with extrapolation (Deuflhard 1985)."""

import math

from closures._marginal import implicit
from closures._marginal.equations import TOTALS, derivative
from closures._marginal.groups import Groups, inner, read_curves
from closures._marginal.regression import Work
from closures._marginal.vectors import add, assign, distance
from closures._marginal.window import COUNT, Grid
from qsim.kit import Floats

ORDERS = 7
STATE, SLOPE, CHANGE, RESULT = range(4)
ROWS = RESULT + 1 + ORDERS
"""The rows of the array of unknowns: those named, then the extrapolation table."""


@inner
def attempt(
    groups: Groups,
    grid: Grid,
    work: Work,
    rows: Floats,
    cell: int,
    t: float,
    h: float,
    tolerance: float,
) -> tuple[bool, float, int]:
    """Try a step from `rows[STATE]`, whose slope is in `rows[SLOPE]`, into `rows[RESULT]`.

    It takes 1, 2, 3, ... substeps until the extrapolated answers agree. Returns whether they
    did, the length of step to try next, and the number of substeps taken.
    """
    y, change, result = rows[STATE], rows[CHANGE], rows[RESULT]
    error, substeps, best, efficiency = math.inf, 0, 0.2 * h, 0.0
    for n in range(1, ORDERS + 1):
        implicit.factor(grid, h / n)
        assign(result, 1.0, y)
        assign(change, 1.0, rows[SLOPE])
        for k in range(n):
            if k:
                read_curves(groups, cell, t + k * h / n, work.values)
                derivative(groups, grid, work, result, change)
            implicit.solve(groups, grid, work, h / n, change)
            add(result, h / n, change, 0.0)
        substeps += n
        for k in range(1, n):
            earlier, weight = rows[RESULT + k], (n - k) / k
            for s in range(len(y)):
                latest = result[s]
                result[s] = latest + weight * (latest - earlier[s])
                earlier[s] = latest
        assign(rows[RESULT + n], 1.0, result)
        if n == 1:
            continue
        before, error = error, _error(groups, grid, work, result, rows[RESULT + n - 1]) / tolerance
        if not error < math.inf:
            return False, 0.2 * h, substeps
        reach = h * min(max(0.9 * error ** (-1 / n), 0.1), 5.0)
        if reach / (substeps + 2) > efficiency:
            efficiency, best = reach / (substeps + 2), reach
            if error <= 1 and n < ORDERS - 1:
                best *= (substeps + n + 3) / (substeps + 2)
        if n > 2 and error <= 1:
            return True, max(best, 0.8 * h), substeps
        if n > 2 and error * (error / before) ** (ORDERS - n) > 10:
            break
    return False, h * min(max(0.8 * error ** (-1 / n), 0.1), 0.6), substeps


@inner
def _error(groups: Groups, grid: Grid, work: Work, y: Floats, other: Floats) -> float:
    """The greatest gap in a distribution (summed over states), a correlation or a total."""
    queues, worst, spread, check = len(groups.queues), 0.0, work.by_queue[0], 0.0
    for q in range(queues):
        spread[q] = 1 / math.sqrt(abs(work.links[COUNT, q, q]) + 1e-3)
    for g in range(len(groups.first) - 1):
        start, end = grid.start[g], grid.start[g + 1]
        gap = distance(y[start:end], other[start:end]) * max(spread[groups.first[g]], 1.0)
        worst, check = max(worst, gap), check + gap
    between, compared = y[grid.start[-1] :], other[grid.start[-1] :]
    for q in range(queues):
        for a in range(q):
            gap = abs(between[q * queues + a] - compared[q * queues + a]) * spread[q] * spread[a]
            worst = max(worst, gap)
    for s in range(len(y) - TOTALS * queues, len(y)):
        worst = max(worst, abs(y[s] - other[s]) / (1 + abs(y[s])))
    return worst if check < math.inf else math.inf
