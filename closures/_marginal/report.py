"""From a solution to the metrics of the result table, and to tables of probabilities."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from closures._marginal import equations, time_loop
from closures._marginal.solver import Solution
from qsim import Estimates, Study
from qsim.kit import check_limit, station_metrics

if TYPE_CHECKING:
    import pandas as pd

_NOTICEABLE_LOSS = 1e-4
_LEVELS, _RAREST_LEVEL = 64, 1e-10
_COUNTED = {
    "arrived": equations.ARRIVED,
    "served": equations.SERVED,
    "abandoned": equations.ABANDONED,
    "lost": equations.LOST,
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
    for station in solution.split:
        estimates.notes.append(
            f"the classes of {station} have too many states to keep jointly, so each is kept "
            "with the total of those ahead of it; raise the option `states` to avoid that"
        )
    if study.over == "time":
        _add_totals(estimates, solution)
    lost = float(solution.progress[time_loop.DROPPED] + solution.progress[time_loop.EDGE])
    estimates.details.update(
        truncation_error=lost,
        states=solution.states,
        steps=int(solution.progress[time_loop.STEPS]),
    )
    if lost > _NOTICEABLE_LOSS:
        estimates.warn(f"its state range lost a probability of {lost:.2g}; lower its tolerance")
    if solution.unsettled:
        estimates.warn(
            f"it reached no steady state: its moments still move by {solution.unsettled:.2g} "
            'standard deviations when the time is doubled; use over = "time", or a simulator'
        )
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
            estimates.add_total("utilisation", totals[equations.BUSY_TIME] / staffed[q], name)


def distributions(study: Study, solve: Callable[[Study], Solution]) -> dict[str, "pd.DataFrame"]:
    """Each queue's probabilities by point and count, mixed over any demand level."""
    import pandas as pd

    if study.level is None:
        parts = [(1.0, solve(study))]
    else:
        rule = zip(*study.level.quadrature(_LEVELS), strict=True)
        parts = [(w, solve(study.at_level(level))) for level, w in rule if w > _RAREST_LEVEL]
    frames, rows = {}, np.arange(len(study.points))[:, None]
    for q, name in enumerate(study.queue_names):
        low = min(part.low[:, q].min() for _, part in parts)
        end = max(part.low[:, q].max() + part.probabilities[q].shape[1] for _, part in parts)
        size = 8.0 * len(rows) * (end - low)
        check_limit("result_bytes", size, "bytes of distributions", "ask for fewer points")
        table = np.zeros((len(rows), end - low))
        for weight, part in parts:
            columns = part.low[:, q, None] - low + np.arange(part.probabilities[q].shape[1])
            table[rows, columns] += weight * part.probabilities[q]
        width = np.flatnonzero(table.any(axis=0))[-1] + 1
        counts = pd.RangeIndex(low, low + width, name="count")
        frames[name] = pd.DataFrame(table[:, :width], pd.Index(study.points, name="at"), counts)
    return frames
