"""How large the state space will be, and how much work it will take, judged before any is done."""

import contextlib
import math
from typing import NamedTuple

import numpy as np

from qsim.compiled.rules import departure_rate, in_service
from qsim.core.arrays import Floats, Ints
from qsim.core.compile import kernel
from qsim.engines.exact.forward import OVERHEAD, STEP_UPDATES
from qsim.engines.exact.process_chain import independent_counts
from qsim.model.process import JumpProcess
from qsim.model.study import Study
from qsim.theory.series import MOST_EVENTS

_RELAXATIONS = 500  # how many of its time scales a model is given to settle
_FORGOTTEN = 25.0  # relaxation times after which a change in the rates no longer matters
_STEPS = 200
_DEVIATIONS = 7.5  # how far a Gaussian tail is followed
_TERMS_A_STEP = 12.0
_TERMS_A_FIT = 30.0  # the cost of finding a user's rates for one step
_MOST_EVALUATIONS = 2_000


class Size(NamedTuple):
    """The most states held at once, and the updates of a state; good to a factor of a few."""

    states: float
    updates: float


def forecast(study: Study) -> Size:
    """The size of a study over time or in steady state."""
    if study.clock == "discrete":
        return _discrete_size(study)
    if study.process:
        return _process_size(study.process, study.end or time_scale(study), len(study.points))
    states, updates = _network_size(study, study.end or _RELAXATIONS * time_scale(study))
    if study.over == "steady-state" and len(study.queues) <= 2:  # a sparse factorisation
        updates = min(updates, 1e3 * states**1.5)
    return Size(states, updates)


def time_scale(study: Study) -> float:
    """How long a customer typically stays in the slowest queue of a constant model."""
    if study.process:
        counts = study.process.initial + 1
        rates = np.nan_to_num(study.process.rates(0.0, counts), posinf=0.0)
        turnover = np.abs(rates) @ np.abs(study.process.changes) / counts
    else:
        at_start = study.network.at(0.0)
        turnover = np.where(at_start.service_rate > 0, at_start.service_rate, at_start.abandon_rate)
    return 1 / float(turnover[turnover > 0].min()) if turnover.any() else 1.0


def _discrete_size(study: Study) -> Size:
    """Each station is solved alone. A period spreads a count over a band of others."""
    network = study.network
    peaks = network.timeline.bounds()[1].max(axis=0)
    variances = [max((law.variance for law in q.arrivals), default=0) for q in study.queues]
    arrivals, leave = peaks[network.arrival], peaks[network.service]
    band = 2 * _DEVIATIONS * np.sqrt(np.maximum(arrivals, variances) + arrivals) + 20
    steady = study.over == "steady-state"
    states = band * np.sqrt(1 / np.maximum(leave, 1e-6) if steady else min(study.end, 25))
    states = np.minimum(states, peaks[network.servers] + peaks[network.room] + network.initial + 1)
    periods = study.end * (band if steady else 1)
    return Size(float(states.max()), float((periods * (2 * states * band + 1e5)).sum()))


def _network_size(study: Study, horizon: float) -> Size:
    """From a Gaussian model of each queue, fed by the others' mean flows."""
    network, times = study.network, np.linspace(0, horizon, _STEPS + 1)
    length = horizon / _STEPS
    rates = network.at(times[:-1] + length / 2)
    arrivals = np.diff(network.timeline.integral(times)[:, network.arrival], axis=0) / length
    curves = np.maximum(arrivals, 0) * (study.level.mean if study.level else 1), *rates[1:5]
    routes = network.route_source, network.route_target, network.route_after_abandon
    timeline = network.timeline
    cells = timeline.cell(times)
    smooth = timeline.coefficients[cells[:-1], :, 1:].any(axis=(1, 2))
    widths, event_rate, unsettled = _follow(
        np.stack(curves, axis=-1).copy(),
        np.ascontiguousarray(rates.route_probability),
        np.array(routes, dtype=np.int64).T.copy(),
        np.stack([network.order, network.ahead, network.initial]),
        np.where(smooth, np.inf, np.diff(cells)),
        length,
    )
    if not arrivals.any():
        widths = np.minimum(widths, network.initial.sum() + 1)
    states = np.exp(np.minimum(np.log(widths).sum(axis=1), 600))
    steps = len(study.points) / _STEPS + np.diff(cells)
    events = np.minimum(event_rate * length, event_rate * length * unsettled + MOST_EVENTS * steps)
    steps = np.maximum(steps, events / MOST_EVENTS)
    terms = events + 7 * np.sqrt(events * steps) + _TERMS_A_STEP * steps
    flows = 3 * len(network.names) + len(network.route_source) + 2
    return Size(
        float(states.max()), float(flows * terms @ (states + OVERHEAD) + STEP_UPDATES * steps.sum())
    )


