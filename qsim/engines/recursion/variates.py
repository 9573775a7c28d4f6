"""Tables of random durations, `[row, replication]`.

A longer table from the same seed begins with the shorter one. The common families are drawn by
inversion on vector instructions, so scenarios that differ in a parameter stay paired.
"""

from collections.abc import Callable

import numpy as np

from qsim.compiled.draws import STRIDE, Words, draw_keys, exponential, minus_log, uniform
from qsim.compiled.lanes import WIDTH, lane_kernel, load, repeat, store, where
from qsim.core.arrays import Floats
from qsim.model.distribution import Distribution
from qsim.model.laws import Hyperexponential

_MOST_PHASES = 16  # a product of more uniform draws could underflow
_VALUES_A_CALL = 2**15
# Row i uses the counters key + (16 i + j) × STRIDE, for j below 16.
_NEXT_ROW = np.uint64(_MOST_PHASES * int(STRIDE) % 2**64)

Filler = Callable[[Floats, np.random.SeedSequence], None]


def filler(law: Distribution) -> Filler:
    """A function that fills a table, whose width is a multiple of `WIDTH`, with draws."""
    phases = 1 / law.scv if law.name in ("erlang", "gamma") else float(law.is_exponential)
    if 1 <= round(phases) <= _MOST_PHASES and abs(phases - round(phases)) < 1e-12:
        return _keyed(_erlang, round(phases), law.mean / phases)
    if law.name == "hyperexponential":
        mixture = Hyperexponential(law.mean, law.scv)
        return _keyed(_hyperexponential, mixture.probabilities[1], *mixture.means)
    if law.name in ("uniform", "deterministic"):
        low, high = (law.parameters.get(key, law.mean) for key in ("low", "high"))
        return _keyed(_uniform, float(low), float(high - low))
    return lambda table, seed: _sample(law, table, seed)


def _keyed(fill: Callable[..., None], *parameters: float) -> Filler:
    return lambda table, seed: fill(table, draw_keys(seed, table.shape[1]), *parameters)


def _sample(law: Distribution, table: Floats, seed: np.random.SeedSequence) -> None:
    """Draw in calls of one fixed size, since a law may use the generator in any order."""
    rng = np.random.Generator(np.random.SFC64(seed))
    rows = max(_VALUES_A_CALL // table.shape[1], 1)
    for start in range(0, len(table), rows):
        part = table[start : start + rows]
        part[:] = law.sample(rng, (rows, table.shape[1]))[: len(part)]


@lane_kernel
def _erlang(table: Floats, keys: Words, phases: int, scale: float) -> None:
    rows, width = table.shape
    for row in range(rows):
        for lane in range(0, width, WIDTH):
            counter = load(keys, lane) + np.uint64(row) * _NEXT_ROW
            product = repeat(1.0)
            for _ in range(phases):
                product = product * (1.0 - uniform(counter))
                counter = counter + STRIDE
            store(table, row * width + lane, minus_log(product) * scale)


@lane_kernel
def _hyperexponential(
    table: Floats, keys: Words, rare: float, usual_mean: float, rare_mean: float
) -> None:
    rows, width = table.shape
    for row in range(rows):
        for lane in range(0, width, WIDTH):
            counter = load(keys, lane) + np.uint64(row) * _NEXT_ROW
            mean = where(uniform(counter + STRIDE) < rare, repeat(rare_mean), usual_mean)
            store(table, row * width + lane, exponential(counter) * mean)


@lane_kernel
def _uniform(table: Floats, keys: Words, low: float, span: float) -> None:
    rows, width = table.shape
    for row in range(rows):
        for lane in range(0, width, WIDTH):
            counter = load(keys, lane) + np.uint64(row) * _NEXT_ROW
            store(table, row * width + lane, uniform(counter) * span + low)
