"""Read a file into a table, and its cells as numbers, dates and times."""
