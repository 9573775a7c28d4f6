"""One step of the forward equations, compiled: the series of `qsim.theory.series` on a box."""

import numpy as np

from qsim.core.arrays import Floats, Ints
from qsim.core.compile import kernel
from qsim.theory.series import Cubic, lag_factors, shifted, step_length, term_weights

RING = 5
"""The terms held at once: the series looks back over four."""
NODES = (1 + np.polynomial.legendre.leggauss(3)[0]) / 2
"""Where in a step, from 0 to 1, its distribution is summed over time."""

_LAGRANGE = np.ascontiguousarray(np.linalg.inv(np.vander(NODES, increasing=True)).T)
_CHUNK = 512  # states that stay in the first-level cache while every flow passes over them
_TOLERANCE = 1e-13
_FAST = {"contract", "reassoc", "nsz"}


@kernel(fastmath=_FAST)
def advance(
    masses: Floats,
    weights: Floats,
    peaks: Floats,
    rows: Ints,
    offsets: Ints,
    cubics: Floats,
    age: float,
    span: float,
    terms: Floats,
) -> tuple[Floats, float, int]:
    """Carry a distribution forward by `span`, or by an equal part of it, from `age` into flows.

    `terms` is scratch space of `RING` rows, padded with zeros as the weights are. Returns four
    rows, the time covered, and the number of terms summed. The first row is the new distribution.
    The others go with `NODES`: weighting them by a quadratic's values there gives the integral
    over the step of that quadratic times the distribution.
    """
    size = len(masses)
    padding = (weights.shape[1] - size) // 2
    sums, local = np.zeros((4, size)), np.empty((len(rows), 4))
    leaving, first = terms[1, padding : padding + size], terms[0, padding : padding + size]
    for state in range(size):
        leaving[state], first[state] = 0.0, masses[state]
    linear = square = cube = rate = 0.0
    for flow in range(len(rows)):
        a, b, c, d = shifted(cubics[flow], age)
        local[flow, 0], local[flow, 1], local[flow, 2], local[flow, 3] = a, b, c, d
        peak, weight = peaks[rows[flow]], weights[rows[flow], padding : padding + size]
        linear, square, cube = linear + abs(b) * peak, square + abs(c) * peak, cube + abs(d) * peak
        for state in range(size):
            leaving[state] += a * weight[state]
    for state in range(size):
        rate = max(rate, leaving[state])
    length = step_length(span, (rate, linear, square, cube))
    rate = max(rate, 0.5 / length)
    poisson = term_weights(rate, length, (rate, linear, square, cube), _TOLERANCE)
    shares = _shares(poisson, rate, length)
    for term in range(len(poisson) - 1):
        lags = lag_factors(term, rate)
        for low in range(padding, padding + size, _CHUNK):
            high = min(low + _CHUNK, padding + size)
            _next_term(terms, term, low, high, weights, rows, offsets, local, lags)
            if term % 4 == 2:
                _gather(sums, terms, term - 2, low, high, padding, shares)
    return sums, length, len(poisson)


@kernel
def _shares(poisson: Floats, rate: float, length: float) -> Floats:
    """What each term adds to each of the four sums.

    Over a step with a = Λh, ∫ sᵐ Poisson(n; as) ds = (n + 1)…(n + m) P(N > n + m) / aᵐ⁺¹.
    """
    count, events = len(poisson), rate * length
    shares = np.zeros((4, count))
    tail = next_tail = last_tail = 0.0
    for term in range(count - 1, -1, -1):
        linear = (term + 1) / events
        moments = tail, linear * next_tail, linear * (term + 2) / events * last_tail
        shares[0, term] = poisson[term]
        for node in range(3):
            for power in range(3):
                shares[node + 1, term] += _LAGRANGE[node, power] * moments[power] / rate
        tail, next_tail, last_tail = tail + poisson[term], tail, next_tail
    return shares


@kernel(fastmath=_FAST, inline="always")
def _next_term(
    terms: Floats,
    term: int,
    low: int,
    high: int,
    weights: Floats,
    rows: Ints,
    offsets: Ints,
    cubics: Floats,
    lags: Cubic,
) -> None:
    # Unsigned indices spare the test for a negative one, which would stop vectorisation.
    new, now = np.uint64((term + 1) % RING), np.uint64(term % RING)
    past, older = np.uint64((term + 4) % RING), np.uint64((term + 3) % RING)
    oldest, start, count = np.uint64((term + 2) % RING), np.uint64(low), np.uint64(high - low)
    for i in range(count):
        terms[new, start + i] = terms[now, start + i]
    for flow in range(len(rows)):
        row, source = np.uint64(rows[flow]), np.uint64(low - offsets[flow])
        a, b = cubics[flow, 0] * lags[0], cubics[flow, 1] * lags[1]
        c, d = cubics[flow, 2] * lags[2], cubics[flow, 3] * lags[3]
        if b != 0 or c != 0 or d != 0:
            for i in range(count):
                x, y = start + i, source + i
                out = a * terms[now, x] + b * terms[past, x]
                out += c * terms[older, x] + d * terms[oldest, x]
                into = a * terms[now, y] + b * terms[past, y]
                into += c * terms[older, y] + d * terms[oldest, y]
                terms[new, x] += weights[row, y] * into - weights[row, x] * out
        elif a != 0:
            for i in range(count):
                x, y = start + i, source + i
                net = weights[row, y] * terms[now, y] - weights[row, x] * terms[now, x]
                terms[new, x] += a * net


@kernel(fastmath=_FAST, inline="always")
def _gather(
    sums: Floats, terms: Floats, first: int, low: int, high: int, padding: int, shares: Floats
) -> None:
    """Add the four terms from `first` to the sums."""
    one, two = np.uint64(first % RING), np.uint64((first + 1) % RING)
    three, four = np.uint64((first + 2) % RING), np.uint64((first + 3) % RING)
    start, target = np.uint64(low), np.uint64(low - padding)
    for row in range(4):
        a, b = shares[row, first], shares[row, first + 1]
        c, d = shares[row, first + 2], shares[row, first + 3]
        for i in range(np.uint64(high - low)):
            x = start + i
            added = a * terms[one, x] + b * terms[two, x] + c * terms[three, x] + d * terms[four, x]
            sums[row, target + i] += added
