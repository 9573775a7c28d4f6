"""Solving the moment equations of a jump process, whose rates may be anything."""

import contextlib
import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

import qsim
from qsim import kit

Derivative = Callable[[float, kit.Floats], kit.Floats]

_EULER_STEPS = 20_000
_PATH_POINTS, _SCAN_POINTS, _MOST_SCANS = 201, 20_001, 6


def rates_at(process: qsim.JumpProcess, t: float, counts: kit.Floats) -> kit.Floats:
    """The rates at `counts[name, ...]`; at zero for a negative count where they are undefined.

    Reading a rate below zero where it can be read keeps a linear rate linear, and so exact.
    """
    try:
        rates = process.rates(t, counts)
    except qsim.ModelError:
        return process.rates(t, np.maximum(counts, 0.0))
    if np.isfinite(rates).all():
        return rates
    return np.where(np.isfinite(rates), rates, process.rates(t, np.maximum(counts, 0.0)))


def warn_of_negative_rates(estimates: qsim.Estimates, mean: kit.Floats) -> None:
    """Say so if a jump's rate is negative along `mean[point, name]`."""
    study = estimates.study
    rates = study.jump_process.rates(study.points, np.maximum(mean.T, 0.0))
    negative = rates < -1e-6 * np.abs(np.nan_to_num(rates)).max()
    for jump in np.flatnonzero(negative.any(axis=1)):
        estimates.warn(
            f"the rate of jumps[{jump}] is negative at the mean at "
            f"t = {study.points[negative[jump].argmax()]:g}; make it 0 or more at every count"
        )


def solve(
    derivative: Derivative, initial: kit.Floats, estimates: qsim.Estimates, **accuracy: Any
) -> kit.Floats:
    """The states by `kit.integrate`, or with a warning by Euler steps if a rate keeps switching."""
    study = estimates.study
    if study.process is None:
        return kit.integrate(derivative, initial, study, **accuracy)
    # The study's timeline knows the rates only near the initial counts. A rate may also change
    # abruptly in time at counts that are reached later, so it is scanned along the solution.
    times, stops = np.union1d(study.points, np.linspace(0, study.end, _PATH_POINTS)), np.empty(0)
    with contextlib.suppress(kit.RoughEquationsError):
        for _ in range(_MOST_SCANS):
            path = kit.integrate(derivative, initial, study, times=times, stops=stops, **accuracy)
            missed = _abrupt_times(study, times, path, np.union1d(study.timeline.breaks, stops))
            if not missed.size:
                break
            stops = np.union1d(stops, missed)
        else:
            estimates.warn(
                f"a rate changes abruptly near t = {missed[0]:g}, and the solver may have stepped "
                "over it; compare with a simulation"
            )
        return path[np.searchsorted(times, study.points)]
    estimates.warn(
        f"a rate switches back and forth as the moments move, so {_EULER_STEPS:,} Euler steps "
        "were taken without error control; make the rates continuous in the counts"
    )
    return euler(derivative, initial, study, study.end / _EULER_STEPS)


def _abrupt_times(
    study: qsim.Study, times: kit.Floats, path: kit.Floats, breaks: kit.Floats
) -> kit.Floats:
    """Times on both sides of each change in a rate that is too sharp for the cell it lies in.

    The rates are differenced in time alone, at the means that start each row of `path`.
    """
    process = study.jump_process
    grid, step = np.linspace(0, study.end, _SCAN_POINTS, retstep=True)
    t = grid[1:-1]
    counts = np.array([np.interp(t, times, mean) for mean in path.T[: len(process.names)]])
    before, now, after = (
        np.nan_to_num(process.rates(shifted, np.maximum(counts, 0.0)), posinf=0.0, neginf=0.0)
        for shifted in (grid[:-2], t, grid[2:])
    )
    cell = np.searchsorted(breaks, t) - 1
    clear = np.minimum(t - breaks[cell], breaks[cell + 1] - t) > 1.01 * step
    bend = np.abs(before - 2 * now + after) * (np.diff(breaks)[cell] / step) ** 2
    sharp = clear & (bend > 4 * np.abs(now).max(axis=1, keepdims=True) + 1e-9).any(axis=0)
    edges = np.flatnonzero(np.diff(sharp, prepend=False, append=False))
    return grid[np.union1d(edges, edges + 1)]


def default_step(study: qsim.Study) -> float:
    """An Euler step of 1/20,000 of the horizon, or shorter where a network's rates ask for it."""
    if study.process:
        return study.end / _EULER_STEPS
    net, peak = study.network, study.timeline.bounds()[1].max(axis=0)
    limited = "waiting-room" in study.features  # admission then turns within a single place
    speeds = 50 * peak[net.service], 50 * peak[net.abandon], limited * peak[net.arrival]
    return 1 / max(_EULER_STEPS / study.end, float(np.max(speeds)))


def euler(
    derivative: Derivative, initial: kit.Floats, study: qsim.Study, step: float
) -> kit.Floats:
    """The states at the study's points, by Euler steps up to `step` that stop at each break."""
    stops = np.union1d(study.timeline.breaks, study.points)
    work = 30 * (study.end / step + len(stops))  # as compiled Runge-Kutta steps
    kit.check_limit("ode_steps", work, "units of work in Euler steps", "lengthen the step")
    state, states = initial, [initial]
    with np.errstate(all="ignore"):
        for start, stop in itertools.pairwise(stops.tolist()):
            count = max(math.ceil((stop - start) / step - 1e-9), 1)
            length = (stop - start) / count
            for k in range(count):
                state = state + length * derivative(start + (k + 0.5) * length, state)
            if not np.isfinite(state).all():
                raise qsim.MethodError(
                    f"the equations could not be solved past t = {start:g}: under Euler steps of "
                    f"{step:.3g} their values grow without bound or are not numbers"
                )
            states.append(state)
    return np.array([states[stop] for stop in np.searchsorted(stops, study.points)])
