"""One step of the forward equations, compiled: the series of `qsim.theory.series` on a box."""

from typing import NamedTuple

import numpy as np

from qsim.compiled.cubics import Cubic, shifted
from qsim.compiled.lanes import WIDTH, aligned, increase, item, load, repeat, store
from qsim.core.arrays import Floats, Ints
from qsim.core.compile import kernel
from qsim.engines.exact.chain import Flows
from qsim.theory.series import MOST_TERMS, lag_factors, step_length, term_weights

NODES = (1 + np.polynomial.legendre.leggauss(3)[0]) / 2
"""Where in a step, from 0 to 1, its distribution is summed over time."""

_LAGRANGE = tuple(map(tuple, np.linalg.inv(np.vander(NODES, increasing=True)).T.tolist()))
_TOLERANCE = 1e-13
_RING = 5  # the terms held at once: the series looks back over four
_LEAVING, _SUMS, _ROWS = _RING, _RING + 1, _RING + 5


class Workspace(NamedTuple):
    """Scratch space for `advance`, which serves for as many other flows on the same box."""

    terms: Floats
    """The latest terms of the series, the rate of leaving each state, and the four sums."""
    cubics: Floats
    places: Ints
    """For each flow, where its weights start and its offset. The steady flows come first."""
    shares: Floats
    """For each term, what it adds to each of the four sums."""
    poisson: Floats

    @classmethod
    def of(cls, flows: Flows) -> "Workspace":
        count, terms = len(flows.rows), aligned(_ROWS, flows.weights.shape[1])
        cubics, places = np.empty((count, 4)), np.empty((count, 2), np.int64)
        return cls(terms, cubics, places, np.empty((MOST_TERMS, 4)), np.empty(MOST_TERMS))


def advance(
    masses: Floats, flows: Flows, now: float, span: float, work: Workspace
) -> tuple[Floats, float, int]:
    """Carry a distribution forward by `span`, or by an equal part of it.

    Returns four rows, the time covered, and the number of terms summed. The first row is the new
    distribution. The others go with `NODES`: weighting them by a quadratic's values there gives
    the integral over the step of that quadratic times the distribution.
    """
    if flows.targets is not None:
        return _advance_list(masses, flows, flows.targets, now - flows.start, span, work)
    work.terms[0, flows.states] = masses
    length, terms = _sum_series(*work, flows.states.start, *flows[:5], now - flows.start, span)
    return work.terms[_SUMS:, flows.states].copy(), length, terms


def _advance_list(
    masses: Floats, flows: Flows, targets: Ints, age: float, span: float, work: Workspace
) -> tuple[Floats, float, int]:
    """The same series on a list of states, with a sparse matrix for each power of time."""
    from scipy import sparse

    flow, source = np.nonzero(flows.weights[flows.rows, flows.states])
    weights = flows.weights[flows.rows[flow], flows.states.start + source]
    places = np.append(targets[flow, source], source), np.append(source, source)
    cubics = np.array([shifted(cubic, age) for cubic in flows.cubics]).reshape(-1, 4)
    rates = cubics[flow].T * weights
    a, b, c, d = (float(np.bincount(source, np.abs(row), 1).max()) for row in rates)
    length = step_length(span, (a, b, c, d))
    rate = max(a, 0.5 / length)
    shares = work.shares[: _shares((rate, b, c, d), length, work.poisson, work.shares)]
    shape = len(masses), len(masses)
    powers = rates if b or c or d else rates[:1]
    matrices = [sparse.csr_array((np.append(row, -row), places), shape) for row in powers]
    sums, terms = np.zeros((4, len(masses))), [masses]
    for term, share in enumerate(shares):
        sums += share[:, None] * terms[0]
        parts = zip(lag_factors(term, rate), matrices, terms, strict=False)
        terms = [terms[0] + sum(lag * (matrix @ y) for lag, matrix, y in parts), *terms[:3]]
    return sums, length, len(shares)


