"""The fluid limit, which the papers also call the deterministic mean approximation."""

import qsim
from closures._moments import processes
from qsim import kit


class Fluid(qsim.MomentClosure):
    """Fluid limit: every rate is taken at the mean, and there is no variance.

    A full station admits just what leaves it, and the share it refuses is its blocking
    probability.
    """

    name = "fluid"
    source = "Mandelbaum, Massey and Reiman (1998); Pender and Massey (2017)"
    fits = kit.MARKOVIAN | {"jump-process"}
    order = 1

    def solve(self, study: qsim.Study) -> qsim.Estimates:
        if (process := study.process) is None:
            return super().solve(study)

        def drift(t: float, mean: kit.Floats) -> kit.Floats:
            return processes.rates_at(process, t, mean) @ process.changes

        estimates = qsim.Estimates(study)
        mean = processes.solve(drift, process.initial.astype(float), estimates)
        estimates.add("mean", mean)
        processes.warn_of_negative_rates(estimates, mean)
        return estimates
