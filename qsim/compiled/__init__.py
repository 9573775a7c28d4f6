"""Building blocks for compiled kernels: vector values, random numbers, cubics and Markov rules."""
