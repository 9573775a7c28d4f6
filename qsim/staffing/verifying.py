"""Checking a schedule by simulation, with an interval for each staffing interval."""

from collections.abc import Sequence

import numpy as np

from qsim.core.arrays import Floats, Ints
from qsim.replication import intervals, runner, sums
from qsim.replication.experiment import Experiment
from qsim.replication.simulator import Ratio, Simulator
from qsim.replication.tally import Tally
from qsim.results.estimates import Series
from qsim.results.metrics import METRICS
from qsim.staffing.goals import Goal
from qsim.staffing.layout import Layout
from qsim.staffing.measuring import pool


class _Check:
    """Pools each replication over an interval's arrivals, since its points are correlated."""

    def __init__(
        self, experiment: Experiment, layout: Layout, goals: Sequence[Goal], arrivals: Floats
    ) -> None:
        self.experiment, self.layout, self.goals, self.arrivals = (
            experiment,
            layout,
            goals,
            arrivals,
        )
        self.study, self.block_size = experiment.study, experiment.block_size
        self.events = experiment.events

    def run_block(self, seed: int, index: int, size: int) -> Tally:
        block = self.experiment.block(seed, index, size)
        sample = self.experiment.sampler.sample(block)
        wanted = {"blocking_probability", *(goal.metric for goal in self.goals)}
        found = {k: r for k, r in self.experiment.averages(sample, block) if k.metric in wanted}
        rows = []
        for goal in self.goals:
            values, shares = pool(self.layout, goal, self.arrivals, found)
            assert shares is not None
            overall = Ratio(values.sum(axis=0), shares.sum(axis=0))
            rows.append(np.vstack([sums.ratio_sums(r) for r in (Ratio(values, shares), overall)]))
        return Tally(size, {"goals": np.array(rows)}, warnings=sample.warnings)


def verify(
    layout: Layout,
    goals: Sequence[Goal],
    servers: Ints,
    arrivals: Floats,
    simulator: Simulator,
    plan: runner.Plan,
) -> tuple[list[Series], list[str]]:
    """Each goal's metric in each interval and then overall, and the simulator's warnings."""
    assert plan.seed is not None and plan.replications is not None
    study = layout.staffed(layout.measured, servers)
    (experiment,) = runner.make_experiments([study], simulator, plan.seed)
    check = _Check(experiment, layout, goals, arrivals)
    blocks = runner.Runner(check, simulator, plan, plan.seed, "")
    blocks.run(plan.replications, lambda tally: [])
    with np.errstate(all="ignore"):
        series = [
            intervals.ratio(row, blocks.tally.size, METRICS[goal.metric])
            for goal, row in zip(goals, blocks.tally.arrays["goals"], strict=True)
        ]
    return series, blocks.tally.warnings
