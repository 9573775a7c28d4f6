"""A group's distribution in the equations: its tables, moments and regressions."""

import functools
from collections.abc import Callable, Sequence
from operator import methodcaller
from typing import Any

import numpy as np

from closures._marginal import instructions as do
from closures._marginal.groups import Group, GroupStates
from closures._marginal.program import SCRATCH, STAFFED, Program, Scalar, Vector
from closures._marginal.structure import Structure

Rule = Callable[[GroupStates], Any]

_LEVEL, _REACH = 40.0, 8.0  # standard deviations: where scores level off at most, and fade
_RIDGE = 1e-10  # added to variances, so that a count known for certain explains nothing


class Distribution:
    """The unknown probabilities `p` of one group. A table has a value for each of its states."""

    def __init__(self, program: Program, structure: Structure, number: int) -> None:
        self.program, self.number, self.axes = program, number, structure.groups[number]
        self.queues = [members[-1] for members in self.axes]
        self.scheduled = any(structure.queues[q].scheduled for q in self.queues)
        self.length = program.length(lambda groups: groups[number].states)
        self.p, self.slope = program.unknown(self.length)
        self.tables: list[tuple[Vector, Rule, bool]] = []
        self.counts = [self.table(functools.partial(_count, q)) for q in self.queues]
        self.busy = [self.staffed(methodcaller("busy", q)) for q in self.queues]
        self.waiting = [self.staffed(methodcaller("waiting", q)) for q in self.queues]
        self.ones, self.none = self.table(lambda _: 1.0), program.vector(self.length)
        self.scores: list[Vector] = []
        """The regressors, which stand for the counts."""
        self.rows: list[Vector] = []
        """The covariances of each count with those of all the queues."""
        self._known: dict[Any, Any] = {}

    def table(self, rule: Rule, *, scheduled: bool = False) -> Vector:
        """A table that is filled by `rule(states)` whenever the windows move."""
        table = self.program.vector(self.length, STAFFED if scheduled else SCRATCH)
        self.tables.append((table, rule, scheduled))
        return table

    def staffed(self, rule: Rule) -> Vector:
        """A table that depends on the servers or on the waiting room."""
        return self.table(rule, scheduled=self.scheduled)

    def mask(self, falling: int | None, rising: int | None) -> Vector:
        """A table of 1 where one axis can fall and another rise without leaving the windows."""
        if (key := (falling, rising)) not in self._known:
            self._known[key] = self.table(lambda at: at.group.inside(falling, rising))
        mask: Vector = self._known[key]
        return mask

    def shift(self, rising: int, falling: int | None = None, jump: int = 1) -> int:
        """A handle to the distance between the states before and after a jump."""

        def distance(groups: Sequence[Group]) -> int:
            group = groups[self.number]
            back = 0 if falling is None else group.stride(falling)
            return max(group.stride(rising, jump) - back, 1)

        return self.program.length(distance)

    def zeros(self) -> Vector:
        """A table that starts at zero in each evaluation."""
        return self.program.fill(self.program.vector(self.length), 0.0)

    def mean(self, x: Vector | None) -> Scalar:
        """The mean of a table, where none stands for ones."""
        if x is None:
            return 1.0
        if x not in self._known:
            self._known[x] = self.program.dot(self.p, x)
        return self._known[x]

    def covariance(self, x: Vector, y: Vector) -> Vector:
        if (key := frozenset((x, y))) not in self._known:
            self._known[key] = self.program.moment(self.p, x, y, self.mean(x), self.mean(y))
        return self._known[key]

    def variance(self, number: int) -> Vector:
        """The variance of the count on an axis."""
        return self.covariance(self.counts[number], self.counts[number])

    def add_score(self, number: int, share: Scalar) -> None:
        """Add the regressor for the next axis. `share` is how much of its past others remember.

        It is the count, except in a long line, where rates that stayed linear in it would let
        the tail run away. So the number waiting, w, levels off to W w / (W + w), and far above its
        mean it fades back to its value there.
        """
        program, waiting = self.program, self.waiting[number]
        spread = program.root(self.variance(number), 1.0)
        bend = program.divide(1 / _LEVEL, spread * share, 0.5 / _LEVEL)
        fade, usual = program.divide(1 / _REACH, spread, 0.0), program.clip(self.mean(waiting))
        score, busy = program.vector(self.length), self.busy[number]
        program.emit(do.SCORE, self.length, score, busy, waiting, usual, bend, fade)
        self.scores.append(score)

    @functools.cached_property
    def _inverse(self) -> list[list[Scalar]]:
        """The inverse of the covariances `[count, score]`, by Gauss-Jordan elimination."""
        size = len(self.counts)
        rows: list[list[Scalar]] = [
            [*(self.covariance(count, score) for score in self.scores), *np.eye(size)[k].tolist()]
            for k, count in enumerate(self.counts)
        ]
        for k in range(size):
            ridge = self.program.multiply_add(self.variance(k), _RIDGE, _RIDGE)
            pivot = self.program.divide(1.0, rows[k][k], ridge)
            rows[k][k + 1 :] = [pivot * entry for entry in rows[k][k + 1 :]]
            for row in rows[:k] + rows[k + 1 :]:
                pairs = zip(row[k + 1 :], rows[k][k + 1 :], strict=True)
                row[k + 1 :] = [entry - row[k] * above for entry, above in pairs]
        return [row[size:] for row in rows]

    def slopes(self, x: Vector) -> list[Scalar]:
        """The coefficients of the counts in the regression of a table on them."""
        if (key := (x, "slopes")) not in self._known:
            with_scores = [self.covariance(x, score) for score in self.scores]
            self._known[key] = [inner(c, with_scores) for c in zip(*self._inverse, strict=True)]
        return list(self._known[key])

    def link(self, x: Vector) -> Vector:
        """The covariances of a table with every queue's count; by regression for other groups."""
        if (key := (x, "link")) not in self._known:
            terms = zip(self.slopes(x), self.rows, strict=True)
            self._known[key] = link = self.program.combine(terms, self.rows[0].length)
            for members, count in zip(self.axes, self.counts, strict=True):
                if len(members) == 1:
                    self.program.affine(self.covariance(x, count), out=link.part(members[0]))
        found: Vector = self._known[key]
        return found

    def entries(self, link: Vector) -> list[Scalar]:
        """A link's covariance with the count on each of this group's axes."""
        return [sum(map(link.part, members), 0.0) for members in self.axes]

    def predict(self, mean: Scalar, covariances: Sequence[Scalar]) -> tuple[Scalar, Vector]:
        """The mean in each state of a non-negative quantity elsewhere, as a factor and a table.

        It is linear in the scores, with the given covariances to the counts; then it is cut off
        at zero and rescaled to keep its overall mean.
        """
        program, mean = self.program, self.program.clip(mean)
        slopes = [inner(row, covariances) for row in self._inverse]
        constant = mean - inner(slopes, [self.mean(score) for score in self.scores])
        if len(slopes) == 1:
            table = program.clip(self.scores[0], slopes[0], constant)
        else:
            terms = zip(slopes, self.scores, strict=True)
            table = program.clip(program.combine(terms, self.length, constant))
        return program.divide(
            mean, program.clip(mean, -1.0, self.mean(table)), mean + 1e-300
        ), table


def _count(queue: int, at: GroupStates) -> Any:
    return at.counts[queue]


def inner(first: Sequence[Scalar], second: Sequence[Scalar]) -> Scalar:
    """The sum of the products of two lists of scalars."""
    total: Scalar = 0.0
    for a, b in zip(first, second, strict=True):
        total = a.program.multiply_add(a, b, total) if isinstance(a, Vector) else a * b + total
    return total
