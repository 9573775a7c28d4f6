"""Describing a study to the measures: its queues, and the arrivals averaged at each output time."""

import math

import numpy as np

from qsim.core.arrays import Floats
from qsim.engines.general.setup import Setup
from qsim.measures import records
from qsim.measures.system import Line, System, nearest_point
from qsim.model.distribution import Distribution

_FEWEST_SERVERS = 5  # keeps a window within a tenth of a service time either side
_ONE_SIDED = 0.125  # the bias of a window on one side of its point grows with its width


def describe(setup: Setup, *, long_run: bool = False) -> System:
    study = setup.study
    points = study.points if study.over == "time" else np.zeros(1)
    timetabled = setup.downstream(
        number
        for number, queue in enumerate(setup.queues)
        if queue.arrival_times is not None or _has_atoms(queue.interarrival)
    )
    if long_run or study.over != "time":
        ends = points * (1 + 2 * records.TIE) + 1e-300
        low, high = (np.tile(x, (len(setup.queues), 1)) for x in (np.append(0, ends[:-1]), ends))
    else:
        low, high = _narrow_windows(setup, points)
        # Arrivals that may fall only at certain times would be missed by a narrow window.
        low[list(timetabled)], high[list(timetabled)] = nearest_point(points, study.end)
    means = [1 / rate for queue in setup.queues if (rate := float(queue.service_rate(0.0))) > 0]
    return System(
        lines=[
            Line(
                queue.name,
                queue.station,
                queue.pools,
                setup.rooms[queue.station] if queue.has_room_limit else None,
                queue.has_room_limit or bool(queue.balk),
                queue.priority,
                queue.discipline == "preemptive-priority",
            )
            for queue in setup.queues
        ],
        pools=setup.servers,
        points=points,
        horizon=study.end,
        windows=(low, high),
        warm_up=study.warm_up or 0.0,
        answer_within=study.answer_within,
        stops=study.at_horizon == "stop" and not long_run,
        scale=float(np.median([mean for mean in means if mean > 1e-14] or [1.0])),
        kinds=_kinds_of_spell(setup),
        routed=bool(len(setup.network.route_target)),
        entries=_entries(setup),
    )


def _has_atoms(law: Distribution | None) -> bool:
    return law is not None and law.has_atoms


def _narrow_windows(setup: Setup, points: Floats) -> tuple[Floats, Floats]:
    """About one service completion of a busy station wide, and never across a jump in a curve.

    A window reaches equally far to both sides, so that a trend cancels. At time 0 and at a jump
    it can only look ahead, and is then much narrower.
    """
    timeline, at = setup.network.timeline, setup.network.at(points)
    servers = np.nan_to_num(at.servers, posinf=0.0)
    completions = at.service_rate * np.maximum(servers, _FEWEST_SERVERS)
    reach = 0.5 / np.maximum(completions, 10 / setup.study.end).T
    jumps = np.concatenate([[0.0], timeline.breaks[timeline.jumps], [math.inf]])
    after = jumps.searchsorted(points * (1 + records.TIE), "right")
    halves = np.diff(points) / 2
    back = np.minimum(points - jumps[after - 1], np.append(math.inf, halves))
    ahead = np.minimum(jumps[after] - points, np.append(halves, math.inf))
    even = np.minimum(reach, np.minimum(back, ahead))
    return (
        points - np.clip(back, 0, np.maximum(even, _ONE_SIDED * reach)),
        points + np.minimum(ahead, np.maximum(even, _ONE_SIDED * reach)),
    )


def _kinds_of_spell(setup: Setup) -> frozenset[int]:
    features = setup.study.features
    holding = {"block", "turnaround", "keeps-server"}
    causes = {
        records.BLOCKED: {"block"},
        records.AWAY: holding - {"block"},
        records.DOWN: {"breakdowns"},
        records.OVERTIME: holding | {"finish"},
        records.SHARING: {"processor-sharing"},
    }
    return frozenset({records.SERVING, *(kind for kind in causes if causes[kind] & features)})


def _entries(setup: Setup) -> tuple[int, ...]:
    """The queues with outside arrivals, unless some customer can enter a loop with no way out."""
    network, count = setup.network, len(setup.queues)
    at = network.at(network.timeline.breaks[-1:])
    routed = np.zeros((2, count))
    np.add.at(routed, (1 * network.route_after_abandon, network.route_source), at[-1][0])
    leaves = (routed[0] < 1 - 1e-9) | ((routed[1] < 1 - 1e-9) & (at.abandon_rate[0] > 0))
    while not leaves[feeding := network.route_source[leaves[network.route_target]]].all():
        leaves[feeding] = True
    entries = tuple(filter(setup.has_arrivals, range(count)))
    return entries if leaves[list(setup.downstream(entries))].all() else ()
