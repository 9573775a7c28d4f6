"""What each group's distribution says about its queues, and linear regressions on its counts."""

import math
from typing import NamedTuple

import numpy as np

from closures._marginal.groups import Groups, inner, summing
from closures._marginal.vectors import add, assign, covariance, dot, fill
from closures._marginal.window import BUSY, COUNT, DELAYED, OPEN, SCORE, Grid, table
from qsim.kit import Floats, kernel

INFLOW = OPEN + 1
"""The kind, in `Work`, of all that other groups send to a queue."""

_LEVEL, _REACH = 40.0, 8.0  # standard deviations: where scores level off at most, and fade
_RIDGE = 1e-10  # added to variances, so that a count known for certain explains nothing


class Work(NamedTuple):
    """Room for one evaluation of the equations.

    `means[kind, q]` is the mean of a table, and `links[kind, q, l]` its covariance with the
    count of queue `l`, for the kinds `COUNT`, `BUSY`, `OPEN` and `INFLOW`.
    """

    values: Floats
    means: Floats
    links: Floats
    slopes: Floats
    """`[kind, q, a]`: a link is the sum of these times those of the counts `a` in the group."""
    factors: Floats
    """The covariances `[count, score]` within each group, after Gaussian elimination."""
    by_queue: Floats
    """Three rows of scratch space, then the rate at which each queue forgets."""
    by_state: Floats
    """Two rows of scratch space."""
    shares: Floats
    """What each class of an aggregate holds, given their total."""


@kernel(inner=True)
def make_work(groups: Groups, grid: Grid) -> Work:
    queues, states, summed, widest = len(groups.queues), 0, 0, 0
    for q in range(queues):
        states, widest = max(states, grid.row[q + 1] - grid.row[q]), max(widest, grid.size[q])
        if groups.queues[q].sums_from >= 0:
            summed = max(summed, q - groups.queues[q].sums_from + 1)
    return Work(
        np.empty(groups.coefficients.shape[1]),
        np.empty((INFLOW + 1, queues)),
        np.empty((INFLOW + 1, queues, queues)),
        np.empty((OPEN + 1, queues, queues)),
        np.empty((queues, queues)),
        np.empty((4, queues)),
        np.empty((2, states)),
        np.empty((2, summed, 2 * widest)),
    )


@inner
def staff(groups: Groups, grid: Grid, work: Work) -> None:
    """Fill the tables that depend on the servers and the waiting room."""
    for g in range(len(groups.first) - 1):
        station = groups.queues[groups.first[g]]
        servers = work.values[station.servers]
        capacity = servers + work.values[station.room]
        present = work.by_state[0, : grid.start[g + 1] - grid.start[g]]
        fill(present, 0.0)
        for q in range(groups.first[g], groups.first[g + 1]):
            count, busy = table(grid, COUNT, q), table(grid, BUSY, q)
            delayed = table(grid, DELAYED, q)
            for s in range(len(count)):
                busy[s] = min(count[s], max(servers - present[s], 0.0))
                present[s] += count[s]
                delayed[s] = present[s] >= servers
        for q in range(groups.first[g], groups.first[g + 1]):
            is_open = table(grid, OPEN, q)
            for s in range(len(present)):
                is_open[s] = present[s] < capacity


@inner
def measure(groups: Groups, grid: Grid, work: Work, y: Floats) -> None:
    """Fill the means, and if there are several groups, the scores, the factors and the links."""
    queues, means, counts = len(groups.queues), work.means, work.links[COUNT]
    between = y[grid.start[-1] :]
    for g in range(len(groups.first) - 1):
        p, first, end = y[grid.start[g] : grid.start[g + 1]], groups.first[g], groups.first[g + 1]
        for q in range(first, end):
            count = table(grid, COUNT, q)
            for kind in range(OPEN + 1):
                always = kind == OPEN and not groups.queues[q].finite
                means[kind, q] = 1.0 if always else dot(p, table(grid, kind, q))
            assign(counts[q], 1.0, between[q * queues :])
            for a in range(first, q + 1):
                counts[q, a] = counts[a, q] = covariance(
                    p, count, means[COUNT, q], table(grid, COUNT, a), means[COUNT, a]
                )
    flows, memory, precision = work.by_queue[0], work.by_queue[1], work.by_queue[2]
    for q in range(queues):
        queue, busy = groups.queues[q], means[BUSY, q]
        fill(work.links[BUSY, q], 0.0)
        fill(work.links[OPEN, q], 0.0)
        flows[q] = work.values[queue.service] * busy
        flows[q] += work.values[queue.abandon] * (means[COUNT, q] - busy)
        if queue.sums_from >= 0:
            flows[q] = flows[q - 2] + flows[q - 1]
            for a in range(queues):
                if a != q and a != q + 1:
                    counts[q, a] = counts[a, q] = counts[q - 2, a] + counts[q - 1, a]
        memory[q] = abs(counts[q, q]) / (abs(flows[q]) + 1e-20)
        precision[q] = 1 / (abs(counts[q, q]) + _RIDGE)
    for g in range(len(groups.first) - 1 if len(groups.first) > 2 else 0):
        p, first, end = y[grid.start[g] : grid.start[g + 1]], groups.first[g], groups.first[g + 1]
        _score(grid, work, p, first, end)
        for q in range(first, end):
            for kind in range(BUSY, OPEN + 1 if groups.queues[q].finite else OPEN):
                x, mean = table(grid, kind, q), means[kind, q]
                slopes, link = work.slopes[kind, q], work.links[kind, q]
                for a in range(first, end):
                    slopes[a] = covariance(p, x, mean, table(grid, SCORE, a), 0.0)
                _substitute(work.factors.T, first, end, slopes)
                for a in range(first, end):
                    add(link, slopes[a], counts[a], 0.0)
                for a in range(first, end):
                    link[a] = covariance(p, x, mean, table(grid, COUNT, a), means[COUNT, a])


