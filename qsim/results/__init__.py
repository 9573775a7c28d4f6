"""The result table that every method returns, with its file format and plots."""
