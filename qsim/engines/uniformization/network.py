"""Blocks of replications of a Markovian network, on whichever kernel suits it."""

import itertools
from collections.abc import Callable
from multiprocessing.pool import ThreadPool

import numpy as np

from qsim.compiled.draws import Words, draw_keys
from qsim.compiled.lanes import WIDTH
from qsim.core.arrays import Floats
from qsim.engines.uniformization import dense, pair, single, sparse
from qsim.engines.uniformization.customers import Customers, Quadrature
from qsim.engines.uniformization.schedule import Paths, Schedule, build_schedule
from qsim.model.markov import States, routes_into
from qsim.model.study import Study
from qsim.model.timeline import tidy
from qsim.replication.effort import expected_events
from qsim.replication.simulator import Block, Ratio, Sample, Sampler
from qsim.results.estimates import Key
from qsim.theory.customers import has_customer_tables
from qsim.theory.totals import Sums, staffed_time, totals

Kernel = Callable[[Schedule, Words, Floats, Paths], None]

_DENSE_WORK = 220
"""The measured size, in channels plus five for each queue, up to which `dense` beats `sparse`."""
_BLOCK_EVENTS = 1e7
_BLOCK_COUNTS = 2e6
_LARGEST_BLOCK = 1024


def fastest_kernel(schedule: Schedule) -> Kernel:
    """All the kernels that fit give the same paths, so the choice changes only the speed."""
    if single.fits(schedule):
        return single.advance
    if pair.fits(schedule):
        return pair.advance
    small = len(schedule.source) + 5 * len(schedule.initial) <= _DENSE_WORK
    return dense.advance if small else sparse.advance


