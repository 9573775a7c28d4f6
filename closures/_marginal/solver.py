"""The closure's unknowns, and the calls to the compiled loop that carry them forward."""

from collections.abc import Set
from dataclasses import dataclass

import numpy as np

from closures._marginal import time_loop
from closures._marginal.equations import TOTALS
from closures._marginal.groups import arrange
from qsim import MethodError, Study
from qsim.kit import Floats, Ints, Timeline, check_limit

_EFFORT_PER_CALL = 1e8  # a fraction of a second, so that Ctrl-C is noticed
_COST = 10  # of an implicit update, in the explicit ones that the limit counts
_FIRST_MARGIN = 2
_SMOOTH = 1e-4  # of a curve's value: how far a cubic may part from the next over that one's cell
_OTHER_METHODS = "use gva, sampled or a simulator"


class TooManyClassesError(Exception):
    """These stations should be split, as their joint distributions are about to grow too large."""

    def __init__(self, stations: Set[int]) -> None:
        self.stations = stations


@dataclass(frozen=True)
class Solution:
    """Answers by output point and queue, with the queues in the study's order."""

    probabilities: list[Floats]
    """For each queue, `[point, k]` is the probability of the count `low[point, queue] + k`."""
    low: Ints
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
    states: int
    """The most that any one distribution had."""
    split: list[str]
    unsettled: float = 0.0
    """How much the moments still moved, if a steady state was sought and not reached."""


