"""From the recorded answers to the metrics and totals of a result."""

from typing import Any

import numpy as np

from closures._marginal.readings import IMAGINED, Record
from closures._marginal.totals import SUMS
from qsim import Estimates
from qsim.kit import Floats, QueueCounts, add_queue_counts

_NO_SPREAD = 1e-12


def report(estimates: Estimates, record: Record) -> None:
    """Add every metric and total that the distributions give."""
    study, steady = estimates.study, estimates.study.over == "steady-state"
    points, ends = np.array([-1]), np.array([-1, -1])
    totals = record.rates[-1]
    if not steady:
        points = record.times.searchsorted(study.points)
        ends = record.times.searchsorted([study.warm_up or 0.0, study.end])
        totals = record.totals[ends[1]] - record.totals[ends[0]]
    mean, third, fourth, all_busy, full, delayed, refused = record.seen[points].transpose(2, 0, 1)
    rates, sums = _sums(record.rates[points]), _sums(totals)
    covariance = record.covariance[points]
    estimates.add_moments(np.maximum(mean, 0.0), covariance)
    variance = np.diagonal(covariance, axis1=1, axis2=2)
    variance = np.where(variance > _NO_SPREAD, variance, np.nan)
    estimates.add("skewness", third / (variance * np.sqrt(variance)))
    estimates.add("kurtosis", fourth / variance**2 - 3)
    estimates.add("busy", rates["busy"])
    estimates.add("waiting", rates["waiting"])
    estimates.add("all_busy_probability", all_busy)
    sums["present"] = np.maximum(record.seen[-1, :, 0], 0.0)
    imagined = {"offered": 1.0, "delayed": delayed, "refused": refused, "admitted": 1 - refused}
    flows = {name: rates[name] + IMAGINED * np.clip(x, 0.0, 1.0) for name, x in imagined.items()}
    queues = []
    for q, queue in enumerate(study.queues):
        if queue.has_room_limit:
            estimates.add("full_probability", full[:, q], queue.name)
        queues.append(
            QueueCounts(
                record.probabilities[q].rows(points),
                {name: values[:, q] for name, values in flows.items()},
                {name: values[q] for name, values in sums.items()},
                record.probabilities[q].rows(ends),
                record.found[q].rows(points) if q in record.found else None,
                (record.spans, record.admitted[q]) if q in record.admitted else None,
            )
        )
    add_queue_counts(estimates, queues)


def _sums(values: Floats) -> dict[str, Any]:
    """The sums `[..., queue]` by name, from `[..., queue, kind]`, with those that follow."""
    sums = dict(zip(SUMS, np.moveaxis(np.maximum(values, 0.0), -1, 0), strict=True))
    for name in "delayed", "refused":
        sums[name] = np.minimum(sums[name], sums["offered"])
    held = np.minimum(sums.pop("held"), sums["refused"])
    sums["admitted"] = sums["offered"] - sums["refused"]
    return sums | {"arrived": sums["offered"] - held, "lost": sums["refused"] - held}
