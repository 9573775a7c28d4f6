"""The marginal closure: each station's whole distribution, with only the coupling closed."""

from dataclasses import dataclass

import qsim
from closures._marginal.report import report
from closures._marginal.solver import Solver
from qsim.kit import MARKOVIAN


@dataclass
class Marginal(qsim.Closure):
    """Each station's whole distribution, coupled to the others through covariances."""

    name = "marginal"
    fits = MARKOVIAN
    source = "qsim"
    exact_for = frozenset({"one-station", "infinite-servers"})

    tolerance: float = 1e-5

    def solve(self, study: qsim.Study) -> qsim.Estimates:
        network = study.network
        stations = network.station[network.order]
        groups = [list(network.order[stations == s]) for s in range(stations.max() + 1)]
        solver = Solver(network, groups, self.tolerance, 1e6)
        return report(study, solver.run(study.points, study.end))
