"""A normal density corrected by Hermite polynomials for the third and fourth cumulants."""

import math
from dataclasses import dataclass

import qsim
from qsim import kit


@kit.kernel
def _tail(level: float, mean: float, variance: float, k3: float, k4: float) -> tuple[float, ...]:
    """The terms of Pender (2014), Theorems 5.1 and 6.1, with their misprints corrected.

    s² is the variance, x = (c − m)/s, and a and b weigh the two corrections.
    """
    s = math.sqrt(variance)
    x = (level - mean) / s
    x2 = x * x
    density = math.exp(-x2 / 2) / math.sqrt(2 * math.pi)
    above = math.erfc(x / math.sqrt(2)) / 2
    a, b = density * k3 / (6 * s * variance), density * k4 / (24 * variance * variance)
    correction = s * (a * x + b * (x2 - 1))
    square = density + a * x * (x2 + 3) + b * (x2 * (x2 + 2) + 7)
    cube = x * density + 3 * above + a * (x2 * (x2 + 6) + 18) + b * x * (x2 * (x2 + 5) + 18)
    return (
        s * (density - x * above) + correction,
        above + a * (x2 + 2) + b * x * (x2 + 1),
        above + a * (x2 - 1) + b * x * (x2 - 3),
        (density + a * x * x2 + b * (x2 * (x2 - 2) - 1)) / s,
        s * variance * square + k3 * above,
        variance * variance * cube + k4 * above - k3 * correction,
    )


@dataclass(frozen=True)
class GramCharlier(qsim.MomentClosure):
    """With `continuity_correction`, the delay probability is read at c − ½ servers."""

    continuity_correction: bool = False

    source = "Pender (2014)"
    fits = kit.ERLANG_A | {"routing"}
    exact_for = {"infinite-servers"}
    compiled = _tail

    def expectations(
        self, level: kit.Floats, mean: kit.Floats, variance: kit.Floats, *higher: kit.Floats
    ) -> kit.Tail:
        tail = super().expectations(level, mean, variance, *higher)
        if not self.continuity_correction:
            return tail
        shifted = super().expectations(level - 0.5, mean, variance, *higher)
        return tail._replace(probability=shifted.probability)
