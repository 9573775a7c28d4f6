"""The cubics of a `Timeline`, for compiled code. Coefficients start with the constant term."""

from qsim.compiled.lanes import Lanes, inlined
from qsim.core.arrays import Floats

Cubic = tuple[float, float, float, float]


@inlined
def cubic(c: Floats | tuple[Lanes, ...], x: Lanes) -> Lanes:
    """The value at `x`, a number or a vector. A fitted rate may dip just below 0: clip it."""
    return c[0] + x * (c[1] + x * (c[2] + x * c[3]))


@inlined
def shifted(c: Floats, x: float) -> Cubic:
    """The coefficients of the same cubic about `x`."""
    return cubic(c, x), c[1] + x * (2 * c[2] + 3 * x * c[3]), c[2] + 3 * x * c[3], c[3]
