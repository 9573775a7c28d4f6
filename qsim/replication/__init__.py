"""Replications: seeded blocks, their statistics, checkpoints and stopping rules."""
