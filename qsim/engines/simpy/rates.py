"""Rates that change in time, as tables that can be integrated and inverted.

Something that needs an amount of work ends when the integral of its rate has grown by that
amount. A rate of zero only delays it, and no surge is stepped over.
"""

import math

import numpy as np

from qsim.core.arrays import Floats
from qsim.core.compile import kernel
from qsim.model.timeline import Timeline

_START, _AREA, _CUBIC = 0, 1, 2
UNIT_RATE = np.array([[0.0, 0.0, 1.0, 0.0, 0.0, 0.0]])
"""The table under which an amount of work is simply a duration."""


def tabulate(timeline: Timeline, curve: int) -> Floats:
    """A row for each cell: its start, the integral up to there, and the cubic's coefficients."""
    own = Timeline(timeline.breaks, timeline.coefficients[:, [curve]], timeline.jumps)
    areas = np.maximum.accumulate(own.integral(own.breaks)[:, 0])
    return np.column_stack([own.breaks, areas, own.coefficients[:, 0]])


@kernel
def value(table: Floats, time: float) -> float:
    """The curve at a time."""
    row = table[_last_row(table, _START, time)]
    return _height(row, time - row[_START])


@kernel
def integral(table: Floats, time: float) -> float:
    """The rate's integral from 0 to a finite time."""
    row = table[_last_row(table, _START, time)]
    return float(row[_AREA] + _area(row, time - row[_START]))


@kernel
def time_after(table: Floats, start: float, amount: float) -> float:
    """When the integral from `start` reaches `amount`: infinity if it never does."""
    target = integral(table, start) + amount
    cell = _last_row(table, _AREA, target)
    row = table[cell]
    left = target - row[_AREA]
    if cell == len(table) - 1:
        return max(start, float(row[_START] + left / row[_CUBIC])) if row[_CUBIC] > 0 else math.inf
    low, high = 0.0, table[cell + 1, _START] - row[_START]
    x = high * left / (table[cell + 1, _AREA] - row[_AREA])
    for _ in range(100):  # Newton's method, halving the bracket whenever a step would leave it
        excess = _area(row, x) - left
        if abs(excess) <= 1e-14 * left:
            break
        low, high = (low, x) if excess > 0 else (x, high)
        x -= excess / _height(row, x)
        if not low < x < high:
            x = (low + high) / 2
    return max(start, float(row[_START] + x))


@kernel
def _last_row(table: Floats, column: int, bound: float) -> int:
    """The last row whose entry in a rising column is at most `bound`, or the first row."""
    low, high = 0, len(table)
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if table[middle, column] <= bound else (low, middle)
    return low


@kernel
def _height(row: Floats, x: float) -> float:
    return float(row[2] + x * (row[3] + x * (row[4] + x * row[5])))


@kernel
def _area(row: Floats, x: float) -> float:
    return float(x * (row[2] + x * (row[3] / 2 + x * (row[4] / 3 + x * row[5] / 4))))
