"""Flow times at GI/G/c stations in series, by the recursions of Lindley and Kiefer-Wolfowitz."""

from qsim.engines.recursion.simulator import Recursion

__all__ = ["Recursion"]
