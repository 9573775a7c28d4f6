"""Every measure of a block of replications over time, from sums over its visits and spells."""

import math
from collections.abc import Iterator, Sequence
from types import SimpleNamespace
from typing import Any

import numpy as np

from qsim.core.arrays import Bools, Floats
from qsim.measures import sums
from qsim.measures.records import (
    AWAY,
    BLOCKED,
    DOWN,
    OVERTIME,
    SERVING,
    SHARING,
    STALLED,
    TIE,
    Records,
    Rows,
    blank,
)
from qsim.measures.system import System
from qsim.replication.simulator import Durations, Ratio, Sample
from qsim.results.estimates import END_TO_END, Key

IMAGINED = 1e-12
"""The weight of an imagined arrival: it decides a value only where no real customer comes."""

_GUIDE_CELLS = 8  # for each point
_COUNTED = ("arrived", "served", "abandoned", "lost")


class Meter:
    """Takes the records of `size` replications, in order, and gives their Sample."""

    def __init__(self, system: System, size: int) -> None:
        self.system, self.size, self.added = system, size, 0
        queues, points, links = len(system.lines), len(system.points), len(system.links)
        self._rows = {kind: links * n for n, kind in enumerate(sorted(system.kinds))}
        self._question = self._make_question()
        by_queue = sums.ARRIVALS, sums.STAYS, sums.COUNTS, sums.CUSTOMERS
        self.sums = sums.Sums(
            np.zeros((size, queues, points + 1)),
            np.zeros((size, links * len(self._rows), points + 1)),
            blank((size, queues, points + 2), sums.ARRIVALS),
            *(blank((size, queues), dtype) for dtype in by_queue),  # type: ignore[call-arg]
            blank((size, 1), sums.COUNTS),
            blank((size, links * len(self._rows)), sums.SERVERS),
        )
        self._numbers: dict[str, Floats] = {}
        self._flat = sums.Sums(*(array.reshape(-1) for array in self.sums))
        self._times: tuple[sums.Times, ...] = tuple(
            sums.Times(np.empty(0), np.empty(0, np.int32), np.zeros(size, np.int64))
            for _ in range(3)
        )

    def add(self, records: Records) -> None:
        """Take the next replications."""
        first, self.added = self.added, self.added + len(records.visit_ends)
        self._times = tuple(self._with_room(t, first, len(records.visits)) for t in self._times)
        sums.add_records(sums.Work(records, self._question, self._flat, *self._times), first)

    def sample(self, *, servers: bool = False) -> Sample:
        """The measures of all the replications.

        `servers` adds series that no table holds: `blocked`, and both it and `busy` for pools.
        """
        system, present = self.system, self.sums.present[..., :-1]
        sample = Sample(np.ascontiguousarray(present.T), durations=list(self._durations()))
        for queue, line in enumerate(system.lines):
            sample.means |= {Key(line.name, name): r for name, r in self._series(queue).items()}
        if servers:
            names = (line.name for line in system.lines)
            by_queue = dict(zip(names, system.queue_links, strict=True))
            for name, links in (system.pool_links | by_queue).items():
                sample.means[Key(name, "busy")] = Ratio(self.busy(links))
                sample.means[Key(name, "blocked")] = Ratio(self.in_use(links, BLOCKED, AWAY))
        for name, queues in system.groups.items():
            sample.totals |= {Key(name, metric): r for metric, r in self._totals(queues).items()}
        for pool in (pool for pool in system.pools if pool not in system.stations):
            totals = self._server_totals(system.pool_links[pool], [pool])
            totals["served"] = Ratio(totals["throughput"].values * system.kept_time)
            sample.totals |= {Key(pool, metric): ratio for metric, ratio in totals.items()}
        if system.has_all:
            sample.totals |= self._network_totals(sample.totals)
        counts = self._pooled("counts", range(len(system.lines)))
        sample.counters["events"] = float(
            counts.arrived.sum() + counts.served.sum() + counts.abandoned.sum()
        )
        return sample

    # Levels at the points, `[point, replication]`

    def present(self, queues: Sequence[int]) -> Floats:
        return _add_up(self.sums.present, queues)[:, :-1].T

    def in_use(self, links: Sequence[int], *kinds: int) -> Floats:
        """The servers of these links that are in spells of these kinds."""
        return _add_up(self.sums.in_use, self._places(links, kinds))[:, :-1].T

    def busy(self, links: Sequence[int]) -> Floats:
        return self.in_use(links, SERVING) - self.in_use(links, SHARING)

    def waiting(self, queue: int) -> Floats:
        links = self.system.queue_links[queue]
        return self.present([queue]) - self.in_use(links, SERVING, BLOCKED)

    def all_busy(self, queue: int) -> Bools:
        """Whether no server is to be had by someone who joins the queue now."""
        system, line = self.system, self.system.lines[queue]
        free = self._free(line.pools)
        if line.pre_empts:
            lower = [
                link
                for other in system.stations[line.station]
                if system.lines[other].priority > line.priority
                for link in system.queue_links[other]
            ]
            return (free < 0) | (free + self.in_use(lower, SERVING) <= 0)
        return free <= 0

    def full(self, queue: int) -> Bools:
        system, line = self.system, self.system.lines[queue]
        if line.room is None:
            return np.zeros((len(system.points), self.size), bool)
        waiting = sum(map(self.waiting, system.stations[line.station]))
        return waiting - self._free(line.pools) >= line.room.at(system.points)[:, None]

    def _free(self, pools: Sequence[str]) -> Floats:
        """The idle servers. A station's own pool may have fewer than none, after a drop."""
        system = self.system
        free = [
            system.pools[pool].at(system.points)[:, None]
            - self.in_use(system.pool_links[pool], SERVING, BLOCKED, AWAY, DOWN)
            for pool in pools
        ]
        return free[0] if pools[0] in system.stations else np.maximum(free, 0).sum(axis=0)

    # The measures

    def of_arrivals(self, queues: Sequence[int], met: Any) -> dict[str, Ratio]:
        """What a set of arrivals met, from their `sums.ARRIVALS`."""
        found = {
            "delay_probability": Ratio(met.delayed, met.came),
            "abandon_probability": Ratio(met.abandoned, met.came),
            "wait_mean": Ratio(met.wait, met.admitted),
        }
        if any(self.system.lines[queue].turns_away for queue in queues):
            found["blocking_probability"] = Ratio(met.refused, met.came)
        if self.system.answer_within is not None:
            found["service_level"] = Ratio(met.answered, met.came)
        return found

    def _series(self, queue: int) -> dict[str, Ratio]:
        links, all_busy = self.system.queue_links[queue], self.all_busy(queue)
        found = {
            "waiting": Ratio(self.waiting(queue)),
            "busy": Ratio(self.busy(links)),
            "all_busy_probability": Ratio(all_busy),
        }
        full = self.full(queue)
        if self.system.lines[queue].room is not None:
            found["full_probability"] = Ratio(full)
        found |= self.of_arrivals([queue], columns(self.sums.windows[:, queue, 1:-1].T))
        for name, seen in (("delay_probability", all_busy | full), ("blocking_probability", full)):
            if name in found:
                values, weights = found[name]
                found[name] = Ratio(values + IMAGINED * seen, weights + IMAGINED)  # type: ignore
        return found

    def _totals(self, queues: Sequence[int]) -> dict[str, Ratio]:
        system = self.system
        counts, stays = self._pooled("counts", queues), self._pooled("stays", queues)
        met = self._pooled("arrivals", queues)
        links = [link for queue in queues for link in system.queue_links[queue]]
        pools = dict.fromkeys(system.links[link][1] for link in links)
        waited = np.maximum(counts.area - self._server_time(links, SERVING, BLOCKED), 0)
        anyone = met.admitted > 0
        return {
            **{name: Ratio(getattr(counts, name)) for name in (*_COUNTED, "present")},
            "mean": Ratio(counts.area / system.kept_time),
            "waiting": Ratio(np.where(waited > TIE * counts.area, waited, 0) / system.kept_time),
            **self._server_totals(links, list(pools)),
            **self.of_arrivals(queues, met),
            "wait_served_mean": Ratio(stays.served_wait, stays.served),
            "wait_max": Ratio(self.sums.stays["longest_wait"][:, queues].max(axis=1), 1.0 * anyone),
            "flow_time_mean": Ratio(stays.flow_time, stays.ended),
        }

    def _server_totals(self, links: Sequence[int], pools: Sequence[str]) -> dict[str, Ratio]:
        """What these links make of the time of these pools."""
        system = self.system
        busy = self._server_time(links, SERVING) - self._server_time(links, SHARING)
        blocked = self._server_time(links, BLOCKED, AWAY)
        completed = _add_up(self.sums.servers["completed"], self._places(links, [SERVING]))
        found = {
            "busy": Ratio(busy / system.kept_time),
            "blocked": Ratio(blocked / system.kept_time),
            "throughput": Ratio(completed / system.kept_time),
        }
        if 0 < (staffed := sum(map(system.staffed_time, pools))) < math.inf:
            everyone = [link for pool in pools for link in system.pool_links[pool]]
            overtime = self._server_time(everyone, OVERTIME)
            found["utilisation"] = Ratio(busy + blocked, staffed + overtime)
        return found

    def _network_totals(self, by_visit: dict[Key, Ratio]) -> dict[Key, Ratio]:
        """The totals that count each customer once, however many visits it makes."""
        system, found = self.system, dict[Key, Ratio]()
        if not system.routed:
            return {
                Key(END_TO_END, "flow_time_mean", name): by_visit[Key(name, "flow_time_mean")]
                for name in (system.lines[entry].name for entry in system.entries)
            }
        network, whole = (
            self._pooled("network", [0]),
            self._pooled("customers", range(len(system.lines))),
        )
        found |= {Key(END_TO_END, name): Ratio(getattr(network, name)) for name in _COUNTED}
        found[Key(END_TO_END, "throughput")] = Ratio(network.served / system.kept_time)
        per_customer = {
            "abandon_probability": Ratio(whole.abandoned, whole.came),
            "blocking_probability": Ratio(whole.refused, whole.came),
            "flow_time_mean": Ratio(whole.flow_time, whole.ended),
        }
        for name, ratio in per_customer.items():
            if by_visit.pop(Key(END_TO_END, name), None) and system.entries:
                found[Key(END_TO_END, name)] = ratio
        for entry in system.entries:
            own = self._pooled("customers", [entry])
            key = Key(END_TO_END, "flow_time_mean", system.lines[entry].name)
            found[key] = Ratio(own.flow_time, own.ended)
        return found

    def _durations(self) -> Iterator[Durations]:
        system = self.system
        waits, stays = (
            {Key(name, kind): tuple(queues) for name, queues in system.groups.items()}
            for kind in ("wait", "flow_time")
        )
        journeys: dict[Key, tuple[int, ...]] = {}
        if system.has_all:
            whole = Key(END_TO_END, "flow_time")
            journeys = {whole._replace(other=system.lines[e].name): (e,) for e in system.entries}
            if not system.routed:
                stays, journeys = stays | journeys, {}
            elif stays.pop(whole) and system.entries:
                journeys[whole] = tuple(system.entries)
        for (values, rows, ends), keys in zip(self._times, (waits, stays, journeys), strict=True):
            if keys:
                yield Durations(values[: ends[-1]], rows[: ends[-1]], ends, keys, system.scale)

    # Bookkeeping

    def _pooled(self, kind: str, queues: Sequence[int]) -> SimpleNamespace:
        """The fields of one of the sums by queue, added over some queues."""
        rows = getattr(self.sums, kind)
        if kind not in self._numbers:
            self._numbers[kind] = np.array([rows[name].T for name in rows.dtype.names], float)
        pooled = _add_up(self._numbers[kind], queues)
        return SimpleNamespace(**dict(zip(rows.dtype.names, pooled, strict=True)))

    def _server_time(self, links: Sequence[int], *kinds: int) -> Floats:
        return _add_up(self.sums.servers["time"], self._places(links, kinds))

    def _places(self, links: Sequence[int], kinds: Sequence[int]) -> list[int]:
        return [self._rows[kind] + link for kind in kinds if kind in self._rows for link in links]

    def _with_room(self, times: sums.Times, first: int, visits: int) -> sums.Times:
        """The same durations up to the replication `first`, with room for more."""
        used = times.ends[first - 1] if first else 0
        if used + visits <= len(times.values):
            return times
        size = int(1.1 * (used + visits) * self.size / self.added)
        values, rows = np.empty(size), np.empty(size, np.int32)
        values[:used], rows[:used] = times.values[:used], times.rows[:used]
        return sums.Times(values, rows, times.ends)

    def _make_question(self) -> sums.Question:
        system = self.system
        marks = np.append(system.points * (1 + TIE), math.inf)
        cells = _GUIDE_CELLS * len(marks)
        rate = cells / system.horizon
        guide = marks.searchsorted(np.arange(cells + 2) / rate * (1 - TIE))
        low, high = (
            np.pad(edges * (1 - TIE), [(0, 0), (1, 1)], constant_values=empty)
            for edges, empty in zip(system.windows, (math.inf, -math.inf), strict=True)
        )
        scope = blank(1, sums.SCOPE)[0]
        for name, value in {
            "warm_up": system.warm_up,
            "horizon": system.horizon,
            "earliest": system.warm_up * (1 - TIE),
            "latest": system.horizon * (1 + TIE),
            "answer_within": system.answer_within or 0.0,
            "guide_rate": rate,
            "guide_end": len(guide) - 1,
            "queues": len(system.lines),
            "places": len(system.links) * len(self._rows),
            "marks": len(marks),
            "stops": system.stops,
            "routed": system.routed,
        }.items():
            scope[name] = value
        rows = np.array([self._rows.get(kind, 0) for kind in range(STALLED)])
        return sums.Question(scope, marks, guide, low.ravel(), high.ravel(), rows)


def _add_up(array: Floats, places: Sequence[int]) -> Floats:
    """The sum over some places along the second axis."""
    return array[:, places[0]] if len(places) == 1 else array[:, places].sum(axis=1)


def columns(rows: Rows) -> SimpleNamespace:
    """Each field of some rows, as an array of reals."""
    return SimpleNamespace(
        **{name: rows[name].astype(float, "C") for name in rows.dtype.names or ()}
    )
