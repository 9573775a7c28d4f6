"""The `uniformization` method."""

from dataclasses import dataclass

from qsim.engines.uniformization.network import NetworkSampler
from qsim.engines.uniformization.process import ProcessSampler
from qsim.model.features import MARKOVIAN
from qsim.model.study import Study
from qsim.replication.simulator import Sampler, Simulator


@dataclass
class Uniformization(Simulator):
    """Simulates any Markov model exactly, many replications at once on vector instructions.

    Each replication proposes events at a bound on its present total rate and accepts each with
    the true rate over that bound, so there is no time step and no error but sampling error.

    Attributes:
        waits: whether to give abandon_probability, wait_mean and service_level. Their tables grow
            with the longest queue, so leave them out if that runs into the millions.
    """

    name = "uniformization"
    fits = MARKOVIAN | {"steady-state", "jump-process"}
    source = "Jensen 1953; Lewis and Shedler 1979"

    waits: bool = True

    def prepare(self, study: Study, *, log: bool = False, long_run: bool = False) -> Sampler:
        if study.process:
            return ProcessSampler(study)
        return NetworkSampler(study, long_run=long_run, waits=self.waits)
