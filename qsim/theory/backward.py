"""The backward equation over the number k ahead of a tagged customer, compiled.

With c servers, service rate μ and abandonment rate β, the first k customers leave at the rate
dₖ = μ min(k, c) + β (k − c)⁺, and the tagged one waits while k ≥ c. Its expected reward, earned
at the rate g while it waits, solves

    −yₖ' = dₖ yₖ₋₁ − dₖ₊₁ yₖ + g [k ≥ c].

A station is given by cells: their `breaks`, the `servers` in each (at most the width of the
table), and `cubics[cell]`, the coefficients of μ, β and g. The last cell lasts for ever.
"""

import math

import numpy as np

from qsim.compiled.cubics import Cubic, shifted
from qsim.compiled.rules import departure_rate, in_service
from qsim.core.arrays import Floats, Ints
from qsim.core.compile import kernel
from qsim.theory.series import MOST_TERMS, lag_factors, step_length, term_weights

_TOLERANCE = 1e-10
_NEGLIGIBLE = 1e-14
_RING = 5  # the series looks back over four terms
_TOTAL, _MOVE, _STAY, _GAIN, _BUSY, _ROWS = range(_RING, _RING + 6)


@kernel
def expected_reward(
    breaks: Floats, servers: Ints, cubics: Floats, times: Floats, final: Floats
) -> Floats:
    """y at each of the sorted `times`, given that it is `final` throughout the last cell."""
    width = len(final)
    table, work = np.empty((len(times), width)), np.zeros((_ROWS, width + 2))
    y, held = final.copy(), int(np.int64(0))  # a literal 0 would compile `_go_back` twice
    cell = len(breaks) - 1
    now = breaks[cell]
    for point in range(len(times) - 1, -1, -1):
        while now > times[point]:
            if now <= breaks[cell]:
                cell -= 1
            start = max(breaks[cell], times[point])
            span = now - start
            _go_back(y, servers[cell], cubics[cell], now - breaks[cell], span, held, work)
            now = start
        for k in range(width):
            table[point, k] = y[k]
    return table


@kernel
def answered(
    breaks: Floats, servers: Ints, cubics: Floats, times: Floats, deadlines: Floats, width: int
) -> Floats:
    """The chance that service first starts between each of the sorted `times` and its deadline."""
    table, work = np.zeros((len(times), width)), np.zeros((_ROWS, width + 2))
    last = 0
    for point in range(len(times)):
        y, now = table[point], deadlines[point]
        while last + 1 < len(breaks) and breaks[last + 1] <= now:
            last += 1
        if point > 0 and breaks[last] <= times[point - 1] and _is_constant(cubics[last]):
            for k in range(width):
                y[k] = table[point - 1, k]
            continue
        for cell in range(last, -1, -1):
            start = max(breaks[cell], times[point])
            for k in range(servers[cell]):
                y[k] = 1.0
            span = now - start
            _go_back(y, servers[cell], cubics[cell], now - breaks[cell], span, servers[cell], work)
            now = start
            if now <= times[point]:
                break
    return table


@kernel(inner=True)
def _is_constant(cubics: Floats) -> bool:
    size = 0.0
    for curve in range(3):
        size += abs(cubics[curve, 1]) + abs(cubics[curve, 2]) + abs(cubics[curve, 3])
    return size == 0


@kernel(inner=True)
def _reversed(cubic: Floats, x: float) -> Cubic:
    a, b, c, d = shifted(cubic, x)
    return a, -b, c, -d


