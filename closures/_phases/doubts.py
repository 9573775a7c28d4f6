"""How good the fits were, and warnings where the closure is known to be less accurate."""

import numpy as np

from closures._phases.solver import Solution
from qsim import Estimates
from qsim.kit import Bools

_SOME_DELAY = 0.05
_VARIABLE_SERVICE, _REGULAR_PATIENCE = 3.0, 0.05  # squared coefficients of variation
_TIGHT, _CIRCLING = 0.35, 0.85  # a correlation, and the chance of going round a loop again
_FEW_SERVERS, _MUCH_ROUTED = 3, 0.05
_UNLIKE_POISSON = 0.09  # a flow's covariance with the count over its mean, for one server


def add_doubts(estimates: Estimates, solution: Solution) -> None:
    study, fits = estimates.study, solution.model.fits
    delays = solution.samples["delayed"].max(axis=0)
    inflows = solution.samples["inflow"].sum(axis=0)
    covariances = np.abs(solution.samples["covariance"]).sum(axis=0)
    servers = study.network.at(np.nan_to_num(study.points)).servers.mean(axis=0)
    irregular = covariances / np.maximum(servers, 1) ** 0.25 > _UNLIKE_POISSON * inflows + 1e-12
    irregular |= (servers <= _FEW_SERVERS) & _fed_unevenly(estimates, solution)
    for queue, delay, unlike in zip(study.queues, delays, irregular, strict=True):
        if fit := fits.get(queue.name):
            quality = (
                f"{len(fit.rates)} phases; the mean is exact, the variance is off by "
                f"{abs(fit.variance_error):.1%}, and the area between the distribution functions "
                f"is {fit.distance:.1%} of the mean"
            )
            estimates.notes.append(f"the service time of {queue.name} was fitted with {quality}")
            if fit.is_poor:
                _doubt(estimates, f"no phase-type law is close to the service time of {queue.name}")
        if delay > _SOME_DELAY and queue.service and queue.service.scv > _VARIABLE_SERVICE:
            _doubt(estimates, f"the service time of {queue.name} is very variable")
        if delay > _SOME_DELAY and queue.patience and queue.patience.scv < _REGULAR_PATIENCE:
            _doubt(estimates, f"the patience at {queue.name} is nearly constant")
        if delay > _SOME_DELAY and unlike:
            _doubt(estimates, f"the flow into {queue.name} from other stations is far from Poisson")
    if fits:
        estimates.details["fit_distance"] = max(fit.distance for fit in fits.values())
        estimates.details["fit_variance_error"] = max(abs(f.variance_error) for f in fits.values())
    if coupled := _tightly_coupled(estimates, solution):
        _doubt(estimates, f"the stations {', '.join(coupled)} are tightly coupled")
    if solution.unsettled:
        estimates.warn(
            f"it reached no steady state: probabilities still move by {solution.unsettled:.2g}; "
            'use over = "time", or a simulator'
        )


def _doubt(estimates: Estimates, cause: str) -> None:
    estimates.warn(
        f"{cause}, so variances and waits may be off by more than 5%; check with a simulator"
    )


def _fed_unevenly(estimates: Estimates, solution: Solution) -> Bools:
    """The stations that get much of their inflow by overflow, or from one that turns some away."""
    study, network = estimates.study, estimates.study.network
    limited = np.array([queue.has_room_limit or bool(queue.balk) for queue in study.queues])
    uneven = limited[network.route_source] | network.route_after_abandon
    uneven &= network.route_source != network.route_target
    routed = solution.samples["inflow"].mean(axis=0)
    outside = network.at(np.nan_to_num(study.points)).arrival_rate.mean(axis=0)
    fed = np.isin(np.arange(len(routed)), network.route_target[uneven])
    return fed & (routed > _MUCH_ROUTED * (routed + outside))


def _tightly_coupled(estimates: Estimates, solution: Solution) -> list[str]:
    names = estimates.study.queue_names
    variances = np.array([s.value for key, s in estimates.series.items() if key[1] == "variance"])
    spread = np.sqrt(variances.mean(axis=1) + 1e-12)
    tight = np.abs(solution.covariances).mean(axis=0) > _TIGHT * np.outer(spread, spread)
    if len(names) > 1:
        links = 0.999 * estimates.study.network.routing(0.0)[0] * (1 - np.eye(len(names)))
        visits = np.linalg.inv(np.eye(len(names)) - links).diagonal()
        tight |= np.diag(visits * (1 - _CIRCLING) > 1)
    return [names[number] for number in np.flatnonzero((tight | tight.T).any(axis=0))]
