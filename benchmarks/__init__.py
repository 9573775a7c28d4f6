"""Speed and accuracy measurements. `python -m benchmarks` times qsim against its peers."""
