"""Timers on a SimPy environment, taken an instant at a time."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import simpy

from qsim.engines.general.draws import rounded
from qsim.measures.records import TIE

STAFFING, DEPARTURE, ARRIVAL = range(3)
"""The order of the events within an instant."""


@dataclass(eq=False)
class Timer:
    time: float
    rank: tuple[int, int]
    """Its kind of event, and its place among those of that kind."""
    action: Callable[[], None]
    cancelled: bool = False


class Agenda:
    """SimPy keeps the timers in order. Those that differ only by rounding form one instant."""

    def __init__(self, *, rounds: bool) -> None:
        self.env, self.rounds = simpy.Environment(), rounds
        self.now = self.end_of_instant = 0.0
        self._fired: list[Timer] = []

    def at(self, time: float, rank: tuple[int, int], action: Callable[[], None]) -> Timer | None:
        """Set a timer, unless its time never comes."""
        if time == math.inf:
            return None
        timer = Timer(time, rank, action)
        timeout = self.env.timeout(max(time - self.env.now, 0.0))
        timeout.callbacks.append(lambda _: self._fired.append(timer))
        return timer

    def peek(self) -> float:
        """The time of the next event."""
        while not self._fired and self.env.peek() < math.inf:
            self._step()
        return self._fired[0].time if self._fired else math.inf

    def advance(self, time: float) -> list[Timer]:
        """Move to the instant at this time, and return its timers in order."""
        self.now = max(self.now, rounded(time) if self.rounds else time)
        self.end_of_instant = time * (1 + TIE)
        while self.env.peek() <= self.end_of_instant:
            self._step()
        due, self._fired = self._fired, []
        return sorted(due, key=lambda timer: timer.rank)

    def _step(self) -> None:
        self.env.step()
        if self._fired[-1].cancelled:
            self._fired.pop()
