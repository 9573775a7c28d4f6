"""The offered load: the servers that would be in use if nobody waited and nobody was lost."""

from typing import NamedTuple

import numpy as np

from qsim.core.arrays import Floats
from qsim.model.study import Study
from qsim.theory.traffic import batch_sizes, holding_times, throughput

_MOST_INTERVALS = 2000
_OPERATIONS = 2e9  # for the traffic equations of all the intervals


class Offered(NamedTuple):
    """Values `[interval, queue]` over short intervals of the study, each taken as steady."""

    shares: Floats
    """Each interval's share of the time."""
    outside: Floats
    """Customers from outside, per unit of time."""
    visits: Floats
    """All arrivals per unit of time; infinite where customers can never leave."""
    load: Floats

    def mean(self, values: Floats) -> float:
        return float(self.shares @ values)


def offered(study: Study) -> Offered:
    network, queues = study.network, study.queues
    shares, curves = _intervals(study)
    outside = curves[:, network.arrival] * (study.level.mean if study.level else 1.0)
    for number, queue in enumerate(queues):
        times = [t for t in queue.arrival_times or () if t <= (study.end or np.inf)]
        if times and (span := study.end or times[-1]):
            outside[:, number] = len(times) / span
    outside *= batch_sizes(queues)
    rates = curves[:, network.service]
    rates = np.where(rates.min(axis=0) > 0, rates, shares @ rates)  # work waits out a pause
    served = ~network.route_after_abandon
    visits, load = np.zeros((2, *outside.shape))
    routing = np.zeros((len(queues),) * 2)
    for k, chances in enumerate(curves[:, network.route_probability[served]]):
        routing[network.route_source[served], network.route_target[served]] = chances
        visits[k] = throughput(outside[k], routing)
        with np.errstate(divide="ignore", invalid="ignore"):
            work = holding_times(queues, 1 / rates[k], routing)
            load[k] = np.where(visits[k] > 0, visits[k] * np.where(work > 1e-14, work, 0), 0.0)
    return Offered(shares, outside, visits, np.nan_to_num(load, nan=0.0, posinf=np.inf))


def _intervals(study: Study) -> tuple[Floats, Floats]:
    """The intervals' shares of the time, and the mean of each curve in each."""
    timeline = study.timeline
    if not study.end or "time-varying" not in study.features:
        return np.ones(1), timeline.at([0.0])
    most = int(np.clip(_OPERATIONS / len(study.queues) ** 3, 1, _MOST_INTERVALS))
    edges = np.union1d(
        np.linspace(0, study.end, min(most, 200) + 1), timeline.breaks[timeline.jumps]
    )
    if len(edges) > most + 1:
        edges = np.linspace(0, study.end, most + 1)
    edges = edges[np.append(True, np.diff(edges) > 1e-7 * study.end)]
    with np.errstate(invalid="ignore"):  # infinitely many servers have no integral
        means = np.diff(timeline.integral(edges), axis=0) / np.diff(edges)[:, None]
    return np.diff(edges) / edges[-1], means
