"""Sudden changes in a JumpProcess's rates that show only in states far from its start."""

import numpy as np

from qsim.core.arrays import Floats
from qsim.core.errors import ModelError, QsimError
from qsim.model.curve import make_curve
from qsim.model.process import JumpProcess
from qsim.model.timeline import Timeline

_STATES = 8
_NARROW = 1 / 16  # of the known cell that it lies in: a cell this narrow holds a surge


def depends_on_time(process: JumpProcess, states: Floats) -> bool:
    """Whether any rate reads its argument t in the `states[count, k]`."""
    try:
        process.rates(object(), states)
    except ModelError:
        return True
    return False


def hidden_changes(process: JumpProcess, visited: Floats, known: Floats) -> Timeline | None:
    """A timeline that breaks at the jumps and surges in time that the `known` breaks miss.

    The rates are traced at a few of the states `visited[count, k]`, as far apart as can be.
    """
    states, end = _spread_out(visited), float(known[-1])
    if not depends_on_time(process, states):
        return None
    # Unequal weights keep one rate's rise from cancelling another's fall.
    weights = np.random.default_rng(0).uniform(1, 2, states.shape[1] * len(process.changes))

    def size(t: Floats) -> Floats:
        times = np.tile(np.ravel(t), states.shape[1])
        rates = process.rates(times, np.repeat(states, np.size(t), axis=1))
        sizes = np.log1p(np.abs(np.nan_to_num(rates, posinf=0.0, neginf=0.0)))
        return (weights @ sizes.reshape(len(weights), -1)).reshape(np.shape(t))

    try:
        traced = make_curve(size, "rate").timeline(end)
    except QsimError:  # a rate may be undefined at a time when its state cannot be reached
        return None
    starts, jumps = traced.breaks[:-1], traced.jumps[:-1]
    cell = np.searchsorted(known, starts, side="right") - 1
    gap = np.minimum(starts - known[cell], known[cell + 1] - starts)
    narrow = np.diff(traced.breaks) < _NARROW * np.diff(known)[cell]
    new = (jumps | narrow) & (gap > 1e-9 * end)
    if not new.any():
        return None
    breaks = np.concatenate([[0.0], starts[new], [end]])
    return Timeline(breaks, np.zeros((len(breaks), 1, 4)), np.pad(new[new], 1))


def _spread_out(states: Floats) -> Floats:
    """Each state in turn is the farthest from those before, beginning with the largest."""
    scaled = states / np.maximum(np.ptp(states, axis=1, keepdims=True), 1)
    chosen, distance = [int(scaled.sum(axis=0).argmax())], np.full(states.shape[1], np.inf)
    for _ in range(_STATES - 1):
        distance = np.minimum(distance, np.abs(scaled - scaled[:, chosen[-1:]]).sum(axis=0))
        chosen.append(int(distance.argmax()))
    return states[:, np.unique(chosen)].astype(float)
