"""The `uniformization` method."""

from qsim.engines.uniformization.network import NetworkSampler
from qsim.engines.uniformization.process import ProcessSampler
from qsim.model.features import MARKOVIAN
from qsim.model.study import Study
from qsim.replication.simulator import Sampler, Simulator


class Uniformization(Simulator):
    """Simulates any Markov model exactly, many replications at once on vector instructions.

    Each replication proposes events at a bound on its present total rate and accepts each with
    the true rate over that bound, so there is no time step and no error but sampling error.
    """

    name = "uniformization"
    fits = MARKOVIAN | {"steady-state", "jump-process"}
    source = "Jensen 1953; Lewis and Shedler 1979"

    def prepare(self, study: Study, *, log: bool = False, long_run: bool = False) -> Sampler:
        return ProcessSampler(study) if study.process else NetworkSampler(study, long_run=long_run)
