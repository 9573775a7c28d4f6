"""Each lane's random numbers, and the Poisson clock that proposes its events.

A lane draws from SplitMix64 (Steele, Lea and Flood 2014): a counter, scrambled. The counter is set
from the replication's key and the time whenever the schedule says so, which brings two scenarios
with the same seed back into step, and it advances only when the lane's own clock fires. So a
replication never depends on its neighbours. Uniform draws have 52 random bits.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qsim.core.arrays import Floats
from qsim.engines.uniformization.lanes import (
    WIDTH,
    Lanes,
    lane_kernel,
    lane_step,
    load,
    reinterpret,
    repeat,
    store,
    where,
)

Words = NDArray[np.uint64]

_STRIDE = np.uint64(0x9E3779B97F4A7C15)
_MIXERS = np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB)

# Bit patterns of doubles.
_ONE = 0x3FF0000000000000
_ROOT_HALF = 0x3FE6A09E667F3BCD
_TWO_TO_THE_52 = 0x4330000000000000
_FRACTION = (1 << 52) - 1

# (log((1 + s) / (1 - s)) - 2s) / s³ as a polynomial in s², highest power first: the minimax
# coefficients of fdlibm's logarithm, good to the last bit for |s| < 0.1716.
_SERIES = (
    0.1479819860511658591,
    0.1531383769920937332,
    0.1818357216161805012,
    0.2222219843214978396,
    0.2857142874366239149,
    0.3999999999940941908,
    0.6666666666666735130,
)


def draw_keys(seed: np.random.SeedSequence, replications: int) -> Words:
    """One key a replication, padded to whole vectors. The i-th does not depend on how many."""
    return np.random.PCG64(seed).random_raw(replications + -replications % WIDTH)


@lane_step
def scramble(word: Lanes) -> Lanes:
    """SplitMix64's output function."""
    word = (word ^ (word >> 30)) * _MIXERS[0]
    word = (word ^ (word >> 27)) * _MIXERS[1]
    return word ^ (word >> 31)


@lane_step
def uniform(counter: Lanes) -> Lanes:
    """The draw on [0, 1) that belongs to a counter."""
    return reinterpret((scramble(counter) >> 12) | _ONE) - 1.0


@lane_step
def minus_log(x: Lanes) -> Lanes:
    """-log(x) for normal x > 0, written as x = m / 2^halvings with m between √½ and √2."""
    bits = reinterpret(x) + (_ONE - _ROOT_HALF)
    halvings = (2.0**52 + 1023) - reinterpret((bits >> 52) | _TWO_TO_THE_52)
    m = reinterpret((bits & _FRACTION) + _ROOT_HALF)
    s = (1.0 - m) / (1.0 + m)
    series = repeat(_SERIES[0])
    for coefficient in _SERIES[1:]:
        series = series * (s * s) + coefficient
    return halvings * math.log(2.0) + s * (series * (s * s) + 2.0)


@lane_step
def exponential(counter: Lanes) -> Lanes:
    """The unit exponential draw that belongs to a counter."""
    return minus_log(2.0 - reinterpret((scramble(counter) >> 12) | _ONE))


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
def wind(keys: Lanes, salt: Lanes) -> Clock:
    """A new clock, which depends only on the keys and the salt."""
    counter = scramble(keys + salt * _STRIDE)
    return Clock(exponential(counter), counter, counter)


@lane_step
def wait(clock: Clock, rate: Lanes, remaining: Lanes) -> tuple[Lanes, Lanes]:
    """Which lanes fire before the cell ends, and the time until they do or it does."""
    fires = clock.budget < rate * remaining
    return fires, where(fires, clock.budget / rate, remaining)


@lane_step
def fire(clock: Clock, fires: Lanes, rate: Lanes, elapsed: Lanes) -> tuple[Clock, Lanes]:
    """The clock after a step, and a draw on [0, rate) in lanes that fire (infinity elsewhere)."""
    lead = clock.lead + _STRIDE + _STRIDE
    pick = where(fires, uniform(clock.lead + _STRIDE) * rate, np.inf)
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
        start = wind(load(keys, first), load(salts, first)).counter
        counter = start + load(steps, first) * _STRIDE * 2
        store(exponentials, first, exponential(counter))
        store(uniforms, first, uniform(counter + _STRIDE))
