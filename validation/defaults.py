"""Defaults that the functions and the commands share."""

TIME_LIMIT = 120.0
"""Seconds that a closure may take on one study, or in one check."""
