"""The `simpy` method."""

from collections.abc import Iterator

from qsim.core.arrays import Floats, Ints
from qsim.engines.general.sampler import FITS, Batch, Engine, GeneralSampler
from qsim.engines.general.setup import ENDING, Limits, Setup
from qsim.engines.simpy.replication import Replication
from qsim.measures.records import blank
from qsim.model.study import Study
from qsim.replication.simulator import Sampler, Simulator


class SimPy(Simulator):
    """Simulates any continuous-time model of queues in plain Python, on SimPy."""

    name = "simpy"
    fits = FITS
    source = "discrete-event simulation on SimPy"
    default_replications = 1000
    events_per_second = 1.5e5
    releases_gil = False
    writes_log = True

    def prepare(self, study: Study, *, log: bool = False, long_run: bool = False) -> Sampler:
        return GeneralSampler(study, SimPyEngine, _block_size, log=log, long_run=long_run)


class SimPyEngine(Engine):
    def __init__(self, setup: Setup) -> None:
        self.setup = setup

    def run(self, keys: Ints, levels: Floats, limits: Limits) -> Iterator[Batch]:
        for key, level in zip(keys.tolist(), levels.tolist(), strict=True):
            replication, endings = Replication(self.setup, key, level, limits), blank(1, ENDING)
            endings[0] = replication.run()
            limits = limits._replace(thrifty=limits.thrifty or bool(endings["cut"][0]))
            yield Batch(replication.records(), endings)


def _block_size(study: Study, events: float) -> int:
    """Stored checkpoints are cut into blocks of this size, so the formula must not change."""
    queues = len(study.queues)
    return max(int(min(5e4 / (events + 50 * queues), 3e5 / (len(study.points) * queues))), 2)
