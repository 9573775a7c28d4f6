"""Random numbers that belong to a customer, whatever order the events come in.

Every draw is named by a key and a number. Each customer carries a key, from which a visit takes
its service, its patience and its route, and then the key of the next visit. So in two scenarios
with one seed, each customer draws the same random numbers.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from qsim.compiled.cubics import cubic
from qsim.compiled.draws import STRIDE, scramble, uniform
from qsim.compiled.lanes import reinterpret
from qsim.core.compile import kernel
from qsim.engines.general.quantiles import CELL_BITS, CELLS, LEAST_EXPONENT
from qsim.measures.records import row_type

NEXT_KEY, SERVICE, PATIENCE, ROUTE, BALK, TURNAROUND = range(1, 7)
"""The numbers of a visit's draws."""
REDRAW = 8
"""What is added to those numbers each time that a visit must draw again."""

GAP, BATCH, CUSTOMER = range(1, 4)
"""The numbers of a stream's draws for its first arrival; each later arrival adds 3."""

TIMING = row_type("scale", "guide first last")
"""A random amount, a curve, or both: then the amount is used up at the rate that the curve gives.

`guide` is where its distribution begins in `Tables.guide`, and a draw is multiplied by `scale`.
`first` and `last` are its rows in `Tables.cells`, or 0 if the amount is simply a duration. The
timing with the number NEVER is for something that never happens.
"""
NEVER = 0

CELL = row_type("start area c0 c1 c2 c3 g1 g2 g3")
"""A cubic piece of a curve, the curve's integral up to its start, and a cubic that guesses how far
into the piece a further area is reached."""

_FIRST_CELL = (1023 + LEAST_EXPONENT) << CELL_BITS


class Tables(NamedTuple):
    """All the distributions and curves of a model."""

    timings: Any
    guide: Any
    pieces: Any
    cells: Any


@kernel(inner=True, forceinline=True)
def subkey(key: int, number: int) -> int:
    """64 random bits, which may serve as another key."""
    counter = np.uint64(key) + np.uint64(np.int64(number)) * STRIDE
    return np.int64(scramble(counter))  # type: ignore[return-value]


@kernel(inner=True, forceinline=True)
def chance(key: int, number: int) -> float:
    """A uniform draw on [0, 1)."""
    return uniform(np.uint64(key) + np.uint64(number) * STRIDE)


@kernel(inner=True, forceinline=True, _nrt=False)
def draw(tables: Tables, timing: int, key: int, number: int) -> float:
    """A timing's random amount."""
    return quantile(tables, timing, subkey(key, number))


@kernel(inner=True, forceinline=True, _nrt=False)
def quantile(tables: Tables, timing: int, bits: int) -> float:
    """The amount for 64 random bits: the sign picks a tail, and the next 52 its probability."""
    row = tables.timings[timing]
    tail = (((bits >> 11) & (2**52 - 1)) + 0.5) * 2.0**-53
    cell = np.int64(reinterpret(tail) >> np.uint64(52 - CELL_BITS)) - _FIRST_CELL
    cell += row.guide + (bits < 0) * CELLS
    low, high = np.int64(tables.guide[cell]), np.int64(tables.guide[cell + 1])
    while high - low > 1:
        middle = (low + high) >> 1
        low, high = (middle, high) if tables.pieces[middle].start <= tail else (low, middle)
    return row.scale * _height(tables.pieces[low], tail)


@kernel(inner=True, compact=True, _nrt=False)
def curve_at(tables: Tables, timing: int, time: float) -> float:
    """The value of a timing's curve."""
    return _height(tables.cells[_cell_at(tables, timing, time)], time)


@kernel(inner=True, forceinline=True, _nrt=False)
def time_after(tables: Tables, timing: int, start: float, amount: float) -> float:
    """When an amount will have been used up: infinity if never."""
    if tables.timings[timing].first == 0:
        return start + amount
    return _time_on_curve(tables, timing, start, amount)


@kernel(inner=True, compact=True, _nrt=False)
def _time_on_curve(tables: Tables, timing: int, start: float, amount: float) -> float:
    area = _integral(tables, timing, start) + amount
    return max(start, time_of_area(tables, timing, tables.timings[timing].first, area)[0])


@kernel(inner=True, forceinline=True, _nrt=False)
def amount_between(tables: Tables, timing: int, start: float, end: float) -> float:
    """How much of an amount is used up between two finite times."""
    if tables.timings[timing].first == 0:
        return end - start
    return _integral(tables, timing, end) - _integral(tables, timing, start)


@kernel(inner=True, forceinline=True, _nrt=False)
def time_of_area(tables: Tables, timing: int, cell: int, area: float) -> tuple[float, int]:
    """When the curve's integral reaches `area`, and in which cell, searching from `cell` on.

    A rate of zero only delays that time, and no surge is stepped over.
    """
    cells, last = tables.cells, tables.timings[timing].last
    found, reach = cell, 1
    while reach:  # steps that double, and then halve
        if found + reach <= last and cells[found + reach].area <= area:
            found, reach = found + reach, 2 * reach
        else:
            reach >>= 1
    row = cells[found]
    left = area - row.area
    if row.c1 == 0 and row.c2 == 0 and row.c3 == 0:
        return (row.start + left / row.c0 if row.c0 > 0 else math.inf), found
    width = cells[found + 1].start - row.start
    low, high = 0.0, width
    x = left * (row.g1 + left * (row.g2 + left * row.g3))
    for _ in range(100):  # Newton's method, halving the bracket whenever a step would leave it
        excess = _area(row, x) - left
        step = excess / cubic((row.c0, row.c1, row.c2, row.c3), x)
        if abs(step) <= 1e-5 * width or excess == 0:  # what is left is the square of this
            return row.start + (x - step if excess else x), found
        low, high = (low, x) if excess > 0 else (x, high)
        x -= step
        if not low < x < high:
            x = (low + high) / 2
    return row.start + x, found


@kernel(inner=True)
def rounded(time: float) -> float:
    """The time to six decimals if it is that but for rounding error, so that none builds up."""
    nearest = np.rint(time * 1e6) / 1e6
    return nearest if abs(nearest - time) <= 4e-15 * time else time


@kernel(inner=True, compact=True, _nrt=False)
def _integral(tables: Tables, timing: int, time: float) -> float:
    row = tables.cells[_cell_at(tables, timing, time)]
    return row.area + _area(row, time - row.start)


@kernel(inner=True, compact=True, _nrt=False)
def _cell_at(tables: Tables, timing: int, time: float) -> int:
    low, high = tables.timings[timing].first, tables.timings[timing].last + 1
    while high - low > 1:
        middle = (low + high) >> 1
        low, high = (middle, high) if tables.cells[middle].start <= time else (low, middle)
    return low  # type: ignore[no-any-return]


@kernel(inner=True, forceinline=True)
def _height(row: Any, x: float) -> float:
    return max(cubic((row.c0, row.c1, row.c2, row.c3), x - row.start), 0.0)


@kernel(inner=True, forceinline=True)
def _area(row: Any, x: float) -> float:
    return x * cubic((row.c0, row.c1 * 0.5, row.c2 * (1 / 3), row.c3 * 0.25), x)
