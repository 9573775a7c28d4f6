"""Flow times by the closure of Glassey and Seshadri (1992)."""

import math
from dataclasses import dataclass

import numpy as np

from closures._flow_times import erlang_mixture, quadrature, work_vector
from closures._flow_times.program import Refitter, Settings
from qsim import Closure, Distribution, Estimates, InputError, MethodError, Study
from qsim.kit import Floats, check_limit, line_refusal, stations_in_line

_MOST_SERVERS = 12
_MOST_TRUSTED_SCV = 10
_DOUBTFUL_MISFIT, _FAILED_MISFIT = 1e-3, 0.1
_EVENTS_A_PIVOT = 2000  # how a pivot's work on one row counts against the limit on events


@dataclass
class GlasseySeshadri(Closure):
    """Flow times from a distribution that is refitted after each customer.

    One server keeps the wait as an atom at zero plus two Erlangs. Several servers, behind any
    single-server stations, keep the work as point masses on a grid of `grid_points` to an axis,
    found by a linear program. Without `extra_constraints` it fits only what the paper does.
    """

    name = "glassey-seshadri"
    fits = frozenset(
        {"customers", "continuous", "general-arrivals", "general-service", "network", "routing"}
    )
    source = "Glassey and Seshadri (1992)"

    grid_points: int = 25
    extra_constraints: bool = True

    def __post_init__(self) -> None:
        if not 2 <= self.grid_points <= 10**6:
            raise InputError(f"grid_points is {self.grid_points}; give 2 to 1,000,000, such as 25")

    def refusal(self, study: Study) -> str | None:
        if reason := super().refusal(study) or line_refusal(study):
            return reason
        line = stations_in_line(study)
        for queue in line[:-1]:
            if queue.servers.constant != 1:
                return f"{queue.name} has several servers, which only the last station may have"
        if sum(queue.servers.constant or 0 for queue in line) > _MOST_SERVERS:
            return f"it takes at most {_MOST_SERVERS} servers in all"
        if not all(queue.service and math.isfinite(queue.service.moment(3)) for queue in line):
            return "it needs service times with three finite moments"
        return None

    def solve(self, study: Study) -> Estimates:
        line, customers = stations_in_line(study), len(study.points)
        services = [queue.service for queue in line if queue.service]
        interarrival, servers = line[0].interarrival, int(line[-1].servers.constant or 0)
        assert interarrival is not None
        if servers == len(line) == 1:
            steps = quadrature.difference_rule(services[0], interarrival)
            mean, variance, misfit = erlang_mixture.wait_moments(*steps, customers)
            means, variances = np.array([mean, mean]), np.array([variance, variance])
        else:
            means, variances, misfit = self._program(interarrival, services, servers, customers)
        if not misfit < _FAILED_MISFIT:
            raise MethodError(f"no distribution fits the work (misfit {misfit:.2g}); use recursion")
        means[-2:] += services[-1].mean
        variances[-2:] += services[-1].variance

        estimates = Estimates(study)
        for row, name in enumerate([*(queue.name for queue in line), "all"]):
            estimates.add("flow_time_mean", means[row], name)
            estimates.add("flow_time_variance", variances[row], name)
        estimates.details["worst_misfit"] = misfit
        if misfit > _DOUBTFUL_MISFIT:
            estimates.warn(f"a fit missed its targets by {misfit:.2g}; check against recursion")
        if max(map(quadrature.missed_second_moment, services)) > _DOUBTFUL_MISFIT:
            estimates.warn("a service time has too long a tail to fit; check against recursion")
        if (scv := max(law.scv for law in (interarrival, *services))) > _MOST_TRUSTED_SCV:
            estimates.warn(f"with an scv of {scv:.3g} it may be 10% off; check against recursion")
        return estimates

    def _program(
        self, interarrival: Distribution, services: list[Distribution], servers: int, customers: int
    ) -> tuple[Floats, Floats, float]:
        least_scale = 0.01 * min(service.mean for service in services)
        settings = Settings(
            self.grid_points, self.extra_constraints, 1 / interarrival.mean, least_scale
        )
        pivots = customers * len(services) * settings.rows(len(services) - 1 + servers) ** 2
        what = "operations in linear programs"
        check_limit("events", pivots * _EVENTS_A_PIVOT, what, "ask for fewer customers")
        gap, *rules = map(quadrature.coarse_rule, [interarrival, *services])
        refitter = Refitter(settings)
        moments = work_vector.flow_moments(gap, rules, servers, customers, refitter)
        return *moments, refitter.worst_slack
