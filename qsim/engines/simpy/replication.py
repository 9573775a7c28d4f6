"""One replication: the rules of the model as callbacks on a SimPy environment."""

import itertools
import math
from array import array
from collections.abc import Iterator, Sequence

import numpy as np

from qsim.core.arrays import Floats
from qsim.engines.simpy import rates
from qsim.engines.simpy.agenda import ARRIVAL, DEPARTURE, STAFFING, TIE, TRANSFER, Agenda, Timer
from qsim.engines.simpy.draws import arrival_luck, visit_luck
from qsim.engines.simpy.layout import Layout, QueueLayout, Route
from qsim.engines.simpy.state import (
    ABANDONED,
    LOST,
    SERVED,
    UNFINISHED,
    Queue,
    Station,
    Visit,
    Visits,
)

KEYS = 5
"""The random keys of each queue: service, patience, arrival gaps, arrivals and backlog."""
_NEVER = math.inf


class Replication:
    """Events only move customers in and out. Servers are given out once an instant is over."""

    def __init__(self, layout: Layout, keys: Sequence[list[int]], level: float = 1.0) -> None:
        self.agenda = Agenda()
        self.now = self._unrounded = 0.0
        self.events = self.customers = self.backlog = 0
        self.arriving = 0
        """How many queues have another outside arrival to come."""
        self.admitting = True
        """Set it to False once later arrivals, from outside or by routing, no longer matter."""
        self.stations = [Station(station) for station in layout.stations]
        self.queues = [
            Queue(number, queue, self.stations[queue.station], keys[number])
            for number, queue in enumerate(layout.queues)
        ]
        self._orders = itertools.count()
        self._unsettled: dict[Station, None] = {}
        self._transfers: list[tuple[Visit, Queue]] = []
        self._visits, self._spells = array("d"), array("d")
        for station in self.stations:
            self._plan_staffing(station, 1)
        for queue, (*_, gap_key, key, backlog_key) in zip(self.queues, keys, strict=True):
            for number in range(queue.layout.initial):
                self.backlog += 1
                self._enter(queue, -self.backlog, arrival_luck(backlog_key, number)[0], True)
            self._plan_arrival(queue, _arrivals(queue.layout, gap_key, key, level))

    def advance(self, until: float = _NEVER, events: float = _NEVER) -> None:
        """Run whole instants up to `until`, or until that many more events have passed."""
        peek, step, unsettled = self.agenda.peek, self.agenda.step, self._unsettled
        now, done = self.now, 0
        while True:
            due = peek()
            if due > now:
                if unsettled:
                    for station in unsettled:
                        self._settle(station)
                    unsettled.clear()
                    due = peek()
                if due > now and (due > until or due == _NEVER or done >= events):
                    break
                now = self.now = due
            step()
            done += 1
        self.events += done

    @property
    def exhausted(self) -> bool:
        """Whether nothing more will ever happen."""
        return self.agenda.peek() == _NEVER

    def present(self) -> list[Visit]:
        return [visit for station in self.stations for visit in station.visits()]

    def is_stuck(self, visit: Visit) -> bool:
        """Whether it is certain that the visit never ends."""
        shut = not visit.in_service and visit.queue.station.layout.shut_for_good(self.now)
        return visit.timer is None and (shut or self.exhausted)

    def visits(self) -> Visits:
        """Every visit so far. One still open has its wait so far, or for ever if it is stuck."""
        rows = self._visits[:]
        for visit in self.present():
            more = (
                0
                if visit.in_service
                else _NEVER
                if self.is_stuck(visit)
                else self.now - visit.since
            )
            rows.extend(_row(visit, _NEVER, visit.wait + more, UNFINISHED))
        table = np.frombuffer(rows).reshape(-1, len(Visits._fields))
        return Visits(*table[np.argsort(table[:, 0])].T)

    def spells(self) -> Floats:
        """The queue, start and end of each unbroken spell of service, as three rows."""
        rows = self._spells[:]
        for visit in self.present():
            if visit.in_service:
                rows.extend((visit.queue.number, visit.since, _NEVER))
        return np.frombuffer(rows).reshape(-1, 3).T

    # Events

    def _plan_staffing(self, station: Station, change: int) -> None:
        if change < len(station.layout.changes):
            time = float(station.layout.change_times[change])
            self.agenda.at(time, STAFFING, self._change_staffing, (station, change))

    def _change_staffing(self, timer: Timer) -> None:
        self._unrounded = timer.time
        station, change = timer.subject
        station.servers = float(station.layout.servers[change])
        station.capacity = float(station.layout.capacity[change])
        self._unsettled[station] = None
        self._plan_staffing(station, change + 1)

    def _plan_arrival(self, queue: Queue, arrivals: Iterator[tuple[float, int]]) -> None:
        time, key = next(arrivals, (_NEVER, 0))
        if time < _NEVER:
            self.arriving += 1
            self.agenda.at(time, ARRIVAL, self._arrive, (queue, arrivals, key))

    def _arrive(self, timer: Timer) -> None:
        self.arriving -= 1
        if self.admitting:
            self._unrounded = timer.time
            queue, arrivals, key = timer.subject
            self.customers += 1
            self._enter(queue, self.customers, key, queue.station.present < queue.station.capacity)
            self._plan_arrival(queue, arrivals)

    def _depart(self, timer: Timer) -> None:
        """The end of a service, or of a customer's patience."""
        self._unrounded = timer.time
        visit = timer.subject
        visit.timer = None
        layout = visit.queue.layout
        routes = layout.after_service if visit.in_service else layout.after_abandon
        target = self._target(routes, visit.route) if routes and self.admitting else None
        if target is None:
            self._leave(visit)
        elif target.station is visit.queue.station or not target.station.limited:
            self._leave(visit)
            self._enter(target, visit.customer, visit.key, True)
        else:
            if not target.station.layout.holds_back:
                self._leave(visit)
            if not self._transfers:
                self.agenda.at(timer.time, TRANSFER, self._transfer, None)
            self._transfers.append((visit, target))

    def _transfer(self, _: Timer) -> None:
        """Moves into finite rooms, once this instant's departures have made what room they can."""
        blocked, tried = self._transfers, 0
        self._transfers = []
        while len(blocked) != tried:  # one move may make room for another
            moving, tried, blocked = blocked, len(blocked), []
            for visit, target in moving:
                if target.station.present >= target.station.capacity:
                    blocked.append((visit, target))
                    continue
                if not visit.gone:
                    self._leave(visit)
                self._enter(target, visit.customer, visit.key, True)
        for visit, target in blocked:
            if visit.gone:
                self._enter(target, visit.customer, visit.key, False)
            else:
                self._hold_back(visit)

    # Moving customers

    def _target(self, routes: list[Route], luck: float) -> Queue | None:
        for target, probability, changing in routes:
            luck -= probability if changing is None else rates.value(changing, self.now * (1 + TIE))
            if luck < 0:
                return self.queues[target]
        return None

    def _enter(self, queue: Queue, customer: int, key: int, admitted: bool) -> None:
        visit = Visit(next(self._orders), customer, queue, self.now)
        visit.key, work, patience, visit.route = visit_luck(key)
        visit.work, visit.patience = queue.draw_work(work), queue.draw_patience(patience)
        if not admitted:
            self._visits.extend(_row(visit, self.now, 0.0, LOST))
            return
        station = queue.station
        station.present += 1
        station.joined.append(visit)
        queue.line.append(visit)
        self._unsettled[station] = None

    def _leave(self, visit: Visit) -> None:
        queue, now = visit.queue, self.now
        station = queue.station
        station.present -= 1
        visit.gone = True
        if visit.in_service:
            del queue.serving[visit]
            station.busy -= 1
            self._unsettled[station] = None
            self._spells.extend((queue.number, visit.since, now))
            self._visits.extend(_row(visit, now, visit.wait, SERVED))
        else:
            self._visits.extend(_row(visit, now, visit.wait + (now - visit.since), ABANDONED))

    def _hold_back(self, visit: Visit) -> None:
        """Undo a departure: the service, or the patience, is drawn anew."""
        queue = visit.queue
        visit.key, work, patience, visit.route = visit_luck(visit.key)
        if visit.in_service:
            self._count_down(visit, queue.draw_work(work), queue.service_rate)
        else:
            visit.patience = queue.draw_patience(patience)
            queue.station.joined.append(visit)
            self._unsettled[queue.station] = None

    # Giving out servers

    def _settle(self, station: Station) -> None:
        if station.busy > station.servers and station.layout.when_servers_drop != "finish":
            while station.busy > station.servers:
                self._interrupt(station, 0, station.layout.when_servers_drop == "restart")
        for rank, line in enumerate(station.lines):
            while line:
                if line[0].gone:
                    line.popleft()
                elif station.busy < station.servers:
                    self._start(line.popleft())
                elif station.busy > station.servers or not self._interrupt(
                    station, rank + 1, False
                ):
                    break
        if station.joined:
            for visit in station.joined:
                if not visit.in_service:
                    self._count_down(visit, visit.patience, visit.queue.abandon_rate)
            station.joined.clear()

    def _start(self, visit: Visit) -> None:
        queue, now = visit.queue, self.now
        if visit.timer:
            visit.patience = self._cancel(visit.timer, queue.abandon_rate)
        visit.wait += now - visit.since
        visit.since, visit.in_service = now, True
        if visit.service_start == _NEVER:
            visit.service_start = now
        queue.serving[visit] = None
        queue.station.busy += 1
        self._count_down(visit, visit.work, queue.service_rate)

    def _interrupt(self, station: Station, from_rank: int, restart: bool) -> bool:
        """Send the last to start, of the lowest rank, to the head of its line, if there is one."""
        for group in reversed(station.serving[from_rank:]):
            if group:
                break
        else:
            return False
        visit, _ = group.popitem()
        queue = visit.queue
        if visit.timer:
            visit.work = self._cancel(visit.timer, queue.service_rate)
        if restart:
            visit.key, work, _, _ = visit_luck(visit.key)
            visit.work = queue.draw_work(work)
        self._spells.extend((queue.number, visit.since, self.now))
        visit.since, visit.in_service, visit.timer = self.now, False, None
        station.busy -= 1
        station.joined.append(visit)
        queue.line.appendleft(visit)
        return True

    def _count_down(self, visit: Visit, amount: float, rate: Floats | None) -> None:
        now = self._unrounded
        end = now + amount if rate is None else rates.time_after(rate, now, amount)
        visit.timer = self.agenda.at(end, DEPARTURE, self._depart, visit) if end < _NEVER else None

    def _cancel(self, timer: Timer, rate: Floats | None) -> float:
        """Stop a timer, and return the amount that it had left."""
        timer.callbacks = []
        if rate is None:
            return timer.time - self._unrounded
        return rates.integral(rate, timer.time) - rates.integral(rate, self._unrounded)


def _arrivals(
    queue: QueueLayout, gap_key: int, key: int, level: float
) -> Iterator[tuple[float, int]]:
    """The time and the key of each outside arrival."""
    if queue.arrival_times is not None:
        for number, time in enumerate(queue.arrival_times):
            yield time, arrival_luck(key, number)[0]
    elif queue.arrival.happens and level > 0:
        draw, rate = queue.arrival.draws(gap_key), queue.arrival.rate
        total = lost_digits = 0.0
        for number in itertools.count():
            customer_key, luck = arrival_luck(key, number)
            gap = draw(luck) / level - lost_digits  # Kahan's sum keeps fixed gaps on their grid
            total, lost_digits = total + gap, (total + gap - total) - gap
            yield total if rate is None else rates.time_after(rate, 0.0, total), customer_key


def _row(visit: Visit, departure: float, wait: float, outcome: int) -> tuple[float, ...]:
    known = visit.order, visit.customer, visit.queue.number, visit.arrival, visit.service_start
    return (*known, departure, wait, outcome)
