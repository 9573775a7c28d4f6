"""The `events` method."""

import threading
from collections.abc import Iterator

import numpy as np

from qsim.core.arrays import Floats, Ints
from qsim.engines.events.replication import replicate
from qsim.engines.events.state import State
from qsim.engines.events.tabulating import Model
from qsim.engines.general.sampler import FITS, Batch, Engine, GeneralSampler, check_visits
from qsim.engines.general.setup import ENDING, Limits, Setup
from qsim.measures.records import Records, blank
from qsim.model.study import Study
from qsim.replication.simulator import Sampler, Simulator

_BATCH = 65_536  # visits: enough to make the Python around each call of the kernel negligible


class Events(Simulator):
    """Simulates any continuous-time model of queues in compiled code, an event at a time."""

    name = "events"
    fits = FITS
    source = "compiled discrete-event simulation"
    events_per_second = 2e7
    writes_log = True

    def prepare(self, study: Study, *, log: bool = False, long_run: bool = False) -> Sampler:
        return GeneralSampler(study, EventsEngine, _block_size, log=log, long_run=long_run)


class EventsEngine(Engine):
    """A replication that runs out of room in the arrays is repeated with larger ones."""

    def __init__(self, setup: Setup) -> None:
        self.model, self.of_thread = Model(setup), threading.local()
        self.jobs = 1024 + 4 * sum(queue.initial for queue in setup.queues)

    def run(self, keys: Ints, levels: Floats, limits: Limits) -> Iterator[Batch]:
        if not hasattr(self.of_thread, "state"):
            self.of_thread.state = self.model.state(self.jobs, _BATCH, _BATCH)
        levels = np.array(levels, float)
        while len(keys):
            state, ends = self.of_thread.state, np.empty((2, len(keys)), np.int64)
            for name, value in limits._asdict().items():
                state.run[name] = value
            state.run["factor"], state.run["extra"] = limits.steps_to_finish
            endings = blank(len(keys), ENDING)
            done = replicate(state, keys, levels, endings, ends)
            if not done:
                self.of_thread.state = self._larger(state)
                continue
            visits, spells = ends[:, done - 1]
            records = Records(state.visits[:visits], state.spells[:spells], *ends[:, :done])
            limits = limits._replace(thrifty=limits.thrifty or bool(endings["cut"][done - 1]))
            yield Batch(records, endings[:done])
            keys, levels = keys[done:], levels[done:]

    def _larger(self, state: State) -> State:
        run = state.run
        check_visits(max(run["visits"], run["spells"] / 2))
        if run["crowded"]:
            return self.model.state(4 * run["most_jobs"], run["most_visits"], run["most_spells"])
        factor = np.clip(
            1.3 * run["until"] / max(run["now"], 1e-300), 2, 64 if run["visits"] < 2e5 else 4
        )
        visits, spells = (
            max(int(factor * used), _BATCH) for used in (run["visits"], run["spells"])
        )
        return self.model.state(run["most_jobs"], visits, spells)


def _block_size(study: Study, events: float) -> int:
    """Stored checkpoints are cut into blocks of this size, so the formula must not change."""
    queues = len(study.queues)
    size = min(2e6 / (events + 50 * queues), 1e5 / (len(study.points) * queues), 1024)
    return max(int(size), 2)
