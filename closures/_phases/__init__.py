"""The marginal closure for service times and patience that are not exponential.

`records` lays out the arrays, `tables` fills them from a study, `solver` runs the kernels and
`report` turns their output into metrics. The other modules are kernels.
"""
