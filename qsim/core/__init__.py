"""Errors, limits, files and compilation, which every other folder uses."""
