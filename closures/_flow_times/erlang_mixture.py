"""Lindley's recursion D' = (D + S - T)⁺ with the wait D kept as an atom at zero plus two Erlangs.

The Erlangs share an order k, so D is a unit-rate Erlang times a variable on {0, a, b}. For a given
k, three moments leave only the size of the atom free, and the transform at 1/mean fixes it.
"""

import math

import numpy as np

from qsim.kit import Floats, kernel

# The order, the two scales (means of one phase), and their probabilities. The rest is at zero.
Mixture = tuple[int, float, float, float, float]

_MOST_PHASES = 1e8
_CLOSE_ENOUGH = 1e-7


@kernel
def wait_moments(steps: Floats, weights: Floats, customers: int) -> tuple[Floats, Floats, float]:
    """Mean and variance of each customer's wait, and the worst relative misfit of a transform.

    `steps` and `weights` are a quadrature rule for S - T.
    """
    means, variances = np.zeros(customers), np.zeros(customers)
    negligible = 1e-14 * np.sum(weights * np.abs(steps))
    mixture = (1, 0.0, 0.0, 0.0, 0.0)
    worst = 0.0
    for customer in range(1, customers):
        mean, second, third, _ = _after_step(mixture, steps, weights, 0.0)
        if mean <= negligible:
            break  # nobody ever waits
        means[customer] = mean
        if len(steps) > 1:  # otherwise the wait is constant, which no Erlang quite is
            variances[customer] = max(second - mean * mean, 0.0)
        complement = _after_step(mixture, steps, weights, 1 / mean)[3]
        (order, a, b, weight_a, weight_b), misfit = fit(
            second / mean**2, third / mean**3, complement
        )
        mixture = (order, a * mean, b * mean, weight_a, weight_b)
        worst = max(worst, misfit)
    return means, variances, worst


@kernel
def fit(second: float, third: float, complement: float) -> tuple[Mixture, float]:
    """The mixture of least order with mean 1, these moments and 1 - E[exp(-D)] = `complement`.

    The moments are always met. Also returns the relative misfit of the complement.
    """
    second = max(second, 1 + 1 / _MOST_PHASES)
    third = max(third, second * second * (1 + 1 / _MOST_PHASES))
    order = 1 + int(1.0001 * max(1 / (second - 1), 1 / (third / second**2 - 1) - 1))
    best, least = (1, 0.0, 0.0, 0.0, 0.0), math.inf
    for _ in range(40):
        u1 = 1 / order
        u2 = second * u1 / (order + 1)
        u3 = third * u1 / (order + 1) / (order + 2)
        low, high = u1 * u1 / u2, 1.0
        for _ in range(32):
            positive = math.sqrt(low * high)
            a, b, share = _two_points(u1 / positive, u2 / positive, u3 / positive)
            weight_a, weight_b = positive * (1 - share), positive * share
            gap = weight_a * _complement(order, a) + weight_b * _complement(order, b) - complement
            if abs(gap) < least * complement:
                best, least = (order, a, b, weight_a, weight_b), abs(gap) / complement
            if least < _CLOSE_ENOUGH:
                return best, least
            low, high = (low, positive) if gap > 0 else (positive, high)
            if low == 1.0 or high - low < 1e-12 * high:
                break
        order += 1 + order // 4
    return best, least


@kernel
def _two_points(mean: float, second: float, third: float) -> tuple[float, float, float]:
    """The two points with these moments, and the probability of the greater."""
    variance = max(second - mean * mean, 1e-15 * second)
    lean = (third - 3 * mean * variance - mean**3) / (2 * variance)
    radius = math.sqrt(lean * lean + variance)
    below = min(variance / (radius + lean) if lean > 0 else radius - lean, mean)
    above = variance / below
    return mean - below, mean + above, below / (below + above)


@kernel
def _complement(order: int, scale: float) -> float:
    """1 - E[exp(-X)] for an Erlang X."""
    return -math.expm1(-order * math.log1p(scale))


@kernel
def _after_step(
    mixture: Mixture, steps: Floats, weights: Floats, rate: float
) -> tuple[float, float, float, float]:
    """Three moments of D' = (D + step)⁺, and 1 - E[exp(-rate D')].

    In a time t an Erlang completes a Poisson number of phases, and what is left is Erlang again.
    """
    order, a, b, weight_a, weight_b = mixture
    first = second = third = complement = 0.0
    for scale, share in ((0.0, 1 - weight_a - weight_b), (a, weight_a), (b, weight_b)):
        e1 = order * scale
        e2 = e1 * (order + 1) * scale
        e3 = e2 * (order + 2) * scale
        decay = math.log1p(rate * scale)
        for index in range(len(steps)):
            step, weight = steps[index], share * weights[index]
            if step < 0 and scale == 0:
                continue
            done = -step / scale if step < 0 else 0.0
            reach = 9 * math.sqrt(done) + 30
            if step >= 0 or done + reach < order:  # the positive part changes nothing
                first += weight * (step + e1)
                second += weight * (step * (step + 2 * e1) + e2)
                third += weight * (step * (step * (step + 3 * e1) + 3 * e2) + e3)
                if rate > 0:
                    complement -= weight * math.expm1(-rate * step - order * decay)
            elif done - reach < order:
                fewest = max(int(done - reach), 0)
                power = fewest * math.log(done) - math.lgamma(fewest + 1) if fewest else 0.0
                weight *= math.exp(power - done)
                for phases in range(fewest, order):
                    left = order - phases
                    term = weight * left * scale
                    first += term
                    second += term * (left + 1) * scale
                    third += term * (left + 1) * (left + 2) * scale * scale
                    if rate > 0:
                        complement -= weight * math.expm1(-left * decay)
                    weight *= done / (phases + 1)
    return first, second, third, complement
