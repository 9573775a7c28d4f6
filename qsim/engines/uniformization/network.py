"""Blocks of replications of a Markovian network, on whichever kernel suits it."""

from collections.abc import Callable
from multiprocessing.pool import ThreadPool

import numpy as np

from qsim.compiled.draws import Words, draw_keys
from qsim.compiled.lanes import WIDTH
from qsim.core.arrays import Floats
from qsim.engines.uniformization import dense, pair, single, sparse
from qsim.engines.uniformization.customers import Customers, Quadrature
from qsim.engines.uniformization.schedule import Paths, Schedule, build_schedule
from qsim.model.study import Study
from qsim.replication.effort import expected_events
from qsim.replication.simulator import Block, Ratio, Sample, Sampler
from qsim.results.estimates import Key
from qsim.theory.customers import has_customer_tables

Kernel = Callable[[Schedule, Words, Floats, Paths], None]

_DENSE_WORK = 220
"""The measured size, in channels plus five for each queue, up to which `dense` beats `sparse`."""
_BLOCK_EVENTS = 1e7
_BLOCK_COUNTS = 2e6
_LARGEST_BLOCK = 1024
_TALLIES = "arrived", "served", "abandoned", "lost", "present"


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
        network, self.long_run = study.network, long_run
        followed = [q for q in range(len(network.names)) if waits and has_customer_tables(study, q)]
        quadrature = Quadrature(np.empty(0), np.empty(0))
        if followed and study.answer_within is not None and not long_run:
            quadrature = Quadrature.over(study)
        self.customers = {queue: Customers(study, queue, quadrature) for queue in followed}

        outputs = np.union1d(study.points, quadrature.nodes)
        self.point_rows = np.searchsorted(outputs, study.points)
        self.node_rows = np.searchsorted(outputs, quadrature.nodes)
        self.schedule = build_schedule(network, study.points, outputs)
        self.kernel = kernel or fastest_kernel(self.schedule)
        self.names, self.initial = network.names, network.initial
        self.place = np.argsort(network.order)
        staffed = self.schedule.length[:-1] @ self.schedule.servers[:-1]
        self.staffed_time = staffed[network.station]

        affordable = _BLOCK_EVENTS / (expected_events(study) + 1)
        self.slow = affordable < WIDTH
        most = min(affordable, _BLOCK_COUNTS / (len(outputs) * len(self.names)), _LARGEST_BLOCK)
        self.block_size = 2 ** int(np.log2(max(most, WIDTH)))

    def simulate(self, block: Block) -> Paths:
        """The block's paths, with queues in the schedule's order."""
        keys = draw_keys(block.seed, block.size)
        levels = np.zeros(len(keys))
        levels[: block.size] = block.levels
        paths = Paths.blank(self.schedule, len(keys))
        if self.slow:  # Ctrl-C cannot interrupt compiled code, only a thread that waits for it.
            with ThreadPool(1) as pool:
                pool.apply(self.kernel, (self.schedule, keys, levels, paths))
        else:
            self.kernel(self.schedule, keys, levels, paths)
        return Paths(*(np.ascontiguousarray(array[..., : block.size]) for array in paths))

    def sample(self, block: Block) -> Sample:
        paths = self.simulate(block)
        reordered = (np.diff(self.place) < 0).any()
        counts = paths.counts[:, self.place] if reordered else paths.counts
        at_nodes = counts[self.node_rows]
        sample = Sample(
            counts=counts[self.point_rows] if len(at_nodes) else counts,
            counters={"events": float(paths.events.sum())},
        )
        for queue, name in enumerate(self.names):
            visits = paths.visits(self.place[queue], self.initial[queue])
            totals = {total: Ratio(getattr(visits, total)) for total in _TALLIES}
            if 0 < self.staffed_time[queue] < np.inf:
                totals["utilisation"] = Ratio(visits.busy_time / self.staffed_time[queue])
            if customers := self.customers.get(queue):
                most = max(counts[:, queue].max(), visits.present.max(), self.initial[queue])
                lookups, tables = customers.tables(most)
                sample.means |= {Key(name, metric): lookup for metric, lookup in lookups.items()}
                totals |= customers.totals(tables, visits)
                if len(at_nodes):
                    totals["service_level"] = customers.service_level(
                        tables, at_nodes, block.levels
                    )
            if not self.long_run:
                sample.totals |= {Key(name, metric): total for metric, total in totals.items()}
        return sample
