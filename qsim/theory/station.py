"""From the distribution of the number in a queue to its metrics."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from qsim.core.arrays import Floats, Ints
from qsim.model.markov import States
from qsim.model.network import Rates
from qsim.model.study import Study
from qsim.theory.customers import STRANDED, customer_tables, has_customer_tables
from qsim.theory.totals import Sums, customer_ratios, divide

_NO_SPREAD = 1e-12


class Arrivals(NamedTuple):
    """The flow of customers into a queue at some times."""

    sums: Sums
    """The rates `[time]` of those who are "offered", "delayed", "refused" and "admitted"."""
    counts: Ints
    found: Floats
    """The rate `[time, j]` of those who are admitted and find `counts[time, j]` others there."""


def station_metrics(
    study: Study,
    queue: int,
    distribution: Floats,
    first: ArrayLike = 0,
    routed: ArrayLike | None = None,
) -> dict[str, Floats]:
    """Every metric `[point]` that follows from the distribution of one queue's count.

    The four moments are always there. Waiting, busy and the probabilities of delay and blocking
    are there if the queue has its station to itself, and waits, abandonment and service level if
    they depend only on the number ahead in the queue.

    Args:
        queue: its place in `study.queues`.
        distribution: `[point, j]`, the probability of `first + j` present.
        first: one number, or one for each point.
        routed: `[point, j]`, the rate at which customers come from other queues given that count,
            before any are refused. If there are such routes and it is not given, arrivals are
            taken to find what an observer does.
    """
    counts = np.reshape(first, (-1, 1)) + np.arange(distribution.shape[1])
    metrics = moments(distribution, counts)
    if study.process:
        return metrics
    network, own, times = study.network, study.queues[queue], np.nan_to_num(study.points)
    alone = (network.station == network.station[queue]).sum() == 1
    tabulated = has_customer_tables(study, queue)
    if alone:
        at = States.over_time(study, network.at(times), {queue: counts})
        outsider = at.finding(queue)
        metrics["waiting"] = np.vecdot(distribution, at.waiting(queue))
        metrics["busy"] = np.vecdot(distribution, at.busy(queue))
        metrics["all_busy_probability"] = np.vecdot(distribution, outsider.all_busy)
        if own.has_room_limit:
            metrics["full_probability"] = _average(distribution, 1 - outsider.room)
    if alone or tabulated:
        flow = arrivals(study, queue, times, distribution, counts, routed)
        sums = flow.sums | (expectations(study, queue, times, flow) if tabulated else {})
        ratios = customer_ratios(sums, [own])
        metrics |= {name: divide(*pair) for name, pair in ratios.items()}
    return metrics


def arrivals(
    study: Study,
    queue: int,
    times: Floats,
    distribution: Floats,
    counts: Ints,
    routed: ArrayLike | None = None,
) -> Arrivals:
    """Weight each count by the flow into the queue from it. The arguments are as above."""
    network, rates = study.network, study.network.at(times)
    at = States.over_time(study, rates, {queue: counts})
    if routed is None and (network.route_source[network.route_target == queue] != queue).any():
        inflows = [(1.0, at.finding(queue))]
    else:
        inflows = list(at.inflows(queue, rates, routed=routed))
    shifts, width = [found.shift for _, found in inflows], distribution.shape[1]
    least = min(shifts)
    admitted = np.zeros((len(distribution), width + max(shifts) - least))
    sums: Sums = dict.fromkeys(("offered", "delayed", "refused"), 0.0)
    for rate, found in inflows:
        flow = distribution * rate
        sums["offered"] += flow.sum(axis=1)
        sums["delayed"] += np.vecdot(flow, found.delayed)
        sums["refused"] += _average(flow, 1 - found.admitted)
        admitted[:, found.shift - least :][:, :width] += flow * found.admitted
    sums["admitted"] = admitted.sum(axis=1)
    others = np.maximum(counts[:, :1] + least + np.arange(admitted.shape[1]), 0)
    return Arrivals(sums, others, admitted)


def expectations(study: Study, queue: int, times: Floats, flow: Arrivals) -> Sums:
    """What the flow can expect: the sums `[time]` of its waits, abandonments and so on."""
    tables = customer_tables(study, queue, int(flow.counts.max()) + 1, times)

    def expected(table: Floats) -> Floats:
        counts = np.broadcast_to(flow.counts, flow.found.shape)
        return np.vecdot(flow.found, look_up(table, counts))

    sums = {"abandons": expected(tables.abandon_probability), "wait": expected(tables.finite_wait)}
    if tables.stranded[:, -1].any():
        sums["wait"][expected(tables.stranded) > STRANDED * flow.sums["admitted"]] = np.inf
    if tables.service_level is not None:
        sums["answered"] = expected(tables.service_level)
    if tables.served_wait is not None:
        sums["served_wait"] = expected(tables.served_wait)
    return sums


def flows_by_state(
    at: States, queue: int, rates: Rates, level: Any = 1.0, tables: Mapping[str, Floats] = {}
) -> Sums:
    """The rates `[time, k]` of the sums of `arrivals`, in each of the states `at`.

    Each of `tables[time, number found]` is summed over the admitted. Its last column stands for
    every higher number, and a lone row for every time.
    """
    sums: Sums = {}
    own = at.counts[queue].astype(np.intp) if tables else 0
    for rate, found in at.inflows(queue, rates, level):
        terms = {"offered": rate, "delayed": rate * found.delayed}
        terms["admitted"] = rate if np.isscalar(found.admitted) else rate * found.admitted
        terms["refused"] = 0.0 if np.isscalar(found.admitted) else rate - terms["admitted"]
        others = own + found.shift if tables and found.shift else own
        for name, table in tables.items():
            values = look_up(table, others)
            if np.isinf(table[:, -1]).any():
                values[np.broadcast_to(terms["admitted"] == 0, values.shape)] = 0.0
            terms[name] = np.multiply(values, terms["admitted"], out=values)
        sums = {name: sums[name] + term for name, term in terms.items()} if sums else terms
    return sums


def look_up(table: Floats, counts: Any) -> Floats:
    """`table[time, counts[time, k]]`, for a table as in `flows_by_state`."""
    if len(table) == 1 or table.strides[0] == 0:
        return table[0].take(counts, mode="clip")
    values = np.empty(counts.shape)
    for row, columns, out in zip(table, counts, values, strict=True):
        row.take(columns, out=out, mode="clip")
    return values


def moments(distribution: Floats, counts: Floats | Ints) -> dict[str, Floats]:
    """Mean, variance, skewness and excess kurtosis along the last axis."""
    mean = np.vecdot(distribution, counts)
    offset = counts - mean[..., None]
    square = offset * offset
    central = (np.vecdot(distribution, factor) for factor in (square, square * offset, square**2))
    return standard_moments(mean, *central)


def standard_moments(
    mean: Floats, second: Floats, third: Floats, fourth: Floats
) -> dict[str, Floats]:
    """The metrics from central moments. Skewness and kurtosis are NaN where there is no spread."""
    spread = np.where(second > _NO_SPREAD, second, np.nan)
    shape = {"skewness": third / spread**1.5, "kurtosis": fourth / spread**2 - 3}
    return {"mean": mean, "variance": second, **shape}


def _average(distribution: Floats, values: ArrayLike) -> Floats:
    """`np.vecdot`, for values that may be one number."""
    return np.vecdot(distribution, np.broadcast_to(values, distribution.shape))
