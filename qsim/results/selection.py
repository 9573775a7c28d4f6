"""Choosing among scenarios that ran on common random numbers."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qsim.core.arrays import Floats


class Grouped(NamedTuple):
    """An estimate with its error in each of some independent groups of replications.

    The squares of the errors add up to its variance. Scenarios have the same groups, so the same
    holds for the difference of any two.
    """

    value: float
    errors: Floats
    degrees: float
    """The degrees of freedom of that variance."""
    resolution: float = 0.0
    """A further standard error that is not due to sampling."""

    def versus(self, other: "Grouped") -> tuple[float, float]:
        """The standard error of the difference between the two, and its degrees of freedom."""
        error = float(np.linalg.norm(self.errors - other.errors))
        if error or self.value != other.value:
            error = math.hypot(error, self.resolution, other.resolution)
        return error, float(np.minimum(self.degrees, other.degrees))


def screen(estimates: Sequence[Grouped], sign: int, confidence: float) -> list[bool]:
    """Whether each estimate may be the lowest, or with a `sign` of −1 the highest.

    This is subset selection with Bonferroni's correction. One is dropped if another beats it in a
    one-sided paired t-test. The true best faces k − 1 tests, each at a level of
    (1 − `confidence`)/(k − 1), so it is kept with at least that confidence.
    """
    from scipy.special import stdtrit

    level = 1 - (1 - confidence) / max(len(estimates) - 1, 1)

    def beats(rival: Grouped, own: Grouped) -> bool:
        gap = sign * (float(own.value) - float(rival.value))
        if not gap > 0 or gap == math.inf:
            return gap == math.inf
        error, degrees = own.versus(rival)
        rounding = 1e-12 * max(abs(own.value), abs(rival.value))
        return bool(gap > stdtrit(degrees, level) * error + rounding)

    return [not any(beats(rival, own) for rival in estimates) for own in estimates]
