"""Uniformization for linear equations y' = Q(t) y whose rates are cubics in time.

With Q(t) = Σ Qₘ tᵐ and any rate Λ, the solution is y(h) = Σ Poisson(n; Λh) yₙ, where

    yₙ₊₁ = yₙ + Σ Qₘ yₙ₋ₘ n(n − 1)…(n − m + 1) / Λᵐ⁺¹.

This is the Taylor series of exp(Λt) y(t), so it has no error of time-stepping, and it is stable
for any h once Λ is at least the largest rate of leaving a state.
"""

import math

import numpy as np

from qsim.compiled.cubics import Cubic
from qsim.compiled.lanes import item, store
from qsim.core.arrays import Floats
from qsim.core.compile import kernel

MOST_EVENTS = 400.0
"""The largest Λh of one step: exp(−Λh) is then far from underflow."""
MOST_TERMS = 1040


def multiply(first: Floats, second: Floats) -> Floats:
    """The products `[cell, power]` of two cubics in each cell."""
    terms = np.zeros((len(first), 7))
    for power in range(4):
        terms[:, power : power + 4] += first[:, [power]] * second
    return terms


@kernel(inner=True, _nrt=False)
def step_length(span: float, norms: Cubic) -> float:
    """An equal part of `span` over which the series does not cancel.

    `norms[m]` bounds the rate of leaving a state under Qₘ.
    """
    fastest = max(norms[0] / MOST_EVENTS, norms[1] ** (1 / 2))
    fastest = max(fastest, max(norms[2] ** (1 / 3), norms[3] ** (1 / 4)))
    return span / max(np.ceil(span * fastest), 1.0)


@kernel(inner=True, _nrt=False)
def term_weights(rate: float, length: float, norms: Cubic, tolerance: float, out: Floats) -> int:
    """Fill `out` with Poisson(n; `rate` × `length`), and return the number of terms.

    They come in fours, and leave less than `tolerance`. `out` must hold `MOST_TERMS`.
    """
    events, square = rate * length, 2 * length * length
    first, second, third = (
        square * norms[1],
        square * length * norms[2],
        square * square / 2 * norms[3],
    )
    weight = math.exp(-events)
    bounds = weight, 0.0, 0.0, 0.0  # on the last four weighted terms
    count, total = 0, 0.0
    while count < MOST_TERMS:
        store(out, count, weight)
        total += weight
        count += 1
        inverse = 1.0 / count
        weight *= events * inverse
        drift = first * bounds[1] + second * bounds[2] + third * bounds[3]
        bounds = (events * bounds[0] + drift) * inverse, bounds[0], bounds[1], bounds[2]
        if count % 4 == 0 and count > events and 4 * bounds[0] + drift < tolerance:
            break
    for term in range(count):
        store(out, term, item(out, term) / total)
    return count


@kernel(inner=True, _nrt=False)
def lag_factors(term: int, rate: float) -> Cubic:
    """What multiplies Qₘ yₙ₋ₘ in the term after n = `term`, for each m."""
    unit = 1 / rate
    first = term * unit * unit
    second = first * (term - 1) * unit
    return unit, first, second, second * (term - 2) * unit
