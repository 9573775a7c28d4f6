"""Uniformization for linear equations y' = Q(t) y whose rates are cubics in time.

With Q(t) = Σ Qₘ tᵐ and any rate Λ, the solution is y(h) = Σ Poisson(n; Λh) yₙ, where

    yₙ₊₁ = yₙ + Σ Qₘ yₙ₋ₘ n(n − 1)…(n − m + 1) / Λᵐ⁺¹.

This is the Taylor series of exp(Λt) y(t), so it has no error of time-stepping, and it is stable
for any h once Λ is at least the largest rate of leaving a state.
"""

import math

import numpy as np

from qsim.compiled.cubics import Cubic
from qsim.core.arrays import Floats
from qsim.core.compile import kernel

MOST_EVENTS = 400.0
"""The largest Λh of one step: exp(−Λh) is then far from underflow."""


def multiply(first: Floats, second: Floats) -> Floats:
    """The products `[cell, power]` of two cubics in each cell."""
    terms = np.zeros((len(first), 7))
    for power in range(4):
        terms[:, power : power + 4] += first[:, [power]] * second
    return terms


@kernel
def step_length(span: float, norms: Cubic) -> float:
    """An equal part of `span` over which the series does not cancel.

    `norms[m]` bounds the rate of leaving a state under Qₘ.
    """
    parts = span * norms[0] / MOST_EVENTS
    for power in range(1, 4):
        parts = max(parts, span * norms[power] ** (1 / (power + 1)))
    return span / max(np.ceil(parts), 1.0)


@kernel
def term_weights(rate: float, length: float, norms: Cubic, tolerance: float) -> Floats:
    """Poisson(n; `rate` × `length`) for enough terms, in fours, to leave less than `tolerance`."""
    events = rate * length
    weights = np.empty(4 * int(events / 2) + 240)
    first, second, third = (
        2 * norms[1] * length**2,
        2 * norms[2] * length**3,
        2 * norms[3] * length**4,
    )
    weight = math.exp(-events)
    bounds = weight, 0.0, 0.0, 0.0  # on the last four weighted terms
    count = 0
    while count < len(weights):
        weights[count] = weight
        count += 1
        inverse = 1.0 / count
        weight *= events * inverse
        drift = first * bounds[1] + second * bounds[2] + third * bounds[3]
        bounds = (events * bounds[0] + drift) * inverse, bounds[0], bounds[1], bounds[2]
        if count % 4 == 0 and count > events and 4 * bounds[0] + drift < tolerance:
            break
    total = 0.0
    for term in range(count):
        total += weights[term]
    for term in range(count):
        weights[term] /= total
    return weights[:count]


@kernel
def lag_factors(term: int, rate: float) -> Cubic:
    """What multiplies Qₘ yₙ₋ₘ in the term after n = `term`, for each m."""
    unit = 1 / rate
    first = term * unit * unit
    second = first * (term - 1) * unit
    return unit, first, second, second * (term - 2) * unit
