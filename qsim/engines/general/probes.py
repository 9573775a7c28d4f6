"""What an arrival meets at exactly each output time, where that can be had without a window.

If the chance of an arrival in the next moment is known from the state, each replication stands
for one arrival at each output time, weighted by that chance. Whether it is delayed or turned away
follows from the counts. The rest comes from a probe: an imagined customer who takes no server and
no place, and is in service whenever fewer customers are ahead of it than there are servers.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from qsim.core.arrays import Bools, Floats, Ints
from qsim.core.compile import kernel
from qsim.engines.general import draws
from qsim.engines.general.draws import NEVER, PATIENCE, REDRAW, SERVICE, Tables
from qsim.engines.general.setup import Setup
from qsim.measures import sums
from qsim.measures.meter import IMAGINED, Meter, columns
from qsim.measures.pointers import by_pointer
from qsim.measures.records import (
    ABANDONED,
    LOST,
    SERVED,
    SERVING,
    TIE,
    UNFINISHED,
    VISIT,
    Records,
    Rows,
    blank,
)
from qsim.replication.simulator import Ratio
from qsim.results.estimates import Key

_MANY = 2.0**40  # stands for infinitely many servers, so that differences stay exact
_PROBED = np.dtype(
    [
        (name, "i8")
        for name in (
            *("queue", "station", "priority", "pre_empts", "displaceable", "restarts"),
            *("overtaken", "service", "patience", "first_change", "end_change"),
        )
    ]
)


class _Model(NamedTuple):
    probed: Rows
    station: Ints
    priority: Ints
    """Both for each queue."""
    change_times: Floats
    servers: Floats
    """The schedules of the probed queues, each ending with an infinite time."""
    points: Floats
    answer_within: float


class Probes:
    """The queues of a study whose arrivals can be weighted, and those that can be probed too."""

    def __init__(self, setup: Setup, *, long_run: bool) -> None:
        self.setup, queues = setup, range(len(setup.queues))
        routed = set(setup.network.route_target.tolist())
        self.weighted = [
            queue
            for queue in queues
            if _has_known_flow(setup, queue)
            and not (long_run and (queue in routed or setup.has_arrivals(queue)))
        ]
        self.probed = [
            queue
            for queue in self.weighted
            if is_faithful(setup, queue) and not (queue in routed and _is_outranked(setup, queue))
        ]
        self.overtaken = any(_is_outranked(setup, queue) for queue in self.probed)
        """Whether a probe may have to wait for customers who come after it."""
        self._model = self._tabulate()

    def blank(self, size: int) -> Any:
        """Room for what the probes meet, `[replication, probed queue, point]`."""
        return blank((size, len(self.probed), len(self._model.points)), sums.ARRIVALS)

    def follow(
        self, records: Records, known: Floats, keys: Ints, meter: Meter, first: int, met: Rows
    ) -> Bools:
        """Fill `met` for replications that the meter has taken, from `first` on.

        Returns those in which some probe's fate depends on events after the time `known`.
        """
        undecided = np.zeros(len(known), bool)
        if self.probed:
            most = int(np.diff(records.visit_ends, prepend=0).max()) + 1
            _follow_all(
                records,
                self._model,
                self.setup.tables,
                np.ascontiguousarray(known),
                keys[first:],
                meter.sums.present[first:],
                meter.sums.in_use[first:],
                met[first:],
                undecided,
                _Scratch(
                    np.empty(len(self.setup.classes) + 2, np.int64),
                    np.empty(most, np.int64),
                    np.empty((3, most)),
                    blank(1, VISIT),
                ),
            )
        return undecided

    def ratios(self, meter: Meter, met: Any, levels: Floats) -> Iterator[tuple[Key, Ratio]]:
        """The series that replace those of the meter's windows."""
        network = self.setup.network
        at = network.at(self._model.points * (1 + TIE))
        for queue in self.weighted:
            line = meter.system.lines[queue]
            flow = (at.arrival_rate[:, queue, None] + IMAGINED / meter.system.scale) * levels
            for route in np.flatnonzero(network.route_target == queue):
                source = network.route_source[route]
                if network.route_after_abandon[route]:
                    rate, leaving = at.abandon_rate, meter.waiting(source)
                else:
                    links = meter.system.queue_links[source]
                    rate, leaving = at.service_rate, meter.in_use(links, SERVING)
                flow = flow + (rate[:, source] * at.route_probability[:, route])[:, None] * leaving
            full = meter.full(queue)
            found = {"delay_probability": Ratio(flow * (meter.all_busy(queue) | full), flow)}
            if line.turns_away:
                found["blocking_probability"] = Ratio(flow * full, flow)
            if queue in self.probed:
                admitted = flow * ~full
                own = columns(met[:, self.probed.index(queue)].T)
                found["abandon_probability"] = Ratio(admitted * own.abandoned, flow)
                found["wait_mean"] = Ratio(np.where(admitted > 0, own.wait, 0) * admitted, admitted)
                if meter.system.answer_within is not None:
                    found["service_level"] = Ratio(admitted * own.answered, flow)
            yield from ((Key(line.name, name), ratio) for name, ratio in found.items())

    def _tabulate(self) -> _Model:
        setup, probed = self.setup, blank(len(self.probed), _PROBED)
        times, servers = [np.zeros(0)], [np.zeros(0)]
        for place, number in enumerate(self.probed):
            queue, start = setup.queues[number], sum(map(len, times))
            schedule = setup.servers[queue.station]
            times.append(np.append(schedule.times, math.inf))
            servers.append(np.minimum(np.append(schedule.values, 0), _MANY))
            probed[place] = (
                number,
                setup.network.station[number],
                queue.priority,
                queue.discipline == "preemptive-priority",
                _is_displaceable(setup, number),
                queue.when_servers_drop == "restart",
                _is_outranked(setup, number),
                setup.timings[number].service,
                setup.timings[number].patience,
                start,
                start + len(schedule.times),
            )
        return _Model(
            probed,
            setup.network.station.astype(np.int64),
            np.array([queue.priority for queue in setup.queues], np.int64),
            np.concatenate(times),
            np.concatenate(servers),
            np.array(setup.study.points),
            float(setup.study.answer_within or 0.0),
        )


