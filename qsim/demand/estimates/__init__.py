"""Estimate the arrival rate, service and patience, and write them as a model file."""
