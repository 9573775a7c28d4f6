"""The compiled discrete-event engine. It applies the rules that `simpy` states in plain Python."""

from qsim.engines.events.simulator import Events

__all__ = ["Events"]
