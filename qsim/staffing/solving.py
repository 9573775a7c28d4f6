"""Finding a schedule: search, lengthen the warm-up until it is enough, verify, and correct."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from qsim.core import stopwatch
from qsim.core.arrays import Ints
from qsim.core.errors import InputError
from qsim.replication import parallel
from qsim.staffing import search, verifying
from qsim.staffing.horizon import Horizon, is_costly
from qsim.staffing.performance import Performance
from qsim.staffing.rosters.optimising import Optimiser, Optimum
from qsim.staffing.rosters.supply import Supply
from qsim.staffing.trials import Trials

_STAYS_TO_FORGET = 8
_MOST_DOUBLINGS, _MOST_CORRECTIONS = 4, 2
_SETTLED = 0.005  # a change in a score


class Solution(NamedTuple):
    servers: Ints
    optimum: Optimum | None = None
    """What the integer program found, if there was one."""


class Verified(NamedTuple):
    solution: Solution
    trials: Trials
    simulated: Performance
    settled: bool
    """False if a longer warm-up kept changing the repeating state."""


def first_warm_up(horizon: Horizon) -> Horizon:
    """A repeating horizon, with a warm-up that is enough unless long lines build up."""
    if not horizon.repeats:
        return horizon
    return horizon.after(max(_STAYS_TO_FORGET * horizon.longest_stay(), horizon.step))


def solve(
    trials: Trials,
    verifier: verifying.Verifier,
    find: Callable[[Trials, Solution], Solution],
    start: Solution,
    corrects: bool,
) -> Verified:
    """Call `find` until its schedule holds in the repeating state and, if it `corrects`, in
    simulation."""
    solution, settled = start, True
    for attempt in range(1 + _MOST_CORRECTIONS):
        progress = parallel.progress_bar(trials.method.name, verifier.plan.progress, "schedules")
        with progress as trials.report:
            for _ in range(_MOST_DOUBLINGS):
                solution = find(trials, solution)
                longer = _longer_warm_up(trials, solution.servers)
                trials, settled = longer or trials, longer is None
                if settled:
                    break
        if trials.overloaded(solution.servers).any():
            raise InputError(
                f"{solution.servers.max()} servers are below the load, so the line grows without "
                "end; give more, or raise the maximum"
            )
        simulated = verifier.simulate(trials.horizon, solution.servers, attempt)
        again = corrects and settled and attempt < _MOST_CORRECTIONS
        again = again and not (solution.optimum and solution.optimum.timed_out)
        if not (again and verifying.correct(trials, solution.servers, simulated)):
            break
    return Verified(solution, trials, simulated, settled)


def finder(supply: Supply, seconds: float, cover: Ints | None) -> Callable[..., Solution]:
    """The search that suits the problem. The integer program has `seconds` for all its runs."""
    left = seconds

    def by_interval(trials: Trials, start: Solution) -> Solution:
        reach, high = np.round(trials.reach()).astype(np.int64), int(min(supply.high, 10**7))
        low, repeats = int(supply.low.max()), trials.horizon.repeats
        effort = search.MODERATE if is_costly(trials.horizon.study) else search.THOROUGH
        effort = search.FRUGAL if trials.simulated else effort
        return Solution(
            search.Search(trials.shortfall, reach, low, high, repeats).run(start.servers, effort)
        )

    def find(trials: Trials, start: Solution) -> Solution:
        nonlocal left
        shared = any(len(trials.horizon.serving(goal)) > 1 for goal in trials.goals)
        if not (supply.shifts or shared or any(goal.overall for goal in trials.goals)):
            return by_interval(trials, start)
        known = [x for x in (cover, start.optimum and start.optimum.choice) if x is not None]
        deadline = stopwatch.now() + left
        optimum = Optimiser(trials, supply, deadline).run(start.servers, known)
        left = deadline - stopwatch.now()
        return Solution(supply.servers(optimum.choice), optimum)

    return find


def _longer_warm_up(trials: Trials, servers: Ints) -> Trials | None:
    """Trials with a longer warm-up, if that makes this schedule look worse."""
    horizon = trials.horizon
    if not horizon.repeats:
        return None
    longer = trials.on(horizon.after(max(2 * horizon.warm_up, horizon.warm_up + horizon.edges[-1])))
    before, after = trials.scores(servers), longer.scores(servers)
    for n, goal in enumerate(trials.goals):
        scores = [
            np.minimum(goal.score(each.values[n]), goal.score(goal.target) + 1)
            for each in (before, after)
        ]
        noise = 3 * math.sqrt(2) * (after.margins - longer.corrections)[n] * trials.simulated
        if (scores[0] - scores[1] > _SETTLED + noise)[after.arrives[n]].any():
            return longer
    return None
