"""A Markov chain on a box, in the form that the solvers read."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from qsim.core.arrays import Floats, Ints
from qsim.engines.exact.box import Box


class Flows(NamedTuple):
    """The jumps over a stretch of time.

    Flow k moves state x to x + `offsets[k]`, at the rate `weights[rows[k], x]` times the cubic
    `cubics[k]` in the time since `start`. Nothing leaves the rim of the box.
    """

    weights: Floats
    """Each row has as many zeros before and after the states as the longest offset."""
    peaks: Floats
    """The largest magnitude in each row."""
    rows: Ints
    offsets: Ints
    cubics: Floats
    start: float
    stop: float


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


def blank_weights(box: Box, rows: int, offsets: Ints) -> tuple[Floats, Floats]:
    """Zero weights with their padding, and a view of the part `[row, state]` to fill in."""
    padding = int(np.abs(offsets).max(initial=0))
    weights = np.zeros((rows, box.size + 2 * padding))
    return weights, weights[:, padding : padding + box.size]


def unpadded(flows: Flows, box: Box) -> Floats:
    """The weights `[row, state]`."""
    padding = (flows.weights.shape[1] - box.size) // 2
    return flows.weights[:, padding : padding + box.size]