@kernel(inner=True)
def _go_back(
    y: Floats, servers: int, cubics: Floats, age: float, span: float, held: int, work: Floats
) -> None:
    """Carry y back by `span`, from `age` into a cell. Its first `held` entries do not change."""
    width, constant = len(y), _is_constant(cubics)
    line, poisson = width - servers, np.empty(MOST_TERMS)
    while span > 0:
        low = held
        while low < servers and y[low] < _NEGLIGIBLE:
            low += 1
        if low == width:
            return
        service, abandon = _reversed(cubics[0], age), _reversed(cubics[1], age)
        gain = _reversed(cubics[2], age)
        norms = (
            abs(service[0]) * servers + abs(abandon[0]) * line,
            abs(service[1]) * servers + abs(abandon[1]) * line,
            abs(service[2]) * servers + abs(abandon[2]) * line,
            abs(service[3]) * servers + abs(abandon[3]) * line,
        )
        length = step_length(span, norms)
        rate = max(norms[0], 0.5 / length)
        weights = poisson[: term_weights(rate, length, norms, _TOLERANCE, poisson)]
        change = _sum_series(y, low, servers, service, abandon, gain, rate, weights, constant, work)
        age, span = age - length, span - length
        if constant and change * span <= _TOLERANCE * length:  # it has settled
            return


@kernel(inner=True, fastmath={"contract", "reassoc"})
def _sum_series(
    y: Floats,
    low: int,
    servers: int,
    service: Cubic,
    abandon: Cubic,
    gain: Cubic,
    rate: float,
    weights: Floats,
    constant: bool,
    work: Floats,
) -> float:
    """Take one step for the entries from `low` up, and return their relative change.

    Column i + 1 of `work` stands for k = `low` + i. Column 0 holds the entry below, which is fixed.
    """
    size, unit = len(y) - low, 1 / rate
    part = y[low:]
    for row in range(_RING):
        work[row, 0] = y[low - 1] if low > 0 else 0.0
    for i in range(size + 1):
        work[_BUSY, i] = in_service(float(low + i), float(servers))
        work[_MOVE, i] = unit * departure_rate(
            float(low + i), float(servers), service[0], abandon[0]
        )
    for i in range(size):
        work[_STAY, i] = 1 - work[_MOVE, i + 1]
        work[_GAIN, i] = 1.0 if low + i >= servers else 0.0
        work[0, i + 1] = part[i]
        work[_TOTAL, i] = weights[0] * part[i]
    for term in range(len(weights) - 1):
        old, new, weight = term % _RING, (term + 1) % _RING, weights[term + 1]
        lags = lag_factors(term, rate)
        gained = gain[0] * lags[0] + gain[1] * lags[1] + gain[2] * lags[2] + gain[3] * lags[3]
        for i in range(size):
            moved = work[_MOVE, i] * work[old, i] + work[_STAY, i] * work[old, i + 1]
            work[new, i + 1] = moved + gained * work[_GAIN, i]
        for power in range(1, 1 if constant else min(term, 3) + 1):
            past = (term - power) % _RING
            per_customer = abandon[power] * lags[power]
            per_server = service[power] * lags[power] - per_customer
            for i in range(size):
                ahead = per_server * work[_BUSY, i] + per_customer * (low + i)
                everyone = per_server * work[_BUSY, i + 1] + per_customer * (low + i + 1)
                work[new, i + 1] += ahead * work[past, i] - everyone * work[past, i + 1]
        for i in range(size):
            work[_TOTAL, i] += weight * work[new, i + 1]
    change = scale = 0.0
    for i in range(size):
        change += abs(work[_TOTAL, i] - part[i])
        scale += abs(work[_TOTAL, i])
        part[i] = work[_TOTAL, i]
    return change / scale if scale > 0 else 0.0


@kernel(inner=True)
def answered_in_line(drain: float, abandon: float, within: float, places: int) -> Floats:
    """The chance of starting service in time from each of the first `places` of a steady line.

    The servers together finish at the rate r = `drain`. From place j (0 is the head) a customer
    is served with probability r / (r + (j + 1)β), and then waits less than τ if a negative
    binomial count (Poisson if β = 0) is above j.
    """
    chances = np.zeros(places)
    spread = -math.expm1(-abandon * within) / abandon if abandon > 0 else within
    log_mass, tail = -(drain + abandon) * within, 1.0
    for place in range(places if drain > 0 else 0):
        tail -= math.exp(log_mass)
        leaving = drain + (place + 1) * abandon
        growth = leaving * spread / (place + 1)
        if tail <= 0 or (growth < 1 and log_mass < -45):
            break
        chances[place] = tail * drain / leaving
        log_mass += math.log(growth)
    return chances
