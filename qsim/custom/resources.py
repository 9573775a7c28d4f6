"""SimPy resources that record their visits, and whose capacity may follow a schedule."""

import math
from typing import Any, NamedTuple

import numpy as np
import simpy
from simpy.core import BoundClass
from simpy.resources.resource import Preempted, PriorityRequest, Release, Request

from qsim.core.arrays import Floats
from qsim.custom.curves import Servers
from qsim.measures.records import ABANDONED, PUSHED_OUT, SERVED, TIE, UNFINISHED


class History(NamedTuple):
    """What happened at one resource in one replication."""

    visits: Floats
    """Rows of: arrival, first start of service, departure, wait and outcome."""
    spells: Floats
    """Rows of: the start and end of a stretch of service, and whether the service was completed."""
    servers: Servers
    pre_empts: bool


class _Visit(Request):
    """A request with the times of its visit, which an interrupted request may have begun."""

    resource: "Recorded"
    first_start, waited = math.inf, 0.0

    def __init__(self, resource: "Recorded") -> None:
        self.arrival = self.asked = resource._env.now
        resource.requests += 1
        Request.__init__(self, resource)

    def cancel(self) -> None:
        if not self.triggered and self in self.resource.queue:
            super().cancel()
            self.resource.leave(self, ABANDONED)


class _RankedVisit(_Visit, PriorityRequest):
    def __init__(self, resource: "Recorded", priority: int = 0, preempt: bool = True) -> None:
        self.arrival = self.asked = resource._env.now
        resource.requests += 1
        resource.resume(self)
        PriorityRequest.__init__(self, resource, priority, preempt)


class Recorded(simpy.Resource):
    """A request is a visit. It abandons if it is cancelled, and is served once it is released.

    The schedule is read when needed, and has a timer only while someone waits. So a run with
    nothing left to do ends, even if the schedule repeats for ever.
    """

    request: Any = BoundClass(_Visit)
    release: Any = BoundClass(Release)
    users: list[Any]
    queue: list[Any]

    def __init__(self, env: simpy.Environment, servers: Servers) -> None:
        super().__init__(env)
        self._servers, self._timer_is_set = servers, False
        self._on_duty, self._changes_at = servers.at(env.now)
        self._capacity = self._on_duty
        self._visits: list[float] = []
        self._spells: list[float] = []
        self._interrupted: dict[object, tuple[_Visit, float]] = {}
        self.requests = 0
        """How many visits have begun."""

    @property
    def capacity(self) -> float:
        """The servers on duty now."""
        if self._env.now * (1 + TIE) >= self._changes_at:
            self._on_duty, self._changes_at = self._servers.at(self._env.now)
            self._capacity = self._on_duty
        return self._capacity

    def leave(self, visit: _Visit, outcome: int, time: float | None = None) -> None:
        """Record a visit that ends now, or at `time`."""
        end, start = self._env.now if time is None else time, visit.usage_since
        if start is None:
            wait, start = visit.waited + end - visit.asked, math.inf
        else:
            wait = visit.waited + start - visit.asked
            self._spells += start, end, outcome == SERVED
        self._visits += visit.arrival, min(visit.first_start, start), end, wait, outcome

    def resume(self, visit: _Visit) -> None:
        """Join a request to the one that its process lost, at this instant, to pre-emption."""
        if found := self._interrupted.pop(self._env.active_process, None):
            earlier, time = found
            if time < visit.asked:
                self.leave(earlier, PUSHED_OUT, time)
                return
            assert earlier.usage_since is not None
            self._spells += earlier.usage_since, time, False
            self.requests -= 1
            visit.arrival = earlier.arrival
            visit.first_start = min(earlier.first_start, earlier.usage_since)
            visit.waited = earlier.waited + earlier.usage_since - earlier.asked

    def remaining(self, by: float) -> int:
        """How many who arrived by this time are still here."""
        now = self._env.now
        moving = [visit for visit, time in self._interrupted.values() if time == now]
        return sum(visit.arrival <= by for visit in (*self.users, *self.queue, *moving))

    def history(self, waits_end: bool) -> History:
        """End the record. Unless `waits_end`, those who are waiting now wait for ever."""
        for visit, time in self._interrupted.values():
            self.leave(visit, PUSHED_OUT, time)
        ended = len(self._visits) // 5
        for visit in self.users:
            self.leave(visit, UNFINISHED, math.inf)
        for visit in self.queue:
            self.leave(visit, UNFINISHED, self._env.now if waits_end else math.inf)
        visits = np.array(self._visits, dtype=float).reshape(-1, 5)
        visits[ended:, 2] = math.inf
        spells = np.array(self._spells, dtype=float).reshape(-1, 3)
        return History(visits, spells, self._servers, isinstance(self, simpy.PreemptiveResource))

    def was_bypassed(self, history: History) -> bool:
        """Whether the model changed the lists or the capacity itself, which is not recorded."""
        return len(history.visits) != self.requests or self._capacity != self._on_duty

    def _do_put(self, event: Any) -> None:
        if len(self.users) < self.capacity:
            self.users.append(event)
            event.usage_since = self._env.now
            event.succeed()
        elif self._changes_at < math.inf and not self._timer_is_set:
            self._set_timer()

    def _do_get(self, event: Release) -> None:
        try:
            self.users.remove(event.request)
        except ValueError:
            pass
        else:
            self.leave(event.request, SERVED)  # type: ignore[arg-type]
        event.succeed()

    def _set_timer(self) -> None:
        self._timer_is_set = True
        self._env.timeout(self._changes_at - self._env.now).callbacks.append(self._change_shift)

    def _change_shift(self, _: simpy.Event) -> None:
        self._timer_is_set, waiting = False, math.inf
        while 0 < len(self.queue) < waiting:  # SimPy offers a server to one request at a time
            waiting = len(self.queue)
            self._trigger_put(None)


class RecordedPriority(Recorded, simpy.PriorityResource):
    request: Any = BoundClass(_RankedVisit)
    release: Any = BoundClass(Release)


class RecordedPreemptive(Recorded, simpy.PreemptiveResource):
    """A pre-empted process that asks again at once goes on with its visit. Any other is lost."""

    request: Any = BoundClass(_RankedVisit)
    release: Any = BoundClass(Release)

    def _do_put(self, event: Any) -> None:
        last = None
        if event.preempt and len(self.users) >= self.capacity > 0:
            last = max(self.users, key=lambda user: user.key)
        if last is None or last.key <= event.key:
            super()._do_put(event)
            return
        self.users.remove(last)
        if found := self._interrupted.get(last.proc):
            self.leave(found[0], PUSHED_OUT, found[1])
        self._interrupted[last.proc] = last, self._env.now
        last.proc.interrupt(Preempted(event.proc, last.usage_since, self))
        self.users.append(event)
        event.usage_since = self._env.now
        event.succeed()


KINDS: dict[str, type[Recorded]] = {
    "fcfs": Recorded,
    "priority": RecordedPriority,
    "preemptive-priority": RecordedPreemptive,
}
