"""Rosters: shifts, the integer program that chooses them, and schedules read from files."""
