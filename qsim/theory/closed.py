"""Closed networks with a product-form steady state (Baskett, Chandy, Muntz and Palacios 1975).

Customers belong to chains, each with a fixed population. The chance of the populations n at a
station is in proportion to

    f(n) = |n|! / (min(1, c) ... min(|n|, c)) × Π loadᵣ^nᵣ / nᵣ!

and the stations' terms are convolved (Buzen 1973). That gives the means of mean value analysis,
and the distributions too, without its loss of accuracy at stations with several servers.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from qsim.core import limits
from qsim.core.arrays import Floats, Ints
from qsim.core.errors import MethodError


class ClosedSolution(NamedTuple):
    throughput: Floats
    """For each chain, the multiple of its `loads` that it carries."""
    joint: list[Floats]
    """For each station, the distribution of its numbers of each chain."""
    found: Floats
    """The chance `[station, chain, k]` that an arrival finds k others: by the arrival theorem,
    the distribution with one customer of that chain fewer."""
    covariance: Floats
    """Of the numbers present, `[station, chain, station, chain]`."""


def solve_closed(loads: Floats, servers: Floats, population: Ints) -> ClosedSolution:
    """`loads[station, chain]` is a chain's relative number of visits times its mean service."""
    from scipy import fft, special

    size = math.prod(2.0 * population + 1) / 8 + len(loads) * math.prod(population + 1.0) / 2
    limits.check("states", size, "states (counted with every station)", "use a simulator")
    shape, stations, chains = tuple(population + 1), range(len(loads)), range(len(population))
    padded = [fft.next_fast_len(2 * n + 1, real=True) for n in population]

    def convolve(first: Floats, second: Floats) -> Floats:
        whole = fft.irfftn(fft.rfftn(first, padded) * fft.rfftn(second, padded), padded)
        return np.array(whole[tuple(map(slice, shape))])

    counts = np.indices(shape, sparse=True)
    present = np.broadcast_to(sum(counts), shape)
    speeds = np.log(np.minimum(np.arange(1.0, population.sum() + 2), servers[:, None]))
    slowness = np.pad(speeds.cumsum(axis=1), [(0, 0), (1, 0)])
    scale = _saddle_point(loads, slowness, population)
    terms = []
    for station in stations:
        logs = special.gammaln(present + 1) - slowness[station, present]
        for n, load in zip(counts, loads[station] * scale, strict=True):
            logs = logs + special.xlogy(n, load) - special.gammaln(n + 1)
        terms.append(np.exp(logs - special.logsumexp(logs)))

    nobody = (present == 0).astype(float)
    before = list(itertools.accumulate(terms, convolve, initial=nobody))
    after = list(itertools.accumulate(terms[:0:-1], convolve, initial=nobody))[::-1]
    whole = before[-1]
    if not (constant := whole[tuple(population)]) > 1e-9 * whole.max():
        raise MethodError("the loads are too uneven for the convolution; use a simulator")
    fewer = [whole[tuple(population - (np.arange(len(shape)) == chain))] for chain in chains]

    joint, found = [], np.zeros((len(loads), len(shape), population.sum() + 1))
    for station in stations:
        others = np.maximum(convolve(before[station], after[station]), 0.0)
        joint.append(terms[station] * np.flip(others) / constant)
        for chain in chains:
            part = (slice(None),) * chain + (slice(-1),)
            masses = terms[station][part] * np.flip(others[part])
            by_count = np.bincount(present[part].ravel(), masses.ravel())
            found[station, chain, :-1] = by_count / by_count.sum()

    offsets = [[n - (n * masses).sum() for n in counts] for masses in joint]

    def moved(station: int, chain: int) -> Floats:
        return offsets[station][chain] * terms[station]

    visits = [np.flatnonzero(row).tolist() for row in loads]
    pairs = [(station, chain) for station in stations for chain in visits[station]]
    onward = {(s, r): np.flip(convolve(moved(s, r), after[s])) for s, r in pairs if s > 0}
    covariance = np.zeros((*loads.shape, *loads.shape))
    for station, chain in pairs:
        for other in visits[station]:
            product = offsets[station][chain] * offsets[station][other]
            covariance[station, chain, station, other] = (joint[station] * product).sum()
        carried, factor = before[station], moved(station, chain)
        for later in stations[station + 1 :]:
            carried, factor = convolve(carried, factor), terms[later]
            for other in visits[later]:
                value = np.vdot(carried, onward[later, other]) / constant
                covariance[station, chain, later, other] = value
                covariance[later, other, station, chain] = value
    return ClosedSolution(scale * fewer / constant, joint, found, covariance)


def _saddle_point(loads: Floats, slowness: Floats, population: Ints) -> Floats:
    """Throughputs at which independent stations would hold the population on average.

    Scaled by them, the terms that matter are the largest, so the FFT loses nothing to rounding.
    """
    from scipy import optimize, special

    visited, counts = loads.any(axis=1), np.arange(slowness.shape[1])
    with np.errstate(divide="ignore"):
        logs, slowness = np.log(loads[visited]), slowness[visited]

    def cost(scale: Floats) -> tuple[float, Floats]:
        load = special.logsumexp(logs + scale, axis=1, keepdims=True)
        terms = counts * load - slowness
        means = special.softmax(terms, axis=1) @ counts
        value = special.logsumexp(terms, axis=1).sum() - population @ scale
        return value, means @ np.exp(logs + scale - load) - population

    start = -logs.max(axis=0)
    return np.exp(optimize.minimize(cost, start, jac=True, method="BFGS", tol=1e-3).x)
