"""Random numbers from SplitMix64 (Steele, Lea and Flood 2014), for scalar and vector kernels.

A draw is a scrambled counter, so any draw can be had without those before it: the n-th of a stream
has the counter key + n × `STRIDE`. A scalar counter must be an `np.uint64`, as must whatever is
added to it. Uniform draws have 52 random bits.
"""

import math

import numpy as np
from numpy.typing import NDArray

from qsim.compiled.lanes import WIDTH, Lanes, inlined, reinterpret

Words = NDArray[np.uint64]

STRIDE = np.uint64(0x9E3779B97F4A7C15)
"""What a counter advances by between draws."""
_MIXERS = np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB)

# Bit patterns of doubles.
_ONE = np.uint64(0x3FF0000000000000)
_ROOT_HALF = np.uint64(0x3FE6A09E667F3BCD)
_TWO_TO_THE_52 = np.uint64(0x4330000000000000)
_FRACTION = np.uint64((1 << 52) - 1)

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


@inlined
def scramble(word: Lanes) -> Lanes:
    """SplitMix64's output function."""
    word = (word ^ (word >> 30)) * _MIXERS[0]
    word = (word ^ (word >> 27)) * _MIXERS[1]
    return word ^ (word >> 31)


@inlined
def uniform(counter: Lanes) -> Lanes:
    """The draw on [0, 1) that belongs to a counter."""
    return reinterpret((scramble(counter) >> 12) | _ONE) - 1.0


@inlined
def minus_log(x: Lanes) -> Lanes:
    """-log(x) for normal x > 0, written as x = m / 2^halvings with m between √½ and √2."""
    bits = reinterpret(x) + (_ONE - _ROOT_HALF)
    halvings = (2.0**52 + 1023) - reinterpret((bits >> 52) | _TWO_TO_THE_52)
    m = reinterpret((bits & _FRACTION) + _ROOT_HALF)
    s = (1.0 - m) / (1.0 + m)
    series = _SERIES[0] * (s * s) + _SERIES[1]
    for coefficient in _SERIES[2:]:
        series = series * (s * s) + coefficient
    return halvings * math.log(2.0) + s * (series * (s * s) + 2.0)


@inlined
def exponential(counter: Lanes) -> Lanes:
    """The unit exponential draw that belongs to a counter."""
    return minus_log(2.0 - reinterpret((scramble(counter) >> 12) | _ONE))
