"""Solving a study: over time, or until nothing changes, splitting stations where it must."""

import dataclasses

import numpy as np

from closures._marginal import time_loop
from closures._marginal.solver import Solution, Solver, TooManyClassesError, check_effort
from qsim import Study

_DOUBLINGS, _MOST_STEPS = 60, 20_000
_UPDATES_A_CUSTOMER = 500  # at the least, as a window of width 13√n is carried over n counts


def solve(study: Study, tolerance: float, joint_states: int) -> Solution:
    """The solution at the study's points."""
    check_effort(_UPDATES_A_CUSTOMER * _least_population(study))
    split: set[int] = set()
    while True:
        try:
            solver = Solver(study, split, tolerance, joint_states)
            return solver.run(study.points, study.end) if study.over == "time" else _settle(solver)
        except TooManyClassesError as error:
            split |= error.stations


def _least_population(study: Study) -> float:
    """Roughly the count that outside arrivals alone must build up."""
    network, span = study.network, np.array(study.end or 1.0)
    mean = study.timeline.integral(span) / span
    leaving = np.maximum(mean[network.service], mean[network.abandon])
    load = mean[network.arrival] / np.maximum(leaving, 1 / (study.end or 1e15))
    return float(np.minimum(load, mean[network.servers] + mean[network.room]).sum())


def _settle(solver: Solver) -> Solution:
    """Double the time, from that of the slowest single event, until the moments stay put."""
    rates = solver.study.network.at(0.0)
    events = np.concatenate([rates.arrival_rate, rates.service_rate, rates.abandon_rate])
    slowest = min(events[events > 0], default=1.0)
    rarest = rates.route_probability[rates.route_probability > 0].min(initial=1.0)
    times = 2.0 ** np.arange(_DOUBLINGS) / (slowest * rarest)
    now, change = solver.run(times[:1], times[0]), np.inf
    for time in times[1:]:
        before, earlier = now, change
        now = solver.run(np.array([time]), time)
        change = _change(before, now)
        only_noise = earlier / 4 < change < 100 * solver.tolerance
        if change < 10 * solver.tolerance or only_noise:
            return now
        if now.progress[time_loop.STEPS] > _MOST_STEPS:
            break
    return dataclasses.replace(now, unsettled=change)


def _change(before: Solution, now: Solution) -> float:
    """The largest change in a mean or a covariance, in units of the standard deviations."""
    spread = np.sqrt(np.abs(np.diagonal(now.covariance[0])) + 1e-6)
    shift = np.abs(now.mean - before.mean) / spread
    stretch = np.abs(now.covariance - before.covariance) / np.outer(spread, spread)
    return float(max(shift.max(), stretch.max()))
