"""The classical diffusion for the discrete queue."""

from closures._density import DensityClosure, Quadratic


class ConstantDiffusion(DensityClosure):
    """The steady density of a diffusion with a constant variance, twice the mean arrivals.

    That is right for Poisson arrivals and long stays. It takes no account of any other variance
    of the arrivals, as `stein` does.
    """

    name = "constant-diffusion"

    def diffusion(self, mean: float, variance: float, departure: float) -> Quadratic:
        return 2 * mean, 0.0, 0.0
