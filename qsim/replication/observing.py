"""From a block's raw sample to each replication's value of each metric that is an average."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from qsim.core.arrays import Floats
from qsim.core.compile import kernel
from qsim.model.study import Study
from qsim.replication.simulator import Lookup, Ratio, Sample
from qsim.results.estimates import Key
from qsim.results.metrics import METRICS


class Observer:
    """Knows the servers and capacity of each station at each of a study's points."""

    def __init__(self, study: Study) -> None:
        self.names = study.queue_names
        self.stations: dict[int, list[int]] = defaultdict(list)
        self.limited = [queue.waiting_room.constant != np.inf for queue in study.queues]
        self.pre_empts = [queue.discipline == "preemptive-priority" for queue in study.queues]
        self.priority = [queue.priority for queue in study.queues]
        if study.queues and study.over == "time":
            rates = study.network.at(study.points)
            self.servers, self.capacity = rates.servers.T[..., None], rates.capacity.T[..., None]
            for queue in study.network.order.tolist():
                self.stations[study.network.station[queue]].append(queue)

    def counts(self, sample: Sample) -> Floats:
        """The number present, `[queue, point, replication]`."""
        assert sample.counts is not None
        return np.ascontiguousarray(sample.counts.transpose(1, 0, 2), dtype=float)

    def ratios(self, sample: Sample, counts: Floats, levels: Floats) -> Iterator[tuple[Key, Ratio]]:
        """Every average, made one at a time so that few are held in memory."""
        weigh = bool((levels != 1).any())
        for key, source in self._sources(sample, counts):
            values, weights = source
            if isinstance(source, Lookup):
                own = counts[self.names.index(key.queue)]
                values = _look_up(np.ascontiguousarray(values, dtype=float), own)
                if weights is not None:
                    weights = _look_up(np.ascontiguousarray(weights, dtype=float), own)
            per_arrival = source.weights is None or isinstance(source, Lookup)
            if weigh and per_arrival and METRICS[key.metric].seen_by_arrivals:
                values = values * levels
                weights = np.ones(values.shape) * levels if weights is None else weights * levels
            yield key, Ratio(values, weights)

    def _sources(self, sample: Sample, counts: Floats) -> Iterator[tuple[Key, Ratio | Lookup]]:
        yield from sample.means.items()
        for classes in self.stations.values():
            servers, capacity = self.servers[classes[0]], self.capacity[classes[0]]
            everyone = counts[classes].sum(axis=0) if len(classes) > 1 else counts[classes[0]]
            free = servers
            for queue in classes:
                busy = np.minimum(counts[queue], free)
                rivals = [c for c in classes if self._delays(c, queue)]
                ahead = everyone if rivals == classes else counts[rivals].sum(axis=0)
                found = {
                    "waiting": counts[queue] - busy,
                    "busy": busy,
                    "delay_probability": ahead >= servers,
                }
                if self.limited[queue]:
                    found["blocking_probability"] = everyone >= capacity
                for metric, values in found.items():
                    if (key := Key(self.names[queue], metric)) not in sample.means:
                        yield key, Ratio(values)
                if queue != classes[-1]:
                    free = free - busy

    def _delays(self, rival: int, queue: int) -> bool:
        return not self.pre_empts[queue] or self.priority[rival] <= self.priority[queue]


@kernel
def _look_up(table: Floats, counts: Floats) -> Floats:
    values = np.empty_like(counts)
    last = table.shape[1] - 1
    for point in range(counts.shape[0]):
        row = table[point if len(table) > 1 else 0]
        for replication in range(counts.shape[1]):
            column = np.uint64(min(int(counts[point, replication]), last))
            values[point, replication] = row[column]
    return values
