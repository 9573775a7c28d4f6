"""From a block's raw sample to each replication's value of each metric that is an average."""

from collections.abc import Iterator

import numpy as np

from qsim.core.arrays import Floats
from qsim.core.compile import kernel
from qsim.model.markov import States
from qsim.model.study import Study
from qsim.replication.simulator import Lookup, Ratio, Sample
from qsim.results.estimates import Key
from qsim.results.metrics import METRICS


class Observer:
    """Derives metrics from the counts at a study's points, given the servers and capacity there."""

    def __init__(self, study: Study) -> None:
        self.study, self.names = study, study.queue_names
        self.rates = (
            study.network.at(study.points) if study.queues and study.over == "time" else None
        )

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
        if self.rates is None:
            return
        servers, capacity = self.rates.servers.T[..., None], self.rates.capacity.T[..., None]
        at = States(self.study.network, counts, servers, capacity)
        for number, queue in enumerate(self.study.queues):
            busy, present = at.busy(number), at.present(number)
            ahead = at.ahead(number) if queue.discipline == "preemptive-priority" else present
            found = {"waiting": counts[number] - busy, "busy": busy}
            found["delay_probability"] = ahead >= servers[number]
            if queue.has_room_limit:
                found["blocking_probability"] = present >= capacity[number]
            for metric, values in found.items():
                if (key := Key(queue.name, metric)) not in sample.means:
                    yield key, Ratio(values)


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
