"""From a study to the records that the kernels read."""

import functools
import math
from typing import NamedTuple

import numpy as np

from closures._phases.kernels import records
from closures._phases.kernels.records import AGES, KNOTS, MOST_PHASES, Record
from qsim import Distribution, Study
from qsim.kit import Floats, Network, PhaseType, Queue, fit_phase_type

_RULES = {"resume": records.RESUME, "restart": records.RESTART, "finish": records.FINISH}
_MOST_COPIES = 12
_ADDED_VARIANCE = 0.01  # by mixing two copies of the phases, over the second moment
_UNLIMITED = 2**40
_EARLY, _LATE = np.geomspace(3e-5, 0.1, 32), np.geomspace(0.1, 1e-6, 44)
_LEVELS = np.concatenate([1 - _EARLY, np.linspace(0.9, 0.1, KNOTS - 76)[1:-1], _LATE])
_AGES = np.append(0, np.geomspace(0.03, 6, AGES - 2))  # over the mean service time


class Model(NamedTuple):
    network: Network
    stations: Record
    routes: Record
    changes: Record
    balk: Floats
    fits: dict[str, PhaseType]
    """Of the service times that are not exponential, by queue."""


def tabulate(study: Study) -> Model:
    """The records at time 0, with a spare station at the end."""
    queues = study.queues
    curves = [curve for q in queues for curve in (q.servers, q.service_rate, q.abandon_rate)]
    network = study.network if all(c.constant is not None for c in curves) else study.run_out
    stations = np.zeros(len(queues) + 1, records.STATION)
    balk = np.zeros((len(queues), max(len(queue.balk) for queue in queues) + 1))
    changes, fits, offset, rows = [], {}, 0, 0
    for number, (queue, own) in enumerate(zip(queues, stations, strict=False)):
        own.number, own.rule, own.offset = number, _RULES[queue.when_servers_drop], offset
        own.arrival_curve, own.room_curve = network.arrival[number], network.room[number]
        own.service_curve, own.mean_curve = network.service[number], network.service_mean[number]
        own.abandon_curve, own.balks = network.abandon[number], len(queue.balk)
        own.low = own.high = queue.initial
        own.speed, own.most_inflow = 1.0, np.inf
        balk[number, : own.balks] = queue.balk
        fit, means = _add_phases(own, queue, network)
        if queue.service and not queue.service.is_exponential:
            fits[queue.name] = fit
        changes.append(_schedule(own, queue, network, fit, means))
        own.change, own.last_change = rows, rows + len(changes[-1]) - 1
        own.servers, rows, offset = (
            changes[-1][0].servers,
            own.last_change + 1,
            offset + own.phases + 1,
        )
        if queue.patience and not queue.patience.is_exponential:
            _add_patience(own, queue.patience, queue.initial - min(queue.initial, own.servers))
    routes = np.zeros(len(network.route_source), records.ROUTE)
    routes["source"], routes["target"] = network.route_source, network.route_target
    routes["after_abandon"], routes["curve"] = (
        network.route_after_abandon,
        network.route_probability,
    )
    return Model(network, stations, routes, np.concatenate(changes), balk, fits)


