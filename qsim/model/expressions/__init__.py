"""Expressions and functions of time: parsing them, bounding them, and fitting cubics to them."""
