"""From the distribution of the number in a queue to its metrics."""

import numpy as np
from numpy.typing import ArrayLike

from qsim.core.arrays import Floats, Ints
from qsim.model.study import Study
from qsim.theory.customers import STRANDED, customer_tables, has_customer_tables

_NO_SPREAD = 1e-12


def station_metrics(
    study: Study, queue: int, distribution: Floats, first: ArrayLike = 0
) -> dict[str, Floats]:
    """Every metric `[point]` that follows from the distribution of one queue's count.

    `distribution[point, j]` is the probability of `first + j` present, where `first` is one
    number or one for each point. The four moments are always there. Waiting, busy, delay and
    blocking are there if the queue has its station to itself, and the metrics of a customer if
    it `has_customer_tables`.
    """
    counts = np.reshape(first, (-1, 1)) + np.arange(distribution.shape[1])
    metrics = moments(distribution, counts)
    if study.process:
        return metrics
    network = study.network
    if (network.station == network.station[queue]).sum() == 1:
        rates = network.at(np.nan_to_num(study.points))
        servers, capacity = rates.servers[:, queue, None], rates.capacity[:, queue, None]
        metrics["waiting"] = _average(distribution, np.maximum(counts - servers, 0))
        metrics["busy"] = _average(distribution, np.minimum(counts, servers))
        metrics["delay_probability"] = _average(distribution, counts >= servers)
        if study.queues[queue].waiting_room.constant != np.inf:
            metrics["blocking_probability"] = _average(distribution, counts >= capacity)
    if has_customer_tables(study, queue):
        metrics |= _customer_metrics(study, queue, distribution, counts)
    return metrics


def moments(distribution: Floats, counts: Floats | Ints) -> dict[str, Floats]:
    """Mean, variance, skewness and excess kurtosis along the last axis."""
    mean = _average(distribution, counts)
    offset = counts - mean[..., None]
    square = offset * offset
    central = (_average(distribution, square * factor) for factor in (1, offset, square))
    return standard_moments(mean, *central)


def standard_moments(
    mean: Floats, second: Floats, third: Floats, fourth: Floats
) -> dict[str, Floats]:
    """The metrics from central moments. Skewness and kurtosis are NaN where there is no spread."""
    spread = np.where(second > _NO_SPREAD, second, np.nan)
    shape = {"skewness": third / spread**1.5, "kurtosis": fourth / spread**2 - 3}
    return {"mean": mean, "variance": second, **shape}


def _customer_metrics(
    study: Study, queue: int, distribution: Floats, counts: Ints
) -> dict[str, Floats]:
    tables = customer_tables(study, queue, int(counts.max()) + 1)
    admitted = distribution * (counts < tables.capacity[:, None])

    def seen(table: Floats) -> Floats:
        whole = counts.shape == (1, table.shape[1])
        return _average(admitted, table if whole else np.take_along_axis(table, counts, axis=1))

    share = admitted.sum(axis=1)
    share = np.where(share > 0, share, np.nan)
    wait = np.where(seen(tables.stranded) > STRANDED * share, np.inf, seen(tables.finite_wait))
    metrics = {"abandon_probability": seen(tables.abandon_probability), "wait_mean": wait / share}
    if tables.service_level is not None:
        metrics["service_level"] = seen(tables.service_level)
    return metrics


def _average(distribution: Floats, values: ArrayLike) -> Floats:
    return np.vecdot(distribution, values)
