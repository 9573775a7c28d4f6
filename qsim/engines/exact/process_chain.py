"""A user's JumpProcess as flows, with its rates fitted by cubics in time and checked."""

import numpy as np

from qsim.core.arrays import Floats, Ints
from qsim.core.errors import ModelError
from qsim.engines.exact.box import UNBOUNDED, Axis, Box
from qsim.engines.exact.chain import Chain, Flows, blank_weights
from qsim.model.process import JumpProcess

_NODES = np.array([1e-9, 0.1464466, 0.5, 0.8535534, 1 - 1e-9])  # Chebyshev's, just inside the ends
_FIT = np.linalg.pinv(np.vander(_NODES, 4, increasing=True))
_MISFIT = (np.eye(5) - np.vander(_NODES, 4, increasing=True) @ _FIT)[2]
_ACCURACY = 1e-8  # of a jump's largest rate
_ROUNDING = 1e-12


def independent_counts(changes: Ints) -> list[int]:
    """Counts that fix all the others, since the jumps conserve some sums of them."""
    chosen: list[int] = []
    for count in np.argsort(np.abs(changes).max(axis=0), kind="stable").tolist():
        if np.linalg.matrix_rank(changes[:, [*chosen, count]]) > len(chosen):
            chosen.append(count)
    return sorted(chosen) or [0]


class ProcessChain(Chain):
    """The axes are the independent counts. A state with a bad rate is an error only if reached."""

    def __init__(self, process: JumpProcess, horizon: float) -> None:
        self.process, self._shortest = process, 1e-10 * horizon
        free = independent_counts(process.changes)
        self.start, self._changes = process.initial[free], process.changes[:, free]
        self._spread = np.linalg.lstsq(self._changes, process.changes)[0].T
        self._box: Box | None = None
        self._counted: tuple[Box, Ints] | None = None
        self._steady: Flows | None = None
        self._timeless: Flows | None = None
        self._span, self._latest = np.inf, np.empty(0)

    def first_box(self) -> Box:
        axes = []
        for start, changes in zip(self.start.tolist(), self._changes.T.tolist(), strict=True):
            fall, rise = max(-min(changes), 0), max(*changes, 0)
            axes.append(Axis(start, start, fall, rise, UNBOUNDED if rise else start))
        return Box(tuple(axes))

    def counts(self, box: Box) -> Ints:
        if self._counted is None or self._counted[0] is not box:
            self._counted = box, np.maximum(np.rint(self._implied(box)), 0).astype(np.int64)
        return self._counted[1]

    def flows(self, box: Box, now: float, stop: float) -> Flows:
        if box is not self._box:
            self._enter(box)
        if self._timeless:
            return self._timeless._replace(stop=stop)
        span = min(stop - now, 2 * self._span)
        probes = now + span * _NODES[[1, -1]]
        if self._steady and all(np.array_equal(self._rates(t), self._latest) for t in probes):
            self._span = np.inf
            return self._steady._replace(stop=stop if span == stop - now else now + span)
        while True:
            self._faults.clear()
            values = np.array([self._rates(now + span * node) for node in _NODES])
            misfit = np.abs(np.tensordot(_MISFIT, values, 1)).max(axis=1, initial=0)
            allowed = _ACCURACY * values.max(axis=(0, 2), initial=0) + 1e-3 * _ACCURACY / span
            if (misfit <= allowed).all() or span <= self._shortest:
                break
            span /= 2
        whole = span == stop - now
        self._span = np.inf if whole else span
        flows = self._fitted(box, values, now, stop if whole else now + span)
        self._latest, self._steady = values[0], None if flows.cubics[:, 1:].any() else flows
        return flows

    def check(self, box: Box, masses: Floats) -> None:
        for jump, (states, rates, time) in self._faults.items():
            reached = np.atleast_2d(masses)[:, self._states[states]].any(axis=0)
            if reached.any():
                place = int(reached.argmax())
                raise self._fault(jump, self._counts[:, states[place]], rates[place], time)

    def _implied(self, box: Box) -> Floats:
        moved = self._spread @ (box.coordinates() - self.start[:, None])
        return np.asarray(self.process.initial[:, None] + moved, dtype=float)

    def _enter(self, box: Box) -> None:
        implied = self._implied(box)
        counts = np.rint(implied)
        possible = ((counts >= 0) & (np.abs(implied - counts) < 1e-6)).all(axis=0)
        self._box, self._steady = box, None
        self._states = np.flatnonzero(possible & box.inside)
        self._counts = counts[:, self._states]
        self._below = np.array(
            [(self._counts + change[:, None] < 0).any(axis=0) for change in self.process.changes]
        )
        self._faults: dict[int, tuple[Ints, Floats, float | None]] = {}
        try:  # rates that can be found without a time need never be found again on this box
            rates = self._checked(self.process.rates(object(), self._counts), None)
            self._timeless = self._fitted(box, rates[None], 0.0, 1.0)
        except ModelError:
            self._timeless = None

    def _rates(self, time: float) -> Floats:
        return self._checked(self._evaluate(time, self._counts), time)

    def _checked(self, rates: Floats, time: float | None) -> Floats:
        """The rates `[jump, possible state]`, with each bad one noted and set to zero."""
        bad = ~(rates >= -_ROUNDING) | (rates == np.inf) | (self._below & (rates > _ROUNDING))
        for jump in np.flatnonzero(bad.any(axis=1)).tolist():
            states = np.flatnonzero(bad[jump])
            self._faults[jump] = states, rates[jump, states], time
        return np.where(bad | self._below | (rates < 0), 0.0, rates)

    def _evaluate(self, time: float, counts: Floats) -> Floats:
        """The user's rates, NaN where they raise: the box holds states that are never reached."""
        try:
            return self.process.rates(time, counts)
        except ModelError:
            if counts.shape[1] == 1:
                return np.full((len(self._changes), 1), np.nan)
        halves = np.array_split(counts, 2, axis=1)
        return np.concatenate([self._evaluate(time, half) for half in halves], axis=1)

    def _fitted(self, box: Box, values: Floats, start: float, stop: float) -> Flows:
        """One flow for each jump and each power of time that its rate needs."""
        jumps, rows = [], []
        powers: list[int] = []
        for jump in np.flatnonzero(self._changes.any(axis=1)).tolist():
            own = values[:, jump]
            varies = (own != own[0]).any()
            cubic = _FIT @ (own - own[0]) if varies else np.zeros((1, own.shape[1]))
            cubic[0] += own[0]
            jumps += [jump] * len(cubic)
            powers += range(len(cubic))
            rows += list(cubic)
        offsets = self._changes[jumps] @ box.strides
        weights, states = blank_weights(box, len(rows), offsets)
        weights[:, states.start + self._states] = np.reshape(rows, (len(rows), len(self._states)))
        cubics = np.eye(4)[powers] / (stop - start) ** np.arange(4)
        peaks = np.abs(weights).max(axis=1)
        return Flows(weights, peaks, np.arange(len(rows)), offsets, cubics, states, start, stop)

    def _fault(self, jump: int, counts: Floats, rate: float, time: float | None) -> ModelError:
        self.process.rates(time or 0.0, counts[:, None])  # if this raises, that is the error
        state = ", ".join(f"{n} = {c:.0f}" for n, c in zip(self.process.names, counts, strict=True))
        advice = "a rate must be finite and not negative"
        if 0 < rate < np.inf:
            advice = "the jump would take a count below zero, so its rate must be 0 there"
        where = f"at {state}" if time is None else f"at t = {round(time, 6):g} with {state}"
        return ModelError(f"is {rate:g} {where}; {advice}", f"jumps[{jump}].rate")
