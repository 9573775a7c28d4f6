"""Everything that planning found, from which the tables and warnings are made."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qsim.core.arrays import Floats, Ints
from qsim.staffing.goals import Goal, queues_at
from qsim.staffing.horizon import Horizon
from qsim.staffing.performance import Performance
from qsim.staffing.rosters.supply import Crew, Supply
from qsim.staffing.solving import Verified

BASELINE, GIVEN = "Erlang C", "given"


class Checked(NamedTuple):
    """A schedule `[pool, interval]`, with its simulated performance."""

    name: str
    servers: Ints
    rostered: Ints
    simulated: Performance
    crews: Sequence[Crew] | None = None


@dataclass
class Outcome:
    goals: Sequence[Goal]
    found: Verified
    supply: Supply
    ours: Checked
    erlang: Checked
    erlang_needs: Ints
    """The servers that Erlang C asks for, which with shifts its roster covers."""
    shrinkage: Floats
    bounds: tuple[int, float]
    source: Sequence[str]
    """What was read, for a given schedule."""

    @property
    def horizon(self) -> Horizon:
        return self.found.trials.horizon

    @property
    def predicted(self) -> Performance:
        return self.found.trials.performance(self.ours.servers)

    def at(self, name: str, values: Ints) -> Ints:
        """The `values` of a pool, or their sum over the pools that serve a station.

        A pool that is not being staffed has the servers of the model.
        """
        study, staffed = self.horizon.study, self.horizon.pools
        pools = queues_at(study, name)[0].pools if name in study.stations else (name,)
        curves = {pool.name: pool.servers for pool in study.server_pools}
        starts = self.horizon.edges[:-1]
        rows = [values[staffed.index(p)] if p in staffed else curves[p](starts) for p in pools]
        return np.nan_to_num(np.sum(rows, axis=0), posinf=1e15).astype(np.int64)
