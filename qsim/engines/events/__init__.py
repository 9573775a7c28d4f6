"""The compiled discrete-event engine. Its modules restate those of the same names in `simpy`."""

from qsim.engines.events.simulator import Events

__all__ = ["Events"]
