"""Groups of queues that share one joint distribution, and the windows of counts on which it lies.

A group is one station with all its classes, or several tightly coupled stations. A station with too
many classes is split: its first two classes form a group, and each later class forms one with an
aggregate, which is the total of the classes ahead of it.
"""

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from qsim import Study
from qsim.kit import CountTable, Floats, States, batch_sizes

_TAIL = 1e-4  # of the tolerance: the probability left outside a window, on each side
_JOINED_TAIL = 1e-3  # the same where stations are joined, and states are dearer
_WIDEST_GUESS = 256
EDGE = 3.0  # times the tail: with this much on an edge, the window moves

Window = tuple[int, int]
"""The lowest count and the highest."""


@dataclass(eq=False)
class Axis:
    """The count of one queue, or the total of several, on `size` values from `low`."""

    members: tuple[int, ...]
    initial: int
    likely: int
    """A count that it may well reach, for the first window."""
    ceiling: float
    """The most that it can ever hold."""
    reach: int
    """The most that it can gain at once."""
    low: int = 0
    size: int = 1

    @property
    def queue(self) -> int:
        """Its queue; for an aggregate, the last of its classes."""
        return self.members[-1]

    def place(self, bottom: int, top: int) -> None:
        """Set the window to these counts, or to as many of them as are possible."""
        self.low = int(max(bottom, 0))
        self.size = int(min(top, self.ceiling)) - self.low + 1

    def edges(self) -> Floats:
        """1 for the counts from which the queue could leave the window, and 0 for the others."""
        edges = np.zeros(self.size)
        edges[0] = self.low > 0
        if self.low + self.size <= self.ceiling:
            edges[-self.reach :] = 1.0
        return edges


class Group:
    """Axes with one distribution over the product of their windows, in row-major order."""

    def __init__(self, study: Study, axes: Sequence[Axis], tolerance: float) -> None:
        self.axes = axes
        self.stations = frozenset(study.network.station[[a.queue for a in axes]].tolist())
        self.tail = tolerance * (_JOINED_TAIL if len(self.stations) > 1 else _TAIL)
        for axis in axes:
            margin = self.margin(0)
            top = max(axis.initial + margin, axis.likely * (len(axes) == 1))
            axis.place(axis.initial - margin, top + axis.reach - 1)

    @property
    def windows(self) -> list[Window]:
        return [(axis.low, axis.low + axis.size - 1) for axis in self.axes]

    @windows.setter
    def windows(self, windows: Sequence[Window]) -> None:
        for axis, window in zip(self.axes, windows, strict=True):
            axis.place(*window)

    @property
    def shape(self) -> list[int]:
        return [axis.size for axis in self.axes]

    @property
    def states(self) -> int:
        return math.prod(self.shape)

    @property
    def entries(self) -> float:
        """A measure of its memory: the states for each axis, and a tenth for each batch size."""
        return self.states * sum(0.9 + axis.reach / 10 for axis in self.axes)

    def stride(self, number: int, jump: int = 1) -> int:
        """How far apart the states lie that differ by `jump` on this axis."""
        return min(jump, self.axes[number].size) * math.prod(self.shape[number + 1 :])

    def inside(self, falling: int | None, rising: int | None, jump: int = 1) -> Floats:
        """1 where one axis can fall and another rise without leaving the windows, and else 0."""
        inside = np.ones(self.shape)
        if falling is not None:
            inside.swapaxes(0, falling)[:jump] = 0.0
        if rising is not None:
            inside.swapaxes(0, rising)[-jump:] = 0.0
        return inside

    def along(self, number: int, values: Floats) -> Floats:
        """Values for the counts of one axis, shaped to broadcast over the group's states."""
        return values.reshape(-1, *[1] * (len(self.axes) - number - 1))

    def project(self, masses: Floats, number: int) -> Floats:
        """Sum `masses[..., state]` over every axis but one."""
        if len(self.axes) == 1:
            return masses
        lines = math.prod(self.shape[:number]), self.axes[number].size, self.stride(number)
        return np.einsum("...ijk->...j", masses.reshape(*masses.shape[:-1], *lines))

    def margin(self, width: int) -> int:
        """The counts to spare beside a window. With few axes they cost less than moving it."""
        return 2 + width // 12 + 32 // len(self.axes) ** 4

    def follow(self, masses: Floats, *, shrink: bool) -> list[Window] | None:
        """New windows for this distribution, or None if these will do."""
        windows, needed = [], False
        for number, axis in enumerate(self.axes):
            marginal = np.abs(self.project(masses, number))
            below, above = marginal.cumsum(), marginal[::-1].cumsum()
            spare, unused = int(below.searchsorted(self.tail)), int(above.searchsorted(self.tail))
            bottom, top = axis.low + spare, axis.low + axis.size - 1 - unused
            margin, lowest, highest = self.margin(top - bottom), axis.low, top + unused
            needed |= lowest > 0 and spare <= margin // 8
            needed |= highest < axis.ceiling and unused < axis.reach + margin // 8
            needed |= shrink and spare + unused - axis.reach > 3 * margin
            # A window that the distribution has already run into grows faster.
            bottom -= margin * _haste(below[0] / self.tail)
            top += (
                margin * _haste(above[min(axis.reach, axis.size) - 1] / self.tail) + axis.reach - 1
            )
            windows.append((bottom, top) if shrink else (min(bottom, lowest), max(top, highest)))
        return windows if needed else None

    def transfer(self, masses: Floats, before: Sequence[Window]) -> tuple[Floats, float]:
        """A distribution from earlier windows, on the present ones, and the probability dropped."""
        if (windows := self.windows) == before:
            return masses, 0.0
        source, target = [], []
        for (low, high), (bottom, top) in zip(before, windows, strict=True):
            first, end = max(low, bottom), min(high, top) + 1
            source.append(slice(first - low, end - low))
            target.append(slice(first - bottom, end - bottom))
        kept = masses.reshape([high - low + 1 for low, high in before])[tuple(source)]
        moved, total = np.zeros(self.shape), kept.sum()
        moved[tuple(target)] = kept / total
        return moved, abs(float(masses.sum() - total))


