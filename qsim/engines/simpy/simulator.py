"""The `simpy` method."""

from functools import cached_property
from typing import Any

from qsim.core import limits
from qsim.engines.simpy.over_customers import OverCustomers
from qsim.engines.simpy.over_time import OverTime
from qsim.model.features import FEATURES
from qsim.model.study import Study
from qsim.replication.effort import expected_events
from qsim.replication.simulator import Block, Sample, Sampler, Simulator

_BLOCK_EVENTS = 5e4
_BLOCK_VALUES = 3e5
_EVENTS_TO_SET_UP = 50  # what starting and measuring one queue costs, counted in events


class SimPy(Simulator):
    """Simulates any continuous-time model of queues, customer by customer, on SimPy."""

    name = "simpy"
    fits = frozenset(FEATURES) - {"discrete", "jump-process"}
    source = "discrete-event simulation on SimPy"
    default_replications = 1000
    events_per_second = 1.5e5
    releases_gil = False
    writes_log = True

    def prepare(self, study: Study, *, log: bool = False, long_run: bool = False) -> Sampler:
        return _EventSampler(study, log, long_run)


class _EventSampler(Sampler):
    def __init__(self, study: Study, log: bool, long_run: bool) -> None:
        self.study, self.log, self.long_run = study, log, long_run
        queues, backlog = len(study.queues), sum(queue.initial for queue in study.queues)
        events = expected_events(study) + backlog
        mend = "ask for a shorter study, or use another simulator"
        limits.check("rows", events / 2, "visits in one replication of simpy", mend)
        by_time = _BLOCK_EVENTS / (events + _EVENTS_TO_SET_UP * queues)
        by_memory = _BLOCK_VALUES / (len(study.points) * queues)
        self.block_size = max(int(min(by_time, by_memory)), 2)

    def sample(self, block: Block) -> Sample:
        return self._engine.sample(block)

    @cached_property
    def _engine(self) -> OverTime | OverCustomers:
        if self.study.over == "customers":
            return OverCustomers(self.study, log=self.log)
        return OverTime(self.study, log=self.log, long_run=self.long_run)

    def __getstate__(self) -> dict[str, Any]:
        """The engine holds closures, so each process builds its own."""
        return {name: item for name, item in vars(self).items() if name != "_engine"}
