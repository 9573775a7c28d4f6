"""How large the state space will be, and how much work it will take, judged before any is done."""

import contextlib
import math
from typing import NamedTuple

import numpy as np

from qsim.core import limits
from qsim.core.arrays import Floats
from qsim.engines.exact.forward import OVERHEAD, STEP_UPDATES
from qsim.engines.exact.network_chain import NetworkChain
from qsim.engines.exact.process_chain import independent_counts
from qsim.engines.exact.state_list import count_states
from qsim.model.markov import batch_sizes, routes_into
from qsim.model.network import Rates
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
_HOPELESS = 1e30  # states, beyond which the forecast stops
_LIST_COST, _LIST_OVERHEAD = 3, 5_000  # of a list of states, counted in the states of a box
_FLOWS_A_STATE = 20  # how many flows from a listed state count as one against the limit


class Size(NamedTuple):
    """The most states held at once, and the updates of a state; good to a factor of a few."""

    states: float
    updates: float
    listed: bool = False
    """Whether to list every placing of the customers, in place of a box."""


def forecast(study: Study) -> Size:
    """The size of a study over time or in steady state."""
    if study.clock == "discrete":
        return _discrete_size(study)
    if study.process:
        return _process_size(study.process, study.end or time_scale(study), len(study.points))
    states, updates, listed = _network_size(study, study.end or _RELAXATIONS * time_scale(study))
    if study.over == "steady-state" and len(study.queues) <= 2 + listed:  # a sparse factorisation
        updates = min(updates, 1e3 * states**1.5)
    return Size(states, updates, listed)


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
    length, timeline = horizon / _STEPS, network.timeline
    arrivals = np.diff(timeline.integral(times)[:, network.arrival], axis=0) / length
    arrivals = np.maximum(arrivals, 0) * (study.level.mean if study.level else 1)
    rates = network.at(times[:-1] + length / 2)._replace(arrival_rate=arrivals)
    cells = timeline.cell(times)
    smooth = timeline.coefficients[cells[:-1], :, 1:].any(axis=(1, 2))
    changes = np.where(smooth, np.inf, np.diff(cells))
    widths, event_rate, unsettled = _follow(study, rates, changes.tolist(), length)
    listed = math.inf
    if not timeline.coefficients[:, network.arrival].any():
        chain = NetworkChain(study, np.zeros(1))
        widths = np.minimum(widths, chain.ceilings() + 1)
        if network.initial.sum() < limits.limit("states"):
            listed = count_states(chain.populations(), chain.ceilings())
    states = np.exp(np.minimum(np.log(widths).sum(axis=1), 600))
    steps = len(study.points) / _STEPS + np.diff(cells)
    events = np.minimum(event_rate * length, event_rate * length * unsettled + MOST_EVENTS * steps)
    steps = np.maximum(steps, events / MOST_EVENTS)
    terms = events + 7 * np.sqrt(events * steps) + _TERMS_A_STEP * steps
    flows = 3 * len(network.names) + len(network.route_source) + 2
    flows += sum(len(batch_sizes(queue.batch)) for queue in study.queues if queue.batch)
    as_box = _LIST_COST * listed + _LIST_OVERHEAD * (study.over == "time")
    if as_box < states.max() or listed <= limits.limit("states") < states.max():
        updates = flows * terms.sum() * as_box + STEP_UPDATES * steps.sum()
        return Size(listed * max(flows / _FLOWS_A_STATE, 1), float(updates), listed=True)
    updates = flows * terms @ (states + OVERHEAD) + STEP_UPDATES * steps.sum()
    return Size(float(states.max()), float(updates))


def _follow(
    study: Study, rates: Rates, changes: list[float], length: float
) -> tuple[Floats, Floats, Floats]:
    """The widths `[step, queue]`, the total rate of events, and the part of each step before the
    distribution settles, given the number of `changes` to the rates in it."""
    network, count = study.network, len(study.queues)
    curves = np.stack(rates[:5], axis=-1)
    probabilities = rates.route_probability
    facts: list[tuple[int, bool, list[tuple[int, int, int]], float, float, float]] = []
    for queue in network.order.tolist():
        own, routes = study.queues[queue], routes_into(network, queue)
        if own.balk and own.balk[-1] == 1:
            most = rates.servers[:, queue] + len(own.balk) - 1
            curves[:, queue, 4] = np.minimum(curves[:, queue, 4], most)
        size, square = (own.batch.mean, own.batch.moment(2)) if own.batch else (1.0, 1.0)
        feeds = [(r, int(network.route_after_abandon[r]), source) for r, source in routes]
        joins = 1 - own.balk[-1] if own.balk else 1.0
        facts.append((queue, network.ahead[queue] < 0, feeds, size, square, joins))
    mean, variance, memory = network.initial.tolist(), [0.0] * count, [0.0] * count
    ends, free, found = [[0.0] * count, [0.0] * count], 0.0, []
    for step, changed in enumerate(changes):
        now, shares = curves[step].tolist(), probabilities[step].tolist()
        widths, event_rate, unsettled = [0.0] * count, 0.0, 0.0
        for queue, leads, feeds, size, square, joins in facts:
            outside, service, abandon, servers, capacity = now[queue]
            free, before, v = min(servers, 1e18) if leads else free, mean[queue], variance[queue]
            inflow = outside * size
            for route, kind, source in feeds:
                inflow += ends[kind][source] * shares[route]
            # An implicit step of the fluid model, on whichever side of the servers it ends.
            m = (before + length * inflow) / (1 + length * service)
            if m > free:
                inflow *= joins
                m = before + length * (inflow + (abandon - service) * free)
                m = max(m / (1 + length * abandon), free)
            m = min(m, max(capacity, before))
            busy = min(m, free)
            ends[0][queue], ends[1][queue] = service * busy, abandon * (m - busy)
            noise = inflow + outside * (square - size) + service * busy + abandon * (m - busy)
            delayed = 0.5 * math.erfc((free - m) / math.sqrt(2 * v + 1))
            slope, spare = service * (1 - delayed) + abandon * delayed, service * free - inflow
            if (geometric := abandon == 0 and m <= free) and spare > 0:
                slope = min(slope, spare * spare / (noise * delayed + 1e-300))
            v = (v + length * noise) / (1 + 2 * length * slope)
            reach = _DEVIATIONS * math.sqrt(v) + 2
            tail = reach * (1 + 3 * delayed * geometric) + 6 * min(math.sqrt(v), square / size)
            top = min(m + tail, max(capacity, before))
            widths[queue] = top - max(m - reach, 0.0) + 1
            event_rate += inflow + service * min(top, free) + abandon * max(top - free, 0)
            to_forget = max(memory[queue], _FORGOTTEN * (changed + (step == 0)))
            unsettled = max(unsettled, min(to_forget / (length * slope + 1e-300), 1.0))
            memory[queue] = max(min(to_forget, _FORGOTTEN) - length * slope, 0.0)
            mean[queue], variance[queue], free = m, v, free - busy
        found.append([event_rate, unsettled, *widths])
        if math.prod(widths) > _HOPELESS:
            break
    table = np.array(found + found[-1:] * (len(changes) - len(found)))
    return table[:, 2:], table[:, 0], table[:, 1]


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
