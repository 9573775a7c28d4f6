"""How much work one replication is, judged before any is run."""

import numpy as np

from qsim.model.study import Study
from qsim.theory.traffic import throughput


def expected_events(study: Study) -> float:
    """A rough count of the events in one replication of a study over time or over customers."""
    if study.process:
        peak_rates = study.timeline.bounds()[1].max(axis=0).reshape(-1, len(study.process.changes))
        return float(peak_rates.sum(axis=1).max() * study.end)
    if study.clock == "discrete":
        return study.end * len(study.queues)
    network = study.network
    if study.customers is not None:
        return 2.0 * study.customers * len(study.queues)
    given = [len(queue.arrival_times or ()) for queue in study.queues]
    level = study.level.mean if study.level else 1.0
    entering = level * network.timeline.integral(study.end)[network.arrival]
    entering += network.initial + given
    peaks = network.timeline.bounds()[1].max(axis=0)
    population = entering.sum()
    most_visits = study.end * (
        peaks[network.service] * np.minimum(peaks[network.servers], population)
        + peaks[network.abandon] * population
    )
    routing = np.zeros((len(entering),) * 2)
    routes = network.route_source, network.route_target
    np.maximum.at(routing, routes, peaks[network.route_probability])
    visits = throughput(entering, routing / np.maximum(routing.sum(axis=1, keepdims=True), 1))
    return float(population + np.minimum(visits, most_visits).sum())
