"""The states of a network with no arrivals: every way to place its customers, as a list."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qsim.core.arrays import Bools, Floats, Ints
from qsim.engines.exact.box import Box


class Population(NamedTuple):
    """The customers who move among some queues: exactly `size`, or at most that if they `leave`."""

    queues: tuple[int, ...]
    size: int
    leave: bool


def count_states(populations: Sequence[Population], ceilings: Floats) -> float:
    """The length of the list, given the most that each queue can hold."""
    states = 1.0
    for queues, size, leave in populations:
        ways = np.eye(1, size + 1)[0]  # of placing each number of customers in the queues so far
        for most in ceilings[list(queues)].astype(int):
            ways = np.minimum(ways, 1e100).cumsum()
            ways[most + 1 :] -= ways[: max(size - most, 0)].copy()
        states *= float(ways.sum() if leave else ways[-1])
    return states


@dataclass(frozen=True)
class StateList(Box):
    """The part of a box that its `populations` allow. It has no border, and never changes."""

    populations: tuple[Population, ...] = ()

    @cached_property
    def shape(self) -> tuple[int, ...]:
        return (self.coordinates().shape[1],)

    @cached_property
    def grids(self) -> tuple[Ints, ...]:
        return tuple(self.coordinates())

    @cached_property
    def inside(self) -> Bools:
        return np.ones(self.size, dtype=bool)

    def coordinates(self) -> Ints:
        return self._counts

    def certain(self, state: Ints) -> Floats:
        return (state == self._counts.T).all(axis=1).astype(float)

    def marginal(self, masses: Floats, axis: int) -> Floats:
        rows = [np.bincount(self._counts[axis], row) for row in np.atleast_2d(masses)]
        return np.array(rows, dtype=float).reshape(*masses.shape[:-1], -1)

    def fitted(self, masses: Floats, negligible: float, growth: float, *, trim: bool) -> Box:
        return self

    def carry(self, masses: Floats, other: Box) -> Floats:
        return masses

    def targets(self, changes: Ints) -> Ints:
        """The state `[change, state]` that each change leads to; itself if that is not listed."""
        # A random linear hash, since a mixed-radix code would overflow with many queues.
        factors = np.random.default_rng(0).integers(2**63, size=len(self.axes))
        codes = factors @ self._counts
        order = np.argsort(codes)
        wanted = (changes @ factors)[:, None] + codes
        found = order[np.minimum(np.searchsorted(codes[order], wanted), self.size - 1)]
        return np.where(codes[found] == wanted, found, np.arange(self.size))

    @cached_property
    def _counts(self) -> Ints:
        """Each queue in turn takes every count that leaves a number that the rest can hold."""
        columns: list[tuple[int, Ints, Ints]] = []
        left = np.zeros(1, dtype=np.int64)
        for queues, size, leave in self.populations:
            left = np.full(len(left), size)
            ceilings = [self.axes[queue].ceiling for queue in queues]
            for place, queue in enumerate(queues):
                room = math.inf if leave else sum(ceilings[place + 1 :])
                least = np.maximum(left - room, 0).astype(np.int64)
                choices = np.minimum(left, ceilings[place]) - least + 1
                parents = np.repeat(np.arange(len(left)), choices)
                counts = np.arange(len(parents)) - (choices.cumsum() - choices - least)[parents]
                columns.append((queue, counts, parents))
                left = left[parents] - counts
        table, rows = np.empty((len(self.axes), len(left)), np.int64), np.arange(len(left))
        for queue, counts, parents in reversed(columns):
            table[queue], rows = counts[rows], parents[rows]
        return table