@kernel(_nrt=False)
def _sum_series(
    work: Floats,
    local: Floats,
    places: Ints,
    shares: Floats,
    poisson: Floats,
    padding: int,
    weights: Floats,
    peaks: Floats,
    rows: Ints,
    offsets: Ints,
    cubics: Floats,
    age: float,
    span: float,
) -> tuple[float, int]:
    count, width = len(rows), weights.shape[1]
    steady, varying = count - count, count  # a literal 0 would compile `_add_terms` twice
    linear = square = cube = rate = 0.0
    for flow in range(count):
        a, b, c, d = shifted(cubics[flow], age)
        if (b == 0) & (c == 0) & (d == 0):
            place, steady = steady, steady + 1
        else:
            place = varying = varying - 1
        store(local, 4 * place, a)
        store(local, 4 * place + 1, b)
        store(local, 4 * place + 2, c)
        store(local, 4 * place + 3, d)
        store(places, 2 * place, item(rows, flow) * width)
        store(places, 2 * place + 1, item(offsets, flow))
        peak = item(peaks, item(rows, flow))
        linear, square, cube = linear + abs(b) * peak, square + abs(c) * peak, cube + abs(d) * peak
    for x in range(padding, width - padding, WIDTH):
        leaving = repeat(0.0)
        for flow in range(count):
            leaving += item(local, 4 * flow) * load(weights, item(places, 2 * flow) + x)
        store(work, _LEAVING * width + x, leaving)
        for row in range(_SUMS, _ROWS):
            store(work, row * width + x, repeat(0.0))
    for x in range(padding, width - padding):
        rate = max(rate, item(work, _LEAVING * width + x))
    length = step_length(span, (rate, linear, square, cube))
    rate = max(rate, 0.5 / length)
    terms = _shares((rate, linear, square, cube), length, poisson, shares)
    _add_terms(work, padding, weights, places, local, steady, rate, shares, terms)
    return length, terms


@kernel(inner=True, _nrt=False)
def _shares(norms: Cubic, length: float, poisson: Floats, shares: Floats) -> int:
    """Fill in what each term adds to each of the four sums, and return the number of terms.

    Over a step with a = Λh, ∫ sᵐ Poisson(n; as) ds = (n + 1)…(n + m) P(N > n + m) / aᵐ⁺¹.
    """
    rate, events = norms[0], norms[0] * length
    count = term_weights(rate, length, norms, _TOLERANCE, poisson)
    tail = next_tail = last_tail = 0.0
    for term in range(count - 1, -1, -1):
        linear = (term + 1) / events
        first, second = linear * next_tail, linear * (term + 2) / events * last_tail
        store(shares, 4 * term, item(poisson, term))
        for node in range(3):
            a, b, c = _LAGRANGE[node]
            store(shares, 4 * term + node + 1, (a * tail + b * first + c * second) / rate)
        tail, next_tail, last_tail = tail + item(poisson, term), tail, next_tail
    return count


@kernel(inner=True, _nrt=False)
def _add_terms(
    work: Floats,
    padding: int,
    weights: Floats,
    places: Ints,
    cubics: Floats,
    steady: int,
    rate: float,
    shares: Floats,
    terms: int,
) -> None:
    """Make each term from the four before it, and add every four to the sums."""
    width = weights.shape[1]
    for term in range(terms - 1):
        unit, first, second, third = lag_factors(term, rate)
        new, now = (term + 1) % _RING * width, term % _RING * width
        past, older = (term + 4) % _RING * width, (term + 3) % _RING * width
        oldest = (term + 2) % _RING * width
        for x in range(padding, width - padding, WIDTH):
            here, inflow = load(work, now + x), repeat(0.0)
            for flow in range(steady):
                y = x - item(places, 2 * flow + 1)
                weight = load(weights, item(places, 2 * flow) + y)
                inflow += item(cubics, 4 * flow) * weight * load(work, now + y)
            value = here + unit * (inflow - load(work, _LEAVING * width + x) * here)
            for flow in range(steady, len(places)):
                row, y = item(places, 2 * flow), x - item(places, 2 * flow + 1)
                a, b = item(cubics, 4 * flow) * unit, item(cubics, 4 * flow + 1) * first
                c, d = item(cubics, 4 * flow + 2) * second, item(cubics, 4 * flow + 3) * third
                into = a * load(work, now + y) + b * load(work, past + y)
                into += c * load(work, older + y) + d * load(work, oldest + y)
                out = b * load(work, past + x) + c * load(work, older + x)
                out += d * load(work, oldest + x)
                value += load(weights, row + y) * into - load(weights, row + x) * out
            store(work, new + x, value)
            if term % 4 == 2:
                one, two = load(work, older + x), load(work, past + x)
                for row in range(4):
                    at = 4 * term + row
                    added = item(shares, at - 8) * one + item(shares, at - 4) * two
                    added += item(shares, at) * here + item(shares, at + 4) * value
                    increase(work, (_SUMS + row) * width + x, added)
