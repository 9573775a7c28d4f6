"""From a solution to the metrics, the totals, and what there is to say about them."""

import numpy as np

from closures._phases.doubts import add_doubts
from closures._phases.kernels import records
from closures._phases.kernels.records import Record
from closures._phases.solver import solve
from qsim import Estimates, Study
from qsim.kit import Floats, add_totals, count_moments

Sums = dict[str, float]

_SUMS = {
    "arrived": records.ARRIVED,
    "offered": records.ARRIVED,
    "delayed": records.DELAYED,
    "lost": records.LOST,
    "refused": records.LOST,
    "served": records.SERVED,
    "abandoned": records.ABANDONED,
    "busy": records.IN_SERVICE,
    "waiting": records.WAITING,
}


def estimate(study: Study, tolerance: float) -> Estimates:
    solution = solve(study, tolerance)
    estimates, sums = Estimates(study), []
    points = solution.samples[(solution.samples["kind"][:, 0] & records.POINT) > 0]
    rates = study.network.at(np.nan_to_num(study.points))
    for number, queue in enumerate(study.queues):
        table, seen = solution.distributions[number], points[:, number]
        used = np.flatnonzero(table.any(axis=0))
        table, counts = table[:, used[0] : used[-1] + 1], np.arange(used[0], used[-1] + 1)
        table = table / table.sum(axis=1, keepdims=True)
        admitted = np.where(seen["refused"] < 1 - 1e-12, 1 - seen["refused"], np.nan)
        shares = {
            "delay_probability": seen["delayed"],
            "abandon_probability": seen["abandons"],
            "all_busy_probability": np.vecdot(table, counts >= rates.servers[:, number, None]),
        }
        if queue.has_room_limit or queue.balk:
            shares["blocking_probability"] = seen["refused"]
        if queue.has_room_limit:
            shares["full_probability"] = np.vecdot(table, counts >= rates.capacity[:, number, None])
        if study.answer_within is not None:
            shares["service_level"] = seen["answered"]
        metrics = count_moments(table, counts)
        metrics |= {name: np.clip(share, 0, 1) for name, share in shares.items()}
        for name in ("mean", "variance"):  # extrapolation can overshoot as a station empties
            metrics[name] = np.maximum(metrics[name], 0)
        metrics["busy"] = np.clip(seen["busy"], 0, metrics["mean"])
        metrics["waiting"] = np.maximum(metrics["mean"] - metrics["busy"], 0)
        metrics["wait_mean"] = np.maximum(seen["wait"], 0) / admitted
        for metric, values in metrics.items():
            estimates.add(metric, values, queue.name)
        for later, other in enumerate(study.queue_names[number + 1 :], number + 1):
            estimates.add("covariance", solution.covariances[:, number, later], queue.name, other)
        table = np.maximum(table, 0)
        estimates.add_distribution(queue.name, table / table.sum(axis=1, keepdims=True), used[0])
        if study.over == "time":
            sums.append(_sums_over_time(study, number, solution.samples[:, number]))
        else:
            sums.append(_steady_sums(study, number, seen[0]))
    add_totals(estimates, sums)
    stations = solution.model.stations
    if ((stations["rule"] == records.RESTART) & (stations["young"][:, -1, 0] > 0)).any():
        # Flow times follow from waits only if each customer is served once.
        estimates.totals = {k: s for k, s in estimates.totals.items() if k[1] != "flow_time_mean"}
    estimates.details["steps"] = solution.steps
    add_doubts(estimates, solution)
    return estimates


def _sums(study: Study, number: int, amounts: Floats, times: Floats, spans: Floats) -> Sums:
    """A station's sums, from `amounts[period, kind]` in periods with these midpoints.

    `spans` holds the integral of each curve over them all.
    """
    sums = {name: max(amounts[:, kind].sum(), 0.0) for name, kind in _SUMS.items()}
    sums["admitted"] = max(sums["arrived"] - sums["lost"], 0.0)
    network = study.network
    chances = network.at(times).route_probability
    for kind, name in enumerate(("served", "abandoned")):
        onward = chances @ (
            (network.route_source == number) & (network.route_after_abandon == kind)
        )
        sums[f"left_{name}"] = max(amounts[:, _SUMS[name]] @ (1 - onward), 0.0)
    sums["staffed"] = spans[network.servers[number]] + amounts[:, records.OVERTIME].sum()
    sums["entered"] = spans[network.arrival[number]]
    return sums


def _sums_over_time(study: Study, number: int, samples: Record) -> Sums:
    """Waits and abandonment are those within the period, plus what remains for those present at
    its end, less the same at its start. The rest are averaged over the arrivals that were followed.
    """
    samples = samples[samples["time"] >= (study.warm_up or 0.0)]
    times, amounts = samples["time"], np.diff(samples["sums"], axis=0)
    early, late = study.timeline.integral(times[[0, -1]])
    spans = late - np.where(np.isinf(early), 0.0, early)
    sums = _sums(study, number, amounts, (times[1:] + times[:-1]) / 2, spans)
    first, last = samples[0], samples[-1]
    sums["present"] = max(last.present, 0.0)
    with np.errstate(invalid="ignore"):
        wait = sums["waiting"] + last.remaining_wait - first.remaining_wait
    sums["wait"] = np.inf if np.isnan(wait) else max(wait, 0.0)
    abandons = sums["abandoned"] + last.remaining_abandons - first.remaining_abandons
    sums["abandons"] = min(max(abandons, 0.0), sums["admitted"])
    if study.answer_within is not None:
        # The number delayed is known at all times, and the share of them who are late varies less.
        late = 1 - samples["answered"] - samples["refused"]
        waiters = amounts[:, records.DELAYED] - amounts[:, records.LOST]
        share = _shares(late, samples["delayed"] - samples["refused"])
        sums["answered"] = np.clip(sums["admitted"] - waiters @ share, 0, sums["admitted"])
    whole = samples[(samples["kind"] & records.FULL) > 0]
    if np.isfinite(whole["wait"]).all() and np.isfinite(sums["wait"]):
        share = _shares(whole["abandoners_wait"], whole["abandons"])
        weights = np.diff(whole["sums"][:, records.ARRIVED]) * _middles(whole["abandons"])
        each = share @ weights / weights.sum() if weights.sum() > 0 else 0.0
        sums["served_wait"] = max(sums["wait"] - each * sums["abandons"], 0.0)
    return sums


def _middles(values: Floats) -> Floats:
    return (values[1:] + values[:-1]) / 2


def _shares(parts: Floats, wholes: Floats) -> Floats:
    """The mean of a ratio at the two ends of each period, or its value at the one that has it."""
    known = wholes > 1e-9
    ratios = np.where(known, parts, 0.0) / np.where(known, wholes, 1.0)
    return _middles(ratios) / np.maximum(_middles(known.astype(float)), 0.5)


def _steady_sums(study: Study, number: int, sample: Record) -> Sums:
    """The last step's sums, which the solver has scaled to a unit of time."""
    sums = _sums(study, number, sample.sums[None], np.zeros(1), study.timeline.at(0.0))
    sums["lost_on_entry"] = sums["entered"] * sample.outsiders_refused
    if study.answer_within is not None:
        sums["answered"] = sums["offered"] * min(max(sample.answered, 0.0), 1.0)
    if np.isfinite(sample.wait) and sample.wait > 0:
        sums["served_wait"] = sums["waiting"] * max(1 - sample.abandoners_wait / sample.wait, 0.0)
    return sums