@kernel
def _follow(
    curves: Floats,
    probabilities: Floats,
    routes: Ints,
    queues: Ints,
    changes: Floats,
    length: float,
) -> tuple[Floats, Floats, Floats]:
    """The widths `[step, queue]`, the total rate of events, and the part of each step before the
    distribution settles, given the number of `changes` to the rates in it."""
    steps, count = curves.shape[0], curves.shape[1]
    widths, event_rate, unsettled = np.zeros((steps, count)), np.zeros(steps), np.zeros(steps)
    mean, variance, memory = np.zeros(count), np.zeros(count), np.zeros(count)
    ends, free = np.zeros((2, count)), 0.0
    for queue in range(count):
        mean[queue] = queues[2, queue]
    for step in range(steps):
        for queue in queues[0]:
            inflow, service = curves[step, queue, 0], curves[step, queue, 1]
            abandon, capacity = curves[step, queue, 2], curves[step, queue, 4]
            if queues[1, queue] < 0:
                free = min(curves[step, queue, 3], 1e18)
            for route in range(len(routes)):
                if routes[route, 1] == queue:
                    inflow += ends[routes[route, 2], routes[route, 0]] * probabilities[step, route]
            m, before = mean[queue], mean[queue]
            # An implicit step of the fluid model, on whichever side of the servers it ends.
            m = (before + length * inflow) / (1 + length * service)
            if m > free:
                m = (before + length * (inflow + (abandon - service) * free)) / (
                    1 + length * abandon
                )
            m = min(m, max(capacity, before))
            busy, v = in_service(m, free), variance[queue]
            ends[0, queue], ends[1, queue] = service * busy, abandon * (m - busy)
            outflow = ends[0, queue] + ends[1, queue]
            delayed = 0.5 * math.erfc((free - m) / math.sqrt(2 * v + 1))
            slope = service * (1 - delayed) + abandon * delayed
            if abandon == 0 and inflow < service * free and m <= free:  # a geometric line
                slope = min(slope, (service * free - inflow) ** 2 / (2 * inflow * delayed + 1e-300))
            v = (v + length * (inflow + outflow)) / (1 + 2 * length * slope)
            reach = _DEVIATIONS * math.sqrt(v) + 2
            tail = reach * (1 + 3 * delayed * (abandon == 0 and m <= free))
            top = min(m + tail + 6 * min(math.sqrt(v), 1.0), max(capacity, before))
            widths[step, queue] = top - max(m - reach, 0.0) + 1
            event_rate[step] += inflow + departure_rate(top, free, service, abandon)
            to_forget = max(memory[queue], _FORGOTTEN * (changes[step] + (step == 0)))
            part = min(to_forget / (length * slope + 1e-300), 1.0)
            unsettled[step] = max(unsettled[step], part)
            memory[queue] = max(min(to_forget, _FORGOTTEN) - length * slope, 0.0)
            mean[queue], variance[queue], free = m, v, free - busy
    return widths, event_rate, unsettled


def _process_size(process: JumpProcess, horizon: float, points: int) -> Size:
    """From the largest counts and rates along the fluid path, with a spread like Poisson's."""
    from scipy.integrate import solve_ivp

    counts, rates = [process.initial * 1.0], [np.zeros(len(process.changes))]

    def drift(t: float, x: Floats) -> Floats:
        if len(counts) > _MOST_EVALUATIONS or not np.abs(x).max() < 1e15:
            raise StopIteration
        counts.append(np.maximum(x, 0))
        rates.append(np.maximum(np.nan_to_num(process.rates(t, counts[-1]), posinf=0), 0))
        return rates[-1] @ process.changes

    with contextlib.suppress(StopIteration, ValueError):
        solve_ivp(drift, (0, horizon), counts[0], "BDF", rtol=0.01, atol=0.1, max_step=horizon / 20)
    peak_counts, peak_rates = np.max(counts, axis=0), np.max(rates, axis=0)
    variance = np.minimum(peak_counts, horizon * peak_rates @ process.changes**2)
    reach = _DEVIATIONS * np.sqrt(variance)
    widths = reach + np.minimum(reach, peak_counts) + 2
    states = float(np.prod(widths[independent_counts(process.changes)]))
    terms = 2 * horizon * peak_rates.sum() + _TERMS_A_STEP * points
    steps = max(points, terms / MOST_EVENTS)
    passes = (terms + _TERMS_A_FIT * steps) * (len(process.changes) + 2)
    return Size(states, passes * (states + OVERHEAD) + STEP_UPDATES * steps)
