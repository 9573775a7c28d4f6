"""The forward equations, on a box that grows and shrinks with the distribution."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from qsim.core import limits
from qsim.core.arrays import Floats
from qsim.engines.exact.box import ADVICE, Box
from qsim.engines.exact.chain import Chain, Flows
from qsim.engines.exact.propagate import Workspace, advance

OVERHEAD = 50
"""The fixed cost of a term of the series, as a number of states."""
STEP_UPDATES = 2e5
"""The fixed cost of a step, as a number of updates."""
_LEAST_LEAK = 1e-15
_LARGE_BOX = 50_000  # states; a smaller box may leak less, since its margins cost little
_WARNING_LEAK = 0.01  # the part of a step's allowance at which the box is widened ahead of need
_TRIM_EVERY = 6  # steps


class Step(NamedTuple):
    """A stretch of time, and the distribution summed over it as `[node, state]`."""

    start: float
    length: float
    sums: Floats
    box: Box
    flows: Flows


class Forward:
    """The distribution `masses` over `box` at the time `now`.

    `error` is the probability that has touched the border or been cut off, which bounds the error
    of any probability. It stays below about `tolerance` in each `horizon` of time.
    """

    def __init__(self, chain: Chain, tolerance: float, horizon: float) -> None:
        self.chain, self.tolerance = chain, tolerance
        self.box = chain.first_box()
        self.masses = self.box.certain(chain.start)
        self.now = self.error = self.work = 0.0
        self.most_states = self.box.size
        self._leak_rate = tolerance / horizon
        self._most_work = limits.limit("state_updates")
        self._scratch: Workspace | None = None
        self._on_border, self._growth, self._longest, self._steps = 0.0, 1.0, np.inf, 0

    def until(self, stop: float) -> Iterator[Step]:
        """Go on to `stop`, which must not lie beyond the next break in the model's curves."""
        while self.now < stop:
            flows = self.chain.flows(self.box, self.now, stop)
            span = flows.stop - self.now
            sums, length = self._attempt(flows, min(span, self._longest))
            strictness = min(max(self.box.size / _LARGE_BOX, 1e-3), 1.0)
            allowed = max(strictness * self._leak_rate * length, _LEAST_LEAK)
            on_border = float(sums[0, self.box.border].sum())
            if on_border - self._on_border > allowed:
                self._make_room(sums[0], allowed, length)
                continue
            self.chain.check(self.box, sums)
            if length < span / 4 and self._has_settled(sums[0], flows, length / span):
                sums[1:] *= span / length
                length = span
            yield Step(self.now, length, sums[1:], self.box, flows)
            self.now = flows.stop if length >= span * (1 - 1e-12) else self.now + length
            self.error += max(on_border - self._on_border, 0.0)
            self.masses, self._on_border = sums[0], on_border
            self._growth, self._longest = max(0.9 * self._growth, 1.0), 1.5 * self._longest
            self._steps += 1
            negligible = _WARNING_LEAK * allowed
            if on_border > negligible or self._steps % _TRIM_EVERY == 0:
                self._move(self.box.fitted(self.masses, negligible, self._growth, trim=True))

    def _attempt(self, flows: Flows, span: float) -> tuple[Floats, float]:
        if self._scratch is None or len(self._scratch.places) != len(flows.rows):
            self._scratch = Workspace.of(flows)
        sums, length, terms = advance(self.masses, flows, self.now, span, self._scratch)
        self.work += STEP_UPDATES + terms * (self.box.size + OVERHEAD) * (len(flows.rows) + 2)
        if self.work > self._most_work:
            limits.check("state_updates", self.work, f"updates by t = {self.now:g}", ADVICE)
        return sums, length

    def _has_settled(self, masses: Floats, flows: Flows, part: float) -> bool:
        """Whether constant flows, going on at this rate, would change nothing that matters."""
        if flows.cubics[:, 1:].any():
            return False
        return bool(np.abs(masses - self.masses).sum() < self.tolerance * part)

    def _make_room(self, overflowed: Floats, allowed: float, length: float) -> None:
        self._growth = min(2 * self._growth, 16 / len(self.box.axes) ** 1.5 + 1)
        self._longest = 0.7 * length
        self._move(self.box.fitted(overflowed, _WARNING_LEAK * allowed, self._growth, trim=False))

    def _move(self, box: Box) -> None:
        if box is self.box:
            return
        moved = self.box.carry(self.masses, box)
        self.error += max(float(self.masses.sum() - moved.sum()), 0.0)
        self.box, self.masses, self._on_border = box, moved, float(moved[box.border].sum())
        self.most_states = max(self.most_states, box.size)
        self._scratch = None
