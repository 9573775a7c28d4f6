"""How good the fits were, and warnings where the closure is known to be less accurate."""

import numpy as np

from closures._phases.solver import Solution
from qsim import Estimates

_SOME_DELAY = 0.05
_VARIABLE_SERVICE, _REGULAR_PATIENCE = 3.0, 0.05  # squared coefficients of variation
_TIGHT = 0.35  # a correlation


def add_doubts(estimates: Estimates, solution: Solution) -> None:
    study, fits = estimates.study, solution.model.fits
    delays = solution.samples["delayed"].max(axis=0)
    for queue, delay in zip(study.queues, delays, strict=True):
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


def _tightly_coupled(estimates: Estimates, solution: Solution) -> list[str]:
    names = estimates.study.queue_names
    variances = np.array([estimates.series[name, "variance", ""].value for name in names])
    spread = np.sqrt(variances.mean(axis=1) + 1e-12)
    tight = np.abs(solution.covariances).mean(axis=0) > _TIGHT * np.outer(spread, spread)
    return [names[number] for number in np.flatnonzero((tight | tight.T).any(axis=0))]
