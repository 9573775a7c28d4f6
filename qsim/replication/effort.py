"""How much work one replication is, estimated before any is run."""

import numpy as np

from qsim.core.arrays import Floats
from qsim.model.distribution import Distribution
from qsim.model.study import Study
from qsim.theory.traffic import batch_sizes, throughput


def expected_events(study: Study) -> float:
    """A rough count of the events in one replication of a study over time or over customers."""
    if study.process:
        peak_rates = study.timeline.bounds()[1].max(axis=0).reshape(-1, len(study.process.changes))
        return float(peak_rates.sum(axis=1).max() * study.end)
    if study.clock == "discrete":
        return study.end * len(study.queues)
    network, sizes = study.network, batch_sizes(study.queues)
    if study.customers is not None:
        rate = network.at(0.0).arrival_rate @ sizes
        given = [queue.arrival_times[-1] for queue in study.queues if queue.arrival_times]
        span = study.customers / rate if rate else max(given, default=0.0)
        failures = _breakdown_events(study, span * np.minimum(network.timeline.at(0.0), 1e15))
        return float(2 * (study.customers + sizes.max() - 1) * len(study.queues) + failures)
    level, areas = study.level.mean if study.level else 1.0, network.timeline.integral(study.end)
    batches = level * areas[network.arrival] + [len(q.arrival_times or ()) for q in study.queues]
    entering = batches * sizes + network.initial
    peaks = network.timeline.bounds()[1].max(axis=0)
    population = entering.sum()
    instant = np.array([[_is_zero(q.service), _is_zero(q.patience)] for q in study.queues]).T
    rates = peaks[network.service], peaks[network.abandon]
    holders = np.minimum(peaks[network.servers], population), np.full(len(sizes), population)
    most_visits = study.end * (np.multiply(rates, holders) * ~instant).sum(axis=0)
    routing = np.zeros((len(entering),) * 2)
    routes = network.route_source, network.route_target
    np.maximum.at(routing, routes, peaks[network.route_probability])
    routing /= np.maximum(routing.sum(axis=1, keepdims=True), 1)
    visits = throughput(entering, routing)
    if instant.any():  # no rate bounds a visit that takes no time, but what leads to it does
        share = (instant / np.maximum(instant.sum(axis=0), 1))[
            network.route_after_abandon.astype(int), network.route_source
        ]
        at_once = np.zeros_like(routing)
        np.add.at(at_once, routes, share * areas[network.route_probability] / (study.end or 1))
        most_visits += instant.any(axis=0) * throughput(entering + most_visits @ routing, at_once)
    events_a_visit = [1 + (queue.turnaround is not None) for queue in study.queues]
    arrivals = (batches * np.maximum(sizes, 1) + network.initial).sum()  # a batch may be empty
    departures = np.minimum(visits, most_visits) @ events_a_visit
    return float(arrivals + departures + _breakdown_events(study, areas))


def _is_zero(law: Distribution | None) -> bool:
    return law is not None and not law.mean


def _breakdown_events(study: Study, areas: Floats) -> float:
    """Failures and repairs, given the integral over time of each curve of the network."""
    return sum(
        2 * server_time / sum(law.mean for law in pool.breakdowns)
        for pool, server_time in zip(
            study.server_pools, areas[study.network.pool_servers], strict=True
        )
        if pool.breakdowns
    )
