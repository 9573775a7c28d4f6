"""Which queues have a known rate of arrivals, and at which a probe fares as a real customer."""

import numpy as np

from qsim.engines.general.setup import Setup


def has_known_flow(setup: Setup, number: int) -> bool:
    """Whether the rate of arrivals follows from the counts, and an arrival finds those counts."""
    queue, network = setup.queues[number], setup.network
    plain = queue.poisson_arrivals and not (queue.batch or queue.balk)
    moves_others = queue.has_room_limit and queue.when_full in ("block", "push-out")
    if not plain or moves_others or queue.discipline == "processor-sharing":
        return False
    for route in np.flatnonzero(network.route_target == number):
        source = setup.queues[network.route_source[route]]
        if network.route_after_abandon[route] and source.abandon_rate.constant == 0:
            continue
        law = source.patience if network.route_after_abandon[route] else source.service
        unseen = queue.discipline == "preemptive-priority" and source.priority > queue.priority
        if (
            (law is not None and not (law.is_exponential and law.mean))
            or source.service_mean
            or source.discipline == "processor-sharing"
            or queue.station in source.releases
            or {"pools", "keeps-server"} & setup.study.features
            or (source.station == queue.station and (queue.has_room_limit or not unseen))
        ):
            return False
    return True


def is_faithful(setup: Setup, number: int) -> bool:
    """Whether a probe fares exactly as a real customer of this queue would.

    It does at an ordinary station, unless a real one, by taking a place or a server, would change
    its own fate: by keeping out a more urgent customer, say, or by making another abandon and
    come back upgraded.
    """
    queue = setup.queues[number]
    classes, pool = setup.classes[queue.station], setup.pools.get(queue.station)
    members = [setup.queues[other] for other in classes]
    if pool is None or pool.breakdowns or queue.discipline in ("lifo", "processor-sharing"):
        return False
    if any(q.turnaround or q.keeps_server or q.service_mean for q in members):
        return False
    if any(_may_be_held(setup, other, "block") for other in classes):
        return False
    held = any(_may_be_held(setup, other, "stay") for other in classes)
    ranked = len({member.priority for member in members}) > 1
    pre_empts, outranked = queue.discipline == "preemptive-priority", is_outranked(setup, number)
    upgrades = any(map(setup.targets, classes)) and any(
        target in classes and setup.queues[target].priority < queue.priority
        for target in setup.network.route_target
    )
    drops = _drops(setup, number)
    return not (
        _may_be_held(setup, number, "stay", after_abandon=True)
        or (held and (queue.has_room_limit or is_displaceable(setup, number)))
        or (outranked and (queue.has_room_limit or any(q.balk for q in members)))
        or (pre_empts and upgrades)
        or (ranked and drops and pre_empts == (queue.when_servers_drop == "finish"))
    )


def _may_be_held(setup: Setup, number: int, rule: str, *, after_abandon: bool = False) -> bool:
    """Whether a full station with this rule can keep the queue's customers from leaving."""
    routes = [route for kind in setup.routes[number][after_abandon:] for route in kind]
    return any(
        target.when_full == rule and target.has_room_limit
        for target in (setup.queues[route.target] for route in routes)
        if target.station != setup.queues[number].station
    )


def is_outranked(setup: Setup, number: int) -> bool:
    queue = setup.queues[number]
    return any(setup.queues[n].priority < queue.priority for n in setup.classes[queue.station])


def _drops(setup: Setup, number: int) -> bool:
    servers = setup.servers[setup.queues[number].station].values
    return bool((servers[1:] < servers[:-1]).any())


def is_displaceable(setup: Setup, number: int) -> bool:
    """Whether a customer in service can be sent back to wait."""
    queue = setup.queues[number]
    pre_empted = queue.discipline == "preemptive-priority" and is_outranked(setup, number)
    return pre_empted or (_drops(setup, number) and queue.when_servers_drop != "finish")
