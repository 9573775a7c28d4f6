"""`qsim.staff`: choose a method, search for a schedule, and verify it beside Erlang C."""

import dataclasses
import itertools
import math
import numbers
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from qsim.core import stopwatch
from qsim.core.arrays import Floats, Ints
from qsim.core.errors import InputError, brief
from qsim.methods import registry
from qsim.methods.base import Method
from qsim.model.study import Study
from qsim.replication import parallel, runner
from qsim.replication.effort import expected_events
from qsim.replication.simulator import Simulator
from qsim.results.result import Result
from qsim.staffing import erlang_c, search
from qsim.staffing.goals import ABANDON, DELAY, SERVICE_LEVEL, Goal, Target, make_goals
from qsim.staffing.horizon import Horizon
from qsim.staffing.predicting import Trial
from qsim.staffing.schedule import Schedule
from qsim.staffing.simulating import verify
from qsim.staffing.tabulating import Checked, assemble
from qsim.studies import running
from qsim.studies.choosing import choose_method
from qsim.theory.customers import has_customer_tables

_UNLIMITED = 10**7
_MARGIN = 1e-3  # in standard normal units; it covers the error of averaging an interval's parts
_SECONDS_TO_VERIFY = 4  # roughly, by the simulator's own figure; it sets the default replications
_FEWEST_REPLICATIONS = 100
_SEARCH_SHARE = 2  # a search by simulation runs this fraction of the replications, many times


def staff(
    study: Study,
    *,
    delay_probability: Target = None,
    abandon_probability: Target = None,
    service_level: Target = None,
    interval: float | str | None = None,
    method: registry.MethodLike | None = None,
    minimum: int = 0,
    maximum: int | None = None,
    shrinkage: float = 0.0,
    replications: int | None = None,
    seed: int | None = None,
    jobs: int | None = None,
    options: Mapping[str, Any] | None = None,
    progress: bool | None = None,
) -> Schedule:
    """The fewest servers in each interval that hold the targets, verified by simulation.

    Args:
        delay_probability, abandon_probability, service_level: a target for the average over each
            interval's arrivals: one number for every station, or a number for each station named.
            Other stations keep their servers. A service level needs the study's `answer_within`.
        interval: how long the staffing stays fixed, such as "30 min".
        method: evaluates trial schedules. By default `marginal`, or `exact` in steady state and
            on the discrete clock, or a simulator where those do not fit.
        minimum, maximum: bounds on the servers on duty at each staffed station.
        shrinkage: the fraction of rostered time that is not spent serving.
        replications, seed, jobs: for the simulation that verifies the schedule.

    A target that cannot be met is named in `Schedule.warnings`, which are also issued as
    `QsimWarning`s.
    """
    _check_request(study, minimum, maximum, shrinkage)
    start = stopwatch.now()
    targets = {DELAY: delay_probability, ABANDON: abandon_probability, SERVICE_LEVEL: service_level}
    goals = make_goals(study, targets)
    horizon = Horizon(study, list(dict.fromkeys(goal.station for goal in goals)), interval)
    most = _UNLIMITED if maximum is None else maximum
    erlang = np.clip(erlang_c.erlang_schedule(horizon, goals), minimum, most)

    typical = _typical(horizon, erlang)
    # Only simpy can measure a wait that depends on more than the number ahead.
    follow = not all(
        has_customer_tables(typical, queue)
        for goal in goals
        if goal.metric != DELAY
        for queue in horizon.members(goal.station)
    )
    simulator = choose_method(typical, "simpy" if follow else registry.AUTO)
    planner = choose_method(typical, method or _usual_method(typical, simulator, follow), options)
    assert isinstance(simulator, Simulator)
    plan = runner.Plan(replications, seed, jobs, progress=progress)
    plan = dataclasses.replace(
        plan, seed=plan.chosen_seed(), replications=replications or _affordable(typical, simulator)
    )
    trial = Trial(horizon, goals, _trial_runner(planner, plan))
    effort = search.FRUGAL if isinstance(planner, Simulator) else search.THOROUGH
    with parallel.progress_bar(planner.name, progress, "trial schedules") as report:
        finder = search.Search(_shortfall(trial, report), _reach(horizon, goals), minimum, most)
        servers = finder.run(erlang, effort)

    if erlang_c.is_unstable(horizon, servers):
        raise InputError(f"the maximum of {maximum} servers is below the load; raise it")
    prediction = trial.predict(servers)
    checked = [
        Checked(each, *verify(horizon, goals, each, prediction.arrivals, simulator, plan))
        for each in (servers, erlang)
    ]
    schedule = assemble(horizon, goals, prediction, checked[0], checked[1], shrinkage, most)
    schedule = dataclasses.replace(
        schedule,
        simulator=simulator.name,
        replications=plan.replications,
        seed=plan.seed,
        seconds=stopwatch.now() - start,
    )
    running.issue_warnings("staff", schedule.warnings)
    return schedule


