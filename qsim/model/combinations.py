"""Keys that are valid one by one, but together have no clear meaning or a surprising one."""

import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from qsim.core.errors import ModelError
from qsim.model.keys import dotted
from qsim.model.network import Network
from qsim.model.queue import Queue, ServerPool

_ROUTES = ("after_service", "after_abandon")


def check_combinations(
    queues: Sequence[Queue], pools: Sequence[ServerPool], network: Network
) -> None:
    """Raise a ModelError, at the key to change, for the first such combination."""
    by_name = {queue.name: queue for queue in queues}
    most_servers = network.timeline.coefficients[:, network.pool_servers, 0].max(axis=0)
    for pool, most in zip(pools, most_servers, strict=True):
        if pool.breakdowns and most == math.inf:
            raise ModelError(
                "infinitely many servers cannot break down; give a number of servers",
                f"{pool.key}.breakdowns",
            )
    for queue in queues:
        _check_discipline(queue, queues)
        _check_blocking(queue, by_name)
        if queue.keeps_server:
            _check_kept_server(queue, by_name)
    _check_instant_loops(queues, network)


def notes_on(queues: Sequence[Queue]) -> Iterator[str]:
    """Where a full station follows its rule, but another rule is often what was meant."""
    by_name = {queue.name: queue for queue in queues}
    ranks = {queue.station: queue.priority for queue in queues}
    for queue in queues:
        pre_empts = queue.discipline == "preemptive-priority"
        outranks = pre_empts and queue.priority != ranks[queue.station]
        if outranks and queue.has_room_limit and queue.when_full != "push-out":
            never = ", so nobody is ever pre-empted" * (queue.waiting_room.constant == 0)
            yield (
                f"{queue.station} admits no class while it is full{never}; with "
                'when_full = "push-out", an arrival takes the place of a lower class'
            )
        for name in queue.targets("after_service"):
            target = by_name[name]
            stays = target.when_full == "stay" and target.has_room_limit
            if (
                stays
                and target.station != queue.station
                and queue.after_service[name].constant != 1
            ):
                yield (
                    f"one who finds {target.station} full is served again and draws a new "
                    'destination; to wait for a place there, use when_full = "block"'
                )


def warnings_on(queues: Sequence[Queue], pools: Sequence[ServerPool]) -> Iterator[str]:
    """Work of infinite variance, whose averages settle too slowly for a confidence interval."""
    laws = {f"{pool.key}.breakdowns.down": pool.breakdowns[1] for pool in pools if pool.breakdowns}
    for key in ("service", "turnaround", "batch"):
        laws |= {f"{queue.key}.{key}": getattr(queue, key) for queue in queues}
    for key, law in laws.items():
        if law is not None and law.scv == math.inf:
            yield (
                f"{key} has an infinite variance, so mean waits may be infinite and confidence "
                "intervals too narrow; truncate it with high"
            )


def _check_discipline(queue: Queue, queues: Sequence[Queue]) -> None:
    station = dotted("stations", queue.station)
    if queue.pools != (queue.station,) and queue.discipline not in ("fcfs", "priority"):
        raise ModelError(
            "a shared server takes the best priority and then the longest wait, so served_by "
            f'does not go with "{queue.discipline}"; use "fcfs" or "priority"',
            f"{station}.discipline",
        )
    if queue.when_full == "push-out" and not any(
        other.station == queue.station and other.priority != queue.priority for other in queues
    ):
        raise ModelError(
            '"push-out" needs classes with different priorities, and a discipline of "priority" '
            'or "preemptive-priority"; add them, or use "leave"',
            f"{station}.when_full",
        )
    if queue.discipline != "processor-sharing":
        return
    nobody_waits, no_own_server = "nobody waits", "nobody has a server to themselves"
    patience = "patience" if queue.patience and not queue.patience.is_exponential else ""
    clashes = (
        (queue.abandon_rate.constant != 0, nobody_waits, patience or "abandon_rate (or patience)"),
        (queue.balk, nobody_waits, "balk"),
        (queue.turnaround, no_own_server, "turnaround"),
        (queue.keeps_server, no_own_server, "keeps_server"),
        (queue.when_servers_drop != "resume", no_own_server, "when_servers_drop"),
    )
    for present, reason, key in clashes:
        if present:
            raise ModelError(
                f'under "processor-sharing" {reason}, so {key} has no meaning; '
                "remove it, or choose another discipline",
                f"{station}.discipline",
            )


def _check_blocking(queue: Queue, by_name: Mapping[str, Queue]) -> None:
    """A blocked customer waits on its server, so it must have one."""
    for key in _ROUTES:
        for target in map(by_name.__getitem__, queue.targets(key)):
            blocks = target.when_full == "block" and target.has_room_limit
            serverless = key == "after_abandon" or queue.discipline == "processor-sharing"
            if blocks and serverless and target.station != queue.station:
                who = "who abandons" if key == "after_abandon" else 'under "processor-sharing"'
                raise ModelError(
                    f'{target.station} has when_full = "block", but a customer {who} has no '
                    'server to wait on; use "leave" or "stay" there, or an unlimited waiting_room',
                    f"{queue.key}.{dotted(key, target.name)}",
                )


def _check_kept_server(keeper: Queue, by_name: Mapping[str, Queue]) -> None:
    """A customer must not come back to a station while it still holds one of its servers."""
    if keeper.station in keeper.releases:
        raise ModelError(
            "this queue would release the server that it keeps; put releases on a later queue",
            f"{keeper.key}.releases",
        )
    reached = keeper.targets("after_service")
    for queue in map(by_name.__getitem__, reached):  # the list grows as it is read
        if queue.station == keeper.station:
            raise ModelError(
                f"a customer can reach {queue.name} while it still keeps a server of that "
                f'station; add releases = ["{keeper.station}"] to a queue on the way',
                f"{keeper.key}.keeps_server",
            )
        if keeper.station not in queue.releases:
            onward = dict.fromkeys(name for key in _ROUTES for name in queue.targets(key))
            reached += [name for name in onward if name not in reached]


def _check_instant_loops(queues: Sequence[Queue], network: Network) -> None:
    """Visits that take no time must not be able to repeat for ever at one instant."""
    laws = [[queue.service for queue in queues], [queue.patience for queue in queues]]
    instant = np.array([[law is not None and law.mean == 0 for law in row] for row in laws])
    if not instant.any():
        return
    kind, source = network.route_after_abandon.astype(int), network.route_source
    target = network.route_target
    limited = np.array([queue.has_room_limit for queue in queues])
    held = (network.stays & limited)[target] & (network.station[source] != network.station[target])
    chances = network.timeline.samples()[1][..., network.route_probability]
    for chance in np.unique(chances.reshape(-1, len(source)), axis=0) if len(source) else ():
        looping = instant.copy()
        while True:  # drop the visits after which a customer may get out of the loop
            inside = np.zeros(looping.shape)
            np.add.at(inside, (kind, source), chance * (held | looping[:, target].any(axis=0)))
            if (looping == (looping := looping & (inside > 1 - 1e-9))).all():
                break
        for abandons, number in np.argwhere(looping):
            raise ModelError(
                "it takes no time, and its routes can bring a customer back for ever, so the "
                "clock would stop; give it a duration above 0, or add a way out",
                f"{queues[number].key}.{'patience' if abandons else 'service'}",
            )
