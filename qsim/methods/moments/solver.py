"""Solving differential equations over a study's horizon, whether they are stiff or not."""

import functools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from qsim.core import limits
from qsim.core.arrays import Floats
from qsim.core.errors import MethodError
from qsim.methods.moments import runge_kutta
from qsim.methods.moments.runge_kutta import CELL, OFFSET, POINT, STATE, Derivative, Integration
from qsim.model.study import Study

_MOST_IMPLICIT = 1_000  # equations; the implicit method keeps a dense Jacobian


class RoughEquationsError(MethodError):
    """The equations need more steps than the limit allows, though their solution is finite."""


class StepCost(NamedTuple):
    """What an explicit step costs."""

    break_even: int
    """How many of them cost about as much as crossing a cell with the implicit method."""
    weight: float
    """What each counts for against the limit "ode_steps"."""
    implicit_weight: float
    """The same for each call of the derivative by the implicit method."""


COMPILED, INTERPRETED = StepCost(4_000, 1.0, 5.0), StepCost(100, 500.0, 80.0)


def integrate(
    derivative: Callable[[float, Floats], Floats],
    initial: Floats,
    study: Study,
    tolerance: float = 1e-7,
    covariances: int = 0,
    *,
    times: Floats | None = None,
    stops: ArrayLike = (),
) -> Floats:
    """The solution of y' = `derivative(t, y)` at the study's points, as `[point, component]`.

    No step crosses a break of `study.timeline`, and `t` is kept just inside the current cell, so
    neither a jump nor a short surge is missed. Raises `MethodError` if the solution fails.
    Where y is n means and then their covariance matrix, `covariances=n` saves steps. Rising `times`
    replace the study's points, and `stops` are further times that no step crosses.
    """
    run = start(initial, study, tolerance, covariances)
    if np.size(stops):
        timeline = study.timeline.split(stops)
        run = run._replace(breaks=timeline.breaks, jumps=np.ones_like(timeline.jumps))
    if times is not None:
        run = run._replace(points=times, states=np.empty((len(times), len(initial))))
    breaks = run.breaks.tolist()

    def inside_cell(_: None, cell: int, offset: float, state: Floats, out: Floats) -> None:
        width = breaks[cell + 1] - breaks[cell]
        margin = min(1e-11 * breaks[-1], width / 4)
        out[:] = derivative(breaks[cell] + min(max(offset, margin), width - margin), state)

    return solve(inside_cell, None, run)


def solve(
    derivative: Derivative,
    model: Any,
    run: Integration,
    compiled_advance: Callable[[Any, Integration, int], int] | None = None,
) -> Floats:
    """The states at the study's points. A cell that takes too many steps is crossed by LSODA."""
    interpreted = getattr(runge_kutta.advance, "py_func", runge_kutta.advance)
    advance = compiled_advance or functools.partial(interpreted, derivative)
    cost = COMPILED if compiled_advance else INTERPRETED
    cells, size, work = len(run.breaks) - 1, run.rows.shape[1], 0.0
    budget, weight, implicit = cost.break_even, cost.weight + size / 20, size <= _MOST_IMPLICIT
    with np.errstate(all="ignore"):
        while (cell := int(run.cursor[CELL])) < cells:
            before = run.cursor[OFFSET]
            tried = advance(model, run, budget)
            if tried == runge_kutta.STUCK:
                raise MethodError(f"{_failure(run)}: they grow without bound or are not numbers")
            work += tried * weight
            ahead = 0.0
            if run.cursor[CELL] == cell and implicit:
                calls = _cross_implicitly(derivative, model, run)
                work += calls * cost.implicit_weight
                # The next cell is likely to be as stiff as this one, or as rough.
                implicit = calls > 0
                budget = max(cost.break_even // 20, 10) if implicit else 10 * cost.break_even
            elif run.cursor[CELL] == cell:
                width = run.breaks[cell + 1] - run.breaks[cell]
                left = min(run.breaks[-1] - _now(run), width * (cells - cell))
                ahead = tried * weight * left / (run.cursor[OFFSET] - before)
            if run.cursor[CELL] < cells and work + ahead > limits.limit("ode_steps"):
                raise RoughEquationsError(
                    f"{_failure(run)}: they are too stiff or too rough there; shorten the "
                    "horizon, or raise the limit with the environment variable QSIM_MAX_ODE_STEPS"
                )
    run.states[int(run.cursor[POINT]) :] = run.rows[STATE]
    return run.states


def start(initial: Floats, study: Study, tolerance: float, covariances: int) -> Integration:
    """An integration that stands at time 0."""
    rows = np.zeros((10, len(initial)))
    rows[STATE] = initial
    breaks, jumps, points = study.timeline.breaks, study.timeline.jumps, study.points
    states, cursor = np.empty((len(points), len(initial))), np.array([0, 0, 1e-4 * study.end, 0])
    return Integration(breaks, jumps, points, states, rows, cursor, float(tolerance), covariances)


def _cross_implicitly(derivative: Derivative, model: Any, run: Integration) -> int:
    """Integrate to the end of the cell by LSODA. Returns the calls made, or 0 if it failed."""
    from scipy.integrate import ODEintWarning, odeint

    cell, first = int(run.cursor[CELL]), int(run.cursor[POINT])
    begin, end = run.breaks[cell : cell + 2]
    last = int(np.searchsorted(run.points, end))
    offsets = np.concatenate([[0.0], run.points[first:last] - begin, [end - begin]])
    offsets = np.maximum(offsets, run.cursor[OFFSET])

    def slope(state: Floats, offset: float) -> Floats:
        out = np.empty_like(state)
        derivative(model, cell, offset, state, out)
        return out

    with warnings.catch_warnings():
        warnings.simplefilter("error", ODEintWarning)
        try:
            path, record = odeint(
                slope,
                run.rows[STATE],
                offsets,
                rtol=run.tolerance / 10,
                atol=runge_kutta.ABSOLUTE / 10,
                tcrit=offsets[-1:],
                h0=min(run.cursor[runge_kutta.STEP], (offsets[-1] - offsets[0]) / 2) / 100,
                mxstep=3_000,
                full_output=True,
            )
        except ODEintWarning:
            return 0
    if not np.isfinite(path).all():
        return 0
    run.states[first:last], run.rows[STATE] = path[1:-1], path[-1]
    run.cursor[[CELL, OFFSET, POINT]] = cell + 1, 0.0, last
    return int(record["nfe"][-1])


def _now(run: Integration) -> float:
    return float(run.breaks[int(run.cursor[CELL])] + run.cursor[OFFSET])


def _failure(run: Integration) -> str:
    return f"the equations could not be solved past t = {_now(run):g}"