class Solver:
    """Starts from the initial counts at time 0, with the stations numbered in `split` split.

    Any other station that can be split is allowed `joint_states`.
    """

    def __init__(self, study: Study, split: Set[int], tolerance: float, joint_states: int) -> None:
        self.study, self.split, self.tolerance = study, split, tolerance
        self.joint_states = joint_states
        self.groups, self.place = arrange(study.network, split)
        queues, first = self.groups.queues, self.groups.first[:-1]
        self.low = np.maximum(queues["initial"] - _FIRST_MARGIN, 0)
        self.size = np.minimum(queues["initial"] + _FIRST_MARGIN, queues["ceiling"]) - self.low + 1
        self.states = np.multiply.reduceat(self.size * 1.0, first)
        self.allowed = self._allowance()
        self.progress = np.zeros(time_loop.PROGRESS)
        self.progress[[time_loop.STEP, time_loop.STEP_AFTER_JUMP]] = np.inf
        starts = np.append(0, np.cumsum(self.states)).astype(int)
        self.y = np.zeros(starts[-1] + len(queues) * (len(queues) + TOTALS))
        within = [0] * len(first)
        offsets = (queues["initial"] - self.low).tolist()
        for g, size, offset in zip(queues["group"], self.size.tolist(), offsets, strict=True):
            within[g] = within[g] * size + offset
        self.y[starts[:-1] + within] = 1.0

    def run(self, points: Floats, end: float) -> Solution:
        """Go on to `end`, and give the answers at each of `points` on the way."""
        times = points if points[-1] == end else np.append(points, end)
        stops, shape = self._stops(times), (len(times), len(self.low))
        record = time_loop.Record(
            np.zeros((2, *shape), np.int64), np.zeros((4, *shape)), np.zeros((*shape, shape[1]))
        )
        progress, parts = self.progress, []
        progress[time_loop.STOP] = 0
        while True:
            self.low, self.size, self.y, part = time_loop.integrate(
                self.groups,
                stops,
                record,
                self.low,
                self.size,
                self.y,
                progress,
                self.tolerance,
                self.states,
                self.allowed,
                progress[time_loop.EFFORT] + _EFFORT_PER_CALL,
            )
            parts.append(part)
            if progress[time_loop.STOP] == len(stops.time):
                return self._solution(record, np.concatenate(parts), len(points))
            if progress[time_loop.STEP] == 0:
                raise MethodError(
                    f"its equations cannot be solved past t = {progress[time_loop.TIME]:g}"
                )
            self.allowed = self._allowance()
            check_effort(progress[time_loop.EFFORT])
            kept = 3.0 * sum(part.nbytes for part in parts)
            check_limit("result_bytes", kept, "bytes of distributions", "ask for fewer points")

    def _allowance(self) -> Floats:
        """The states that each group may grow to before the limits are checked again."""
        first, classes = self.groups.first, np.diff(self.groups.first)
        owner = np.empty(len(classes), int)
        owner[self.groups.queues["group"][self.place]] = np.arange(len(self.place))
        divisible = (classes > 2) & (self.groups.queues["finite"][first[:-1]] == 0)
        if (too_large := divisible & (self.states > self.joint_states)).any():
            raise TooManyClassesError(set(self.study.network.station[owner[too_large]].tolist()))
        largest = self.study.queues[owner[np.argmax(self.states * classes)]].station
        what = f"entries in the distributions of marginal (most at {largest})"
        check_limit("states", float(self.states @ classes), what, _OTHER_METHODS)
        room = np.maximum(1.25 * self.states, 20_000 / len(classes))
        return np.where(divisible, np.minimum(room, self.joint_states), room)

    def _stops(self, points: Floats) -> time_loop.Stops:
        timeline, now = self.study.timeline, self.progress[time_loop.TIME]
        breaks = _needed_breaks(timeline, points)
        breaks = breaks[(now < breaks) & (breaks < points[-1])]
        time = np.unique(np.concatenate([[now], breaks, points]))
        cell = timeline.cell(time)
        point = np.full(len(time), -1)
        point[np.searchsorted(time, points)] = np.arange(len(points))
        jump = timeline.jumps[cell] & (timeline.breaks[cell] == time)
        return time_loop.Stops(time, cell, jump, point)

    def _solution(self, record: time_loop.Record, flat: Floats, points: int) -> Solution:
        place, (low, size) = self.place, record.windows[:, :points]
        starts = (np.cumsum(size) - size.ravel()).reshape(size.shape)
        probabilities = []
        for q in place:
            k = np.arange(size[:, q].max())
            values = flat.take(starts[:, q, None] + k, mode="clip")
            values = np.maximum(values, 0.0) * (k < size[:, q, None])
            probabilities.append(values / values.sum(axis=1, keepdims=True))
        mean, busy, is_open, delay = record.means[:, :points, place]
        stations = list(self.study.stations)
        return Solution(
            probabilities=probabilities,
            low=low[:, place],
            mean=mean,
            busy=busy,
            delay=delay,
            blocking=1 - is_open,
            covariance=record.covariance[:points, place[:, None], place],
            totals=self.y[-TOTALS * len(self.low) :].reshape(-1, TOTALS)[place],
            present=record.means[0, -1, place],
            progress=self.progress.copy(),
            states=int(self.states.max()),
            split=[stations[number] for number in sorted(self.split)],
        )


def _needed_breaks(timeline: Timeline, points: Floats) -> Floats:
    """The breaks, less those where every curve is smooth and a step is about to end anyway."""
    breaks, cubics = timeline.breaks, timeline.coefficients
    if len(breaks) < 3 or not cubics[..., 1:].any():
        return breaks
    widths = np.diff(breaks)
    reach = (widths[:-1] + widths[1:])[:, None]
    with np.errstate(invalid="ignore"):  # infinite servers leave no gap
        carried = np.polynomial.polynomial.polyval(reach, cubics[:-2].transpose(2, 0, 1), False)
        rough = np.abs(carried - cubics[2:, :, 0]) > _SMOOTH * cubics[2:, :, 0]
    after = np.minimum(np.searchsorted(points, breaks[1:-1]), len(points) - 1)
    spanned = np.diff(points, prepend=0.0)[after] <= 2 * np.minimum(widths[:-1], widths[1:])
    return breaks[1:-1][timeline.jumps[1:-1] | rough.any(axis=1) | ~spanned]


def check_effort(updates: float) -> None:
    """Refuse work, expected or already done, that is over the limit."""
    check_limit("state_updates", _COST * updates, "updates of a state by marginal", _OTHER_METHODS)
