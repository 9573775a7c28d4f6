"""A picture of a model: its stations, pools, routes and offered loads."""

from qsim.diagram.drawing import show

__all__ = ["show"]
