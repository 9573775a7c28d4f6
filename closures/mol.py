"""The modified offered load approximation."""

from closures import _cohorts
from closures._instants import solve_instants
from qsim import Closure, Estimates, Study
from qsim.kit import JACKSON


class ModifiedOfferedLoad(Closure):
    """Erlang B, C or A at each instant, with the load that infinitely many servers would carry.

    That load lags and smooths the arrival rate, and depends on the whole distribution of the
    service time. The Erlang formulas then use only the means of service and patience. Where the
    load reaches the servers and nobody abandons, it does as `stationary` does, with a warning.
    """

    name = "mol"
    fits = JACKSON | _cohorts.GENERAL | {"waiting-room"}
    source = "Jagerman (1975); Massey and Whitt (1994)"

    def refusal(self, study: Study) -> str | None:
        if study.queues and any(queue.targets("after_abandon") for queue in study.queues):
            return "nobody abandons in its offered load, so it does not handle after_abandon"
        return super().refusal(study)

    def solve(self, study: Study) -> Estimates:
        flow = _cohorts.solve(study, study.network, unlimited=True)
        load = flow.at(study.points, flow.started + flow.unstarted)
        estimates = solve_instants(study, load * study.network.at(study.points).service_rate)
        if "general-patience" in study.features:
            estimates.warn("it takes patience to be exponential, with the same mean")
        if "finish" in study.features:
            estimates.warn("it leaves out the work that servers finish after their shift")
        return estimates
