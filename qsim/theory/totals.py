"""From each queue's sums over customers and over time to the metrics and the rows of the totals.

The sums are numbers, or arrays with an entry for each time or replication. A method gives those
that it knows, and gets the metrics that follow from them.

| sum | of |
|---|---|
| arrived, served, abandoned, lost, present | the totals of those names |
| entered, left_served, left_abandoned | customers who enter and leave the network at the queue |
| lost_on_entry | those who enter and are lost at once |
| busy, waiting, staffed | customer-time, and server-time at the queue's station |
| stay | all the customer-time, if that is not busy plus waiting (under processor sharing) |
| offered | arrivals, and attempts that a full station holds back |
| delayed, refused, admitted | those among them |
| abandons, wait, served_wait, answered | what the admitted can expect, followed to the end |
| timed, completing | denominators for answered and served_wait, if estimated along with them |
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from qsim.core.arrays import Floats
from qsim.model.queue import Queue
from qsim.model.study import Study

Sums = dict[str, Any]
Pair = tuple[Any, Any]
"""A numerator, and a denominator or None."""
Row = tuple[str, str, str]
"""The columns `queue`, `metric` and `other`."""

_NETWORK = "all"
_COUNTS = "arrived", "served", "abandoned", "lost", "present"
_FOLLOWED = "abandons", "wait", "served_wait", "answered"
_TIME_AVERAGES = {"mean": "stay", "waiting": "waiting", "busy": "busy", "throughput": "served"}
_PER_CUSTOMER = "abandon_probability", "blocking_probability", "flow_time_mean"


def divide(numerator: Any, denominator: Any) -> Any:
    """The value of a `Pair`: NaN where it is an average over nothing."""
    if denominator is None:
        return numerator
    return numerator / np.where(denominator > 0, denominator, np.nan)


def customer_ratios(sums: Sums, queues: Sequence[Queue]) -> dict[str, Pair]:
    """What customers meet, from the sums over some queues."""
    parts = {
        "delay_probability": ("delayed", "offered"),
        "abandon_probability": ("abandons", "offered"),
        "wait_mean": ("wait", "admitted"),
        "wait_served_mean": ("served_wait", "completing"),
        "service_level": ("answered", "timed" if "timed" in sums else "offered"),
        "flow_time_mean": ("flow_time", "admitted"),
    }
    if any(queue.has_room_limit or queue.balk for queue in queues):
        parts["blocking_probability"] = "refused", "offered"
    return {name: (sums[a], sums[b]) for name, (a, b) in parts.items() if a in sums and b in sums}


def period_sums(sums: Sums) -> Sums:
    """With the sums that follow on the discrete clock, where nobody abandons or is held back."""
    arrived, lost = sums["arrived"], sums["lost"]
    return sums | {"abandoned": 0 * lost, "offered": arrived, "refused": lost}


def staffed_time(study: Study) -> Floats:
    """The server-time at each queue's station, from the warm-up to the horizon."""
    timeline = study.network.timeline
    lengths = np.diff(np.maximum(timeline.breaks, study.warm_up or 0.0))
    return lengths[lengths > 0] @ timeline.coefficients[:-1, study.network.servers, 0][lengths > 0]


def pooled_rows(study: Study) -> dict[str, list[int]]:
    """The queues that each row of the totals adds up: itself, a station's classes, or all."""
    rows: dict[str, list[int]] = defaultdict(list)
    for number, queue in enumerate(study.queues):
        for name in dict.fromkeys((queue.name, queue.station)):
            rows[name].append(number)
    rows.setdefault(_NETWORK, list(range(len(study.queues))))
    return rows


def totals(study: Study, sums: Sequence[Sums], length: float, steady: bool) -> dict[Row, Pair]:
    """Every total that follows from the queues' sums over a time of this `length`."""
    queues = study.queues
    found: dict[Row, Pair] = {}
    sums = [_completed(study, *pair, steady) for pair in zip(queues, sums, strict=True)]
    for name, members in pooled_rows(study).items():
        first, *others = (sums[member] for member in members)
        shared = [key for key in first if all(key in other for other in others)]
        pooled = {key: sum((other[key] for other in others), first[key]) for key in shared}
        pooled["staffed"] = sum({queues[m].station: sums[m]["staffed"] for m in members}.values())
        row = dict(_of_servers(pooled, length))
        row |= customer_ratios(pooled, [queues[member] for member in members])
        if name == _NETWORK and all(queue.station != name for queue in queues):
            entries = [queue.name for queue in queues if queue.arrival_rate.constant != 0]
            times = {entry: found.get((entry, "flow_time_mean", "")) for entry in entries}
            if "routing" in study.features:
                row = _per_customer(row, pooled, length, steady)
                times = {entries[0]: row.get("flow_time_mean")} if len(entries) == 1 else {}
            found |= {(name, "flow_time_mean", entry): t for entry, t in times.items() if t}
        found |= {(name, metric, ""): pair for metric, pair in row.items()}
    return found


def _completed(study: Study, queue: Queue, sums: Sums, steady: bool) -> Sums:
    """The sums with those that follow from them, and without those that do not apply."""
    sums = {"stay": sums["busy"] + sums["waiting"]} | sums
    if steady:
        sums.pop("present", None)
    if study.at_horizon == "stop":
        return {key: value for key, value in sums.items() if key not in (*_FOLLOWED, "delayed")}
    if steady and study.clock == "continuous":  # by Little's law
        sums |= {"wait": sums["waiting"], "abandons": sums["abandoned"]}
        sums["flow_time"] = sums["stay"]
    elif "wait" in sums and "abandons" in sums and (rate := queue.service_rate.constant):
        sums["flow_time"] = sums["wait"] + (sums["admitted"] - sums["abandons"]) / rate
    if "wait" in sums and "abandons" in sums:
        if queue.abandon_rate.constant == 0:
            served = np.where(np.isfinite(sums["wait"]), sums["wait"], np.nan)
            sums |= {"served_wait": served, "completing": sums["admitted"]}
        sums.setdefault("completing", sums["admitted"] - sums["abandons"])
    return sums


def _of_servers(sums: Sums, length: float) -> Iterator[tuple[str, Pair]]:
    """The counts and the time averages."""
    yield from ((name, (sums[name], None)) for name in _COUNTS if name in sums)
    for name, amount in _TIME_AVERAGES.items():
        yield name, (sums[amount] / length, None)
    yield "blocked", (0 * sums["busy"], None)
    if 0 < sums["staffed"] < np.inf:
        yield "utilisation", (sums["busy"] / sums["staffed"], None)


def _per_customer(row: dict[str, Pair], sums: Sums, length: float, steady: bool) -> dict[str, Pair]:
    """The network's row, with each customer counted once however many visits it makes.

    Only a steady state tells how those who enter will leave.
    """
    by_visit = {*_PER_CUSTOMER, "arrived", "served", "abandoned", "throughput"}
    found = {metric: pair for metric, pair in row.items() if metric not in by_visit}
    if "entered" not in sums:
        return {metric: pair for metric, pair in found.items() if metric not in _COUNTS}
    entered, served, abandoned = sums["entered"], sums["left_served"], sums["left_abandoned"]
    found |= {"arrived": (entered, None), "served": (served, None), "abandoned": (abandoned, None)}
    found["throughput"] = served / length, None
    if steady and "flow_time" in sums:
        found["abandon_probability"] = abandoned, entered
        if "blocking_probability" in row:
            found["blocking_probability"] = sums["lost"], entered
        if "lost_on_entry" in sums:
            found["flow_time_mean"] = sums["flow_time"], entered - sums["lost_on_entry"]
    return found
