"""The rules for customers: who is admitted, where they go next, and what a full station does."""

import math

from qsim.engines.general import draws
from qsim.engines.general.draws import BALK, NEVER, NEXT_KEY, REDRAW, ROUTE, Tables
from qsim.engines.general.setup import Limits
from qsim.engines.simpy.agenda import Agenda
from qsim.engines.simpy.servers import Servers
from qsim.engines.simpy.state import Customer, Doing, Queue, Visit
from qsim.measures import records
from qsim.measures.records import ABANDONED, HELD_BACK, LOST, PUSHED_OUT, SERVED, TIE


class Customers:
    def __init__(self, agenda: Agenda, tables: Tables, queues: list[Queue], limits: Limits) -> None:
        self.agenda, self.tables, self.queues, self.limits = agenda, tables, queues, limits
        self.servers = Servers(agenda, tables, self._depart)
        self.visits: list[records.Visit] = []
        self.begun = self.watched = 0
        self.blocked: list[Visit] = []
        """Those who hold a server until their next station has room, longest blocked first."""
        self._moving: list[Visit] = []

    def is_full(self, queue: Queue) -> bool:
        station, pool = queue.station, next(iter(queue.links))
        if pool.rules.shared:
            return station.room < math.inf and (
                station.waiting - self.servers.spare(queue) >= station.room
            )
        return station.present + len(pool.holds) >= pool.working + station.room

    # Arriving

    def enter(self, customer: Customer, queue: Queue, *, full: bool, held: bool = False) -> None:
        """An arrival. It is lost if it balks, or finds the station full and pushes nobody out."""
        visit = self.new_visit(customer, queue, held=held)
        ousted = self._lowest_below(queue) if full and queue.rules.when_full == "push-out" else None
        if (full and ousted is None) or self._balks(visit):
            self.record(visit, self.agenda.now, LOST, last=True)
            self._release(customer, None)
            return
        if ousted is not None:
            self._leave(ousted, PUSHED_OUT, last=True)
        self.admit(visit)

    def new_visit(self, customer: Customer, queue: Queue, *, held: bool = False) -> Visit:
        now, limits = self.agenda.now, self.limits
        watched = (
            now <= limits.until
            or (customer.number > 0 and customer.entered <= limits.followed)
            or customer.number <= limits.customers
        )
        visit = Visit(customer, queue, self.begun, customer.key, now, now, watched, held)
        customer.key, customer.visits = draws.subkey(customer.key, NEXT_KEY), customer.visits + 1
        self.begun += 1
        return visit

    def admit(self, visit: Visit) -> None:
        visit.queue.station.present += 1
        self.watched += visit.watched
        self.servers.join(visit, at_head=visit.queue.rules.discipline == "lifo")

    def _balks(self, visit: Visit) -> bool:
        queue, chances = visit.queue, visit.queue.rules.balk
        if not chances or self.servers.can_start(queue):
            return False
        waiting = max(queue.station.waiting - self.servers.spare(queue), 0)
        return draws.chance(visit.key, BALK) < chances[min(int(waiting), len(chances) - 1)]

    def _lowest_below(self, queue: Queue) -> Visit | None:
        """The latest customer of the lowest class below this one, waiting or in service."""
        present = [visit for other in queue.station.queues for visit in other.line]
        present += [visit for pool in queue.links for visit in pool.serving]
        return max(
            (
                visit
                for visit in present
                if visit.queue.station is queue.station and visit.target is None
                if visit.queue.rules.priority > queue.rules.priority
            ),
            key=lambda visit: (visit.queue.rules.priority, visit.order),
            default=None,
        )

    # Moving on

    def _depart(self, visit: Visit) -> None:
        """The end of a service, or of a customer's patience."""
        visit.timer = None
        outcome = SERVED if visit.doing is Doing.IN_SERVICE else ABANDONED
        target = self._next_queue(visit, outcome)
        if target is None:
            self._leave(visit, outcome, last=True)
        elif target.station is visit.queue.station or not (
            target.rules.has_room_limit or target.rules.balk
        ):
            self._leave(visit, outcome, last=False)
            self.enter(visit.customer, target, full=False)
        else:  # it must wait to see what room this instant's other departures make
            visit.target = target
            rule = target.rules.when_full if target.rules.has_room_limit else "leave"
            if rule == "block":
                self.servers.stop_serving(visit, completed=True).blocked += 1
                visit.doing = Doing.BLOCKED
                self.blocked.append(visit)
            else:
                if rule != "stay":
                    self._leave(visit, outcome, last=False)
                self._moving.append(visit)

    def _next_queue(self, visit: Visit, outcome: int) -> Queue | None:
        if routes := visit.queue.routes[outcome == ABANDONED]:
            chance = draws.chance(visit.key, ROUTE + visit.redraws)
            for target, probability, curve in routes:
                if curve != NEVER:
                    probability = draws.curve_at(self.tables, curve, self.agenda.now * (1 + TIE))
                chance -= probability
                if chance < 0:
                    return self.queues[target]
        return None

    def transfer(self) -> None:
        """Move those who need a place, for as long as one move makes room for another."""
        left = -1
        while left != len(self._moving):
            self.unblock()
            left = len(self._moving)
            self._moving = [visit for visit in self._moving if not self._try_to_move(visit)]
        for visit in self._moving:
            assert visit.target is not None
            if visit.doing is Doing.GONE:
                self.enter(visit.customer, visit.target, full=self.is_full(visit.target))
            else:
                self._hold_back(visit, visit.target)
        self._moving.clear()

    def unblock(self) -> bool:
        """Move blocked customers into the places that have opened, and say if there were any."""
        before = len(self.blocked)
        while self._unblock_one():
            pass
        return len(self.blocked) < before

    def _unblock_one(self) -> bool:
        tried = set()
        for visit in self.blocked:
            assert visit.target is not None
            if visit.target.station not in tried and self._try_to_move(visit):
                self.blocked.remove(visit)
                return True
            tried.add(visit.target.station)
        return False

    def _try_to_move(self, visit: Visit) -> bool:
        assert visit.target is not None
        if self.is_full(visit.target):
            return False
        held = visit.doing is Doing.BLOCKED and visit.since < self.agenda.now
        if visit.doing is not Doing.GONE:
            self._leave(visit, ABANDONED if visit.doing is Doing.WAITING else SERVED, last=False)
        self.enter(visit.customer, visit.target, full=False, held=held)
        return True

    def _hold_back(self, visit: Visit, target: Queue) -> None:
        """Undo a departure: the service, or the patience, is drawn anew."""
        now, customer = self.agenda.now, visit.customer
        self.visits.append(
            records.Visit(
                target.number, now, math.inf, now, 0.0, HELD_BACK, customer.number, visit.order
            )._replace(entry=customer.entry, entered=customer.entered, first=False, last=False)
        )
        visit.target, visit.redraws = None, visit.redraws + REDRAW
        if visit.doing is Doing.IN_SERVICE:
            assert visit.pool is not None
            visit.work = None
            self.servers.serve(visit, visit.pool)
        else:
            visit.patience = None
            self.servers.renew_patience(visit)

    # Leaving

    def _leave(self, visit: Visit, outcome: int, *, last: bool) -> None:
        """End a visit. `last` says that the customer leaves the network."""
        queue, pool, now = visit.queue, visit.pool, self.agenda.now
        if visit.doing is Doing.WAITING:
            queue.line.remove(visit)
            visit.wait += now - visit.since
            if visit.timer:
                visit.timer.cancelled = True
        elif visit.doing is Doing.IN_SERVICE:
            self.servers.stop_serving(visit, completed=outcome == SERVED)
        else:
            assert pool is not None
            pool.blocked -= 1
            self.servers.spells.append(
                records.Spell(queue.links[pool], visit.since, now, records.BLOCKED)
            )
        self._release(visit.customer, None if last else queue.rules.releases)
        if pool and outcome == SERVED:
            if queue.rules.keeps_server and not last:
                visit.customer.kept.append(self.servers.hold(queue, pool, visit.key))
            elif queue.rules.turnaround:
                self.servers.let_go(self.servers.hold(queue, pool, visit.key))
        visit.doing = Doing.GONE
        queue.station.present -= 1
        self.watched -= visit.watched
        self.servers.note_change(queue)
        self.record(visit, now, outcome, last=last)

    def _release(self, customer: Customer, stations: tuple[str, ...] | None) -> None:
        """Let go of the servers that a customer keeps at these stations, or at all."""
        for hold in list(customer.kept):
            if stations is None or hold.queue.rules.station in stations:
                customer.kept.remove(hold)
                self.servers.let_go(hold)

    def record(self, visit: Visit, departure: float, outcome: int, *, last: bool) -> None:
        customer = visit.customer
        self.visits.append(
            records.Visit(
                visit.queue.number,
                visit.arrival,
                visit.service_start,
                departure,
                visit.wait,
                outcome,
                customer.number,
                visit.order,
                customer.entry,
                customer.entered,
                first=customer.visits == 1,
                last=last,
                held=visit.held,
                waiting=departure == math.inf and visit.doing is Doing.WAITING,
            )
        )
