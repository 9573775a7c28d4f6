"""The `discrete` method: the Geo queue, one period at a time.

Every count is drawn by inversion from its own uniform number, so scenarios on one seed move
together. For speed, each binomial or Poisson law is kept as a guide table of 32 quantiles
(anchors), and a draw searches upwards from the nearest.
"""

import itertools
import math

import numpy as np

from qsim.compiled.rules import in_service
from qsim.core.arrays import Floats, Ints
from qsim.core.compile import kernel
from qsim.model.distribution import Distribution
from qsim.model.markov import IMAGINED
from qsim.model.study import Study
from qsim.replication.simulator import Block, Ratio, Sample, Sampler, Simulator
from qsim.results.estimates import Key
from qsim.theory.totals import Sums, period_sums, staffed_time, totals

_ARRIVALS, _FRACTIONS, _DEPARTURES = range(3)  # the streams of each queue
_SUMS = "present", "arrived", "served", "lost", "busy", "waiting", "delayed"
_PRESENT, _ARRIVED, _SERVED, _LOST, _BUSY, _WAITING, _DELAYED = range(len(_SUMS))
_SLOTS, _ANCHORS = 4096, 32
_NEGLIGIBLE = 1e-18
_SMALL_MEAN = 32  # below it, a Poisson count is found by walking up from 0
_LONGEST_TABLE = 1e6
_LARGEST_COUNT = 1e8
_CHUNK_DRAWS, _BLOCK_DRAWS, _BLOCK_COUNTS = 2**15, 1e7, 2e6


class Discrete(Simulator):
    """Simulates the discrete-time Geo queue: in each period some leave, and then others come."""

    name = "discrete"
    fits = frozenset(
        {"time", "steady-state", "discrete", "general-arrivals", "time-varying", "waiting-room"}
        | {"network", "backlog", "infinite-servers"}
    )
    source = "Feng and Shi 2018"
    events_per_second = 2e7

    def refusal(self, study: Study) -> str | None:
        if reason := super().refusal(study):
            return reason
        network = study.network
        busiest = network.timeline.bounds()[1][:, network.arrival].max()
        if max(busiest, network.initial.max()) > _LARGEST_COUNT:
            return f"it does not handle more than {_LARGEST_COUNT:,.0f} customers at once"
        return None

    def prepare(self, study: Study, *, log: bool = False, long_run: bool = False) -> Sampler:
        return _PeriodSampler(study, long_run)


class _CountLaw:
    """A distribution of arrivals, with its distribution function as a table if that is short."""

    def __init__(self, law: Distribution) -> None:
        self.law = law
        low, high = law.ppf([1e-15, 1 - 1e-15])
        self.values = np.arange(low, high + 1) if high - low < _LONGEST_TABLE else None
        self.cumulative = np.empty(0) if self.values is None else law.cdf(self.values[:-1])

    def counts(self, uniforms: Floats) -> Floats:
        if self.values is None:
            return self.law.ppf(uniforms)
        return self.values[self.cumulative.searchsorted(uniforms, "right")]


