"""A Markov chain on a box, in the form that the solvers read."""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from qsim.compiled.lanes import WIDTH, aligned
from qsim.core.arrays import Floats, Ints
from qsim.engines.exact.box import Box


class Flows(NamedTuple):
    """The jumps over a stretch of time.

    Flow k moves state x to x + `offsets[k]`, at the rate `weights[rows[k], x]` times the cubic
    `cubics[k]` in the time since `start`. Nothing leaves the border of the box.
    """

    weights: Floats
    peaks: Floats
    """The largest magnitude in each row."""
    rows: Ints
    offsets: Ints
    cubics: Floats
    states: slice
    """The columns of `weights` that are not padding."""
    start: float
    stop: float
    targets: Ints | None = None
    """Where each flow leads from each state, in place of `offsets` if the states are a list."""


class Chain(ABC):
    """A model's jumps. `start` is its initial state, along the axes of its boxes."""

    start: Ints

    @abstractmethod
    def first_box(self) -> Box:
        """A small box around the initial state."""

    @abstractmethod
    def flows(self, box: Box, now: float, stop: float) -> Flows:
        """The flows from `now`, valid for some or all of the time until `stop`."""

    def counts(self, box: Box) -> Ints:
        """The number in each of the study's queues, `[queue, state]`."""
        return box.coordinates()

    def check(self, box: Box, masses: Floats) -> None:  # noqa: B027
        """Raise a ModelError if the last flows were invalid in a state that was reached."""


def blank_weights(box: Box, rows: int, offsets: Ints) -> tuple[Floats, slice]:
    """Zero weights, and the columns that stand for the states.

    The padding on each side is as long as the longest offset, and all is in whole vectors.
    """
    padding = WIDTH * math.ceil(np.abs(offsets).max(initial=0) / WIDTH)
    vectors = math.ceil(box.size / WIDTH) | 1  # an odd number keeps rows apart in the cache
    return aligned(rows, WIDTH * vectors + 2 * padding), slice(padding, padding + box.size)
