"""Answers without sampling error: forward equations, closed forms and linear solves."""

from qsim.engines.exact.method import Exact

__all__ = ["Exact"]
