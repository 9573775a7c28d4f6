"""From a block's raw sample to each replication's value of each metric that is an average."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from qsim.core.arrays import Floats
from qsim.model.features import MARKOVIAN
from qsim.model.markov import States, routes_into
from qsim.model.study import Study
from qsim.replication.simulator import Lookup, Numbers, Ratio, Sample
from qsim.results.estimates import Key
from qsim.results.metrics import METRICS
from qsim.theory.station import flows_by_state, look_up

_FLOWS_FOLLOW_FROM_COUNTS = MARKOVIAN | {"balking", "batches"}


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
        """Every average, made one queue at a time so that few are held in memory."""
        level = levels if (levels != 1).any() else None
        tables: dict[str, dict[str, Floats]] = {name: {} for name in self.names}
        for key, source in sample.means.items():
            if isinstance(source, Lookup):
                tables[key.queue][key.metric] = source.values
            else:
                yield key, _by_level(key.metric, source, level)
        if self.rates is None:
            return
        at = States.over_time(self.study, self.rates, counts)
        for number, name in enumerate(self.names):
            if not {Key(name, "busy"), Key(name, "delay_probability")} <= sample.means.keys():
                for metric, ratio in self._observe(at, number, tables[name], level).items():
                    if Key(name, metric) not in sample.means or metric in tables[name]:
                        yield Key(name, metric), ratio

    def _observe(
        self, at: States, number: int, tables: dict[str, Floats], level: Floats | None
    ) -> dict[str, Ratio]:
        """What an observer sees at a queue, and what the customers who come to it meet."""
        queue, outsider = self.study.queues[number], at.finding(number)
        all_busy, full = outsider.all_busy, _filled(outsider.room == 0, outsider.all_busy.shape)
        if queue.discipline != "preemptive-priority" and at.network.ahead.max() >= 0:
            all_busy = at.present(number) >= at.servers[number]
        found = {"waiting": Ratio(at.waiting(number)), "busy": Ratio(at.busy(number))}
        found["all_busy_probability"] = Ratio(all_busy)
        if queue.has_room_limit:
            found["full_probability"] = Ratio(full)

        from_outside = not (routes_into(at.network, number) or queue.batch)
        alike = from_outside and not (queue.balk or (tables and queue.has_room_limit))
        if alike or not self.study.features <= _FLOWS_FOLLOW_FROM_COUNTS:
            met = {"delay_probability": all_busy}
            if queue.has_room_limit:
                met = {"delay_probability": all_busy | full, "blocking_probability": full}
            others = at.counts[number].astype(np.intp) if tables else None
            met |= {metric: look_up(table, others) for metric, table in tables.items()}
            return found | {name: _by_level(name, Ratio(x), level) for name, x in met.items()}

        assert self.rates is not None
        flows = flows_by_state(at, number, self.rates, 1.0 if level is None else level, tables)
        flows = {name: _filled(flow, all_busy.shape) for name, flow in flows.items()}
        found["delay_probability"] = Ratio(flows["delayed"], flows["offered"])
        if queue.has_room_limit or queue.balk:
            found["blocking_probability"] = Ratio(flows["refused"], flows["offered"])
        for metric in tables:
            among = "admitted" if metric == "wait_mean" else "offered"
            found[metric] = Ratio(flows[metric], flows[among])
        return found


def _filled(values: Any, shape: tuple[int, ...]) -> Numbers:
    return values if np.shape(values) == shape else np.full(shape, values)


def _by_level(metric: str, ratio: Ratio, level: Floats | None) -> Ratio:
    """A plain mean over arrivals, with each replication weighted by its demand level."""
    by_arrival = metric in METRICS and METRICS[metric].seen_by_arrivals
    if level is None or ratio.weights is not None or not by_arrival:
        return ratio
    return Ratio(ratio.values * level, np.broadcast_to(level, ratio.values.shape))
