"""The `recursion` method."""

import math

import numpy as np

from qsim.compiled.lanes import WIDTH
from qsim.core import limits
from qsim.core.arrays import Floats
from qsim.engines.recursion import stations
from qsim.engines.recursion.variates import filler
from qsim.model.distribution import Distribution
from qsim.model.line import line_refusal, stations_in_line
from qsim.model.study import Study
from qsim.replication.simulator import Block, Sample, Sampler, Simulator
from qsim.results.estimates import END_TO_END

_CACHED_VALUES = 2**17  # in one table, which then stays in the processor's cache
_MOST_VALUES = 10**7  # in all the tables of a block
_ARRIVALS, _SERVICES = range(2)


class Recursion(Simulator):
    """Simulates flow times at GI/G/c stations in series by recursion, with no event list.

    The n-th arrival keeps its number when it overtakes or is overtaken. Customers present at the
    start have no number, and are served first.
    """

    name = "recursion"
    fits = frozenset(
        {"customers", "continuous", "general-arrivals", "arrival-times", "general-service"}
        | {"network", "routing", "backlog", "infinite-servers"}
    )
    source = "Lindley 1952; Kiefer and Wolfowitz 1955"

    def refusal(self, study: Study) -> str | None:
        return super().refusal(study) or line_refusal(study)

    def prepare(self, study: Study, *, log: bool = False, long_run: bool = False) -> Sampler:
        return _LineSampler(study)


class _LineSampler(Sampler):
    """Passes a table of customers through the stations, one station at a time.

    Its rows are the backlogs, that of the last station first, and then the arrivals. Where
    customers can overtake and then queue again, arrivals after the last numbered one can delay
    it. So some are added, and the block is run again with more until no further one could matter.
    """

    def __init__(self, study: Study) -> None:
        line = stations_in_line(study)
        self.names = [queue.name for queue in line]
        self.servers = [queue.servers.constant or math.inf for queue in line]
        self.services = [queue.service for queue in line if queue.service]
        self.arrivals = line[0].interarrival or np.array(line[0].arrival_times, dtype=float)
        self.customers = len(study.points)
        self.backlog = sum(queue.initial for queue in line)
        self.first_rows = self.backlog - np.cumsum([queue.initial for queue in line])
        last_queueing = max((k for k, c in enumerate(self.servers) if c < math.inf), default=0)
        self.overtaking = [k for k in range(last_queueing) if self.servers[k] > 1]
        self.extra = self._likely_extra()
        rows = self.backlog + self.customers + self.extra
        width = min(max(_CACHED_VALUES // rows, 128), 1024, _MOST_VALUES // rows // (len(line) + 3))
        self.block_size = WIDTH * (width // WIDTH | 1)  # odd, so that rows spread over the cache

    def sample(self, block: Block) -> Sample:
        extra = self.extra
        while (flow_times := self._flow_times(block, extra)) is None:
            extra = 2 * extra + WIDTH
        visits = block.size * self.customers * len(self.names)
        first, *others = (table[:, : block.size] for table in flow_times.values())
        tables = [first, *others, sum(others, first)]
        flow_times = dict(zip([*self.names, END_TO_END], tables, strict=True))
        return Sample(flow_times=flow_times, counters={"events": visits + visits / len(self.names)})

    def _likely_extra(self) -> int:
        """How many may overtake the last numbered customer during one very long service."""
        if not isinstance(self.arrivals, Distribution):
            return (len(self.arrivals) - self.customers) * bool(self.overtaking)
        passing = 0.0
        for station in self.overtaking:
            service = self.services[station]
            rate = min(1 / self.arrivals.mean, self.servers[station] / service.mean)
            passing += WIDTH + 1.5 * rate * float(service.ppf(1 - 1e-4))
        return math.ceil(passing)

    def _flow_times(self, block: Block, extra: int) -> dict[str, Floats] | None:
        """Flow times by queue, or None if `extra` later arrivals prove too few."""
        times, cutoff = self._arrival_times(block, extra)
        numbered = slice(self.backlog, self.backlog + self.customers)
        numbers = None
        found: dict[str, Floats] = {}
        for station, name in enumerate(self.names):
            present = slice(self.first_rows[station], None)
            if numbers is not None and self.servers[station] < math.inf:
                stations.reorder(times[present], numbers[present])
                if stations.any_overtakable(times, numbers, self.customers, cutoff):
                    return None
            stays = np.empty_like(times)
            filler(self.services[station])(stays[present], block.stream(_SERVICES, station))
            services = stays[present].copy() if self.overtaking else None
            stations.serve(times[present], stays[present], self.servers[station])
            if services is not None and self.servers[station] < math.inf:
                cutoff = stations.next_cutoff(times[present], stays[present], services, cutoff)
            if numbers is not None:
                found[name] = stations.by_number(stays[present], numbers[present], self.customers)
                continue
            found[name] = stays[numbered]
            if station in self.overtaking:
                numbers = np.empty_like(times)
                numbers[:] = np.arange(len(times))[:, None] - self.backlog
        return found

    def _arrival_times(self, block: Block, extra: int) -> tuple[Floats, Floats]:
        """The table of arrival times, and the time before which none is missing from it."""
        shape = self.backlog + self.customers + extra, block.size + -block.size % WIDTH
        limits.check(
            "rows",
            math.prod(shape),
            "customers in one block of replications, with the backlog and those who may overtake",
            "ask for fewer customers",
        )
        times = np.empty(shape)
        times[: self.backlog] = 0
        arriving = times[self.backlog :]
        if not isinstance(self.arrivals, Distribution):
            arriving[:] = self.arrivals[: len(arriving), None]
            return times, np.full(shape[1], np.inf)
        filler(self.arrivals)(arriving, block.stream(_ARRIVALS))
        stations.accumulate(arriving)
        return times, arriving[-1].copy()
