"""The simulators and the exact solver."""
