"""Driving the compiled loop: over time, or until nothing changes."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from closures._marginal import march
from closures._marginal.layout import arrange
from closures._marginal.window import TOTALS
from qsim import MethodError
from qsim.kit import Floats, Ints, Network

_EFFORT_PER_CALL = 1e8  # a fraction of a second, so that an interrupt is heard


class TooManyStatesError(Exception):
    """A group's window is about to outgrow what was allowed. Nothing has been allocated."""

    def __init__(self, states: float) -> None:
        self.states = states


@dataclass(frozen=True)
class Solution:
    """Answers by output point and queue, with the queues in the network's order."""

    low: Ints
    probabilities: list[Floats]
    """For each queue, `[point, k]` is the probability of the count `low[point, queue] + k`."""
    size: Ints
    mean: Floats
    busy: Floats
    delay: Floats
    blocking: Floats
    covariance: Floats
    totals: Floats
    """`[queue, kind]`, up to the end."""
    present: Floats
    """The means at the end."""
    progress: Floats


class Solver:
    """The closure's unknowns, which start from the network's initial counts at time 0."""

    def __init__(
        self, network: Network, groups: Sequence[Sequence[int]], tolerance: float, states: float
    ) -> None:
        self.network, self.tolerance, self.most_states = network, tolerance, float(states)
        self.layout = arrange(network, groups)
        self.order = np.concatenate(groups)
        queues = len(self.order)
        initial = network.initial[self.order].astype(np.int64)
        self.low = np.maximum(initial - 2, 0)
        self.size = np.minimum(initial + 2, self.layout.ceiling) - self.low + 1
        self.progress = np.zeros(march.PROGRESS)
        self.progress[[march.STEP, march.STEP_AFTER_JUMP]] = np.inf
        first = self.layout.first[:-1]
        self.progress[march.STATES] = np.multiply.reduceat(self.size * 1.0, first).max()
        self._check_states()
        states_of = np.multiply.reduceat(self.size, first)
        self.y = np.zeros(states_of.sum() + queues * (queues + TOTALS))
        for start, begin, group in zip(
            np.cumsum(states_of) - states_of, first, groups, strict=True
        ):
            own = slice(begin, begin + len(group))
            offsets = tuple((initial - self.low)[own])
            self.y[start + np.ravel_multi_index(offsets, tuple(self.size[own]))] = 1.0

    def run(self, points: Floats, end: float) -> Solution:
        """Go on to `end`, and give the answers at each of `points` on the way."""
        times = points if points[-1] == end else np.append(points, end)
        stops, queues = self._stops(times), len(self.order)
        shape = len(times), queues
        record = march.Record(
            np.zeros(shape, np.int64),
            np.zeros(shape, np.int64),
            *np.zeros((4, *shape)),
            np.zeros((*shape, queues)),
        )
        self.progress[march.STOP], parts = 0, []
        while self.progress[march.STOP] < len(stops.time):
            effort = self.progress[march.EFFORT] + _EFFORT_PER_CALL
            self.low, self.size, self.y, part = march.march(
                *(self.layout, stops, record, self.low, self.size, self.y, self.progress),
                *(self.tolerance, self.most_states, effort),
            )
            parts.append(part)
            self._check_states()
            if self.progress[march.STEP] == 0:
                raise MethodError(
                    f"its equations could not be solved past t = {self.progress[march.TIME]:g}"
                )
        return self._solution(record, np.concatenate(parts), len(points))

    def _check_states(self) -> None:
        if self.progress[march.STATES] > self.most_states:
            raise TooManyStatesError(self.progress[march.STATES])

    def _stops(self, points: Floats) -> march.Stops:
        timeline, now = self.network.timeline, self.progress[march.TIME]
        breaks = timeline.breaks[(now < timeline.breaks) & (timeline.breaks < points[-1])]
        time = np.unique(np.concatenate([[now], breaks, points]))
        cell = timeline.cell(time)
        point = np.full(len(time), -1)
        point[np.searchsorted(time, points)] = np.arange(len(points))
        return march.Stops(
            time, cell, timeline.jumps[cell] & (timeline.breaks[cell] == time), point
        )

    def _solution(self, record: march.Record, flat: Floats, points: int) -> Solution:
        place = np.argsort(self.order)
        starts = (np.cumsum(record.size) - record.size.ravel()).reshape(record.size.shape)
        present, starts = record.mean[-1, place], starts[:points]
        record = march.Record(*(column[:points] for column in record))
        probabilities = []
        for q in place:
            k = np.arange(record.size[:, q].max())
            values = flat.take(starts[:, q, None] + k, mode="clip")
            probabilities.append(np.maximum(values, 0.0) * (k < record.size[:, q, None]))
        return Solution(
            record.low[:, place],
            probabilities,
            *(column[:, place] for column in record[1:6]),
            record.covariance[:, place][:, :, place],
            self.y[-TOTALS * len(place) :].reshape(-1, TOTALS)[place],
            present,
            self.progress.copy(),
        )
