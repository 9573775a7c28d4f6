"""Defaults that the functions and the commands share."""

TIME_LIMIT = 120.0
"""Seconds that a closure may take on one study, or in one check."""

TOLERANCE = 0.05
"""The largest relative error, at any queue, with which a closure is trusted."""

WIDTH = 100
"""The most columns that a command prints."""