def _has_known_flow(setup: Setup, number: int) -> bool:
    """Whether the rate of arrivals follows from the counts, and an arrival finds those counts."""
    queue, network = setup.queues[number], setup.network
    plain = queue.poisson_arrivals and not (queue.batch or queue.balk)
    moves_others = queue.has_room_limit and queue.when_full in ("block", "push-out")
    if not plain or moves_others or queue.discipline == "processor-sharing":
        return False
    for route in np.flatnonzero(network.route_target == number):
        source = setup.queues[network.route_source[route]]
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
    pre_empts, outranked = queue.discipline == "preemptive-priority", _is_outranked(setup, number)
    upgrades = any(map(setup.targets, classes)) and any(
        target in classes and setup.queues[target].priority < queue.priority
        for target in setup.network.route_target
    )
    drops = _drops(setup, number)
    return not (
        _may_be_held(setup, number, "stay", after_abandon=True)
        or (held and (queue.has_room_limit or _is_displaceable(setup, number)))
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


def _is_outranked(setup: Setup, number: int) -> bool:
    queue = setup.queues[number]
    return any(setup.queues[n].priority < queue.priority for n in setup.classes[queue.station])


def _drops(setup: Setup, number: int) -> bool:
    servers = setup.servers[setup.queues[number].station].values
    return bool((servers[1:] < servers[:-1]).any())


def _is_displaceable(setup: Setup, number: int) -> bool:
    """Whether a customer in service can be sent back to wait."""
    queue = setup.queues[number]
    pre_empted = queue.discipline == "preemptive-priority" and _is_outranked(setup, number)
    return pre_empted or (_drops(setup, number) and queue.when_servers_drop != "finish")


class _Scratch(NamedTuple):
    starts: Ints
    rows: Ints
    """A replication's visits by station, and where each station's begin."""
    lists: Floats
    """When visits end and from when each was ahead of a probe; and when overtaking ones begin."""
    visit: Rows


@kernel(_nrt=False)
def _follow_all(
    records: Records,
    model: _Model,
    tables: Tables,
    known: Floats,
    keys: Ints,
    present: Floats,
    serving: Floats,
    met: Rows,
    undecided: Bools,
    scratch: _Scratch,
) -> None:
    """The visits must be in order of departure."""
    visits, (starts, rows, lists, _) = records.visits, scratch
    tabled = by_pointer(tables)
    end = 0
    for r in range(len(records.visit_ends)):
        start, end = end, records.visit_ends[r]
        if len(starts) > 3:  # sort them by station
            for station in range(len(starts)):
                starts[station] = 0
            for row in range(start, end):
                starts[np.uint64(model.station[np.uint64(visits[np.uint64(row)].queue)] + 2)] += 1
            for station in range(2, len(starts)):
                starts[station] += starts[station - 1]
            for row in range(start, end):
                place = np.uint64(model.station[np.uint64(visits[np.uint64(row)].queue)] + 1)
                rows[np.uint64(starts[place])] = row
                starts[place] += 1
        else:
            starts[0], starts[1] = 0, end - start

        for column in range(len(model.probed)):
            own = model.probed[column]
            for order in range(end - start + 1 if own.overtaken else 1):
                lists[2, order] = math.inf
            gone = np.uint64(0)
            for place in range(starts[own.station], starts[own.station + 1]):
                row = rows[np.uint64(place)] if len(starts) > 3 else start + place
                visit = visits[np.uint64(row)]
                rank = model.priority[np.uint64(visit.queue)] - own.priority
                if visit.outcome < LOST and not (rank > 0 and own.pre_empts):
                    lists[0, gone] = visit.departure
                    lists[1, gone] = visit.service_start if rank > 0 else visit.arrival
                    if rank < 0:
                        lists[1, gone], lists[2, visit.order] = -math.inf, visit.arrival
                    gone += np.uint64(1)
            lists[0, gone] = math.inf
            if own.overtaken:
                count = 0
                for order in range(end - start):
                    if lists[2, order] < math.inf:
                        lists[2, count] = lists[2, order]
                        count += 1
                lists[2, count] = math.inf

            leaving = coming = 0
            change = own.first_change
            for point in range(len(model.points)):
                mark = model.points[point] * (1 + TIE)
                while model.change_times[change] <= mark:
                    change += 1
                free = model.servers[change - 1]
                for place in range(len(model.station)):
                    if model.station[place] == own.station:
                        if model.priority[place] <= own.priority:
                            free -= present[r, place, point]
                        elif not own.pre_empts:
                            free -= serving[r, place, point]
                probe = scratch.visit[0]
                probe.arrival = probe.service_start = model.points[point]
                probe.outcome, probe.wait = SERVED, 0.0
                if free <= 0 or own.displaceable:
                    while lists[0, np.uint64(leaving)] <= mark:
                        leaving += 1
                    while lists[2, np.uint64(coming)] <= mark:
                        coming += 1
                    key = draws.subkey(keys[r], -1 - own.queue * len(model.points) - point)
                    cursors = leaving, coming, change
                    _follow(probe, own, model, tabled, lists, cursors, free, known[r], key)
                    undecided[r] |= probe.outcome == UNFINISHED
                sums_ = met[r, column, point]
                sums_.abandoned, sums_.answered, sums_.wait = 0, 0, 0.0
                sums.add_arrival(sums_, probe, probe.wait, model.answer_within)


@kernel(inner=True, forceinline=True, _nrt=False)
def _follow(
    probe: Any,
    own: Any,
    model: _Model,
    tables: Tables,
    lists: Floats,
    cursors: tuple[int, int, int],
    free: float,
    known: float,
    key: int,
) -> None:
    """Follow one probe through the changes in the number of servers that are free for it."""
    leaving, coming, change = cursors
    now, mark, redraws = probe.arrival, probe.arrival * (1 + TIE), 0
    work = draws.draw(tables, own.service, key, SERVICE) if own.displaceable else 0.0
    patience = math.inf
    if own.patience != NEVER:
        patience = draws.draw(tables, own.patience, key, PATIENCE)
    probe.service_start, probe.outcome = math.inf, UNFINISHED
    while True:
        serving = free > 0
        if serving:
            probe.service_start = min(probe.service_start, now)
            if not own.displaceable:
                probe.outcome = SERVED
                return
        timing = own.service if serving else own.patience
        end = draws.time_after(tables, timing, now, work if serving else patience)
        dropped = False
        while True:  # on to when it next gains or loses a server, if that is before the end
            turn = min(lists[0, leaving], lists[2, coming], model.change_times[change])
            if not turn < end * (1 - TIE):
                turn = math.inf
                break
            while lists[0, leaving] <= turn * (1 + TIE):
                free += lists[1, leaving] <= mark
                leaving += 1
            while lists[2, coming] <= turn * (1 + TIE):
                free -= 1
                coming += 1
            dropped = False
            while model.change_times[change] <= turn * (1 + TIE):
                dropped = model.servers[change] < model.servers[change - 1]
                free += model.servers[change] - model.servers[change - 1]
                change += 1
            if (free > 0) != serving:
                break
        stop = min(end, turn)
        probe.wait += 0.0 if serving else max(min(stop, known) - now, 0.0)
        if stop > known:
            return
        if turn == math.inf:
            probe.outcome = SERVED if serving or end == math.inf else ABANDONED
            return
        used = draws.amount_between(tables, timing, now, turn)
        work, patience = (work - used, patience) if serving else (work, patience - used)
        if serving and dropped and own.restarts:
            redraws += REDRAW
            work = draws.draw(tables, own.service, key, SERVICE + redraws)
        now = turn
