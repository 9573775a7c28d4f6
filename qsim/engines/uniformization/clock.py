"""The Poisson clock that proposes each lane's events.

A lane's counter is set from the replication's key and the time (the salt) at each reset, which
synchronises two scenarios with the same seed. It advances only when the lane's own
clock fires. So a replication never depends on its neighbours.
"""

from typing import NamedTuple

import numpy as np

from qsim.compiled.draws import STRIDE, Words, exponential, scramble, uniform
from qsim.compiled.lanes import WIDTH, Lanes, lane_kernel, lane_step, load, store, where
from qsim.core.arrays import Floats


class Clock(NamedTuple):
    """A Poisson process in each lane, whose rate may change at any moment."""

    budget: Lanes
    """The integrated rate that is still to pass before the next candidate."""
    counter: Lanes
    """The last counter that the lane has used."""
    lead: Lanes
    """Equal to `counter` in lanes that still fire in this cell, but known before they do, so
    the processor can work out their next draws while it waits for the present step."""


@lane_step
def restart(keys: Lanes, salt: Lanes) -> Clock:
    """A new clock, which depends only on the keys and the salt."""
    counter = scramble(keys + salt * STRIDE)
    return Clock(exponential(counter), counter, counter)


@lane_step
def wait(clock: Clock, rate: Lanes, remaining: Lanes) -> tuple[Lanes, Lanes]:
    """Which lanes fire before the cell ends, and the time until they do or it does."""
    fires = clock.budget < rate * remaining
    return fires, where(fires, clock.budget / rate, remaining)


@lane_step
def fire(clock: Clock, fires: Lanes, rate: Lanes, elapsed: Lanes) -> tuple[Clock, Lanes]:
    """The clock after a step, and a draw on [0, rate) in lanes that fire (infinity elsewhere)."""
    lead = clock.lead + STRIDE + STRIDE
    pick = where(fires, uniform(clock.lead + STRIDE) * rate, np.inf)
    budget = where(fires, exponential(lead), clock.budget - rate * elapsed)
    return Clock(budget, where(fires, lead, clock.counter), lead), pick


@lane_step
def run_out(clock: Clock, rate: Lanes, elapsed: Lanes) -> Clock:
    """The clock at the end of a cell, after a last step in which no lane fired."""
    budget = clock.budget - rate * elapsed
    return Clock(where(budget < 0.0, 0.0, budget), clock.counter, clock.counter)


def draw(keys: Words, salts: Words, steps: Words) -> tuple[Floats, Floats]:
    """For NumPy code: an exponential and a uniform draw for each key, salt and step number."""
    size = len(keys)
    padded = np.zeros((3, size + -size % WIDTH), np.uint64)
    padded[:, :size] = keys, salts, steps
    draws = np.empty((2, padded.shape[1]))
    _draw(padded[0], padded[1], padded[2], draws[0], draws[1])
    return draws[0, :size], draws[1, :size]


@lane_kernel
def _draw(keys: Words, salts: Words, steps: Words, exponentials: Floats, uniforms: Floats) -> None:
    for first in range(0, len(keys), WIDTH):
        start = restart(load(keys, first), load(salts, first)).counter
        counter = start + load(steps, first) * STRIDE * 2
        store(exponentials, first, exponential(counter))
        store(uniforms, first, uniform(counter + STRIDE))
