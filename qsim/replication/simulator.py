"""The interface of a simulator: it turns a seeded block into raw values for each replication."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from qsim.core.arrays import Floats, Ints
from qsim.methods.base import Method
from qsim.model.study import Study
from qsim.results.estimates import Key

Numbers = NDArray[Any]

GROUPS = 32
"""Replications are dealt into this many groups, whose spread gives some of the intervals."""


class Block(NamedTuple):
    """A batch of replications, whose random numbers are fixed by its seed."""

    seed: np.random.SeedSequence
    size: int
    levels: Floats
    """Each replication's multiplier for the outside arrival rates: all 1 without a demand level."""
    first: int = 0
    """How many replications came before it."""

    def stream(self, *path: int) -> np.random.SeedSequence:
        """An independent seed named by `path`; unlike `spawn`, the same on every call."""
        return np.random.SeedSequence(self.seed.entropy, spawn_key=(*self.seed.spawn_key, *path))

    def groups(self) -> Ints:
        """The group of each replication.

        They are dealt in runs that lengthen as the study grows, so a late block meets few groups,
        and no group is more than twice the size of another.
        """
        numbers = self.first + np.arange(self.size)
        doublings = np.frexp(np.maximum(numbers // GROUPS, 1))[1] - 1
        return (numbers >> doublings) % GROUPS


class Ratio(NamedTuple):
    """A quantity estimated by Σ values / Σ weights over replications (the last axis).

    Without weights it is the plain mean, and the demand level weighs it if arrivals see it. With
    weights, `values` are sums: total wait over the number of customers, say.
    """

    values: Numbers
    weights: Numbers | None = None


class Lookup(NamedTuple):
    """What an admitted customer can expect, as a table `[point, number found in the queue]`.

    The last column stands for every higher number, and a lone row for every point.
    """

    values: Floats


class Durations(NamedTuple):
    """Single waits or flow times, from which percentiles are estimated."""

    values: Floats
    """In order of replication. They may be 0 or infinite."""
    rows: NDArray[np.int32]
    """The row, counted from 0, to which each value belongs."""
    ends: Ints
    """For each replication, the index after its last value."""
    keys: dict[Key, tuple[int, ...]]
    """The rows that each `Key(queue, "wait" or "flow_time", other)` pools."""
    scale: float
    """A typical duration, the same in every block."""


@dataclass
class Sample:
    """The raw output of one block. Arrays are C-contiguous, with replications along the last axis.

    From `counts` come the moments, the covariances and the distribution. So do `waiting`, `busy`
    and the probabilities of a busy or full station, unless `means` holds both `busy` and
    `delay_probability` for the queue. That assumes that servers go to those present by priority.
    """

    counts: Numbers | None = None
    """The number present, `[point, queue, replication]`, as int32 or float64."""
    flow_times: dict[str, Floats] = field(default_factory=dict)
    """By queue, and under "all" end to end: `[customer, replication]`, NaN for no visit."""
    means: dict[Key, Ratio | Lookup] = field(default_factory=dict)
    """Other metrics, `[point, replication]`. Every block must give the same keys."""
    totals: dict[Key, Ratio] = field(default_factory=dict)
    """Totals from the warm-up to the horizon, `[replication]`."""
    durations: list[Durations] = field(default_factory=list)
    counters: dict[str, float] = field(default_factory=dict)
    """Added up over blocks into `Result.details`: "events" counts changes of state."""
    warnings: list[str] = field(default_factory=list)
    """Of those that are the same up to the first " (", only the first is reported."""
    log: dict[str, Numbers] | None = None
    """Columns with a row for each customer and visit."""


class Sampler(ABC):
    """A simulator prepared for one study. It is pickled, and shared between threads."""

    block_size: int = 1024
    """Replications in a block. It depends on the study alone, and keeps a block to at most about
    half a second and 100 MB."""

    @abstractmethod
    def sample(self, block: Block) -> Sample: ...


class Replicator(Method):
    """A method that answers by replications."""

    default_replications = 10_000
    events_per_second = 1e8
    """A rough figure, used to refuse runs over the limit and to bound the pilot runs."""
    releases_gil = True
    """Whether threads can run it in parallel. If not, processes do."""
    writes_log = False


class Simulator(Replicator, ABC):
    """A method that simulates the model of a study.

    It is never given a steady-state study. qsim runs such a study over time, drops the warm-up,
    and averages over the rest.
    """

    @abstractmethod
    def prepare(self, study: Study, *, log: bool = False, long_run: bool = False) -> Sampler:
        """Do the work that all blocks share.

        `long_run` says that the points will be pooled for a steady state, so a Ratio may
        describe the customers who came since the previous point. Totals, if given, must leave
        out `study.warm_up`.
        """
