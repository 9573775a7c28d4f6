"""Loops over states that the compiler turns into vector instructions."""

from closures._marginal.groups import summing
from qsim.kit import Floats


@summing
def fill(out: Floats, value: float) -> None:
    for s in range(len(out)):
        out[s] = value


@summing
def assign(out: Floats, factor: float, x: Floats) -> None:
    for s in range(len(out)):
        out[s] = factor * x[s]


@summing
def add(out: Floats, factor: float, x: Floats, centre: float) -> None:
    """Add `factor` × (`x` − `centre`)."""
    for s in range(len(out)):
        out[s] += factor * (x[s] - centre)


@summing
def dot(p: Floats, x: Floats) -> float:
    total = 0.0
    for s in range(len(p)):
        total += p[s] * x[s]
    return total


@summing
def covariance(p: Floats, x: Floats, mean_x: float, z: Floats, mean_z: float) -> float:
    total = 0.0
    for s in range(len(p)):
        total += p[s] * (x[s] - mean_x) * (z[s] - mean_z)
    return total


@summing
def distance(x: Floats, z: Floats) -> float:
    total = 0.0
    for s in range(len(x)):
        total += abs(x[s] - z[s])
    return total
