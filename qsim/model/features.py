"""The features that a study may have. A method declares the ones it fits."""

import math
from collections.abc import Iterator, Sequence

from qsim.model.curve import Constant, Curve, Steps
from qsim.model.queue import Queue, ServerPool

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
    "block": 'blocking after service (when_full = "block")',
    "push-out": 'arrivals that displace a lower class (when_full = "push-out")',
    "balking": "balking",
    "batches": "arrivals in batches",
    "turnaround": "a turnaround after service",
    "keeps-server": "servers that are kept through later visits",
    "breakdowns": "breakdowns",
    "lifo": "last-come-first-served service",
    "processor-sharing": "processor sharing",
    "pools": "pools of shared servers",
    "changing-mean": "a mean service time that varies in time",
    "zero-duration": "a service time or a patience of 0",
}

ERLANG_A = frozenset(
    {"time", "continuous", "time-varying", "abandonment", "backlog", "infinite-servers"}
)
"""One Markovian first-come-first-served station, over time."""

JACKSON = ERLANG_A | {"network", "routing"}
"""A network of such stations."""

MARKOVIAN = JACKSON | {"waiting-room", "stay", "preemptive-priority"}
"""Every continuous-time network whose counts alone form a Markov process, over time."""


def features_of(queues: Sequence[Queue], pools: Sequence[ServerPool]) -> Iterator[str]:
    """The features that follow from the queues and their servers."""
    if len({queue.station for queue in queues}) > 1:
        yield "network"
    lined_up = [queue for queue in queues if _order_of_service(queue) != "processor-sharing"]
    if len({(queue.station, queue.priority) for queue in lined_up}) < len(lined_up):
        yield "shared-line"
    for pool in pools:
        tests: dict[str, object] = {
            "pools": pool.shared,
            "breakdowns": pool.breakdowns,
            "finish": pool.when_servers_drop == "finish"
            and (pool.breakdowns or _may_drop(pool.servers)),
            "infinite-servers": math.inf in _listed_values(pool.servers),
            "time-varying": pool.servers.constant is None,
        }
        yield from (feature for feature, present in tests.items() if present)
    ranks = {queue.station: queue.priority for queue in queues}
    can_fill = {queue.name: queue for queue in queues if queue.has_room_limit}
    for queue in queues:
        targets = queue.targets("after_service") + queue.targets("after_abandon")
        full = [can_fill[name] for name in targets if name in can_fill]
        rules = {target.when_full for target in full if target.station != queue.station}
        ranked, order = queue.priority != ranks[queue.station], _order_of_service(queue)
        tests = {
            "general-arrivals": not queue.poisson_arrivals and queue.arrival_times is None,
            "arrival-times": queue.arrival_times is not None,
            "general-service": queue.service and not queue.service.is_exponential,
            "general-patience": queue.patience and not queue.patience.is_exponential,
            order: ranked or order in ("lifo", "processor-sharing"),
            "waiting-room": queue.has_room_limit,
            "stay": "stay" in rules,
            "block": "block" in rules,
            "push-out": queue.when_full == "push-out" and queue.has_room_limit,
            "routing": targets,
            "abandonment": queue.abandon_rate.constant != 0,
            "time-varying": any(curve.constant is None for curve in queue.curves().values()),
            "backlog": queue.initial > 0,
            "balking": queue.balk,
            "batches": queue.batch,
            "turnaround": queue.turnaround,
            "keeps-server": queue.keeps_server,
            "changing-mean": queue.service_mean,
            "zero-duration": any(law and not law.mean for law in (queue.service, queue.patience)),
        }
        yield from (feature for feature, present in tests.items() if present)


def _order_of_service(queue: Queue) -> str:
    """The discipline. With infinitely many servers, those without priorities are all alike."""
    unranked = queue.discipline in ("lifo", "processor-sharing")
    return "fcfs" if unranked and queue.servers.constant == math.inf else queue.discipline


def _listed_values(curve: Curve) -> tuple[float, ...]:
    if isinstance(curve, Steps):
        return curve.values
    return (curve.value,) if isinstance(curve, Constant) else ()


def _may_drop(servers: Curve) -> bool:
    values = _listed_values(servers)
    return not values or servers.period is not None or list(values) != sorted(values)
