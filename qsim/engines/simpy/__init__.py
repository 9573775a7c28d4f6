"""The general discrete-event engine, on SimPy."""

from qsim.engines.simpy.simulator import SimPy

__all__ = ["SimPy"]
