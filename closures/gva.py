"""The Gaussian variance approximation."""

import math

import qsim
from qsim import kit


@kit.kernel
def _gaussian(level: float, mean: float, variance: float, _: float, __: float) -> tuple[float, ...]:
    """With s² the variance and χ = (c − m)/s: E(Q − c)⁺ = s(φ − χΦ̄), and its slope is Φ̄."""
    s = math.sqrt(variance)
    chi = (level - mean) / s
    density = math.exp(-chi * chi / 2) / math.sqrt(2 * math.pi)
    above = math.erfc(chi / math.sqrt(2)) / 2
    return s * (density - chi * above), above, above, density / s, math.nan, math.nan


class GaussianVariance(qsim.MomentClosure):
    """Gaussian variance approximation: the counts are taken to be jointly normal.

    A sum of normal counts is normal, so pre-emptive priority has a closed form as well.
    """

    name = "gva"
    source = "Massey and Pender (2013); Pender and Massey (2017)"
    fits = kit.MARKOVIAN
    exact_for = {"infinite-servers"}
    compiled = _gaussian
