"""Staffing: the fewest servers or cheapest shifts that hold a target, checked by simulation."""

from qsim.staffing.planning import staff
from qsim.staffing.schedule import Schedule

__all__ = ["Schedule", "staff"]
