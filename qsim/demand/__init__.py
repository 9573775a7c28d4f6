"""Fit a model to demand data: counts per interval, rate profiles and logs of customers."""

from qsim.demand.fitting import fit
from qsim.demand.result import Fit

__all__ = ["Fit", "fit"]
