"""Adaptive Runge-Kutta steps (Dormand and Prince 1980) that stop at the end of every cell."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from qsim.core.arrays import Bools, Floats
from qsim.core.compile import kernel

Derivative: TypeAlias = Callable[[Any, int, float, Floats, Floats], None]
"""`derivative(model, cell, offset, state, out)`, where `offset` is the time since the break."""

CELL, OFFSET, STEP, POINT = range(4)
STATE, _TRIAL, _SIZE = 7, 8, 9
STUCK = -1
ABSOLUTE = 1e-9  # the error allowed in a step beside the relative one

_NODES = np.array([0, 1 / 5, 3 / 10, 4 / 5, 8 / 9, 1, 1])
_WEIGHTS = np.array(
    [
        [0, 0, 0, 0, 0, 0],
        [1 / 5, 0, 0, 0, 0, 0],
        [3 / 40, 9 / 40, 0, 0, 0, 0],
        [44 / 45, -56 / 15, 32 / 9, 0, 0, 0],
        [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729, 0, 0],
        [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656, 0],
        [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84],
    ]
)
_ERROR = np.array([71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40])
_DENSE = np.array(
    [
        -12715105075 / 11282082432,
        0,
        87487479700 / 32700410799,
        -10690763975 / 1880347072,
        701980252875 / 199316789632,
        -1453857185 / 822651844,
        69997945 / 29380423,
    ]
)


class Integration(NamedTuple):
    """A solution in progress, which `advance` can leave and take up again."""

    breaks: Floats
    jumps: Bools
    points: Floats
    states: Floats
    """The solution, `[point, component]`."""
    rows: Floats
    """The seven slopes of a step, then the state, a trial state and the size of each."""
    cursor: Floats
    """The cell, the offset in it, the next step's length and the next point to fill."""
    tolerance: float
    covariances: int
    """If it is n, the state starts with n means and their covariance matrix; else it is 0."""


@kernel(inline="always")
def advance(derivative: Derivative, model: Any, run: Integration, budget: int) -> int:
    """Try at most `budget` steps. Returns how many, or STUCK if no step is short enough.

    It is inlined so that a compiled caller can be cached, and `advance.py_func` takes a derivative
    written in Python.
    """
    breaks, jumps, points, states, rows, cursor, tolerance, covariances = run
    cell, point = int(cursor[CELL]), int(cursor[POINT])
    offset, step = cursor[OFFSET], cursor[STEP]
    first_stage, tried = 0, 0
    while cell < len(breaks) - 1 and 0 <= tried < budget:
        left = breaks[cell + 1] - breaks[cell] - offset
        last = 1.05 * step >= left
        length = left if last else min(step, left / 2)
        for stage in range(first_stage, 7):
            _set_trial(rows, stage, length)
            derivative(model, cell, offset + _NODES[stage] * length, rows[_TRIAL], rows[stage])
        first_stage = 1
        tried += 1
        error = length * _error(rows, tolerance, covariances)
        factor = min(max(0.9 * (error + 1e-10) ** -0.2, 0.2), 5.0) if error < np.inf else 0.2
        if not error <= 1:
            step = length * factor
            if step < max(1e-15 * offset, 1e-40):
                tried = STUCK
            continue
        step = max(step, length * factor) if factor >= 1 else length * factor
        start = breaks[cell] + offset
        while point < len(points) and points[point] < (
            breaks[cell + 1] if last else start + length
        ):
            _interpolate(rows, length, (points[point] - start) / length, states[point])
            point += 1
        _copy(rows[_TRIAL], rows[STATE])
        _copy(rows[6], rows[0])
        offset += length
        if last:
            cell, offset = cell + 1, 0.0
            first_stage = 0 if jumps[cell] else 1
    cursor[CELL], cursor[OFFSET], cursor[STEP], cursor[POINT] = cell, offset, step, point
    return tried


@kernel(inner=True, _nrt=False, forceinline=True)
def _set_trial(rows: Floats, stage: int, length: float) -> None:
    trial = rows[_TRIAL]
    _copy(rows[STATE], trial)
    for earlier in range(stage):
        weight, slope = length * _WEIGHTS[stage, earlier], rows[earlier]
        for i in range(len(trial)):
            trial[i] += weight * slope[i]


@kernel(inner=True, _nrt=False, fastmath={"reassoc"})
def _error(rows: Floats, tolerance: float, n: int) -> float:
    """The root mean square of the errors for a step of unit length, as shares of those allowed.

    A covariance may be tiny by chance, so its error is weighed against the two variances.
    """
    size = rows[_SIZE]
    for i in range(len(size)):
        size[i] = (abs(rows[STATE, i]) + abs(rows[_TRIAL, i])) / 2
    for i in range(n):
        for j in range(i):
            both = math.sqrt(size[n + i * n + i] * size[n + j * n + j])
            size[n + i * n + j] = size[n + j * n + i] = both
    total = 0.0
    for i in range(len(size)):
        gap = 0.0
        for stage in range(7):
            gap += _ERROR[stage] * rows[stage, i]
        total += (gap / (ABSOLUTE + tolerance * size[i])) ** 2
    return math.sqrt(total / rows.shape[1])


@kernel(inner=True, _nrt=False, forceinline=True)
def _interpolate(rows: Floats, length: float, share: float, out: Floats) -> None:
    """The state at `share` of the way through the step, to fourth order."""
    for i in range(rows.shape[1]):
        dense = 0.0
        for stage in range(7):
            dense += _DENSE[stage] * rows[stage, i]
        rise = rows[_TRIAL, i] - rows[STATE, i]
        quadratic = length * rows[0, i] - rise
        cubic = rise - length * rows[6, i] - quadratic + (1 - share) * length * dense
        out[i] = rows[STATE, i] + share * (rise + (1 - share) * (quadratic + share * cubic))


@kernel(inner=True, _nrt=False, forceinline=True)
def _copy(source: Floats, target: Floats) -> None:
    for i in range(len(source)):
        target[i] = source[i]
