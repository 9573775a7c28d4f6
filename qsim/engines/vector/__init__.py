"""Vector types and random numbers for compiled kernels, shared by the engines."""
