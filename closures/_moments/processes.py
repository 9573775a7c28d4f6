"""Solving the moment equations of a jump process, whose rates may be anything."""

import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

import qsim
from qsim import kit

Derivative = Callable[[float, kit.Floats], kit.Floats]

_EULER_STEPS = 20_000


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
    try:
        return kit.integrate(derivative, initial, study, **accuracy)
    except kit.RoughEquationsError:
        if study.process is None:
            raise
    estimates.warn(
        f"a rate switches back and forth as the moments move, so {_EULER_STEPS:,} Euler steps "
        "were taken without error control; make the rates continuous in the counts"
    )
    return euler(derivative, initial, study, study.end / _EULER_STEPS)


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