@summing
def _level(work: Work, q: int, first: int, end: int) -> float:
    """The length of line, in standard deviations, beyond which it predicts little elsewhere.

    Other groups forget their state in a time of about variance over outflow (their `memory`),
    which is averaged by their squared correlations with this queue.
    """
    links, memory, precision = work.links[COUNT, q], work.by_queue[1], work.by_queue[2]
    weight = theirs = 1e-30
    for a in range(len(links)):
        share = links[a] * links[a] * precision[a] if a < first or a >= end else 0.0
        weight, theirs = weight + share, theirs + share * memory[a]
    return _LEVEL * theirs / (theirs + weight * memory[q])


@inner
def _score(grid: Grid, work: Work, p: Floats, first: int, end: int) -> None:
    """Fill a group's scores, with mean zero, and factor the covariances of counts with them.

    A score is the count, except in a long line, where rates that stayed linear in it would let
    the tail run away. So the number waiting, w, levels off to W w / (W + w), and far above its
    mean it fades back to its value there.
    """
    factors = work.factors
    for q in range(first, end):
        count, busy, score = table(grid, COUNT, q), table(grid, BUSY, q), table(grid, SCORE, q)
        spread = math.sqrt(abs(work.links[COUNT, q, q]) + 1)
        bend, fade = 1 / (0.5 + spread * _level(work, q, first, end)), 1 / (_REACH * spread)
        usual = max(work.means[COUNT, q] - work.means[BUSY, q], 0.0)
        for s in range(len(p)):
            waiting = count[s] - busy[s]
            far = max(waiting - usual, 0.0) * fade
            damping = (1 + bend * waiting) * (1 + bend * usual) * (1 + far * far * far * far)
            score[s] = busy[s] + (waiting - usual) / damping
        centre = dot(p, score)
        for s in range(len(p)):
            score[s] -= centre
        for a in range(first, end):
            factors[a, q] = covariance(p, table(grid, COUNT, a), work.means[COUNT, a], score, 0.0)
    for k in range(first, end):
        factors[k, k] = abs(factors[k, k]) + _RIDGE * (1 + abs(work.links[COUNT, k, k]))
        for i in range(k + 1, end):
            for j in range(k + 1, end):
                factors[i, j] -= factors[i, k] * factors[k, j] / factors[k, k]


@inner
def _substitute(factors: Floats, first: int, end: int, x: Floats) -> None:
    """Solve in place, given a matrix after elimination or the transpose of one."""
    for i in range(first, end):
        for k in range(first, i):
            x[i] -= factors[i, k] * x[k] / factors[k, k]
    for i in range(end - 1, first - 1, -1):
        for k in range(i + 1, end):
            x[i] -= factors[i, k] * x[k]
        x[i] /= factors[i, i]


@inner
def predict(
    groups: Groups, grid: Grid, work: Work, g: int, p: Floats, mean: float, link: Floats
) -> None:
    """Put in `work.by_state[0]` the mean of a non-negative quantity in each state of a group.

    It is linear in the scores, with the covariances `link` to the counts; then it is cut off at
    zero and rescaled to keep its overall mean.
    """
    first, end, slopes = groups.first[g], groups.first[g + 1], work.by_queue[0]
    out = work.by_state[0, : len(p)]
    fill(out, max(mean, 0.0))
    if mean <= 0:
        return
    assign(slopes[first:end], 1.0, link[first:])
    _substitute(work.factors, first, end, slopes)
    for a in range(first, end):
        add(out, slopes[a], table(grid, SCORE, a), 0.0)
    for s in range(len(out)):
        out[s] = max(out[s], 0.0)
    scale = mean / max(dot(p, out), mean)
    for s in range(len(out)):
        out[s] *= scale
