"""Random numbers that belong to a customer, whatever order the events come in.

Each customer carries a key, from which every visit takes its service, its patience and its route
by inversion. So in two scenarios on one seed the same customer has the same luck.
"""

import math
from collections.abc import Callable, Iterator

import numpy as np
from scipy.special import cython_special

from qsim.core.compile import kernel
from qsim.model.distribution import Distribution
from qsim.model.laws import Hyperexponential

Draw = Callable[[float], float]
"""Turns a uniform number in (0, 1) into a duration, or into an amount of work."""

_INCREMENT = np.uint64(0x9E3779B97F4A7C15)
_BATCH = 256


@kernel
def _scrambled(key: int, count: int) -> np.uint64:
    """Output number `count` of SplitMix64 (Steele, Lea and Flood 2014) seeded with `key`."""
    z = np.uint64(key) + np.uint64(count) * _INCREMENT
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


@kernel
def _uniform(key: int, count: int) -> float:
    return (float(_scrambled(key, count) >> np.uint64(12)) + 0.5) * 2.0**-52


@kernel
def arrival_luck(key: int, number: int) -> tuple[int, float]:
    """The key of a stream's customer with this number, and the uniform for the gap before it."""
    return np.int64(_scrambled(key, 2 * number)), _uniform(key, 2 * number + 1)  # type: ignore[return-value]


@kernel
def visit_luck(key: int) -> tuple[int, float, float, float]:
    """The customer's next key, and uniforms for service, patience and routing."""
    return np.int64(_scrambled(key, 1)), _uniform(key, 2), _uniform(key, 3), _uniform(key, 4)  # type: ignore[return-value]


def drawer(law: Distribution | None) -> Callable[[int], Draw]:
    """What gives each replication, by a key, its draws from a law. With no law they are infinite.

    A law with no quick quantile function ignores the uniform, and draws in turn from the stream
    that the key names.
    """
    if law is None:
        return lambda key: lambda _: math.inf
    if family := _QUANTILES.get("exponential" if law.is_exponential else law.name):
        quantile = family(law)
        return lambda key: quantile

    def from_stream(key: int) -> Draw:
        stream = _in_turn(law, np.random.default_rng(key % 2**64))
        return lambda _: next(stream)

    return from_stream


def _in_turn(law: Distribution, rng: np.random.Generator) -> Iterator[float]:
    while True:
        yield from law.sample(rng, _BATCH).tolist()


def _exponential(law: Distribution) -> Draw:
    mean, log = law.mean, math.log
    return lambda u: -mean * log(u)


def _gamma(law: Distribution) -> Draw:
    shape, scale = 1 / law.scv, law.mean * law.scv
    return lambda u: scale * cython_special.gammainccinv(shape, u)


def _hyperexponential(law: Distribution) -> Draw:
    mixture = Hyperexponential(law.mean, law.scv)
    (usual, rare), (short, long) = mixture.probabilities.tolist(), mixture.means.tolist()
    return lambda u: (
        -long * math.log(u / rare) if u <= rare else -short * math.log((u - rare) / usual)
    )


def _lognormal(law: Distribution) -> Draw:
    median, spread = law.mean / math.sqrt(1 + law.scv), math.sqrt(math.log1p(law.scv))
    return lambda u: median * math.exp(-spread * cython_special.ndtri(u))


def _weibull(law: Distribution) -> Draw:
    # The quantiles at which −log(tail) is 1 and e are the scale, and the scale times e^power.
    scale, further = law.ppf(-np.expm1([-1.0, -math.e])).tolist()
    power = math.log(further / scale)
    return lambda u: scale * math.pow(-math.log(u), power)


def _between(law: Distribution) -> Draw:
    low, high = float(law.parameters["low"]), float(law.parameters["high"])
    return lambda u: high - (high - low) * u


def _listed(law: Distribution) -> Draw:
    values: list[float] = sorted(law.parameters.get("values", [law.mean]), reverse=True)
    return lambda u: values[int(u * len(values))]


_QUANTILES: dict[str, Callable[[Distribution], Draw]] = {
    "exponential": _exponential,
    "erlang": _gamma,
    "gamma": _gamma,
    "hyperexponential": _hyperexponential,
    "lognormal": _lognormal,
    "weibull": _weibull,
    "uniform": _between,
    "deterministic": _listed,
    "empirical": _listed,
}
