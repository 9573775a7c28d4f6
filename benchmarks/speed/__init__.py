"""The parts of `python -m benchmarks`: times and memory, as ratios from one run."""
