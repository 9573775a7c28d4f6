"""One replication: arrivals, changes of staff and breakdowns, and the order of an instant."""

import functools
import itertools
import math
from collections.abc import Callable, Iterator

from qsim.engines.general import draws
from qsim.engines.general.draws import BATCH, CUSTOMER, GAP, NEVER
from qsim.engines.general.sampler import check_visits
from qsim.engines.general.setup import Limits, Setup
from qsim.engines.simpy.agenda import ARRIVAL, STAFFING, Agenda
from qsim.engines.simpy.customers import Customers
from qsim.engines.simpy.state import Customer, Doing, Level, Pool, Queue, Station
from qsim.measures import records
from qsim.measures.records import Records, Spell
from qsim.measures.system import Schedule


class Replication:
    def __init__(self, setup: Setup, key: int, level: float, limits: Limits) -> None:
        self.setup, self.tables, self.limits = setup, setup.tables, limits
        self.agenda = Agenda(rounds=setup.has_exact_times)
        self.pools = {name: Pool(rules) for name, rules in setup.pools.items()}
        self.queues = _queues(setup, self.pools)
        self.customers = Customers(self.agenda, setup.tables, self.queues, limits)
        self.servers = self.customers.servers
        self.arrived = self.arriving = 0
        """The outside customers so far, and the queues that have more of them to come."""
        for number, (name, pool) in enumerate(self.pools.items()):
            if pool.queues:
                self._follow(setup.servers[name], pool, "on_duty", pool.queues[0])
                for server in range(setup.machines(name)):
                    pool.up.append(False)
                    clock = draws.subkey(draws.subkey(key, 2 * number + 2), server + 1)
                    self._switch(pool, server, clock, 1)
        backlog = itertools.count(-1, -1)
        for queue in self.queues:
            if queue is queue.station.queues[0]:
                self._follow(setup.rooms[queue.rules.station], queue.station, "room", queue)
            stream = draws.subkey(key, 2 * queue.number + 1)
            for number in range(queue.rules.initial):
                own = draws.subkey(stream, -1 - number)
                customer = Customer(next(backlog), own, queue.number, 0.0)
                self.customers.admit(self.customers.new_visit(customer, queue))
            self._plan_arrival(queue, self._arrivals(queue, stream, level))

    def run(self) -> tuple[float, int, int, int, bool]:
        """Run until the limits say to stop, and return the fields of `setup.ENDING`."""
        limits, customers = self.limits, self.customers
        time, last_step, cut = 0.0, math.inf, False
        for step in itertools.count(1):
            self._run_instant(time)
            check_visits(max(len(customers.visits), len(self.servers.spells) / 2))
            time, work = self.agenda.peek(), step + customers.begun
            if time == math.inf or time > limits.at_most:
                break
            if time > limits.until and not (self.arrived < limits.customers and self.arriving):
                if not customers.watched and time > limits.at_least:
                    break
                factor, extra = limits.steps_to_finish
                last_step = min(last_step, factor * work + extra)
                if cut := work > last_step:
                    break
        return time, self.arrived, self.arriving, customers.watched, cut

    def _run_instant(self, time: float) -> None:
        """Staff changes, departures, moves between stations, outside arrivals, and then starts."""
        timers = self.agenda.advance(time)
        for timer in timers:
            if timer.rank[0] != ARRIVAL:
                timer.action()
        self.customers.transfer()
        for timer in timers:
            if timer.rank[0] == ARRIVAL:
                timer.action()
        self.servers.give_out()
        while self.customers.unblock():
            self.servers.give_out()

    def records(self) -> Records:
        """Everything so far. What is still going on ends at infinity."""
        now, spells = self.agenda.now, self.servers.spells
        waiting = [visit for queue in self.queues for visit in queue.line]
        serving = [visit for pool in self.pools.values() for visit in pool.serving]
        for visit in (*waiting, *serving, *self.customers.blocked):
            holds = [hold.queue.links[hold.pool] for hold in visit.customer.kept]
            if visit.doing is Doing.WAITING:
                visit.wait += now - visit.since
            elif visit.pool:
                kind = records.SERVING if visit.doing is Doing.IN_SERVICE else records.BLOCKED
                holds.append(visit.queue.links[visit.pool])
                spells.append(Spell(holds[-1], visit.since, math.inf, kind, False))
            if visit.doing is not Doing.IN_SERVICE and not visit.timer:
                awaits = (visit.target or visit.queue).number
                spells += [
                    Spell(link, visit.since, math.inf, records.STALLED, awaits=awaits)
                    for link in holds
                ]
            self.customers.record(visit, math.inf, records.UNFINISHED, last=True)
        for pool in self.pools.values():
            for hold in pool.holds:
                spells.append(Spell(hold.queue.links[pool], hold.since, math.inf, records.AWAY))
            for level in (*pool.levels.values(), *(q.sharing for q in pool.queues if q.sharing)):
                self.servers.set_level(level, 0.0, math.inf)
        return Records.of(self.customers.visits, spells)

    # Servers and rooms

    def _follow(
        self, schedule: Schedule, owner: object, name: str, at: Queue, row: int = 0
    ) -> None:
        """Set an attribute from a schedule, now and at each of its later changes."""
        setattr(owner, name, float(schedule.values[row]))
        self.servers.note_change(at)
        if row + 1 < len(schedule.times):
            change = functools.partial(self._follow, schedule, owner, name, at, row + 1)
            self._staffing(float(schedule.times[row + 1]), change)

    def _switch(self, pool: Pool, server: int, key: int, number: int) -> None:
        """A server fails, or is repaired. Its clock runs whether or not it is busy or on duty."""
        pool.up[server] = not pool.up[server]
        self.servers.note_change(pool.queues[0])
        timing = self.setup.breakdowns[pool.rules.name][not pool.up[server]]
        time = self.agenda.now + draws.draw(self.tables, timing, key, number)
        self._staffing(time, functools.partial(self._switch, pool, server, key, number + 1))

    def _staffing(self, time: float, action: Callable[[], None]) -> None:
        self.agenda.at(time, (STAFFING, 0), action)

    # Outside arrivals

    def _arrivals(self, queue: Queue, key: int, level: float) -> Iterator[tuple[float, int, int]]:
        """The time, the size and the key of each batch."""
        tables, timings, listed = self.tables, queue.timings, queue.rules.arrival_times
        total = lost_digits = 0.0
        for number in itertools.count() if listed is None else range(len(listed)):
            if listed is not None:
                time = listed[number]
            elif timings.arrival == NEVER or level == 0:
                return
            else:
                gap = draws.draw(tables, timings.arrival, key, 3 * number + GAP) / level
                gap -= lost_digits  # Kahan's sum keeps fixed gaps on their grid
                total, lost_digits = total + gap, (total + gap - total) - gap
                time = draws.time_after(tables, timings.arrival, 0.0, total)
            size = 1
            if timings.batch != NEVER:
                size = round(draws.draw(tables, timings.batch, key, 3 * number + BATCH))
            yield time, size, draws.subkey(key, 3 * number + CUSTOMER)

    def _plan_arrival(
        self, queue: Queue, arrivals: Iterator[tuple[float, int, int]], *, at_once: bool = False
    ) -> None:
        """Set the timer for the next batch. With `at_once`, those due in this instant come now."""
        limits = self.limits
        for time, size, key in arrivals:
            wanted = limits.latecomers or time <= limits.until or self.arrived < limits.customers
            if time == math.inf or not wanted:
                return
            if not (at_once and time <= self.agenda.end_of_instant):
                action = functools.partial(self._arrive, queue, arrivals, size, key)
                self.agenda.at(time, (ARRIVAL, queue.number), action)
                self.arriving += 1
                return
            self._let_in(queue, size, key)

    def _arrive(
        self, queue: Queue, arrivals: Iterator[tuple[float, int, int]], size: int, key: int
    ) -> None:
        self.arriving -= 1
        self._let_in(queue, size, key)
        self._plan_arrival(queue, arrivals, at_once=True)

    def _let_in(self, queue: Queue, size: int, key: int) -> None:
        check_visits(self.customers.begun + size)
        for member in range(size):
            self.arrived += 1
            own = draws.subkey(key, member) if member else key
            customer = Customer(self.arrived, own, queue.number, self.agenda.now)
            self.customers.enter(customer, queue, full=self.customers.is_full(queue))


def _queues(setup: Setup, pools: dict[str, Pool]) -> list[Queue]:
    stations = {name: Station() for name in setup.classes}
    queues, links = [], itertools.count()
    for number, rules in enumerate(setup.queues):
        own = {pools[name]: next(links) for name in rules.pools}
        station = stations[rules.station]
        queue = Queue(number, rules, setup.timings[number], setup.routes[number], station, own)
        queues.append(queue)
        station.queues.append(queue)
        for pool, link in own.items():
            pool.queues.append(queue)
            for kind in (records.DOWN, records.OVERTIME):
                pool.levels.setdefault(kind, Level(kind, link))
            if rules.discipline == "processor-sharing":
                queue.sharing = Level(records.SHARING, link)
    for group in setup.groups:
        for number in group:
            queues[number].rivals = [queues[other] for other in group]
    return queues
