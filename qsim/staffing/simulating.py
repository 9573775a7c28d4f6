"""A schedule's simulated performance in each interval, with confidence intervals."""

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
from qsim.staffing.horizon import Horizon
from qsim.staffing.predicting import pool


class _Check:
    """Pools each replication over an interval's arrivals, since its points are correlated."""

    def __init__(
        self, experiment: Experiment, horizon: Horizon, goals: Sequence[Goal], arrivals: Floats
    ) -> None:
        self.experiment, self.horizon = experiment, horizon
        self.goals, self.arrivals = goals, arrivals
        self.study, self.block_size = experiment.study, experiment.block_size
        self.events = experiment.events

    def run_block(self, seed: int, index: int, size: int) -> Tally:
        block = self.experiment.block(seed, index, size)
        sample = self.experiment.sampler.sample(block)
        wanted = {"blocking_probability", *(goal.metric for goal in self.goals)}
        found = {k: r for k, r in self.experiment.averages(sample, block) if k.metric in wanted}
        rows = []
        for goal in self.goals:
            values, shares = pool(self.horizon, goal, self.arrivals, found)
            assert shares is not None
            overall = Ratio(values.sum(axis=0), shares.sum(axis=0))
            rows.append(np.vstack([sums.ratio_sums(r) for r in (Ratio(values, shares), overall)]))
        return Tally(size, {"goals": np.array(rows)}, warnings=sample.warnings)


def verify(
    horizon: Horizon,
    goals: Sequence[Goal],
    servers: Ints,
    arrivals: Floats,
    simulator: Simulator,
    plan: runner.Plan,
) -> tuple[list[Series], list[str]]:
    """Each goal's metric in each interval and then overall, and the simulator's warnings."""
    assert plan.seed is not None and plan.replications is not None
    study = horizon.staffed(horizon.measured, servers)
    (experiment,) = runner.make_experiments([study], simulator, plan.seed)
    check = _Check(experiment, horizon, goals, arrivals)
    blocks = runner.Runner(check, simulator, plan, plan.seed, "")
    blocks.run(plan.replications, lambda tally: [])
    with np.errstate(all="ignore"):
        series = [
            intervals.ratio(row, blocks.tally.size, METRICS[goal.metric])
            for goal, row in zip(goals, blocks.tally.arrays["goals"], strict=True)
        ]
    return series, blocks.tally.warnings
