"""Waits, abandonment and service level, averaged over a surrogate distribution of the count.

A customer's fate is a table g(n) of the number n found. If g is linear between the levels
k₀ < k₁ < ..., then E g(Q) = g(k₀) + Σ (g(kᵢ₊₁) − g(kᵢ)) Sᵢ, where Sᵢ is the mean of P(Q > k) over
kᵢ ≤ k < kᵢ₊₁, which is the slope of E(Q − k)⁺. So a few values of that function are enough.
"""

from collections.abc import Callable

import numpy as np

from qsim.core.arrays import Floats
from qsim.core.errors import LimitError
from qsim.methods.moments import system as at
from qsim.model.study import Study
from qsim.results.estimates import Estimates
from qsim.theory.customers import STRANDED, customer_tables, has_customer_tables

Excess = Callable[[Floats, Floats], Floats]

_LEVELS, _MORE_LEVELS = 8, 64  # a mean wait is nearly linear in n, but a service level is not
_BELOW, _ABOVE = 4.0, 6.0  # standard deviations
_MOST_UPDATES = 3e9  # of the backward equation: about a second


def add_waits(estimates: Estimates, tails: Floats, excess: Excess) -> None:
    """Add the metrics of a customer for each queue where they depend only on the number found.

    `tails[row, point, threshold]` is `System.tails` at each point, and `excess(levels,
    cumulants)` gives E(Q − level)⁺. Both of its arguments have a row for each point.
    """
    study = estimates.study
    for q, name in enumerate(study.queue_names):
        if not has_customer_tables(study, q):
            continue
        try:
            metrics = _waits(study, q, tails, excess)
        except LimitError:
            estimates.notes.append(f"waits at {name} are left out, as its line is too long or fast")
        else:
            for metric, values in metrics.items():
                estimates.add(metric, values, name)


def _waits(study: Study, q: int, tails: Floats, excess: Excess) -> dict[str, Floats]:
    moments, own = tails[at.MEAN : at.FOURTH + 1, :, q].T, study.queues[q]
    spread = np.sqrt(np.maximum(moments[:, 1], 0.0))
    low = np.maximum(np.floor(moments[:, 0] - _BELOW * spread - 1), 0.0)
    high = np.maximum(np.ceil(moments[:, 0] + _ABOVE * spread + 2), low + 1)
    width = int(min(high.max(), 1e15)) + 1
    # With constant servers and rates, those who find a server free never wait.
    constant = None not in (c.constant for c in (own.servers, own.service_rate, own.abandon_rate))
    if not constant:
        _check_work(study, q, width)
    tables = customer_tables(study, q, width)

    thresholds = [q, len(study.queues) + q][: 1 + own.has_room_limit]
    limits = tails[at.LEVEL][:, thresholds].T
    start = np.minimum(np.maximum(limits[0], low), high) if constant else low
    count = _LEVELS if constant and study.answer_within is None else _MORE_LEVELS
    grid = np.rint(start + (high - start) * (np.arange(1, count + 1)[:, None] / count))
    corners = np.minimum(np.maximum(np.concatenate([limits - 1, limits]), low), high)
    levels = np.concatenate([low[None], corners, grid]).T.copy()
    levels.sort()
    values, gaps = excess(levels, moments), levels[:, 1:] - levels[:, :-1]
    above = np.ones(levels.shape)
    np.divide(values[:, :-1] - values[:, 1:], gaps, out=above[:, 1:], where=gaps > 0)
    # The probabilities of delay and of blocking are those that the closure reports.
    for limit, chance in zip(limits, tails[at.PROBABILITY][:, thresholds].T, strict=True):
        np.copyto(above[:, 1:], chance[:, None], where=levels[:, 1:] == limit[:, None])
    weights = np.maximum(np.minimum.accumulate(above, axis=1), 0.0)
    weights[:, :-1] -= weights[:, 1:]
    if own.has_room_limit:
        weights *= levels < limits[1, :, None]
    found = levels.astype(np.intp)

    def average(table: Floats) -> Floats:
        rows = table[0][found] if constant else np.take_along_axis(table, found, axis=1)
        return np.vecdot(weights, rows)

    admitted = weights.sum(axis=1)
    wait = average(tables.finite_wait) / np.where(admitted > 0, admitted, np.nan)
    if tables.stranded[:, -1].any():
        wait[average(tables.stranded) > STRANDED * admitted] = np.inf
    metrics = {"abandon_probability": average(tables.abandon_probability), "wait_mean": wait}
    if tables.service_level is not None:
        metrics["service_level"] = average(tables.service_level)
    return metrics


def _check_work(study: Study, q: int, width: int) -> None:
    network, peak = study.network, study.timeline.coefficients[..., 0].max(axis=0)
    fastest = max(peak[network.service[q]], peak[network.abandon[q]]) * width
    if fastest * study.end * width > _MOST_UPDATES:
        raise LimitError("the tables of waits would take far longer than the closure")
