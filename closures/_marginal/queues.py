"""A queue in the equations: its place in its group, its rates, and what an arrival finds there."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from closures._marginal.groups import GroupStates
from closures._marginal.program import Program, Scalar, Term, Vector
from closures._marginal.regression import Distribution
from closures._marginal.structure import Curve, QueueForm
from closures._marginal.time_loop import CURVES


class Route(NamedTuple):
    """A flow of `rate` times a table of the source's group: its number busy, or waiting."""

    source: int
    target: int
    ending: str
    rate: Scalar
    table: Vector


class Moves(NamedTuple):
    """Jumps between the states of a group that lie `shift` apart, where `mask` is 1."""

    up: Vector
    down: Vector
    mask: Vector
    """Its entry for the lower state of a pair."""
    shift: int
    """A handle to a length."""


class Finding(NamedTuple):
    """Tables of the chances of each fate of an arrival. Only the first, if all are admitted."""

    delayed: Vector
    admitted: Vector | None = None
    refused: Vector | None = None
    full: Vector | None = None


class Queue:
    """One queue's place in its group, its rates, and what an arrival finds there."""

    def __init__(self, number: int, form: QueueForm, home: Distribution) -> None:
        self.number, self.form, self.home = number, form, home
        self.axis = axis = home.queues.index(number)
        self.count, self.arrival = home.counts[axis], value_of(home.program, form.arrival)
        rates = (value_of(home.program, curve) for curve in (form.service, form.abandon))
        self.departures = list(zip(rates, (home.busy[axis], home.waiting[axis]), strict=True))
        """The rates at which its customers finish service, and abandon."""
        self.found = home.zeros() if form.tabulated else None
        """Where waits follow from the count, the rate of admission from each state."""
        self.finding = self.finding_after(-1)
        self.inflow: tuple[Term, Scalar] | None = None
        """The rate from other stations, and the covariance with the count that it should have."""

    def to_be_served(self, at: GroupStates) -> Any:
        """How many of those waiting will be served, where the station never changes."""
        own, waiting = at.queues[self.number], at.waiting(self.number).astype(int)
        ratio = (own.abandon_rate.constant or 0) / (own.service_rate.constant or 1)
        chances = 1 / (1 + ratio / (own.servers.constant or 1) * np.arange(waiting.max() + 1))
        return (chances.cumsum() - 1)[waiting]

    def shortfall(self) -> Scalar:
        """How much of that covariance is lost by keeping the rate from being negative."""
        if self.inflow is None:
            return 0.0
        (factor, table), wanted = self.inflow
        return wanted - factor * self.home.covariance(table, self.count)

    def finding_after(self, source: int) -> Finding:
        """What a customer finds who has left another class of its station, or came from outside."""

        def table(fate: Callable[[Any], Any]) -> Vector:
            return self.home.staffed(lambda at: fate(at.finding(self.number, source)))

        delayed = table(lambda found: found.delayed)
        if not (self.form.fills or self.form.balks):
            return Finding(delayed)
        refused = table(lambda found: 1 - found.admitted)
        full = table(lambda found: 1 - found.room) if self.form.balks else refused
        return Finding(delayed, table(lambda found: found.admitted), refused, full)


def value_of(program: Program, curve: Curve) -> Scalar:
    """A constant, or the place where the compiled loop puts a curve's value."""
    return curve[0] if isinstance(curve, tuple) else program.clock.part(CURVES + curve)
