"""Queueing theory that several methods share."""
