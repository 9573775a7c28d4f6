"""The diffusion that Stein's method picks for the discrete queue."""

from closures._density import DensityClosure, Quadratic


class Stein(DensityClosure):
    """The steady density of a diffusion whose variance depends on the number of busy servers.

    With arrivals of mean Λ and variance σ², departure probability μ and z busy servers, the
    second moment of one period's change is a = σ² + μ(1 − μ)z + (Λ − μz)².
    """

    name = "stein"

    def diffusion(self, mean: float, variance: float, departure: float) -> Quadratic:
        return variance + mean**2, departure * (1 - departure - 2 * mean), departure**2
