"""The diffusion limit."""

import math

import qsim
from closures.gva import GaussianVariance
from qsim import kit


@kit.kernel
def _at_the_mean(level: float, mean: float, _: float, __: float, ___: float) -> tuple[float, ...]:
    """(m − c)⁺ and its slope. The margin keeps the slope steady while the mean lingers at c."""
    over = 1.0 if mean > level * (1 + 1e-5) else 0.0
    return max(mean - level, 0.0), over, over, 0.0, math.nan, math.nan


class Diffusion(qsim.MomentClosure):
    """Diffusion limit: the fluid mean, with normal noise from the rates' slopes there.

    The numbers waiting and busy, and the delay probability, are those of that normal law.
    """

    name = "diffusion"
    source = "Mandelbaum, Massey and Reiman (1998)"
    fits = kit.JACKSON | {"preemptive-priority"}
    exact_for = {"infinite-servers"}
    tolerance = 1e-6  # each crossing of the servers is a jump in C', which takes many steps
    compiled = _at_the_mean

    def expectations(
        self, level: kit.Floats, mean: kit.Floats, variance: kit.Floats, *higher: kit.Floats
    ) -> kit.Tail:
        return GaussianVariance().expectations(level, mean, variance)
