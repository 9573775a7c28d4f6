"""The marginal closure for service times and patience that are not exponential.

`tables` turns a study into arrays, `solver` runs the `kernels` on them, and `report` and `doubts`
turn their output into metrics and warnings.
"""
