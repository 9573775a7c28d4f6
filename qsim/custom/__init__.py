"""Replication studies of a user's own simulation, given as a Python function."""
