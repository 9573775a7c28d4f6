"""A user's own jump process, whose rates are Python functions, in lock-step on NumPy arrays.

Such rates come with no bound. One is estimated for each replication's present state by probing the
rest of the cell, and is checked at every candidate. If it ever fails, the whole block is simulated
again with more probes and a wider margin, and the result says so.
"""

import numpy as np

from qsim.compiled.draws import Words, draw_keys
from qsim.core import limits
from qsim.core.arrays import Floats, Ints
from qsim.core.errors import MethodError, ModelError
from qsim.engines.uniformization.cells import cut
from qsim.engines.uniformization.clock import draw
from qsim.model.process import JumpProcess
from qsim.model.study import Study
from qsim.model.timeline import Timeline
from qsim.replication.simulator import Block, Sample, Sampler
from qsim.theory.process_changes import depends_on_time, hidden_changes

_ATTEMPTS = (3, 0.0), (9, 0.25), (33, 1.0), (129, 7.0)
"""The probes in a cell, and the share by which the bound is raised."""
_COST = 100
"""About how many compiled events take as long as one with rates in Python."""
_ROUNDING = 1e-12
_MOST_PILOTS, _PILOT_SIZE, _PILOT_POINTS = 3, 32, 65
_MOST_BREAKS = 500  # changes more frequent than this are left to the checks on the bound
_RERUN = (
    "a rate rose above its thinning bound, so some blocks were simulated again with a safer one; "
    "a surge shorter than the step may still have been missed, so put output times around it"
)


class _BoundFailed(Exception):
    """A candidate's rate was above the bound that proposed it. The argument is its time."""


