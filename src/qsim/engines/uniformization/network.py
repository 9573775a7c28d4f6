"""Blocks of replications of a Markovian network, on whichever kernel suits it."""

from collections.abc import Callable

import numpy as np

from qsim.core.arrays import Floats
from qsim.engines.uniformization import dense, single, sparse
from qsim.engines.uniformization.clock import Words, draw_keys
from qsim.engines.uniformization.lanes import WIDTH
from qsim.engines.uniformization.layout import lay_out
from qsim.engines.uniformization.schedule import Paths, Schedule
from qsim.model.study import Study
from qsim.replication.effort import expected_events
from qsim.replication.simulator import Block, Ratio, Sample, Sampler
from qsim.results.estimates import Key

Kernel = Callable[[Schedule, Words, Floats, Paths], None]

_DENSE_WORK = 220
"""The measured size, in channels plus five for each queue, up to which `dense` beats `sparse`."""
_BLOCK_EVENTS = 2e7
_BLOCK_COUNTS = 2e6
_LARGEST_BLOCK = 1024


def fastest_kernel(schedule: Schedule) -> Kernel:
    """The choice rests on the network's shape alone, so a seed gives the same numbers anywhere."""
    if single.fits(schedule):
        return single.advance
    small = len(schedule.source) + 5 * len(schedule.initial) <= _DENSE_WORK
    return dense.advance if small else sparse.advance


class NetworkSampler(Sampler):
    """A network laid out for a kernel: the fastest, unless one is given."""

    def __init__(
        self, study: Study, *, long_run: bool = False, kernel: Kernel | None = None
    ) -> None:
        network = study.network
        self.schedule = lay_out(network, study.points)
        self.kernel = kernel or fastest_kernel(self.schedule)
        self.names, self.initial = network.names, network.initial
        self.place = np.argsort(network.order)
        self.in_file_order = bool(np.all(np.diff(network.order) > 0))
        staffed = self.schedule.length[:-1] @ self.schedule.servers[:-1]
        self.staffed_time = staffed[network.station]
        values = len(study.points) * len(self.names)
        most = min(
            _BLOCK_EVENTS / (expected_events(study) + 1), _BLOCK_COUNTS / values, _LARGEST_BLOCK
        )
        self.block_size = 2 ** int(np.log2(max(most, WIDTH)))

    def simulate(self, block: Block) -> Paths:
        """The block's paths, with queues in the schedule's order."""
        keys = draw_keys(block.seed, block.size)
        levels = np.zeros(len(keys))
        levels[: block.size] = block.levels
        paths = Paths.blank(self.schedule, len(keys))
        self.kernel(self.schedule, keys, levels, paths)
        return Paths(*(np.ascontiguousarray(array[..., : block.size]) for array in paths))

    def sample(self, block: Block) -> Sample:
        paths = self.simulate(block)
        counts = paths.counts if self.in_file_order else paths.counts[:, self.place]
        sample = Sample(counts=counts, counters={"events": float(paths.events.sum())})
        for queue, name in enumerate(self.names):
            visits = paths.visits(self.place[queue], self.initial[queue])
            sample.totals |= {
                Key(name, total): Ratio(getattr(visits, total))
                for total in ("arrived", "served", "abandoned", "lost", "present")
            }
            if 0 < self.staffed_time[queue] < np.inf:
                utilisation = visits.busy_time / self.staffed_time[queue]
                sample.totals[Key(name, "utilisation")] = Ratio(utilisation)
        return sample
