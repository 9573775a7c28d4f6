"""The one table that every method returns, its file format and its plots."""