class _PeriodSampler(Sampler):
    """Stations on the discrete clock never exchange customers, so each runs alone."""

    def __init__(self, study: Study, long_run: bool) -> None:
        self.study, self.long_run, self.warm_up = study, long_run, int(study.warm_up or 0)
        self.names, self.network = study.queue_names, study.network
        self.points, self.periods = study.points.astype(np.int64), int(study.end)
        self.laws = [[_CountLaw(law) for law in queue.arrivals] for queue in study.queues]
        most = min(_BLOCK_DRAWS / self.periods, _BLOCK_COUNTS / len(self.points)) / len(self.names)
        self.block_size = 2 ** int(np.log2(np.clip(most, 8, 1024)))

    def sample(self, block: Block) -> Sample:
        counts = np.empty((len(self.points), len(self.names), block.size))
        sample = Sample(counts, counters={"events": 0.0})
        sums = [self._run(queue, block, sample) for queue in range(len(self.names))]
        for own, staffed in zip(sums, staffed_time(self.study), strict=True):
            own["staffed"] = staffed
        found = totals(self.study, sums, self.periods - self.warm_up, self.long_run)
        sample.totals = {Key(*row): Ratio(*pair) for row, pair in found.items()}
        return sample

    def _run(self, queue: int, block: Block, sample: Sample) -> Sums:
        """Put one queue's counts and losses at the points in the sample, and return its sums."""
        assert sample.counts is not None
        streams = [np.random.default_rng(block.stream(queue, use)) for use in range(3)]
        poissons, binomials = _empty_store(), _empty_store()
        state = np.zeros((len(_SUMS), block.size))
        state[_PRESENT] = self.network.initial[queue]
        limited = self.study.queues[queue].has_room_limit
        refused, offered = np.empty((2, len(self.points) * limited, block.size))
        # The period that starts at the horizon is run only for what its arrivals meet.
        chunks = np.arange(0, self.periods, max(_CHUNK_DRAWS // block.size, 1))
        edges = np.union1d(chunks, [self.warm_up, self.periods, self.periods + 1]).tolist()
        for first, stop in itertools.pairwise(edges):
            if first in (self.warm_up, self.periods):
                sample.counters["events"] += float(state[_ARRIVED].sum() + state[_SERVED].sum())
                sums = dict(zip(_SUMS, state.copy(), strict=True))
                state[_PRESENT + 1 :] = 0.0
            periods = np.arange(first, stop)
            at = self.network.at(periods)
            rate, chance, servers, capacity = (
                np.ascontiguousarray(curve[:, queue])
                for curve in (at.arrival_rate, at.service_rate, at.servers, at.capacity)
            )
            shape = len(periods), block.size
            arrivals = streams[_ARRIVALS].random(shape)
            for phase, law in enumerate(laws := self.laws[queue]):
                own = slice((phase - first) % len(laws), None, len(laws))
                arrivals[own] = law.counts(arrivals[own])
            if not laws:
                fractions = streams[_FRACTIONS].random(shape)
                _to_poisson(arrivals, fractions, rate, block.levels.astype(float), poissons)
            path = streams[_DEPARTURES].random(shape)
            offsets = (chance * 1_000_003).astype(np.int64)  # spreads the laws over the store
            seen = slice(*self.points.searchsorted([first, stop]))
            rows = self.points[seen] - first
            coming = arrivals[rows]
            _advance(state, path, arrivals, chance, offsets, servers, capacity, binomials)
            sample.counts[seen, queue] = path[rows]
            if limited:
                room, offered[seen] = arrivals[rows], coming + IMAGINED
                refused[seen] = np.maximum(coming - room, 0) + IMAGINED * (room == 0)
        if limited:
            sample.means[Key(self.names[queue], "blocking_probability")] = Ratio(refused, offered)
        return period_sums(sums)


Store = tuple[Floats, Floats]
"""For each slot, the (a, b) of its law, and that law's anchors: (k, P(X = k), P(X ≤ k))."""


def _empty_store() -> Store:
    return np.full((_SLOTS, 2), -1.0), np.empty((_SLOTS, _ANCHORS, 3))


@kernel
def _advance(
    state: Floats,
    path: Floats,
    arrivals: Floats,
    chance: Floats,
    offsets: Ints,
    servers: Floats,
    capacity: Floats,
    store: Store,
) -> None:
    """Run the periods. `path` brings their uniforms, and leaves with the count at each start.

    `arrivals` leaves with the room that there was for them.
    """
    laws, anchors = store
    for period in range(len(path)):
        odds = chance[period] / (1 - chance[period])
        for run in range(path.shape[1]):
            present = state[_PRESENT, run]
            busy = leaving = in_service(present, servers[period])
            if chance[period] < 1:
                slot = (int(busy) + offsets[period]) % _SLOTS
                leaving = _quantile(path[period, run], busy * odds, odds, laws, anchors, slot)
            coming, room = arrivals[period, run], max(capacity[period] - present + leaving, 0.0)
            admitted = min(coming, room)
            path[period, run], arrivals[period, run] = present, room
            state[_PRESENT, run] = present - leaving + admitted
            state[_ARRIVED, run] += coming
            state[_SERVED, run] += leaving
            state[_LOST, run] += coming - admitted
            state[_BUSY, run] += busy
            state[_WAITING, run] += present - busy
            state[_DELAYED, run] += coming * (present >= servers[period])


@kernel
def _to_poisson(
    uniforms: Floats, spare: Floats, rates: Floats, levels: Floats, store: Store
) -> None:
    """Turn uniforms into counts. A large mean is split into a whole part, whose law is stored,
    and a fraction."""
    laws, anchors = store
    known, none = 0.0, 1.0
    for period in range(len(uniforms)):
        for run in range(len(levels)):
            mean, u, count = rates[period] * levels[run], uniforms[period, run], 0.0
            if mean >= _SMALL_MEAN:
                whole = int(mean)
                count = _quantile(u, float(whole), 0.0, laws, anchors, whole % _SLOTS)
                mean, u = mean - whole, spare[period, run]
            if mean != known:
                known, none = mean, math.exp(-mean)
            uniforms[period, run] = count + _walk_up(u, mean, 0.0, 0.0, none, none)


@kernel(inline="always")
def _quantile(u: float, a: float, b: float, laws: Floats, anchors: Floats, slot: int) -> float:
    """A quantile of the law with P(k + 1) / P(k) = (a − bk) / (k + 1): Poisson, or binomial."""
    if laws[slot, 0] != a or laws[slot, 1] != b:
        laws[slot, 0], laws[slot, 1] = a, b
        _set_anchors(a, b, anchors[slot])
    near = int(u * _ANCHORS)
    return _walk_up(u, a, b, anchors[slot, near, 0], anchors[slot, near, 1], anchors[slot, near, 2])


@kernel(inline="always")
def _walk_up(u: float, a: float, b: float, k: float, mass: float, cumulative: float) -> float:
    while cumulative <= u:
        mass *= (a - b * k) / (k + 1)
        if mass < _NEGLIGIBLE * cumulative:  # rounding has left the total just under 1
            break
        k += 1
        cumulative += mass
    return k


@kernel
def _set_anchors(a: float, b: float, anchors: Floats) -> None:
    """Find the quantiles at 0, 1/32, 2/32 and so on."""
    mode = k = float(math.floor(a / (1 + b)))  # or one below the mode, which does as well
    mass = total = 1.0
    while mass > _NEGLIGIBLE:
        mass *= max(a - b * k, 0.0) / (k + 1)
        total += mass
        k += 1
    k, mass = mode, 1.0
    while k > 0 and mass > _NEGLIGIBLE:
        mass *= k / (a - b * (k - 1))
        k -= 1
        total += mass
    mass = cumulative = mass / total
    for anchor in range(_ANCHORS):
        while cumulative <= anchor / _ANCHORS:
            mass *= (a - b * k) / (k + 1)
            k += 1
            cumulative += mass
        anchors[anchor, 0], anchors[anchor, 1], anchors[anchor, 2] = k, mass, cumulative
