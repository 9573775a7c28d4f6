"""The compiled pass that follows each probe through the visits of a finished replication."""

import math
from typing import Any, NamedTuple

import numpy as np

from qsim.core.arrays import Bools, Floats, Ints
from qsim.core.compile import kernel
from qsim.engines.general import draws
from qsim.engines.general.draws import NEVER, PATIENCE, REDRAW, SERVICE, Tables
from qsim.measures import sums
from qsim.measures.pointers import by_pointer
from qsim.measures.records import (
    ABANDONED,
    LOST,
    SERVED,
    TIE,
    UNFINISHED,
    Records,
    Rows,
    row_type,
)

PROBED = row_type(
    integers="queue station priority pre_empts displaceable restarts overtaken service patience "
    "first_change end_change"
)


class ProbedModel(NamedTuple):
    probed: Rows
    station: Ints
    priority: Ints
    """Both for each queue."""
    change_times: Floats
    servers: Floats
    """The schedules of the probed queues, each ending with an infinite time."""
    points: Floats
    answer_within: float


class Scratch(NamedTuple):
    starts: Ints
    rows: Ints
    """A replication's visits by station, and where each station's begin."""
    lists: Floats
    """When visits end and from when each was ahead of a probe; and when overtaking ones begin."""
    visit: Rows


@kernel(_nrt=False)
def follow_all(
    records: Records,
    model: ProbedModel,
    tables: Tables,
    known: Floats,
    keys: Ints,
    present: Floats,
    serving: Floats,
    met: Rows,
    undecided: Bools,
    scratch: Scratch,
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
                cursor = np.uint64(model.station[np.uint64(visits[np.uint64(row)].queue)] + 1)
                rows[np.uint64(starts[cursor])] = row
                starts[cursor] += 1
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
    model: ProbedModel,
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
