"""Decide what the rows and columns of a table mean, and count the arrivals."""