def _add_phases(own: Record, queue: Queue, network: Network) -> tuple[PhaseType, Floats]:
    """Fit the service time with mean 1, and lay out one copy of its phases for each mean."""
    law, means = queue.service or Distribution("exponential", mean=1), np.ones(1)
    if own.mean_curve >= 0:
        means = _means(network.timeline.samples()[1][..., own.mean_curve], law.scv)
    fit = fit_phase_type(law, min(30, MOST_PHASES // len(means)))
    own.phases = count = len(means) * len(fit.rates)
    own.rate[:count] = np.outer(law.mean / means, fit.rates).ravel()
    last = slice(len(fit.rates) - 1, count, len(fit.rates))
    own.exit[last] = own.rate[last]
    own.start[:count] = own.copies[:count, 0] = np.tile(fit.start, len(means))
    if own.mean_curve >= 0:
        levels = np.concatenate([[-1e60], means, [1e60]])
        neighbours = np.lib.stride_tricks.sliding_window_view(levels, 3)
        own.copies[:count, 1:] = np.repeat(neighbours, len(fit.rates), axis=0)
        first = network.timeline.at(0.0)[own.mean_curve]
        shares = [np.interp(first, means, one) for one in np.eye(len(means))]
        own.start[:count] = np.outer(shares, fit.start).ravel()
    return fit, means


def _means(values: Floats, scv: float) -> Floats:
    """The means of the copies: those that occur if they are few, and else a geometric grid."""
    distinct = np.unique(np.maximum(values, 1e-6 * values.max()))
    ratio = 2 * math.asinh(math.sqrt(_ADDED_VARIANCE * (1 + scv)))
    count = min(math.ceil(math.log(distinct[-1] / distinct[0]) / ratio) + 1, _MOST_COPIES)
    return distinct if len(distinct) <= count else np.geomspace(distinct[0], distinct[-1], count)


def _schedule(own: Record, queue: Queue, network: Network, fit: PhaseType, means: Floats) -> Record:
    """A station's changes, and what it needs to interrupt services if its servers ever drop."""
    timeline = network.timeline
    columns = network.servers[own.number], own.service_curve, own.abandon_curve
    mine = timeline.coefficients[:, columns]
    steps = (mine[1:, :, 0] != mine[:-1, :, 0]).any(axis=1) | mine[:-1, :, 1:].any(axis=(1, 2))
    keep = np.append(True, steps)
    times, servers = timeline.breaks[keep], mine[keep, 0, 0]
    floors, drops = servers, np.flatnonzero(servers[1:] < servers[:-1]) + 1
    if len(drops) and own.rule != records.FINISH:
        mean = 1 / max(timeline.bounds()[0][:, own.service_curve].min(), 1e-30)
        reach = mean * _prepare_interruptions(own, queue, fit, means, servers[drops], servers.max())
        watched = np.maximum(times[drops] - reach, 0.0)
        # Start watching at a change that is there already, if that is not much earlier.
        earlier = times[np.searchsorted(times, watched, side="right") - 1]
        watched = np.where(watched - earlier < reach / 4, earlier, watched)
        finer = np.union1d(times, watched)
        starts, ends = np.searchsorted(finer, watched), np.searchsorted(finer, times[drops])
        times, servers = finer, servers[np.searchsorted(times, finer, side="right") - 1]
        floors = servers.copy()
        for start, end in zip(starts, ends, strict=True):
            floors[start:end] = np.minimum(floors[start:end], servers[end])
    changes = np.zeros(len(times), records.CHANGE)
    changes["time"], changes["servers"] = times, servers
    changes["floor"] = np.minimum(floors, _UNLIMITED)
    return changes


def _prepare_interruptions(
    own: Record, queue: Queue, fit: PhaseType, means: Floats, left: Floats, most: float
) -> Floats:
    """Fill `young` and `service`. Return, for each drop, how long before it a start is at risk.

    A customer is interrupted if it is still in service, and so are `left` who started before it.
    """
    law = queue.service or Distribution("exponential", mean=1)
    own.service = _survival_table(law) / [[law.mean], [1], [law.mean]]
    ages = np.outer(_AGES, np.sqrt(means[0] * means[-1]) / means) * law.mean
    later = np.cumsum(fit.phases_at(ages), axis=1).reshape(AGES - 1, len(means), -1)
    # A phase's time beyond an age is its mean length times the chance of yet passing through it.
    own.young[:-1, : own.phases] = (1 - later / later[0]).reshape(AGES - 1, -1)
    own.young[-1] = 1.0
    age, alive, area = own.service
    remaining = np.maximum(1 - area, alive)
    enough = (np.sqrt(left + 3) - np.sqrt(3)) ** 2 / most
    return np.minimum(np.interp(-enough, -remaining, age), np.interp(-1e-3, -alive, age))


def _add_patience(own: Record, law: Distribution, backlog: float) -> None:
    own.patience, own.knots, own.decay, own.cells = _survival_table(law), KNOTS, 1.0, 1
    span = 1e-3 * law.mean  # a backlog is a burst of arrivals just before time 0
    own.history[:, 0] = -span, backlog / span


@functools.lru_cache(maxsize=256)
def _survival_table(law: Distribution) -> Floats:
    """Ages, the survival function and its integral. A jump becomes a short slope."""
    ages = law.isf(_LEVELS)
    ages = np.concatenate([[0.0], np.maximum.accumulate(ages), [1.1 * ages.max()]])
    ages += np.linspace(0, 1e-6 * law.mean, KNOTS)
    alive = np.concatenate([[1.0], _LEVELS, [0.0]])
    areas = np.append(0.0, np.cumsum(np.diff(ages) * (alive[1:] + alive[:-1]) / 2))
    return np.array([ages, alive, areas])
