"""From a solution to the metrics of the result table."""

import numpy as np

from closures._marginal import march, window
from closures._marginal.solver import Solution
from qsim import Estimates, Study
from qsim.kit import station_metrics

_NOTICEABLE_LOSS = 1e-4
_COUNTED = {
    "arrived": window.ARRIVED,
    "served": window.SERVED,
    "abandoned": window.ABANDONED,
    "lost": window.LOST,
}


def report(study: Study, solution: Solution) -> Estimates:
    """Every metric that the distributions give, with totals and the probability lost."""
    estimates = Estimates(study)
    estimates.add_moments(solution.mean, solution.covariance)
    estimates.add("busy", solution.busy)
    estimates.add("waiting", np.maximum(solution.mean - solution.busy, 0.0))
    estimates.add("delay_probability", np.clip(solution.delay, 0.0, 1.0))
    for q, queue in enumerate(study.queues):
        metrics = station_metrics(study, q, solution.probabilities[q], solution.low[:, q])
        if queue.waiting_room.constant != np.inf:
            metrics["blocking_probability"] = np.clip(solution.blocking[:, q], 0.0, 1.0)
        for metric, values in metrics.items():
            estimates.add(metric, values, queue.name)
    if study.over == "time":
        _add_totals(estimates, solution)
    lost = float(solution.progress[march.DROPPED] + solution.progress[march.EDGE])
    estimates.details.update(
        truncation_error=lost,
        states=int(solution.progress[march.STATES]),
        steps=int(solution.progress[march.STEPS]),
    )
    if lost > _NOTICEABLE_LOSS:
        estimates.warn(f"its state range lost a probability of {lost:.2g}; lower its tolerance")
    return estimates


def _add_totals(estimates: Estimates, solution: Solution) -> None:
    study = estimates.study
    staffed = study.timeline.integral(np.array(study.end))[study.network.servers]
    for q, name in enumerate(study.queue_names):
        totals = np.maximum(solution.totals[q], 0.0)
        for metric, kind in _COUNTED.items():
            estimates.add_total(metric, totals[kind], name)
        estimates.add_total("present", solution.present[q], name)
        if 0 < staffed[q] < np.inf:
            estimates.add_total("utilisation", totals[window.BUSY_TIME] / staffed[q], name)
