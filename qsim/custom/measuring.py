"""From the records of a `CustomModel`'s resources to the measures that the engines give."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from qsim.core.arrays import Floats
from qsim.custom.replicating import Replication
from qsim.measures import records
from qsim.measures.meter import Meter
from qsim.measures.records import OVERTIME, SERVING, Records
from qsim.measures.system import Line, Schedule, System, nearest_point
from qsim.model.study import Study
from qsim.replication.simulator import Durations, Ratio, Sample
from qsim.results.estimates import END_TO_END, Key
from qsim.results.metrics import COUNTS

# For the whole network these count each customer once, and resources do not know their customers.
_PER_CUSTOMER = (
    *(*COUNTS, "throughput", "abandon_probability", "blocking_probability"),
    *("flow_time", "flow_time_mean"),
)


def measure(
    study: Study, replications: Sequence[Replication], pre_empting: set[str], scale: float
) -> Sample:
    """The Sample of these replications. Each may have its own servers, and its own end."""
    names, samples, sizes = study.queue_names, [], []
    staffed = (
        (each, [each.resources[name].servers.until(each.end) for name in names])
        for each in replications
    )
    for _, alike in itertools.groupby(staffed, lambda pair: (pair[0].end, _bytes(pair[1]))):
        group, (schedules, *_) = zip(*alike, strict=True)
        points = study.points if study.horizon else np.array([group[0].end])
        low, high = (np.tile(e, (len(names), 1)) for e in nearest_point(points, group[0].end))
        system = System(
            lines=[Line(name, name, (name,), turns_away=name in pre_empting) for name in names],
            pools=dict(zip(names, schedules, strict=True)),
            points=points,
            horizon=group[0].end,
            windows=(low, high),
            warm_up=study.warm_up or 0.0,
            answer_within=study.answer_within,
            stops=study.at_horizon == "stop",
            scale=scale,
            kinds=frozenset({SERVING, OVERTIME}),
        )
        meter = Meter(system, len(group))
        meter.add(_records(group, names, schedules))
        samples.append(meter.sample())
        sizes.append(len(group))
    sample = _joined(samples, sizes)
    if study.horizon is None:
        sample.counts, sample.means = None, {}
    if len(names) > 1:
        for key in (Key(END_TO_END, metric) for metric in _PER_CUSTOMER):
            sample.totals.pop(key, None)
            for durations in sample.durations:
                durations.keys.pop(key, None)
    return sample


def _bytes(schedules: Sequence[Schedule]) -> list[bytes]:
    return [part.tobytes() for schedule in schedules for part in schedule]


def _records(
    group: Sequence[Replication], names: Sequence[str], schedules: Sequence[Schedule]
) -> Records:
    histories = [each.resources[name] for each in group for name in names]
    queues = np.tile(np.arange(len(names)), len(group))
    counts = [len(history.visits) for history in histories]
    visits = records.blank(sum(counts), records.VISIT)
    columns = np.concatenate([history.visits for history in histories]).T
    fields = "arrival", "service_start", "departure", "wait", "outcome"
    for field, column in zip(fields, columns, strict=True):
        visits[field] = column
    visits["queue"] = np.repeat(queues, counts)
    visits["customer"] = visits["first"] = visits["last"] = 1

    parts = []
    for history, queue in zip(histories, queues, strict=True):
        overtime = _overtime(history.spells, schedules[queue], group[0].end)
        parts += [history.spells, overtime]
    lengths = [len(part) for part in parts]
    spells = records.blank(sum(lengths), records.SPELL)
    spells["start"], spells["end"], last = np.concatenate(parts).T
    spells["link"] = np.repeat(queues.repeat(2), lengths)
    spells["kind"] = np.repeat([SERVING, OVERTIME] * len(histories), lengths)
    spells["completed"], spells["amount"] = last, np.where(spells["kind"] == SERVING, 1.0, last)
    ends = (np.reshape(n, (len(group), -1)).sum(axis=1).cumsum() for n in (counts, lengths))
    return Records(visits, spells, next(ends), next(ends))


def _overtime(spells: Floats, servers: Schedule, end: float) -> Floats:
    """Rows of: start, end, and how many more servers were in use than were on duty."""
    if len(servers.times) <= 2 and servers.values[0] <= servers.values[-1]:
        return np.empty((0, 3))
    starts, ends = np.sort(spells[:, 0]), np.sort(spells[:, 1])
    times = np.unique(np.minimum(np.concatenate([starts, ends, servers.times, [end]]), end))
    in_use = starts.searchsorted(times[:-1], "right") - ends.searchsorted(times[:-1], "right")
    excess = in_use - servers.at(times[:-1])
    return np.column_stack([times[:-1], times[1:], excess])[excess > 0]


def _joined(samples: Sequence[Sample], sizes: Sequence[int]) -> Sample:
    """One Sample for several. Where `utilisation` is missing, it is given with a weight of 0."""
    first = samples[0]
    rows = dict.fromkeys(key.queue for key in first.totals if key.metric == "busy")
    for sample, size in zip(samples, sizes, strict=True):
        for key in (Key(name, "utilisation") for name in rows):
            sample.totals[key] = sample.totals.pop(key, Ratio(np.zeros(size), np.zeros(size)))
    if len(samples) == 1:
        return first

    def join(ratios: Sequence[Any]) -> Ratio:
        weights = [np.broadcast_to(1.0 if w is None else w, v.shape) for v, w in ratios]
        return Ratio(np.concatenate([v for v, _ in ratios], -1), np.concatenate(weights, -1))

    whole = Sample(np.concatenate([s.counts for s in samples if s.counts is not None], -1))
    whole.means = {key: join([s.means[key] for s in samples]) for key in first.means}
    whole.totals = {key: join([s.totals[key] for s in samples]) for key in first.totals}
    whole.counters["events"] = sum(sample.counters["events"] for sample in samples)
    for parts in zip(*(sample.durations for sample in samples), strict=True):
        values, queues = (np.concatenate([part[field] for part in parts]) for field in (0, 1))
        ends = np.concatenate([np.diff(part.ends, prepend=0) for part in parts]).cumsum()
        whole.durations.append(Durations(values, queues, ends, parts[0].keys, parts[0].scale))
    return whole
