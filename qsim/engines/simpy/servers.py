"""The rules for servers: who gets one, who is interrupted, and what follows a service."""

import math
from collections.abc import Callable

from qsim.engines.general import draws
from qsim.engines.general.draws import NEVER, PATIENCE, REDRAW, SERVICE, TURNAROUND, Tables
from qsim.engines.simpy.agenda import DEPARTURE, STAFFING, Agenda
from qsim.engines.simpy.state import Doing, Hold, Level, Pool, Queue, Visit
from qsim.measures.records import AWAY, DOWN, OVERTIME, SERVING, TIE, Spell


class Servers:
    """Events only move customers in and out. Servers are given out once they are all over."""

    def __init__(self, agenda: Agenda, tables: Tables, depart: Callable[[Visit], None]) -> None:
        self.agenda, self.tables, self.depart = agenda, tables, depart
        self.spells: list[Spell] = []
        self._changed: dict[Queue, None] = {}
        self._joined: list[Visit] = []

    def note_change(self, queue: Queue) -> None:
        """Have the queue's servers given out again at the end of this instant."""
        self._changed[queue.rivals[0]] = None

    def join(self, visit: Visit, *, at_head: bool) -> None:
        line = visit.queue.line
        line.appendleft(visit) if at_head else line.append(visit)
        self.renew_patience(visit)

    def renew_patience(self, visit: Visit) -> None:
        """Have its patience run, unless it starts at this instant."""
        self._joined.append(visit)
        self.note_change(visit.queue)

    def give_out(self) -> None:
        """Take away the servers that are no longer there, and start everyone who can start."""
        for rivals in (queue.rivals for queue in self._changed):
            pools = dict.fromkeys(pool for queue in rivals for pool in queue.links)
            for pool in pools:
                self._withdraw(pool)
            while self._start_next(rivals):
                pass
            for pool in pools:
                self._review(pool)
        for visit in self._joined:
            timing = visit.queue.timings.patience
            if visit.doing is Doing.WAITING and visit.timer is None and timing != NEVER:
                if visit.patience is None:
                    visit.patience = self._draw(visit, timing, PATIENCE)
                self._count_down(visit, timing, visit.patience)
        self._changed.clear()
        self._joined.clear()

    def spare(self, queue: Queue) -> float:
        """The free servers that this queue's station will get, after other stations' claims."""
        spare = 0.0
        for pool in queue.links:
            claims = sum(
                len(other.line)
                for other in pool.queues
                if other.station is not queue.station
                and other.rules.priority <= queue.rules.priority
            )
            spare += max(pool.free - claims, 0)
        return spare

    def can_start(self, queue: Queue) -> bool:
        """Whether someone who joins the queue now will start at once."""
        priority, servers = queue.rules.priority, self.spare(queue)
        ahead = sum(len(q.line) for q in queue.station.queues if q.rules.priority <= priority)
        if queue.rules.discipline == "preemptive-priority":
            (pool,) = queue.links
            if pool.free >= 0:
                servers += sum(visit.queue.rules.priority > priority for visit in pool.serving)
        return ahead < servers

    # Starting and stopping

    def _start_next(self, rivals: list[Queue]) -> bool:
        """Start the waiting customer with the best priority, and then the longest wait."""
        ready = [
            queue
            for queue in rivals
            if queue.line
            and any(pool.free > 0 or self._yields(pool, queue) for pool in queue.links)
        ]
        if not ready:
            return False
        way = -1 if ready[0].rules.discipline == "lifo" else 1
        queue = min(ready, key=lambda queue: (queue.rules.priority, way * queue.line[0].order))
        pool = next(pool for pool in queue.links if pool.free > 0 or self._yields(pool, queue))
        if pool.free <= 0:
            self._interrupt(self._first_to_go(pool), restart=False)
        visit, now = queue.line.popleft(), self.agenda.now
        if visit.timer:
            visit.patience = self._cancel(visit, queue.timings.patience)
        if visit.service_start == math.inf:
            visit.service_start = now
            if queue.timings.service_mean != NEVER:
                visit.mean = draws.curve_at(
                    self.tables, queue.timings.service_mean, now * (1 + TIE)
                )
        visit.wait += now - visit.since
        visit.doing, visit.since, visit.pool, visit.server = Doing.IN_SERVICE, now, pool, None
        pool.serving.append(visit)
        self.serve(visit, pool)
        return True

    def _yields(self, pool: Pool, queue: Queue) -> bool:
        """Whether a customer of this queue can pre-empt someone."""
        if queue.rules.discipline != "preemptive-priority" or pool.free != 0:
            return False
        return any(visit.queue.rules.priority > queue.rules.priority for visit in pool.serving)

    def _first_to_go(self, pool: Pool) -> Visit:
        """The last to start; under pre-emptive priority, the last of the lowest class."""
        if pool.queues[0].rules.discipline == "preemptive-priority":
            return max(reversed(pool.serving), key=lambda visit: visit.queue.rules.priority)
        return pool.serving[-1]

    def serve(self, visit: Visit, pool: Pool) -> None:
        timing = visit.queue.timings.service
        if visit.work is None:
            visit.work = visit.mean * self._draw(visit, timing, SERVICE)
        self._count_down(visit, timing, visit.work / pool.share if timing != NEVER else math.inf)

    def stop_serving(self, visit: Visit, *, completed: bool) -> Pool:
        """End a spell of service, and return the pool whose server it had."""
        pool, queue = visit.pool, visit.queue
        assert pool is not None
        if visit.timer:
            visit.work = pool.share * self._cancel(visit, queue.timings.service)
        pool.serving.remove(visit)
        self.spells.append(
            Spell(queue.links[pool], visit.since, self.agenda.now, SERVING, completed)
        )
        visit.since = self.agenda.now
        self.note_change(queue)
        return pool

    def _interrupt(self, visit: Visit, *, restart: bool) -> None:
        self.stop_serving(visit, completed=False)
        if restart:
            visit.work, visit.redraws = None, visit.redraws + REDRAW
        visit.doing = Doing.WAITING
        visit.queue.line.appendleft(visit)
        self._joined.append(visit)

    def _withdraw(self, pool: Pool) -> None:
        """Interrupt those whose servers have broken down or gone off duty."""
        if (rule := pool.rules.when_servers_drop) != "finish":
            for visit in pool.serving[::-1]:
                if visit.server is not None and not pool.up[visit.server]:
                    self._interrupt(visit, restart=rule == "restart")
            while pool.free < 0 and pool.serving:
                self._interrupt(self._first_to_go(pool), restart=rule == "restart")

    def _review(self, pool: Pool) -> None:
        """Bring the pool's records up to date with who is now in service."""
        if not pool.queues:
            return
        self.set_level(pool.levels[DOWN], pool.on_duty - pool.working if pool.up else 0.0)
        if pool.is_shared_by_all:
            self._share_out(pool)
            return
        self.set_level(pool.levels[OVERTIME], max(pool.in_use - pool.on_duty, 0.0))
        if pool.up and pool.rules.when_servers_drop != "finish":
            taken = {visit.server for visit in pool.serving}
            idle = (k for k in range(int(pool.on_duty)) if pool.up[k] and k not in taken)
            for visit in pool.serving:
                if visit.server is None or visit.server >= pool.on_duty:
                    visit.server = next(idle)

    def _share_out(self, pool: Pool) -> None:
        """Processor sharing: each of n customers gets min(1, servers / n) of a server."""
        share = min(1.0, pool.working / len(pool.serving)) if pool.serving else 1.0
        if share != pool.share:
            for visit in pool.serving:
                if visit.timer:
                    visit.work = pool.share * self._cancel(visit, visit.queue.timings.service)
            pool.share = share
            for visit in pool.serving:
                self.serve(visit, pool)
        for queue in pool.queues:
            assert queue.sharing is not None
            count = sum(visit.queue is queue for visit in pool.serving)
            self.set_level(queue.sharing, count * (1 - share))

    # Servers that serve nobody

    def hold(self, queue: Queue, pool: Pool, key: int) -> Hold:
        pool.holds.append(Hold(queue, pool, key, self.agenda.now))
        return pool.holds[-1]

    def let_go(self, hold: Hold) -> None:
        """Free a server that has finished with its customer, after any turnaround."""
        timing = hold.queue.timings.turnaround
        if timing == NEVER:
            self._free(hold)
        else:
            time = self.agenda.now + draws.draw(self.tables, timing, hold.key, TURNAROUND)
            self.agenda.at(time, (STAFFING, 0), lambda: self._free(hold))

    def _free(self, hold: Hold) -> None:
        hold.pool.holds.remove(hold)
        self.spells.append(Spell(hold.queue.links[hold.pool], hold.since, self.agenda.now, AWAY))
        self.note_change(hold.queue)

    def set_level(self, level: Level, amount: float, now: float | None = None) -> None:
        now = self.agenda.now if now is None else now
        if amount != level.amount:
            if level.amount:
                self.spells.append(
                    Spell(level.link, level.since, now, level.kind, False, level.amount)
                )
            level.amount, level.since = amount, now

    # Timers

    def _draw(self, visit: Visit, timing: int, number: int) -> float:
        if timing == NEVER:
            return math.inf
        return draws.draw(self.tables, timing, visit.key, number + visit.redraws)

    def _count_down(self, visit: Visit, timing: int, amount: float) -> None:
        time = draws.time_after(self.tables, timing, self.agenda.now, amount)
        visit.timer = self.agenda.at(time, (DEPARTURE, visit.order), lambda: self.depart(visit))

    def _cancel(self, visit: Visit, timing: int) -> float:
        """Stop a visit's timer, and return the amount that it had left."""
        timer, visit.timer = visit.timer, None
        assert timer is not None
        timer.cancelled = True
        return draws.amount_between(self.tables, timing, self.agenda.now, timer.time)
