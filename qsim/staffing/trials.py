"""Evaluating trial schedules with the planning method, for the searches."""

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from qsim.core.arrays import Bools, Floats, Ints
from qsim.core.errors import InputError
from qsim.methods.base import Method
from qsim.replication import runner
from qsim.replication.simulator import Simulator
from qsim.staffing import simulating
from qsim.staffing.goals import OCCUPANCY, Goal
from qsim.staffing.horizon import Horizon
from qsim.staffing.performance import ARRIVALS, BACKLOG, LEAST_BACKLOG, Performance
from qsim.staffing.predicting import predict
from qsim.studies import running
from qsim.theory.stability import check_stable

_MARGIN = 1e-3  # of a score; it covers the error of averaging an interval's parts
_MOST_NOISE = 0.5


class Scores(NamedTuple):
    """A trial's goals, `[goal, interval and then overall]`. NaN where there are no customers."""

    values: Floats
    weights: Floats
    margins: Floats
    """By how much a score must beat its bound, to allow for the planning method's error."""
    arrives: Bools
    """False where the values are those of a customer who might come."""
    backlog: Bools


class Trials:
    """Runs the planning method on schedules, and remembers what it found."""

    def __init__(
        self,
        horizon: Horizon,
        goals: Sequence[Goal],
        method: Method,
        plan: runner.Plan,
        approximate: bool,
    ) -> None:
        self.horizon, self.goals, self.method = horizon, goals, method
        self.plan, self.approximate = plan, approximate
        self.simulated = isinstance(method, Simulator)
        self.corrections = np.zeros((len(goals), horizon.count + 1))
        """Further margins, for errors that a simulation has shown the method to make."""
        self.report: Callable[[int, None], None] = lambda done, wanted: None
        self._done = itertools.count()
        self._seen: dict[bytes, Performance] = {}
        self._run: Horizon | None = None
        self._loads = np.zeros(len(horizon.pools))

    def on(self, horizon: Horizon) -> "Trials":
        """The same method on another horizon."""
        other = Trials(horizon, self.goals, self.method, self.plan, self.approximate)
        other.corrections, other.report, other._done = self.corrections, self.report, self._done
        return other

    def performance(self, servers: Ints) -> Performance:
        if (key := servers.tobytes()) not in self._seen:
            self.report(next(self._done), None)
            self._seen[key] = found = self._evaluate(servers)
            if self.horizon.steady:
                self._loads = self._offered_loads(servers, found)
        return self._seen[key]

    def _evaluate(self, servers: Ints) -> Performance:
        horizon, method, plan = self.horizon, self.method, self.plan
        if isinstance(method, Simulator) and method.writes_log:
            # Every trial has the first one's run length, and so the same random numbers.
            seed = plan.chosen_seed()
            self._run = self._run or simulating.as_simulated(horizon, servers, method, seed)
            return simulating.simulate(horizon, self._run, self.goals, servers, method, plan)
        return predict(
            horizon,
            self.goals,
            servers,
            lambda study: running.execute(study, method, plan),
            self.approximate,
        )

    def overloaded(self, servers: Ints) -> Bools:
        """In steady state, the pools with too few servers for there to be one.

        The stability check knows only bounds on overflow, so the loads that the last trial
        measured are used too.
        """
        over = np.zeros(len(servers), dtype=bool)
        if not self.horizon.steady or servers.tobytes() in self._seen:
            return over
        over = (servers[:, 0] <= self._loads * (1 + 1e-6)) & (self._loads > 0)
        try:
            check_stable(self.horizon.staffed(self.horizon.study, servers))
        except InputError as error:
            keys = {pool.name: pool.key for pool in self.horizon.study.server_pools}
            over |= [keys[pool] == getattr(error, "key", "") for pool in self.horizon.pools]
            return over if over.any() else ~over
        return over

    def _offered_loads(self, servers: Ints, found: Performance) -> Floats:
        """The busy servers of each station that must serve all who come, and else 0."""
        loads, study = np.zeros(len(servers)), self.horizon.study
        for row, pool in enumerate(self.horizon.pools):
            queues = [study.queues[number] for number in self.horizon.members(pool)]
            sheds = any(q.abandon_rate.constant != 0 or q.has_room_limit or q.balk for q in queues)
            # In a closed loop the flow falls with the servers.
            if queues and not sheds and self.horizon.outside.any() and study.clock != "discrete":
                loads[row] = np.nan_to_num(found.value(pool, OCCUPANCY)[0]) * servers[row, 0]
        return loads

    def scores(self, servers: Ints) -> Scores:
        if self.overloaded(servers).any():
            worst = np.array([[goal.value(-np.inf)] * 2 for goal in self.goals])
            return Scores(worst, np.ones(worst.shape), self.corrections, worst > -1, worst < -1)
        found, rows = self.performance(servers), []
        for goal in self.goals:
            series = found.series.get(goal.key)
            values = found.value(*goal.key)
            if goal.metric == OCCUPANCY:
                if sum(other.station == goal.station for other in self.goals) == 1:
                    comes = found.value(goal.station, ARRIVALS) > 1e-3  # so somebody must serve
                    values = np.where(comes & np.isnan(values), 1.0, values)
                arrives, backlog = ~np.isnan(values), np.zeros(len(values), dtype=bool)
            else:
                arrives = found.arrives(self.horizon, goal.station)
                arrives = np.append(arrives, arrives.any())
                backlog = found.value(goal.station, BACKLOG) > LEAST_BACKLOG
                # Customers come, and none is admitted.
                values = np.where(arrives & np.isnan(values), goal.value(-np.inf), values)
            margins = np.full(len(values), _MARGIN * (not self.horizon.steady))
            if series is not None and series.stderr is not None:
                noise = goal.score(values) - goal.score(values - goal.sign * series.stderr)
                margins += np.minimum(np.nan_to_num(noise), _MOST_NOISE)
            weights = found.weights.get(goal.key, np.zeros(len(values)))
            rows.append((values, weights, margins, arrives, backlog))
        scores = Scores(*map(np.array, zip(*rows, strict=True)))
        return scores._replace(margins=scores.margins + self.corrections)

    def shortfall(self, servers: Ints) -> Floats:
        """About how many servers each pool lacks in each interval, in units of √servers.

        It is NaN where there is nobody to serve.
        """
        if (over := self.overloaded(servers)).any():
            return over[:, None].astype(float)
        scores, worst = self.scores(servers), np.full(servers.shape, np.nan)
        for number, goal in enumerate(self.goals):
            (row,) = self.horizon.serving(goal)
            gap = (
                goal.score(goal.target) - goal.score(scores.values[number]) + scores.margins[number]
            )
            gap = gap[:-1] / (goal.slope(servers[row]) * np.sqrt(np.maximum(servers[row], 1)))
            # A simulator has no customer to measure a backlog by, and one server is kept for it.
            gap = np.where(np.isnan(gap) & scores.backlog[number, :-1], -1.0, gap)
            if goal.metric == OCCUPANCY and len(self.goals) > len(servers):
                gap = np.where(gap > -3 * np.isfinite(worst[row]), gap, np.nan)
            worst[row] = np.fmax(worst[row], np.clip(gap, -3, 3))
        return worst

    def reach(self) -> Floats:
        """How many later intervals affect the customers of each pool's interval."""
        horizon, reach = self.horizon, np.zeros(len(self.horizon.pools))
        for goal in self.goals:
            intervals = min(goal.reach(horizon.study) / horizon.step, horizon.count - 1)
            rows = horizon.serving(goal)
            reach[rows] = np.maximum(reach[rows], intervals)
        return reach
