"""Running a block of replications on either general engine, and measuring it."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from qsim.core import limits
from qsim.core.arrays import Bools, Floats, Ints
from qsim.core.errors import LimitError
from qsim.engines.general.describing import describe
from qsim.engines.general.probes import Probes
from qsim.engines.general.setup import Limits, Setup
from qsim.measures import log
from qsim.measures.deadlock import find_deadlock
from qsim.measures.flow_times import add_flow_times
from qsim.measures.meter import Meter
from qsim.measures.records import TIE, UNFINISHED, Records
from qsim.measures.system import System
from qsim.model.curve import Steps
from qsim.model.features import FEATURES
from qsim.model.study import Study
from qsim.replication.effort import expected_events
from qsim.replication.simulator import Block, Sample, Sampler
from qsim.results.estimates import END_TO_END

FITS = frozenset(FEATURES) - {"discrete", "jump-process"}

_MOST_DOUBLINGS = 30
_RUN_ON = 4  # typical service times, for probes that later customers can overtake
_CUT_SHORT = (
    "some customers were still there long after the horizon and may never leave, so waits, flow "
    "times and abandonment are too low; check for a class that the others keep from service"
)
_STUCK = (
    "some customers wait for ever, so wait_mean is infinite; keep a server on duty after the "
    "horizon, or let them abandon"
)
_MISSING = (
    "the arrivals stopped before the last customer in some replications, so later customers are "
    "averaged over fewer of them; ask for fewer customers"
)
_UNFINISHED = (
    "some customers had still not left long after the last one arrived and may never leave; "
    "they are left out, so the flow times are too low"
)


class Batch(NamedTuple):
    """Consecutive replications. An engine may reuse the arrays for its next batch."""

    records: Records
    """Each replication's visits are in order of departure."""
    endings: Any
    """`setup.ENDING` for each."""


class Engine(ABC):
    """Applies the rules of the model to one Setup."""

    @abstractmethod
    def __init__(self, setup: Setup) -> None: ...

    @abstractmethod
    def run(self, keys: Ints, levels: Floats, limits: Limits) -> Iterator[Batch]:
        """A replication for each key and demand level. Once one is given up, the rest are
        thrifty."""


def check_visits(count: float) -> None:
    advice = "ask for a shorter study, and check for a loop that takes no time"
    limits.check("rows", count, "visits in one replication", advice)


class GeneralSampler(Sampler):
    """`block_size` gives the replications in a block, from the events expected in one."""

    server_series = False
    """Whether to add series of the blocked servers, and of each shared pool, for staffing."""

    def __init__(
        self,
        study: Study,
        engine: type[Engine],
        block_size: Callable[[Study, float], int],
        *,
        log: bool,
        long_run: bool,
    ) -> None:
        self.study, self.engine, self.log, self.long_run = study, engine, log, long_run
        events = expected_events(study) + sum(queue.initial for queue in study.queues)
        check_visits(events / 2)
        self.block_size = block_size(study, events)

    def sample(self, block: Block) -> Sample:
        keys = block.seed.generate_state(block.size, np.uint64).view(np.int64)
        return self._runs.sample(block, keys)

    @cached_property
    def _runs(self) -> "_OverTime | _OverCustomers":
        return (_OverCustomers if self.study.over == "customers" else _OverTime)(self)

    def __getstate__(self) -> dict[str, Any]:
        """The tables are quicker to build again than to send to another process."""
        return {name: item for name, item in vars(self).items() if name != "_runs"}


