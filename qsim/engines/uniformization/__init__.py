"""Exact simulation of Markov models, with replications in lock-step."""

from qsim.engines.uniformization.simulator import Uniformization

__all__ = ["Uniformization"]
