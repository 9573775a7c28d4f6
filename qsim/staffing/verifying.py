"""Choosing the methods that plan and verify, and what the verifying simulation shows."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy.special import ndtri

from qsim.core.arrays import Bools, Floats, Ints
from qsim.core.errors import DoesNotFitError, LimitError
from qsim.methods import registry
from qsim.methods.base import Method
from qsim.model.study import Study
from qsim.replication import runner
from qsim.replication.effort import expected_events
from qsim.replication.simulator import Simulator
from qsim.staffing import simulating
from qsim.staffing.goals import DELAY, OCCUPANCY, Goal
from qsim.staffing.horizon import Horizon
from qsim.staffing.performance import Performance
from qsim.staffing.trials import Trials
from qsim.studies.choosing import choose_method

# Roughly, by the simulator's own figure. They set the default numbers of replications.
_SECONDS_TO_VERIFY, _SECONDS_A_TRIAL = 4, 0.15
_FEWEST_REPLICATIONS = 100
_FALSE_ALARMS = 0.01
_BIAS = 3.0  # standard errors


class Verifier:
    """Simulates schedules with random numbers that no search has used."""

    def __init__(
        self, horizon: Horizon, goals: Sequence[Goal], servers: Ints, plan: runner.Plan
    ) -> None:
        self.goals, self._given = goals, plan.replications
        # This study has every feature that a schedule may bring, such as a drop in servers.
        falling = servers.max(axis=1, keepdims=True) + 1 + (np.arange(horizon.count) == 0)
        self._typical = study = horizon.staffed(horizon.measured, falling)
        self.simulator = _simulator(study, simulating.needs_customers(horizon, goals, study))
        count = plan.replications or _affordable(study, self.simulator, _SECONDS_TO_VERIFY)
        self.plan = dataclasses.replace(plan, seed=plan.chosen_seed(), replications=count)

    def planner(
        self,
        horizon: Horizon,
        servers: Ints,
        method: registry.MethodLike | None,
        options: Mapping[str, Any] | None,
    ) -> Trials:
        """Trials by the method given, or else by the quickest that gives every goal's metric."""
        study, goals = self._typical, [goal for goal in self.goals if goal.target > 0]
        # Without targets, the delay probability shows whether a warm-up is long enough.
        goals = goals or [Goal(g.station, DELAY, 0.5) for g in self.goals if g.metric != OCCUPANCY]
        if method is not None:
            chosen = self.simulator if method == registry.AUTO else method
            return self._trials(horizon, goals, choose_method(study, chosen, options), True)
        over_time = study.over == "time" and study.clock == "continuous"
        names = ["marginal", "exact"] if over_time else ["exact", "marginal"]
        for name in [n for n in names if registry.get_method(n).refusal(study) is None][:1]:
            trials = self._trials(horizon, goals, registry.get_method(name, options), False)
            try:
                if not trials.overloaded(servers).any():
                    trials.performance(servers)
            except (DoesNotFitError, LimitError):
                break
            return trials
        return self._trials(horizon, goals, registry.get_method(self.simulator, options), False)

    def simulate(self, horizon: Horizon, servers: Ints, attempt: int = 0) -> Performance:
        """Each `attempt` has random numbers of its own."""
        plan = dataclasses.replace(self.plan, seed=self.plan.chosen_seed() + 2 * attempt)
        run = simulating.as_simulated(horizon, servers, self.simulator, plan.chosen_seed())
        return simulating.simulate(horizon, run, self.goals, servers, self.simulator, plan)

    def _trials(
        self, horizon: Horizon, goals: Sequence[Goal], method: Method, approximate: bool
    ) -> Trials:
        """Every trial has the same random numbers."""
        count = math.ceil((self.plan.replications or 1) / 2)
        if isinstance(method, Simulator) and not self._given:
            count = min(count, _affordable(self._typical, method, _SECONDS_A_TRIAL))
        plan = dataclasses.replace(
            self.plan, seed=self.plan.chosen_seed() + 1, replications=count, progress=False
        )
        return Trials(horizon, goals, method, plan, approximate)


def measured(horizon: Horizon, goal: Goal, found: Performance, column: str = "value") -> Floats:
    """A goal's metric in each interval and then overall; NaN where no real customer comes."""
    series = found.series.get(goal.key)
    if series is None or (values := getattr(series, column)) is None:
        return np.full(horizon.count + 1, np.nan)
    comes = found.arrives(horizon, goal.station) | (goal.metric == OCCUPANCY)
    return np.where(np.append(comes, comes.any()), values, np.nan)


def significant_misses(horizon: Horizon, goals: Sequence[Goal], found: Performance) -> Bools:
    """Where `[goal, interval and then overall]` a simulation misses by more than its noise.

    The intervals are tested together at the 1% level, and so are the overall targets.
    """
    tests = len(goals) * np.append(np.full(horizon.count, horizon.count), 1)
    rows = []
    for goal in goals:
        excess = goal.excess(measured(horizon, goal, found), goal.bounds(horizon.count))
        noise = -ndtri(_FALSE_ALARMS / tests) * measured(horizon, goal, found, "stderr")
        rows.append((excess > noise + 1e-12) | (excess == np.inf))
    return np.array(rows)


def correct(trials: Trials, servers: Ints, simulated: Performance) -> bool:
    """Make the trials allow for any miss that they did not foresee. False if there is none.

    A bias too small to show in one interval may show in the whole horizon, and then counts for all.
    """
    horizon, predicted, changed = trials.horizon, trials.performance(servers), False
    misses = significant_misses(horizon, trials.goals, simulated)
    for goal, missed, row in zip(trials.goals, misses, trials.corrections, strict=True):
        bounds = goal.bounds(horizon.count)
        expected, found = (measured(horizon, goal, each) for each in (predicted, simulated))
        errors = np.nan_to_num(goal.score(expected) - goal.score(found))
        surprises = (goal.excess(expected, bounds) <= 0) & (goal.excess(found, bounds) > 0)
        stderrs = [measured(horizon, goal, each, "stderr")[-1] for each in (predicted, simulated)]
        bias = goal.sign * (expected[-1] - found[-1]) > _BIAS * np.hypot(*np.nan_to_num(stderrs))
        wanted = np.maximum(errors * (missed & surprises), errors[-1] * (bias & surprises.any()))
        if (wanted > row)[surprises].any():
            row[:], changed = np.maximum(row, wanted), True
    return changed


def _simulator(study: Study, follows: bool) -> Simulator:
    """The fastest that fits, and that follows single customers if it must."""
    for simulator in map(registry.get_method, registry.SIMULATORS):
        assert isinstance(simulator, Simulator)
        if (simulator.writes_log or not follows) and simulator.refusal(study) is None:
            return simulator
    refused = choose_method(study, "simpy")
    assert isinstance(refused, Simulator)
    return refused


def _affordable(study: Study, simulator: Simulator, seconds: float) -> int:
    most = runner.most_replications(study, simulator, runner.Plan())
    if study.over == "steady-state":
        return most
    count = seconds * simulator.events_per_second / max(expected_events(study), 1)
    return int(np.clip(round(count, -2), _FEWEST_REPLICATIONS, max(most, _FEWEST_REPLICATIONS)))
