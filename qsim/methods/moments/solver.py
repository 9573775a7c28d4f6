"""Solving differential equations over a study's horizon, whether they are stiff or not."""

import functools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from qsim.core import limits
from qsim.core.arrays import Floats
from qsim.core.errors import MethodError
from qsim.methods.moments import runge_kutta
from qsim.methods.moments.runge_kutta import CELL, OFFSET, POINT, STATE, Derivative, Walk
from qsim.model.study import Study

_MOST_IMPLICIT = 1_000  # equations; the implicit method keeps a dense Jacobian


class RoughEquationsError(MethodError):
    """The equations need more steps than the limit allows, though their solution is finite."""


class Pace(NamedTuple):
    """What an explicit step costs."""

    patience: int
    """How many of them cost about as much as crossing a cell with the implicit method."""
    weight: float
    """What each counts for against the limit "ode_steps"."""
    implicit_weight: float
    """The same for each call of the derivative by the implicit method."""


COMPILED, INTERPRETED = Pace(4_000, 1.0, 5.0), Pace(100, 500.0, 80.0)


def integrate(
    derivative: Callable[[float, Floats], Floats],
    initial: Floats,
    study: Study,
    tolerance: float = 1e-7,
    covariances: int = 0,
) -> Floats:
    """The solution of y' = `derivative(t, y)` at the study's points, as `[point, component]`.

    No step crosses a break of `study.timeline`, and `t` is kept just inside the current cell, so
    neither a jump nor a short surge is missed. Raises `MethodError` if the solution fails.
    Where y is n means and then their covariance matrix, `covariances=n` saves steps.
    """
    breaks = study.timeline.breaks.tolist()

    def inside_cell(_: None, cell: int, offset: float, state: Floats, out: Floats) -> None:
        width = breaks[cell + 1] - breaks[cell]
        margin = min(1e-11 * breaks[-1], width / 4)
        out[:] = derivative(breaks[cell] + min(max(offset, margin), width - margin), state)

    return solve(inside_cell, None, start(initial, study, tolerance, covariances))


def solve(
    derivative: Derivative,
    model: Any,
    walk: Walk,
    compiled_march: Callable[[Any, Walk, int], int] | None = None,
) -> Floats:
    """The states at the study's points. A cell that takes too many steps is crossed by LSODA."""
    march = compiled_march or functools.partial(runge_kutta.march.py_func, derivative)  # type: ignore[attr-defined]
    pace = COMPILED if compiled_march else INTERPRETED
    cells, size, work = len(walk.breaks) - 1, walk.rows.shape[1], 0.0
    budget, weight, implicit = pace.patience, pace.weight + size / 20, size <= _MOST_IMPLICIT
    with np.errstate(all="ignore"):
        while (cell := int(walk.cursor[CELL])) < cells:
            before = walk.cursor[OFFSET]
            tried = march(model, walk, budget)
            if tried == runge_kutta.STUCK:
                raise MethodError(f"{_failure(walk)}: they grow without bound or are not numbers")
            work += tried * weight
            ahead = 0.0
            if walk.cursor[CELL] == cell and implicit:
                calls = _cross_implicitly(derivative, model, walk)
                work += calls * pace.implicit_weight
                # The next cell is likely to be as stiff as this one, or as rough.
                implicit = calls > 0
                budget = max(pace.patience // 20, 10) if implicit else 10 * pace.patience
            elif walk.cursor[CELL] == cell:
                width = walk.breaks[cell + 1] - walk.breaks[cell]
                left = min(walk.breaks[-1] - _now(walk), width * (cells - cell))
                ahead = tried * weight * left / (walk.cursor[OFFSET] - before)
            if walk.cursor[CELL] < cells and work + ahead > limits.limit("ode_steps"):
                raise RoughEquationsError(
                    f"{_failure(walk)}: they are too stiff or too rough there; shorten the "
                    "horizon, or raise the limit with the environment variable QSIM_MAX_ODE_STEPS"
                )
    walk.states[int(walk.cursor[POINT]) :] = walk.rows[STATE]
    return walk.states


def start(initial: Floats, study: Study, tolerance: float, covariances: int) -> Walk:
    """A walk that stands at time 0."""
    rows = np.zeros((10, len(initial)))
    rows[STATE] = initial
    breaks, jumps, points = study.timeline.breaks, study.timeline.jumps, study.points
    states, cursor = np.empty((len(points), len(initial))), np.array([0, 0, 1e-4 * study.end, 0])
    return Walk(breaks, jumps, points, states, rows, cursor, float(tolerance), covariances)


def _cross_implicitly(derivative: Derivative, model: Any, walk: Walk) -> int:
    """Move the walk to the end of its cell. Returns the calls made, or 0 if it stays as it was."""
    from scipy.integrate import ODEintWarning, odeint

    cell, first = int(walk.cursor[CELL]), int(walk.cursor[POINT])
    begin, end = walk.breaks[cell : cell + 2]
    last = int(np.searchsorted(walk.points, end))
    offsets = np.concatenate([[0.0], walk.points[first:last] - begin, [end - begin]])
    offsets = np.maximum(offsets, walk.cursor[OFFSET])

    def slope(state: Floats, offset: float) -> Floats:
        out = np.empty_like(state)
        derivative(model, cell, offset, state, out)
        return out

    with warnings.catch_warnings():
        warnings.simplefilter("error", ODEintWarning)
        try:
            path, record = odeint(
                slope,
                walk.rows[STATE],
                offsets,
                rtol=walk.tolerance / 10,
                atol=runge_kutta.ABSOLUTE / 10,
                tcrit=offsets[-1:],
                h0=min(walk.cursor[runge_kutta.STEP], (offsets[-1] - offsets[0]) / 2) / 100,
                mxstep=3_000,
                full_output=True,
            )
        except ODEintWarning:
            return 0
    if not np.isfinite(path).all():
        return 0
    walk.states[first:last], walk.rows[STATE] = path[1:-1], path[-1]
    walk.cursor[[CELL, OFFSET, POINT]] = cell + 1, 0.0, last
    return int(record["nfe"][-1])


def _now(walk: Walk) -> float:
    return float(walk.breaks[int(walk.cursor[CELL])] + walk.cursor[OFFSET])


def _failure(walk: Walk) -> str:
    return f"the equations could not be solved past t = {_now(walk):g}"
