"""The truncated state space: a box of counts that follows the probability."""

import dataclasses
import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qsim.core import limits
from qsim.core.arrays import Bools, Floats, Ints

ADVICE = "use a simulator or the marginal closure"
UNBOUNDED = 2**62
_MARGIN = 0.05  # of an axis's width


@dataclass(frozen=True)
class Axis:
    """The counts from `low` to `high`, with a border of absorbing states beyond them.

    A count never passes `ceiling`, and one jump changes it by at most `fall` down or `rise` up.
    """

    low: int
    high: int
    fall: int = 1
    rise: int = 1
    ceiling: int = UNBOUNDED

    @property
    def first(self) -> int:
        return max(self.low - self.fall, 0)

    @property
    def size(self) -> int:
        return min(self.high + self.rise, self.ceiling) - self.first + 1

    @property
    def inner(self) -> slice:
        return slice(self.low - self.first, self.high - self.first + 1)

    def spanning(self, low: int, high: int) -> "Axis":
        """The axis over a new range. A border that would end at a bound is taken in."""
        low = 0 if low <= self.fall else low
        high = self.ceiling if high + self.rise >= self.ceiling else high
        return dataclasses.replace(self, low=low, high=high)

    def fitted(self, marginal: Floats, negligible: float, growth: float, trim: bool) -> "Axis":
        """The axis widened where its border holds probability, and perhaps cut where little is."""
        least = most = 0
        margin = 1 + _MARGIN * (self.high - self.low)
        if trim:
            least = self.first + int(np.searchsorted(marginal.cumsum(), negligible / 10))
            unused = int(np.searchsorted(marginal[::-1].cumsum(), negligible / 10))
            most = self.first + self.size - 1 - unused
        low, high, spare = self.low, self.high, int(margin * growth)
        if marginal[: self.inner.start].sum() > negligible:
            low -= spare + int(growth * max(self.fall // 2 - 1, 0))
        elif trim and least - low > 2 * margin:
            low = least - int(margin)
        if marginal[self.inner.stop :].sum() > negligible:
            high += spare + int(growth * max(self.rise // 2 - 1, 0))
        elif trim and high - most > 2 * margin:
            high = most + int(margin)
        return self if (low, high) == (self.low, self.high) else self.spanning(low, high)


@dataclass(frozen=True)
class Box:
    """Every combination of the counts on some axes, numbered in C order."""

    axes: tuple[Axis, ...]

    def __post_init__(self) -> None:
        limits.check("states", self.size, "states", ADVICE)

    @cached_property
    def shape(self) -> tuple[int, ...]:
        return tuple(axis.size for axis in self.axes)

    @cached_property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def cut(self) -> float:
        """The states in a cross-section, on which the fill of a sparse factorisation depends."""
        return self.size / max(axis.size for axis in self.axes)

    @cached_property
    def strides(self) -> Ints:
        return np.array([math.prod(self.shape[n + 1 :]) for n in range(len(self.axes))])

    @cached_property
    def grids(self) -> tuple[Ints, ...]:
        """Each axis's counts, shaped to broadcast over the box."""
        return np.ix_(*(axis.first + np.arange(axis.size) for axis in self.axes))

    @cached_property
    def inside(self) -> Bools:
        """Which states are not on the border."""
        inside = np.zeros(self.shape, dtype=bool)
        inside[tuple(axis.inner for axis in self.axes)] = True
        return inside.ravel()

    @cached_property
    def border(self) -> Ints:
        return np.flatnonzero(~self.inside)

    def coordinates(self) -> Ints:
        """The counts `[axis, state]`."""
        return np.stack(np.broadcast_arrays(*self.grids)).reshape(len(self.axes), -1)

    def certain(self, state: Ints) -> Floats:
        """The distribution that is all at one state."""
        masses = np.zeros(self.size)
        masses[int((state - [axis.first for axis in self.axes]) @ self.strides)] = 1.0
        return masses

    def marginal(self, masses: Floats, axis: int) -> Floats:
        """Sum `masses[..., state]` over all the other axes."""
        if len(self.axes) == 1:
            return masses
        cube = masses.reshape(*masses.shape[:-1], -1, self.shape[axis], self.strides[axis])
        return np.einsum("...ijk->...j", cube)

    def fitted(self, masses: Floats, negligible: float, growth: float, *, trim: bool) -> "Box":
        """The box with each axis fitted to `masses`; itself if none changes."""
        share = negligible / (2 * len(self.axes))
        axes = tuple(
            axis.fitted(self.marginal(masses, number), share, growth, trim)
            for number, axis in enumerate(self.axes)
        )
        return self if axes == self.axes else Box(axes)

    def carry(self, masses: Floats, other: "Box") -> Floats:
        """The part of a distribution that lies in another box, numbered as it is there."""
        here, there = [], []
        for old, new in zip(self.axes, other.axes, strict=True):
            first, stop = max(old.first, new.first), min(old.first + old.size, new.first + new.size)
            here.append(slice(first - old.first, stop - old.first))
            there.append(slice(first - new.first, stop - new.first))
        moved = np.zeros(other.shape)
        moved[tuple(there)] = masses.reshape(self.shape)[tuple(here)]
        return moved.ravel()