class ProcessSampler(Sampler):
    """Blocks of replications of a `JumpProcess`."""

    def __init__(self, study: Study) -> None:
        self.process: JumpProcess = study.jump_process
        values = len(study.points) * len(self.process.names)
        self.block_size = min(2048, 2 ** max(23 - values.bit_length(), 4))
        # A pilot run finds states in which to look for changes that the study's timeline missed.
        timeline, grid = study.timeline, np.linspace(0, study.end, _PILOT_POINTS)
        start = self.process.initial[:, None] + np.array([0.0, 1, 100])
        for _ in range(_MOST_PILOTS * depends_on_time(self.process, start)):
            self._cut(timeline, grid)
            pilot = self.sample(Block(np.random.SeedSequence(0), _PILOT_SIZE, np.ones(_PILOT_SIZE)))
            assert pilot.counts is not None
            visited = pilot.counts.swapaxes(0, 1).reshape(len(start), -1)
            more = hidden_changes(self.process, visited, self.breaks)
            if not more or len(more.breaks) > _MOST_BREAKS:
                break
            timeline = Timeline.stack([timeline, more])
        self._cut(timeline, study.points)

    def _cut(self, timeline: Timeline, points: Floats) -> None:
        timeline, self.output, salt = cut(timeline, points, points)
        self.breaks, self.resets, self.salt = (
            timeline.breaks,
            salt != 0,
            np.maximum.accumulate(salt),
        )

    def sample(self, block: Block) -> Sample:
        keys = draw_keys(block.seed, block.size)[: block.size]
        for attempt, (probes, margin) in enumerate(_ATTEMPTS):
            try:
                counts, events = self._simulate(keys, probes, margin)
            except _BoundFailed as failure:
                (when,) = failure.args
            else:
                warnings = [_RERUN] if attempt else []
                return Sample(counts=counts, counters={"events": events}, warnings=warnings)
        raise MethodError(
            f"the rates surge near t = {when:g} too briefly to be bounded; put output times "
            "around the surge, or shorten the step"
        )

    def _simulate(self, keys: Words, probes: int, margin: float) -> tuple[Floats, int]:
        """The counts at the output points, and the number of events.

        Each replication goes through the cells independently. A step takes it to its next
        candidate or to the end of its cell, and it drops out of the arrays at the horizon.
        """
        size, events = len(keys), 0
        counts = np.empty((self.output.max() + 1, len(self.process.names), size))
        running = np.arange(size)
        state = np.repeat(self.process.initial[:, None].astype(float), size, axis=1)
        t, cell, steps = np.zeros(size), np.zeros(size, np.int64), np.zeros(size, np.uint64)
        entering = np.ones(size, bool)
        while True:
            reports = np.flatnonzero(entering & (self.output[cell] >= 0))
            counts[self.output[cell[reports]], :, running[reports]] = state[:, reports].T
            if not (going := cell < len(self.breaks) - 1).all():
                if not going.any():
                    return counts, events
                running, t, cell, steps = running[going], t[going], cell[going], steps[going]
                state = state[:, going]
            end = self.breaks[cell + 1]
            bound = self._bound(t, end, state, probes, margin)
            budget, pick = draw(keys[running], self.salt[cell], steps)
            entering = budget >= bound * (end - t)
            with np.errstate(divide="ignore", invalid="ignore"):
                t = np.where(entering, end, t + budget / bound)
            fired = np.flatnonzero(~entering)
            if len(fired):
                events += self._jump(t[fired], state, fired, bound[fired], pick[fired])
            cell += entering
            steps += np.uint64(1)
            steps[entering & self.resets[cell]] = 0

    def _bound(self, t: Floats, end: Floats, state: Floats, probes: int, margin: float) -> Floats:
        """An estimate from above of each state's total rate between `t` and `end`."""
        # The probes keep just inside the cell, since the rates may jump at its ends.
        inset = np.minimum(_ROUNDING * end, (end - t) / 2)
        times = t + inset + np.linspace(0, 1, probes)[:, None] * (end - t - 2 * inset)
        totals = self._rates(times.ravel(), np.tile(state, probes)).sum(axis=0).reshape(times.shape)
        most, least = totals.max(axis=0), totals.min(axis=0)
        limits.check(
            "events",
            _COST * float((least * (self.breaks[-1] - t)).sum()),
            f"events still to come (each counts {_COST} times with rates in Python)",
            "check that the counts do not explode, shorten the horizon",
        )
        bound: Floats = (most + (most - least) / 2) * (1 + margin)
        return bound

    def _jump(self, t: Floats, state: Floats, lanes: Ints, bound: Floats, pick: Floats) -> int:
        """Make the jumps that thinning accepts in `lanes`, and return how many they are."""
        sums = self._rates(t, state[:, lanes]).cumsum(axis=0)
        if (above := sums[-1] > bound * (1 + _ROUNDING)).any():
            raise _BoundFailed(t[above.argmax()])
        jump = (sums <= pick * bound).sum(axis=0)
        accepted = jump < len(sums)
        lanes, jump = lanes[accepted], jump[accepted]
        after = state[:, lanes] + self.process.changes[jump].T
        if (negative := (after < 0).any(axis=0)).any():
            first = negative.argmax()
            where = self._describe(t[accepted][first], state[:, lanes[first]])
            raise ModelError(
                f"the jump takes a count below zero {where}; make its rate 0 there",
                f"jumps[{jump[first]}].rate",
            )
        state[:, lanes] = after
        return len(lanes)

    def _rates(self, t: Floats, state: Floats) -> Floats:
        rates = self.process.rates(t, state)
        if not (rates.min() >= 0 and rates.max() < np.inf):
            jump, lane = np.argwhere(~((rates >= 0) & (rates < np.inf)))[0]
            raise ModelError(
                f"it is {rates[jump, lane]:g} {self._describe(t[lane], state[:, lane])}; "
                "a rate must be a finite number, 0 or more",
                f"jumps[{jump}].rate",
            )
        return rates

    def _describe(self, t: float, state: Floats) -> str:
        counts = zip(self.process.names, state, strict=True)
        return f"at t = {t:g} with " + ", ".join(f"{name} = {count:.0f}" for name, count in counts)
