"""SimPy resources that record their visits, and whose capacity may follow a schedule.

They schedule the same events in the same order as SimPy's own, in fewer calls, which pays for the
recording.
"""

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
        env = resource._env
        simpy.Event.__init__(self, env)
        self.resource, self.proc = resource, env.active_process
        self.arrival = self.asked = env.now
        resource.requests += 1
        resource.queue.append(self)
        resource._trigger_put(None)

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        if self.usage_since is None:
            self.cancel()
        if kind is not GeneratorExit:
            _Release(self.resource, self)

    def cancel(self) -> None:
        if self.usage_since is None and self in self.resource.queue:
            self.resource.queue.remove(self)
            self.resource.leave(self, ABANDONED, self.env.now)


class _RankedVisit(_Visit, PriorityRequest):
    def __init__(self, resource: "Recorded", priority: int = 0, preempt: bool = True) -> None:
        self.priority, self.preempt, self.time = priority, preempt, resource._env.now
        self.key = priority, self.time, not preempt
        earlier = resource.interrupted.pop(resource._env.active_process, None)
        super().__init__(resource)
        if earlier:
            resource.resume(self, *earlier)


class _Release(Release):
    def __init__(self, resource: "Recorded", request: _Visit) -> None:
        env = resource._env
        simpy.Event.__init__(self, env)
        self.resource, self.proc, self.request = resource, env.active_process, request
        self.callbacks.append(resource._trigger_put)
        try:
            resource.users.remove(request)
        except ValueError:
            pass
        else:
            resource.leave(request, SERVED, env.now)
        self.succeed()


class Recorded(simpy.Resource):
    """A request is a visit. It abandons if it is cancelled, and is served once it is released.

    The schedule is read when needed, and has a timer only while someone waits. So a run with
    nothing left to do ends, even if the schedule repeats for ever.
    """

    request: Any = BoundClass(_Visit)
    release: Any = BoundClass(_Release)
    pre_empts = False
    users: list[Any]
    queue: list[Any]

    def __init__(self, env: simpy.Environment, servers: Servers) -> None:
        super().__init__(env)
        self._servers, self._timer_is_set = servers, False
        self._on_duty, self._changes_at = servers.at(env.now)
        self._capacity = self._on_duty
        self._visits: list[float] = []
        self._spells: list[float] = []
        self.interrupted: dict[object, tuple[_Visit, float]] = {}
        """For a process that was pre-empted and has not asked again: its request, and the time."""
        self.requests = 0
        """How many visits have begun."""

    @property
    def capacity(self) -> float:
        """The servers on duty now."""
        if self._env.now * (1 + TIE) >= self._changes_at:
            self._on_duty, self._changes_at = self._servers.at(self._env.now)
            self._capacity = self._on_duty
        return self._capacity

    def leave(self, visit: _Visit, outcome: int, end: float) -> None:
        """Record the end of a visit."""
        start = visit.usage_since
        if start is None:
            wait, start = visit.waited + end - visit.asked, math.inf
        else:
            wait = visit.waited + start - visit.asked
            self._spells += start, end, outcome == SERVED
        self._visits += visit.arrival, min(visit.first_start, start), end, wait, outcome

    def resume(self, visit: _Visit, earlier: _Visit, time: float) -> None:
        """Join a request to the one that its process lost to pre-emption, if that was just now."""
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
        moving = [visit for visit, time in self.interrupted.values() if time == now]
        return sum(visit.arrival <= by for visit in (*self.users, *self.queue, *moving))

    def history(self, waits_end: bool) -> History:
        """End the record. Unless `waits_end`, those who are waiting now wait for ever."""
        for visit, time in self.interrupted.values():
            self.leave(visit, PUSHED_OUT, time)
        ended = len(self._visits) // 5
        for visit in self.users:
            self.leave(visit, UNFINISHED, math.inf)
        for visit in self.queue:
            self.leave(visit, UNFINISHED, self._env.now if waits_end else math.inf)
        visits = np.array(self._visits, dtype=float).reshape(-1, 5)
        visits[ended:, 2] = math.inf
        spells = np.array(self._spells, dtype=float).reshape(-1, 3)
        return History(visits, spells, self._servers, self.pre_empts)

    def was_bypassed(self, history: History) -> bool:
        """Whether the model changed the lists or the capacity itself, which is not recorded."""
        return len(history.visits) != self.requests or self._capacity != self._on_duty

    def _trigger_put(self, _: object) -> None:
        """Offer a server to the first in line."""
        if not self.queue:
            return
        capacity = self._capacity if self._changes_at == math.inf else self.capacity
        if len(self.users) < capacity or (self.pre_empts and capacity and self._pre_empt()):
            self.users.append(visit := self.queue.pop(0))
            visit.usage_since = self._env.now
            visit.succeed()
        if self._changes_at < math.inf and self.queue and not self._timer_is_set:
            self._set_timer()

    def _pre_empt(self) -> bool:
        """Take a server for the first in line, if it outranks one who is in service."""
        first, last = self.queue[0], max(self.users, key=lambda user: user.key)
        if not (first.preempt and last.key > first.key):
            return False
        self.users.remove(last)
        if earlier := self.interrupted.get(last.proc):
            self.leave(earlier[0], PUSHED_OUT, earlier[1])
        self.interrupted[last.proc] = last, self._env.now
        last.proc.interrupt(Preempted(first.proc, last.usage_since, self))
        return True

    def _set_timer(self) -> None:
        self._timer_is_set = True
        self._env.timeout(self._changes_at - self._env.now).callbacks.append(self._change_shift)

    def _change_shift(self, _: simpy.Event) -> None:
        self._timer_is_set, waiting = False, math.inf
        while 0 < len(self.queue) < waiting:
            waiting = len(self.queue)
            self._trigger_put(None)


class RecordedPriority(Recorded, simpy.PriorityResource):
    request: Any = BoundClass(_RankedVisit)
    release: Any = BoundClass(_Release)


class RecordedPreemptive(Recorded, simpy.PreemptiveResource):
    """A pre-empted process that asks again at once goes on with its visit. Any other is lost."""

    request: Any = BoundClass(_RankedVisit)
    release: Any = BoundClass(_Release)
    pre_empts = True


KINDS: dict[str, type[Recorded]] = {
    "fcfs": Recorded,
    "priority": RecordedPriority,
    "preemptive-priority": RecordedPreemptive,
}
