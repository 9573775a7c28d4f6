"""The pointwise stationary approximation."""

import numpy as np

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
        estimates = Estimates(study)
        metrics = solve_instants(study, estimates.warn)
        mean, variance = metrics.pop("mean"), metrics.pop("variance")
        estimates.add_moments(mean, variance[..., None] * np.eye(len(study.queues)))
        for metric, values in metrics.items():
            for queue, column in zip(study.queues, values.T, strict=True):
                if metric != "blocking_probability" or queue.waiting_room.constant != np.inf:
                    estimates.add(metric, column, queue.name)
        return estimates
