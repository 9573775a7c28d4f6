"""A SimPy environment on which events that coincide on paper also coincide in floating point."""

from collections.abc import Callable
from heapq import heappush
from typing import Any

import numpy as np
import simpy
from numpy.typing import ArrayLike
from simpy.events import EventPriority

from qsim.core.arrays import Floats

STAFFING, DEPARTURE, TRANSFER, ARRIVAL = map(EventPriority, range(4))
"""The order of events at one instant. Services start after all of them."""

TIE = 1e-11
"""Times closer than this fraction of their size count as the same instant."""
_TWELVE_DIGITS = "%.11e"
_ROUNDING_ERROR = 4e-15


def instants(times: ArrayLike) -> Floats:
    """The instants to which the agenda assigns these times."""
    return np.array([float(_TWELVE_DIGITS % time) for time in np.ravel(times).tolist()])


class Timer(simpy.Event):
    """An event that calls back once, about its `subject`. Clear its callbacks to cancel it."""

    _ok, _value = True, None

    def __init__(
        self, env: simpy.Environment, time: float, callback: Callable[[Any], None], subject: Any
    ) -> None:
        self.env, self.callbacks = env, [callback]
        self.time, self.subject = time, subject


class Agenda(simpy.Environment):
    """Its clock reads times rounded to 12 digits, so 0.1 + 0.2 falls at the same instant as 0.3.

    A timer also keeps its time unrounded. Later times are reckoned from that, so that three
    services of 1/3 end at 1.
    """

    def at(
        self, time: float, phase: EventPriority, callback: Callable[[Timer], None], subject: Any
    ) -> Timer:
        """Call back at a finite time, before any event of a later phase at that instant."""
        instant = float(_TWELVE_DIGITS % time)
        if abs(instant - time) <= _ROUNDING_ERROR * time:
            time = instant
        timer = Timer(self, time, callback, subject)
        # `schedule` takes a delay, and adding that to the clock would round once more.
        heappush(self._queue, (instant, phase, next(self._eid), timer))
        return timer