class _OverTime:
    def __init__(self, sampler: GeneralSampler) -> None:
        self.sampler, setup = sampler, Setup(sampler.study, sampler.study.run_out)
        self.engine = sampler.engine(setup)
        self.system = system = describe(setup, long_run=sampler.long_run)
        self.probes = Probes(setup, long_run=sampler.long_run)
        system.windows[1][self.probes.probed] = -math.inf  # they need none
        until = system.windows[1].max(initial=system.horizon * (1 + TIE))
        follows = system.routed and system.entries and not system.stops
        self.limits = Limits(
            until=until,
            followed=system.horizon * (1 + TIE) if follows else -1.0,
            latecomers=setup.latecomers_matter,
            at_least=until + _RUN_ON * system.scale * self.probes.overtaken,
        )

    def sample(self, block: Block, keys: Ints) -> Sample:
        system, meter = self.system, Meter(self.system, block.size)
        met, logs, warnings = self.probes.blank(block.size), [], list[str]()
        undecided, cut = np.zeros(block.size, bool), np.zeros(block.size, bool)
        for batch in self.engine.run(keys, block.levels, self.limits):
            first, records = meter.added, batch.records
            warnings += _settle_open_visits(system, batch, block.first + first, warnings)
            meter.add(records)
            undecided[first : meter.added] = self._probe(batch, keys, meter, first, met)
            cut[first : meter.added] = batch.endings["cut"]
            if self.sampler.log:
                kept = records.visits["arrival"] <= system.horizon * (1 + TIE)
                stop = system.horizon if system.stops else math.inf
                names = self.sampler.study.queue_names
                logs.append(log.log_columns(records, kept, block.first + first, names, stop))
        for place in np.flatnonzero(undecided & ~cut).tolist():
            undecided[place] = self._run_on(place, block, keys, meter, met)
        sample = meter.sample(servers=self.sampler.server_series)
        sample.means |= self.probes.ratios(meter, met, block.levels)
        sample.log = log.joined(logs)
        if not any(text.startswith("deadlock") for text in warnings):
            warnings += [_CUT_SHORT] * bool(undecided.any())
            warnings += [_STUCK] * bool(np.isinf(met["wait"]).any())
        sample.warnings = list(dict.fromkeys(warnings))
        return sample

    def _probe(self, batch: Batch, keys: Ints, meter: Meter, first: int, met: Any) -> Bools:
        known = batch.endings["known"] * (1 - 2 * TIE)
        if not self.probes.overtaken:  # all who were ahead of a probe have gone, or never will
            known = np.where(batch.endings["cut"], known, math.inf)
        return self.probes.follow(batch.records, known, keys, meter, first, met)

    def _run_on(self, place: int, block: Block, keys: Ints, meter: Meter, met: Any) -> bool:
        """Run a replication again, for longer each time, and say if a probe is still undecided."""
        own, longer = slice(place, place + 1), self.limits
        for _ in range(_MOST_DOUBLINGS):
            longer = longer._replace(at_least=4 * longer.at_least - 3 * longer.until)
            (batch,) = self.engine.run(keys[own], block.levels[own], longer)
            if not self._probe(batch, keys, meter, place, met)[0]:
                return False
            if batch.endings["cut"][0]:
                break
        return True


def _settle_open_visits(system: System, batch: Batch, first: int, said: list[str]) -> list[str]:
    """Give an infinite wait to those who can never be served, and return the warnings due."""
    records, warnings = batch.records, list[str]()
    for place in np.flatnonzero(batch.endings["watched"]):
        visits, spells = (
            rows[ends[place - 1] if place else 0 : ends[place]]
            for rows, ends in zip(records[:2], records[2:], strict=True)
        )
        known = float(batch.endings["known"][place])
        waiting = visits["waiting"]
        shut = [
            queue
            for queue in np.unique(visits["queue"][waiting])
            if known == math.inf or system.is_shut_after(queue, known)
        ]
        stuck = waiting & np.isin(visits["queue"], shut)
        visits["wait"][stuck] = math.inf
        if any(text.startswith("deadlock") for text in (*said, *warnings)):
            continue
        if deadlock := find_deadlock(system, spells, known):
            warnings.append(
                "deadlock in some replications, so some customers never leave, and waits and flow "
                f"times mean little (first in replication {first + place + 1}, at t = "
                f"{deadlock.time:.6g}: every server of {', '.join(deadlock.stations)} is held by "
                "a customer who waits for one of them); add places or servers there"
            )
        elif stuck.any():
            warnings.append(_STUCK)
        elif _matters(system, visits):
            warnings.append(_CUT_SHORT)
    return warnings


def _matters(system: System, visits: Any) -> bool:
    """Whether an unfinished visit would have counted in some measure."""
    counted = (visits["customer"] > 0) | ~visits["first"]
    return bool((counted & (visits["outcome"] == UNFINISHED)).any())


