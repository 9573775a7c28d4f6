"""The pointwise stationary approximation."""

from closures._instants import solve_instants
from qsim import Closure, Estimates, Study
from qsim.kit import JACKSON


class Stationary(Closure):
    """Erlang B, C or A applied at each instant, as if the rates had always been what they are now.

    Stations are taken as independent, each fed by a Poisson stream from the traffic equations.
    It has no memory, so it ignores a backlog and any surge between two output times.

    Erlang C has no answer where the load reaches the servers. There everyone is delayed, nobody
    is answered in time, the line is the excess that has built up since the overload began, and
    the result carries a warning.
    """

    name = "stationary"
    fits = JACKSON | {"waiting-room", "steady-state"}
    source = "Erlang (1917); Green and Kolesar (1991)"
    exact_for = frozenset({"product-form"})

    def refusal(self, study: Study) -> str | None:
        closed = all(queue.arrival_rate.constant == 0 for queue in study.queues)
        if closed and "backlog" in study.features:
            return "it ignores customers present at the start, and this study has no others"
        return super().refusal(study)

    def solve(self, study: Study) -> Estimates:
        estimates = solve_instants(study)
        if "backlog" in study.features and study.over == "time":
            estimates.warn("it ignores the customers present at the start; try mol or marginal")
        return estimates