class NetworkSampler(Sampler):
    """Simulates a network on the fastest kernel that fits it, unless `kernel` names one."""

    def __init__(
        self,
        study: Study,
        *,
        long_run: bool = False,
        waits: bool = True,
        kernel: Kernel | None = None,
    ) -> None:
        self.study, self.long_run, network = study, long_run, study.network
        followed = [q for q in range(len(network.names)) if waits and has_customer_tables(study, q)]
        start, quadrature = float(tidy(study.warm_up or 0.0)), Quadrature(np.empty(0), np.empty(0))
        if long_run:  # the points are spread evenly over the time that is kept
            nodes = study.points[1:]
            quadrature = Quadrature(nodes, np.full(len(nodes), (study.end - start) / len(nodes)))
        elif followed and study.answer_within is not None:
            quadrature = Quadrature.over(study)
        self.quadrature = quadrature
        self.customers = {queue: Customers(study, queue, quadrature) for queue in followed}

        outputs = np.union1d(study.points, quadrature.nodes)
        self.point_rows = np.searchsorted(outputs, study.points)
        self.node_rows = np.searchsorted(outputs, quadrature.nodes)
        self.schedule = build_schedule(network, np.union1d(study.points, start), outputs)
        self.warm_cells = int(np.searchsorted(self.schedule.start, start))
        self.kernel = kernel or fastest_kernel(self.schedule)
        self.names, self.place = network.names, np.argsort(network.order)
        self.staffed_time, self.exits = staffed_time(study), _exits(study)

        affordable = _BLOCK_EVENTS / (expected_events(study) + 1)
        self.slow = affordable < WIDTH
        most = min(affordable, _BLOCK_COUNTS / (len(outputs) * len(self.names)), _LARGEST_BLOCK)
        self.block_size = 2 ** int(np.log2(max(most, WIDTH)))

    def simulate(self, block: Block) -> tuple[Paths, Floats]:
        """The block's paths, counted from the end of the warm-up, and the numbers present then.

        Queues are in the schedule's order.
        """
        keys = draw_keys(block.seed, block.size)
        levels = np.zeros(len(keys))
        levels[: block.size] = block.levels
        paths = Paths.blank(self.schedule, len(keys))
        if self.warm_cells:
            self._advance(self.schedule.part(slice(self.warm_cells)), keys, levels, paths)
        at_start, events = paths.present[:, : block.size].copy(), paths.events.copy()
        self._advance(self.schedule.part(slice(self.warm_cells, None)), keys, levels, paths)
        paths.events[:] += events
        return Paths(*(np.ascontiguousarray(array[..., : block.size]) for array in paths)), at_start

    def sample(self, block: Block) -> Sample:
        paths, at_start = self.simulate(block)
        reordered = (np.diff(self.place) < 0).any()
        counts = paths.counts[:, self.place] if reordered else paths.counts
        at_nodes = counts[1:] if self.long_run else counts[self.node_rows]
        sample = Sample(
            counts=counts[self.point_rows] if len(counts) > len(self.point_rows) else counts,
            counters={"events": float(paths.events.sum())},
        )
        sums = [self._sums(paths, at_start, queue) for queue in range(len(self.names))]
        for queue, customers in self.customers.items():
            own, earlier = sums[queue], at_start[self.place[queue]]
            most = max(counts[:, queue].max(), own["present"].max(), earlier.max())
            lookups, tables = customers.tables(most)
            sample.means |= {Key(self.names[queue], name): t for name, t in lookups.items()}
            own |= customers.followed(tables, own, earlier)
            if len(at_nodes):
                own |= customers.integrated(tables, at_nodes, block.levels)
        if self.exits is not None:
            self._add_entries_and_exits(sums, at_start, at_nodes)
        length = self.study.end - (self.study.warm_up or 0.0)
        for row, ratio in totals(self.study, sums, length, self.long_run).items():
            sample.totals[Key(*row)] = Ratio(*ratio)
        if self.long_run:  # Little's law gives these even where no table does
            shape = len(counts), block.size
            others = (name for queue, name in enumerate(self.names) if queue not in self.customers)
            for key in itertools.product(others, ("abandon_probability", "wait_mean")):
                values, weights = (np.full(shape, x) for x in sample.totals[Key(*key)])
                sample.means[Key(*key)] = Ratio(values, weights)
        return sample

    def _advance(self, schedule: Schedule, keys: Words, levels: Floats, paths: Paths) -> None:
        if self.slow:  # Ctrl-C cannot interrupt compiled code, only a thread that waits for it.
            with ThreadPool(1) as pool:
                pool.apply(self.kernel, (schedule, keys, levels, paths))
        else:
            self.kernel(schedule, keys, levels, paths)

    def _sums(self, paths: Paths, at_start: Floats, queue: int) -> Sums:
        """What the kernel counted at a queue, under the names of `qsim.theory.totals`."""
        place = self.place[queue]
        served, abandoned = paths.departures[2 * place : 2 * place + 2]
        busy, waiting = paths.time_spent[2 * place : 2 * place + 2]
        lost, held, present = paths.lost[place], paths.held[place], paths.present[place]
        admitted = served + abandoned + present - at_start[place]
        sums = {"served": served, "abandoned": abandoned, "lost": lost, "present": present}
        sums |= {"admitted": admitted, "arrived": admitted + lost, "refused": lost + held}
        sums |= {"offered": admitted + lost + held, "delayed": paths.delayed[place]}
        return sums | {"busy": busy, "waiting": waiting, "staffed": self.staffed_time[queue]}

    def _add_entries_and_exits(self, sums: list[Sums], at_start: Floats, at_nodes: Floats) -> None:
        """The numbers who enter and leave the network, as expected given each path.

        Only the totals over all queues are used, so each queue's entries are its share of a
        balance: those who left, were lost or are still there, less those there at the start.
        """
        assert self.exits is not None
        for queue, (own, exits) in enumerate(zip(sums, self.exits, strict=True)):
            for name, (basis, factor) in zip(("left_served", "left_abandoned"), exits, strict=True):
                own[name] = factor * own[basis]
            gain = own["present"] - at_start[self.place[queue]]
            own["entered"] = own["left_served"] + own["left_abandoned"] + own["lost"] + gain
            if not self.long_run:
                continue
            network, keys = self.study.network, self.study.queues[queue]
            own["lost_on_entry"] = own["lost"] * bool(keys.arrival_rate.constant)
            if keys.has_room_limit and keys.arrival_rate.constant and routes_into(network, queue):
                rates = network.at(0.0)
                at = States(network, at_nodes.swapaxes(0, 1), rates.servers, rates.capacity)
                full = self.quadrature.weights @ (1 - at.finding(queue).room)
                own["lost_on_entry"] = keys.arrival_rate.constant * full


def _exits(study: Study) -> list[list[tuple[str, float]]] | None:
    """For each queue, after service and after abandonment: the sum to which the expected number
    who leave the network is in proportion, and the factor. None if there are no such sums."""
    can_hold = {q.name for q in study.queues if q.when_full == "stay" and q.has_room_limit}
    exits: list[list[tuple[str, float]]] = []
    for queue in study.queues:
        exits.append([])
        for routes, rate, count, time in (
            (queue.after_service, queue.service_rate.constant, "served", "busy"),
            (queue.after_abandon, queue.abandon_rate.constant, "abandoned", "waiting"),
        ):
            shares = [curve.constant for curve in routes.values() if curve.constant is not None]
            leaving = 1 - sum(shares) if sum(shares) < 1 - 1e-9 else 0.0
            # Attempts that are held back are drawn again, so they are not among those counted.
            held = leaving > 0 and not can_hold.isdisjoint(routes)
            if len(shares) < len(routes) or (held and rate is None):
                return None
            exits[-1].append((time, leaving * (rate or 0.0)) if held else (count, leaving))
    return exits
