"""Scores as text, tables, plots and reports."""