class _OverCustomers:
    """Outside arrivals to all the queues are numbered together, from 1.

    There is no horizon up to which to tabulate the curves. A block that outlasts the stretch of
    time tabulated is run again on one twice as long.
    """

    def __init__(self, sampler: GeneralSampler) -> None:
        self.sampler, self.study = sampler, sampler.study
        self.customers, queues = len(self.study.points), self.study.queues
        curves = [curve for queue in queues for curve in queue.curves().values()]
        curves += [pool.servers for pool in self.study.server_pools]
        curves = [curve for curve in curves if curve.constant is None]
        ends = [c.at[-1] if isinstance(c, Steps) and not c.period else math.inf for c in curves]
        self.steady_from = max(ends, default=0.0)
        self.stretches: dict[int, tuple[Setup, Engine, float]] = {}
        self.first = next(n for n in range(_MOST_DOUBLINGS + 1) if self._likely_enough(n))

    def sample(self, block: Block, keys: Ints) -> Sample:
        for doublings in range(self.first, _MOST_DOUBLINGS + 1):
            try:
                self._stretch(doublings + 1)
            except LimitError:
                break
            if sample := self._sample(block, keys, doublings, last=False):
                return sample
        sample = self._sample(block, keys, doublings, last=True)
        assert sample is not None
        return sample

    def _sample(self, block: Block, keys: Ints, doublings: int, *, last: bool) -> Sample | None:
        """The block's sample, or None if more time is needed and this is not the last try."""
        (setup, engine, valid), names = self._stretch(doublings), self.study.queue_names
        system = describe(setup)
        endless = any(timings.arrival for timings in setup.timings)
        limits = Limits(customers=self.customers, latecomers=setup.latecomers_matter, at_most=valid)
        times = np.full((block.size, len(names) + 1, self.customers), np.nan)
        sample, logs, first = Sample(counters={"events": 0.0}), [], 0
        for batch in engine.run(keys, block.levels, limits):
            records, endings = batch
            missing = endings["customers"] < self.customers
            unfinished = (endings["watched"] > 0) & (endings["cut"] == 0)
            outlasts = (missing & (endless | (endings["arriving"] > 0)) | unfinished).any()
            if outlasts and valid < math.inf and not last:
                return None
            found = _settle_open_visits(system, batch, block.first + first, sample.warnings)
            sample.warnings += [text if "deadlock" in text else _UNFINISHED for text in found]
            sample.warnings += [_MISSING] * bool(missing.any())
            sample.counters["events"] += add_flow_times(records, first, times)
            sample.counters["events"] += np.minimum(endings["customers"], self.customers).sum()
            if self.sampler.log:
                kept = records.visits["customer"] <= self.customers
                logs.append(log.log_columns(records, kept, block.first + first, names))
            first += len(endings)
        sample.warnings = list(dict.fromkeys(sample.warnings))
        if sample.warnings:
            times[np.isinf(times)] = np.nan
        if len(names) == 1:
            sample.flow_times = dict.fromkeys((*names, END_TO_END), times[:, 0].T.copy())
        else:
            by_queue = np.ascontiguousarray(times.transpose(1, 2, 0))
            sample.flow_times = dict(zip((*names, END_TO_END), by_queue, strict=True))
        sample.log = log.joined(logs)
        return sample

    def _stretch(self, doublings: int) -> tuple[Setup, Engine, float]:
        """The model after so many doublings, and the time up to which its curves are right."""
        doublings *= self.steady_from == math.inf
        if doublings not in self.stretches:
            if self.steady_from < math.inf:
                end, valid = self.steady_from * 2, math.inf
            else:
                rates = [
                    float(q.arrival_rate(0.0) + q.service_rate(0.0)) for q in self.study.queues
                ]
                end = valid = 2**doublings / (min(max(rates), 1e6) or 1.0)
            setup = Setup(self.study, self.study.network_until(end))
            self.stretches[doublings] = setup, self.sampler.engine(setup), valid
        return self.stretches[doublings]

    def _likely_enough(self, doublings: int) -> bool:
        setup, _, valid = self._stretch(doublings)
        if valid == math.inf or doublings == _MOST_DOUBLINGS // 2:
            return True
        expected = setup.network.timeline.integral(valid)[setup.network.arrival].sum()
        given = sum(np.searchsorted(q.arrival_times or (), valid) for q in self.study.queues)
        return bool(expected + given >= self.customers)
