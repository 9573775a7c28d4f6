"""The compiled loop: steps from stop to stop, moves the windows and records the answers."""

from typing import NamedTuple

import numpy as np

from closures._marginal import implicit
from closures._marginal.equations import derivative
from closures._marginal.groups import Groups, inner, read_curves
from closures._marginal.regression import Work, make_work, staff
from closures._marginal.step import RESULT, ROWS, SLOPE, STATE, attempt
from closures._marginal.vectors import assign, dot
from closures._marginal.window import (
    COUNT,
    DELAYED,
    Grid,
    cover,
    make_grid,
    outgrows,
    plan_windows,
    project,
    table,
    transfer,
)
from qsim.kit import Bools, Floats, Ints, kernel

TIME, STEP, STEP_AFTER_JUMP, STOP, DROPPED, EDGE, EFFORT, STEPS = range(PROGRESS := 8)
"""The entries of `progress`. `EFFORT` counts unknowns times substeps."""

_TAIL = 1e-5  # of the tolerance: the probability left outside a window, on each side
_EDGE = 300  # times that: a step that puts more on a window's edge is taken again


class Stops(NamedTuple):
    """The times that no step crosses. Between them the curves are smooth."""

    time: Floats
    cell: Ints
    jump: Bools
    point: Ints
    """The output point at this time, or -1."""


class Record(NamedTuple):
    """Answers by output point and queue."""

    windows: Ints
    """`[0]` is the bottom of each window, and `[1]` its size."""
    means: Floats
    """The mean of each table up to `DELAYED`."""
    covariance: Floats


@kernel(fastmath={"contract"})
def integrate(
    groups: Groups,
    stops: Stops,
    record: Record,
    low: Ints,
    size: Ints,
    y: Floats,
    progress: Floats,
    tolerance: float,
    states: Floats,
    allowed: Floats,
    most_effort: float,
) -> tuple[Ints, Ints, Floats, Floats]:
    """Go on from `progress` to the last stop, unless states or effort run out or steps vanish.

    Returns the windows and unknowns to resume from, and each queue's probabilities on its window
    at each output point passed, end to end.
    """
    queues = len(low)
    grid = make_grid(groups.first, low, size)
    work = make_work(groups, grid)
    rows = np.empty((ROWS, len(y)))
    assign(rows[STATE], 1.0, y)
    new_low, new_size = np.empty(queues, np.int64), np.empty(queues, np.int64)
    recorded, used, fresh = np.empty(4096), 0, True
    while progress[EFFORT] < most_effort:
        t, stop = progress[TIME], int(progress[STOP])
        at_stop = t == stops.time[stop]
        read_curves(groups, stops.cell[stop], t, work.values)
        if fresh or (at_stop and stops.jump[stop]):
            staff(groups, grid, work)
        derivative(groups, grid, work, rows[STATE], rows[SLOPE])
        point, fresh = stops.point[stop], False
        if point >= 0 and record.windows[1, point, 0] == 0:
            if used + grid.start[-1] + queues > len(recorded):
                longer = np.empty(2 * (used + grid.start[-1] + queues))
                assign(longer[:used], 1.0, recorded)
                recorded = longer
            used += _record(groups, grid, work, rows[STATE], record, point, recorded[used:])
        if stop == len(stops.time) - 1:
            progress[STOP] += 1
            break
        implicit.freeze(groups, grid, work, rows[STATE])
        fresh = _advance(groups, grid, work, rows, stops, progress, tolerance, new_low, new_size)
        if progress[STEP] == 0:
            break
        if fresh:
            if outgrows(groups.first, new_size, states, allowed):
                break
            old, before = grid, rows[STATE]
            grid = make_grid(groups.first, new_low, new_size)
            new_low, new_size = np.empty(queues, np.int64), np.empty(queues, np.int64)
            work = make_work(groups, grid)
            rows = np.empty((ROWS, len(before) + grid.start[-1] - old.start[-1]))
            progress[DROPPED] += transfer(groups.first, old, before, grid, rows[STATE])
    return grid.low, grid.size, rows[STATE], recorded[:used]


@inner
def _advance(
    groups: Groups,
    grid: Grid,
    work: Work,
    rows: Floats,
    stops: Stops,
    progress: Floats,
    tolerance: float,
    low: Ints,
    size: Ints,
) -> bool:
    """Take one step, unless it needs wider windows. Returns whether the windows should move."""
    t, stop, h = progress[TIME], int(progress[STOP]), progress[STEP]
    rest = stops.time[stop + 1] - t
    after_jump = t == stops.time[stop] and stops.jump[stop]
    if after_jump:
        h = min(h, progress[STEP_AFTER_JUMP])
    while True:
        pieces = max(np.ceil(rest / h - 0.1), 1.0)
        length = rest / pieces
        good, proposal, substeps = attempt(
            groups, grid, work, rows, stops.cell[stop], t, length, tolerance
        )
        progress[EFFORT] += substeps * (rows.shape[1] + grid.row[-1] + 200.0)
        if good:
            break
        h = proposal
        if t + h == t or h < 1e-100:
            progress[STEP] = 0.0
            return False
    tail, result = _TAIL * tolerance, rows[RESULT]
    moved, edge = plan_windows(groups, grid, result, tail, low, size, work.by_state[0])
    if edge > _EDGE * tail:
        cover(grid, low, size)
        progress[STEP] = length
        return True
    for s in range(len(result)):
        rows[STATE, s] = result[s] if abs(result[s]) > 1e-40 else 0.0
    progress[STEP] = max(proposal, h) if length < 0.3 * h else proposal
    if after_jump:
        progress[STEP_AFTER_JUMP] = progress[STEP]
    progress[TIME] = t + length
    if pieces == 1 or progress[TIME] >= stops.time[stop + 1]:
        progress[TIME], progress[STOP] = stops.time[stop + 1], stop + 1
    progress[EDGE] = max(progress[EDGE], edge)
    progress[STEPS] += 1
    return moved


@inner
def _record(
    groups: Groups, grid: Grid, work: Work, y: Floats, record: Record, point: int, out: Floats
) -> int:
    """Record one output point, and return the number of probabilities put in `out`."""
    used = 0
    for q in range(len(groups.queues)):
        g = groups.queues[q].group
        p = y[grid.start[g] : grid.start[g + 1]]
        project(p, grid.stride[q], grid.size[q], out[used:])
        used += grid.size[q]
        record.windows[0, point, q], record.windows[1, point, q] = grid.low[q], grid.size[q]
        for kind in range(DELAYED + 1):
            record.means[kind, point, q] = dot(p, table(grid, kind, q))
        assign(record.covariance[point, q], 1.0, work.links[COUNT, q])
    return used
