"""The features that a study may have. A method declares the ones it fits."""

import math
from collections.abc import Iterator, Sequence

from qsim.model.curve import Constant, Curve, Steps
from qsim.model.queue import Queue

FEATURES = {
    "time": "a study over time",
    "steady-state": "a steady-state study",
    "customers": "a study over customers",
    "continuous": "the continuous clock",
    "discrete": "the discrete clock",
    "jump-process": "a user's own JumpProcess",
    "general-arrivals": "arrivals that are not Poisson",
    "arrival-times": "given arrival times",
    "general-service": "service times that are not exponential",
    "general-patience": "patience that is not exponential",
    "shared-line": "classes that share one first-come-first-served line",
    "priority": "priority without pre-emption",
    "preemptive-priority": "pre-emptive priority",
    "finish": 'servers that finish their work when staffing drops (when_servers_drop = "finish")',
    "waiting-room": "a finite waiting room",
    "stay": 'customers held back by a full station (when_full = "stay")',
    "network": "more than one station",
    "routing": "routing",
    "abandonment": "abandonment",
    "time-varying": "rates, servers or routing that vary in time",
    "backlog": "customers present at the start",
    "infinite-servers": "infinitely many servers",
}

ERLANG_A = frozenset(
    {"time", "continuous", "time-varying", "abandonment", "backlog", "infinite-servers"}
)
"""One Markovian first-come-first-served station, over time."""

JACKSON = ERLANG_A | {"network", "routing"}
"""A network of such stations."""

MARKOVIAN = JACKSON | {"waiting-room", "stay", "preemptive-priority"}
"""Every continuous-time network whose counts alone form a Markov process, over time."""


def features_of(queues: Sequence[Queue]) -> Iterator[str]:
    """The features that follow from the queues."""
    if len({queue.station for queue in queues}) > 1:
        yield "network"
    if len({(queue.station, queue.priority) for queue in queues}) < len(queues):
        yield "shared-line"
    ranks = {queue.station: queue.priority for queue in queues}
    holding = {q.name: q.station for q in queues if q.when_full == "stay" and _has_room_limit(q)}
    for queue in queues:
        routes = [*queue.after_service.items(), *queue.after_abandon.items()]
        targets = [target for target, curve in routes if curve.constant != 0]
        tests = {
            "general-arrivals": not queue.poisson_arrivals and queue.arrival_times is None,
            "arrival-times": queue.arrival_times is not None,
            "general-service": queue.service and not queue.service.is_exponential,
            "general-patience": queue.patience and not queue.patience.is_exponential,
            queue.discipline: queue.priority != ranks[queue.station],
            "finish": queue.when_servers_drop == "finish" and _may_drop(queue.servers),
            "waiting-room": _has_room_limit(queue),
            "stay": any(holding.get(target, queue.station) != queue.station for target in targets),
            "routing": targets,
            "abandonment": queue.abandon_rate.constant != 0,
            "time-varying": any(curve.constant is None for curve in queue.curves().values()),
            "backlog": queue.initial > 0,
            "infinite-servers": math.inf in _listed_values(queue.servers),
        }
        yield from (feature for feature, present in tests.items() if present)


def _has_room_limit(queue: Queue) -> bool:
    return queue.waiting_room.constant != math.inf


def _listed_values(curve: Curve) -> tuple[float, ...]:
    if isinstance(curve, Steps):
        return curve.values
    return (curve.value,) if isinstance(curve, Constant) else ()


def _may_drop(servers: Curve) -> bool:
    values = _listed_values(servers)
    return not values or servers.period is not None or list(values) != sorted(values)
