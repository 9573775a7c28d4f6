"""Staffing: the fewest servers in each interval that hold a target, checked by simulation."""

from qsim.staffing.planning import staff
from qsim.staffing.schedule import Schedule

__all__ = ["Schedule", "staff"]