class GroupStates(States):
    """The rules of the model on a group's states, perhaps under several staffings at once."""

    def __init__(self, study: Study, groups: Sequence[Group], own: int, staffing: Floats) -> None:
        """`staffing` is the servers and the capacity of every queue."""
        self.groups, self.group = groups, groups[own]
        counts: dict[int, Any] = {}
        for number, axis in enumerate(
            self.group.axes
        ):  # an aggregate is all given to its last class
            counts |= dict.fromkeys(axis.members, 0.0)
            counts[axis.queue] = self.group.along(
                number, np.arange(axis.low, axis.low + axis.size, 1.0)
            )
        super().__init__(study.network, counts, staffing[0], staffing[1], study.queues)
        self._batches: dict[int, Any] = {}

    def batch(self, queue: int) -> Any:
        if queue not in self._batches:
            self._batches[queue] = super().batch(queue)
        return self._batches[queue]


def _haste(excess: float) -> int:
    return 1 + (excess > 30) + 2 * (excess > 1e4)


def joined_windows(probabilities: Mapping[int, CountTable], tolerance: float) -> dict[int, Window]:
    """The widest window that each queue would need in a joint distribution, from a solution."""
    windows = {}
    for queue, (first, values) in probabilities.items():
        likely = values > _JOINED_TAIL * tolerance
        bottom, top = likely.argmax(axis=1), values.shape[1] - 1 - likely[:, ::-1].argmax(axis=1)
        row = (top - bottom).argmax()
        windows[queue] = int(first[row] + bottom[row]), int(first[row] + top[row])
    return windows


def arrange(
    study: Study,
    joined: Collection[frozenset[int]],
    split: Collection[int],
    tolerance: float,
    windows: Mapping[int, Window],
) -> list[Group]:
    """The groups, given the sets of stations that are joined and the stations that are split.

    The first windows of joined stations cover any `windows` that are given.
    """
    network = study.network
    single = dict(zip(range(len(study.queues)), _axes(study), strict=True))
    classes: dict[int, list[Axis]] = {}
    for queue in network.order.tolist():
        classes.setdefault(int(network.station[queue]), []).append(single[queue])
    groups = [
        [a for station in sorted(both) for a in classes.pop(station)]
        for both in sorted(joined, key=min)
    ]
    for station, axes in classes.items():
        groups.append(axes[:2] if station in split else axes)
        for rank in range(2, len(axes)) if station in split else ():
            ahead = axes[:rank]
            members = tuple(axis.queue for axis in ahead)
            initial, ceiling = sum(a.initial for a in ahead), sum(a.ceiling for a in ahead)
            groups.append([Axis(members, initial, 0, ceiling, 1), axes[rank]])
    arranged = [Group(study, axes, tolerance) for axes in groups]
    for axis in (axis for axes in groups[: len(joined)] for axis in axes if windows):
        bottom, top = windows[axis.queue]
        axis.place(min(axis.low, bottom - 2), max(axis.low + axis.size - 1, top + 2))
    return arranged


def _axes(study: Study) -> Iterator[Axis]:
    network, cubics = study.network, study.timeline.coefficients
    servers = cubics[:, network.servers, 0]
    capacity = (servers + cubics[:, network.room, 0]).max(axis=0)
    backlog = np.bincount(network.station, network.initial)[network.station]
    fed = np.array(cubics[:, network.arrival].any(axis=(0, 2)))
    fed[network.route_target] = True
    ceilings = np.where(fed, np.maximum(capacity, backlog), network.initial).tolist()
    known = zip(study.queues, ceilings, servers.max(axis=0).tolist(), strict=True)
    for number, (queue, ceiling, most) in enumerate(known):
        reach = len(batch_sizes(queue.batch)) - 1 if queue.batch else 1
        likely = int(min(most + 7 * math.sqrt(most) + 24, _WIDEST_GUESS)) * (most < math.inf)
        yield Axis((number,), queue.initial, likely, ceiling, int(max(min(reach, ceiling), 1)))


def can_split(study: Study, station: int) -> bool:
    """Whether each class depends only on the total ahead of it, which moves one at a time."""
    classes = [study.queues[q] for q in np.flatnonzero(study.network.station == station)]
    return len(classes) > 2 and not any(q.has_room_limit or q.balk or q.batch for q in classes)
