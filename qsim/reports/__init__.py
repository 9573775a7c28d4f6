"""Reports: one HTML file that works offline, with charts drawn in the browser from its data."""

from qsim.reports.charts import Axis, Chart, Trace, time_axis
from qsim.reports.page import Cell, Page

__all__ = ["Axis", "Cell", "Chart", "Page", "Trace", "time_axis"]