def _check_request(study: Study, minimum: int, maximum: int | None, shrinkage: float) -> None:
    if not isinstance(study, Study) or study.process or study.over == "customers":
        raise InputError('staffing needs a Study of stations, over "time" or in "steady-state"')
    for name, value in (("minimum", minimum), ("maximum", 0 if maximum is None else maximum)):
        if not isinstance(value, numbers.Integral) or not 0 <= value <= _UNLIMITED:
            raise InputError(f"the {name} is {brief(value)}; give a whole number, 0 or more")
    if maximum is not None and maximum < minimum:
        raise InputError(f"the maximum, {maximum}, is below the minimum, {minimum}; swap them")
    if not isinstance(shrinkage, numbers.Real) or not 0 <= shrinkage < 1:
        raise InputError(
            f"the shrinkage is {brief(shrinkage)}; give a fraction, such as 0.3 for 30%"
        )


def _typical(horizon: Horizon, servers: Ints) -> Study:
    """A study with every feature that a trial schedule may bring, such as a drop in servers."""
    falling = servers.max(axis=1, keepdims=True) + 1 + (np.arange(horizon.count) == 0)
    return horizon.staffed(horizon.measured, falling)


def _usual_method(study: Study, simulator: Method, follow: bool) -> str:
    over_time = study.over == "time" and study.clock == "continuous"
    names = [] if follow else ["marginal", "exact"] if over_time else ["exact"]
    return next((n for n in names if registry.get_method(n).refusal(study) is None), simulator.name)


def _affordable(study: Study, simulator: Simulator) -> int:
    most = runner.most_replications(study, simulator, runner.Plan())
    if study.over == "steady-state":
        return most
    count = _SECONDS_TO_VERIFY * simulator.events_per_second / max(expected_events(study), 1)
    return int(np.clip(round(count, -2), _FEWEST_REPLICATIONS, most))


def _trial_runner(planner: Method, plan: runner.Plan) -> Callable[[Study], Result]:
    """Every trial uses the same random numbers, which are not those of the verification."""
    assert plan.seed is not None and plan.replications is not None
    count = math.ceil(plan.replications / _SEARCH_SHARE)
    trial = dataclasses.replace(plan, seed=plan.seed + 1, replications=count, progress=False)
    return lambda study: running.execute(study, planner, trial)


def _shortfall(trial: Trial, report: Callable[[int, None], None]) -> Callable[[Ints], Floats]:
    horizon, trials = trial.horizon, itertools.count()

    def shortfall(servers: Ints) -> Floats:
        report(next(trials), None)
        if erlang_c.is_unstable(horizon, servers):
            return np.where(servers <= erlang_c.station_loads(horizon), 1.0, 0.0)
        worst = np.full(servers.shape, np.nan)
        for goal, performance in zip(trial.goals, trial.predict(servers).values, strict=True):
            row = horizon.stations.index(goal.station)
            worst[row] = np.fmax(worst[row], goal.shortfall(performance))
        return worst + _MARGIN * (not horizon.steady)

    return shortfall


def _reach(horizon: Horizon, goals: Sequence[Goal]) -> Ints:
    reach = np.zeros(len(horizon.stations), dtype=np.int64)
    for goal in goals:
        row = horizon.stations.index(goal.station)
        intervals = min(goal.reach(horizon.study) / horizon.edges[1], horizon.count - 1)
        reach[row] = max(reach[row], round(intervals))
    return reach
