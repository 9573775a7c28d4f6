"""`qsim.staff`: plan a schedule or a roster, or take a given one, and verify it beside Erlang C."""

import dataclasses
import math
import numbers
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from qsim.core import stopwatch
from qsim.core.arrays import Floats, Ints
from qsim.core.errors import InputError, brief
from qsim.core.files import PathLike
from qsim.methods import registry
from qsim.model.curve import CurveLike
from qsim.model.study import Study
from qsim.replication import runner
from qsim.staffing import goals as targets
from qsim.staffing import solving
from qsim.staffing.clock import Clock
from qsim.staffing.erlang_c import erlang_schedule
from qsim.staffing.goals import PercentileTarget, Target, WaitTarget
from qsim.staffing.horizon import Horizon, even_edges, interval_length, is_repeating
from qsim.staffing.output.outcome import BASELINE, GIVEN, Checked, Outcome
from qsim.staffing.output.tabulating import assemble
from qsim.staffing.performance import Performance
from qsim.staffing.rosters.existing import read_existing
from qsim.staffing.rosters.shifts import changes_of, common_step, read_shifts
from qsim.staffing.rosters.supply import Supply
from qsim.staffing.schedule import Schedule
from qsim.staffing.shrinkage import shrinkage_by_interval, to_roster
from qsim.staffing.verifying import Verifier
from qsim.studies import running

if TYPE_CHECKING:
    import pandas as pd

_MOST_SERVERS = 10**7


def staff(
    study: Study,
    *,
    delay_probability: Target = None,
    abandon_probability: Target = None,
    service_level: Target = None,
    wait_mean: WaitTarget = None,
    wait_percentile: PercentileTarget = None,
    max_occupancy: float | None = None,
    overall: bool = False,
    floor: WaitTarget = None,
    interval: float | str | None = None,
    shifts: PathLike | Mapping[str, Any] | None = None,
    evaluate: "PathLike | pd.DataFrame | None" = None,
    pools: Sequence[str] | Mapping[str, float] | None = None,
    repeat: bool | None = None,
    method: registry.MethodLike | None = None,
    minimum: int = 0,
    maximum: int | None = None,
    shrinkage: CurveLike = 0.0,
    time_limit: float = 600.0,
    replications: int | None = None,
    seed: int | None = None,
    jobs: int | None = None,
    options: Mapping[str, Any] | None = None,
    progress: bool | None = None,
) -> Schedule:
    """The fewest servers, or the cheapest shifts, that hold the targets, verified by simulation.

    Args:
        delay_probability, abandon_probability, service_level, wait_mean: a target for the average
            over each interval's arrivals: one value for every station, or a value for each station
            named. Other stations keep their servers. A service level needs `answer_within`.
        wait_percentile: likewise, a percentile and its longest wait, such as `(90, "2 min")`.
        max_occupancy: the most busy time over staffed time in any interval.
        overall: hold the targets over the whole horizon, and not in each interval.
        floor: with `overall`, the worst value allowed in one interval. With several targets it is
            the service level's, or else a value for each target named.
        interval: how long the staffing stays fixed, such as "30 min".
        shifts: a shifts file, or dictionaries laid out like it.
        evaluate: an existing schedule or roster, to simulate in place of planning one.
        pools: the shared pools to staff, perhaps each with the relative cost of a server. By
            default, all that serve a station with a target.
        repeat: whether to plan for the state that is reached as the horizon repeats, and not from
            the model's initial counts. By default, if the model runs round the clock.
        method: evaluates trial schedules. By default `marginal`, or `exact` in steady state and
            on the discrete clock, or a simulator where those do not fit.
        minimum, maximum: bounds on the servers on duty at each staffed station or pool.
        shrinkage: the fraction of rostered time that is not spent serving: a number, a curve, or
            fractions by the time at which they begin, as in `{"08:00": 0.2, "12:00": 0.35}`.
        time_limit: the seconds after which the integer program keeps the best that it has found.
        replications, seed, jobs: for the simulation that verifies the schedule.

    A target that cannot be met is named in `Schedule.warnings`, which are also issued as
    `QsimWarning`s.
    """
    _check_request(study, minimum, maximum, time_limit)
    began, plan = stopwatch.now(), runner.Plan(replications, seed, jobs, progress=progress)
    wanted = {
        targets.DELAY: delay_probability,
        targets.ABANDON: abandon_probability,
        targets.SERVICE_LEVEL: service_level,
        targets.WAIT: wait_mean,
        targets.PERCENTILE: wait_percentile,
    }
    goals = targets.make_goals(study, wanted, overall, floor)
    if not goals and max_occupancy in (None, 1) and evaluate is None:
        raise InputError(
            "give a target: --service-level, --abandon-probability, --delay-probability, "
            "--wait-mean, --wait-percentile or --max-occupancy"
        )
    clock = Clock(study)
    existing = None if evaluate is None else read_existing(evaluate, clock)
    stations = [goal.station for goal in goals] or targets.usual_stations(study)
    costs = (
        dict.fromkeys(existing.pools, 1.0)
        if existing
        else targets.pool_costs(study, stations, pools)
    )
    goals = targets.with_pools(study, goals, list(costs), max_occupancy)

    repeats = is_repeating(study, list(costs), repeat)
    wraps = repeats or (repeat is None and clock.whole_days)
    step = interval_length(study, interval)
    types = [] if shifts is None else read_shifts(shifts, clock, list(costs), step, wraps)
    step = common_step(step, changes_of(types) + [study.end] * bool(types and wraps), clock)
    edges = even_edges(study, step)
    if existing and not types:
        edges = existing.edges(edges, wraps, keep=interval is not None)
    elif existing:
        step = common_step(step, existing.edges(edges, wraps, keep=True)[:-1].tolist(), clock)
        edges = even_edges(study, step)
    horizon = solving.first_warm_up(Horizon(study, list(costs), edges, repeats, step))
    lost_time = shrinkage_by_interval(shrinkage, horizon)
    bounds = minimum, math.inf if maximum is None else maximum
    supply = Supply(horizon, np.array(list(costs.values())), bounds, types, lost_time, wraps)

    def baseline(seen: Performance | None = None) -> tuple[Ints, Ints | None]:
        """Erlang C's servers, and with shifts the cheapest choice of them that has as many."""
        needed = np.clip(erlang_schedule(horizon, goals, seen), minimum, maximum or None)
        needed *= maximum != 0
        return needed, supply.cheapest_cover(needed, max(time_limit / 4, 10)) if types else None

    needed, cover = baseline()
    start = existing.servers(horizon, lost_time, wraps) if existing else needed
    verifier = Verifier(horizon, goals, start, plan)
    trials = verifier.planner(horizon, start, method, options)
    find = (lambda _, given: given) if existing else solving.finder(supply, time_limit, cover)
    corrects = method is None and existing is None
    found = solving.solve(trials, verifier, find, solving.Solution(start), corrects)
    trials, (servers, optimum) = found.trials, found.solution

    if study.network.route_after_abandon.any():
        needed, cover = baseline(found.simulated)
    theirs = needed if cover is None else supply.servers(cover)
    unstable = trials.overloaded(theirs).any()
    simulated = Performance(2) if unstable else verifier.simulate(trials.horizon, theirs)
    erlang = _checked(BASELINE, theirs, simulated, supply, cover, lost_time)
    choice = optimum.choice if optimum else None
    name = GIVEN if existing else trials.method.name or type(trials.method).__name__
    ours = _checked(name, servers, found.simulated, supply, choice, lost_time)
    if existing and existing.is_roster:
        ours = ours._replace(rostered=existing.people(horizon, wraps), crews=existing.crews)
    notes = [*(existing.notes if existing else ())]
    outcome = Outcome(goals, found, supply, ours, erlang, needed, lost_time, bounds, notes)
    schedule = dataclasses.replace(
        assemble(outcome),
        simulator=verifier.simulator.name,
        replications=verifier.plan.replications,
        seed=verifier.plan.seed,
        seconds=stopwatch.now() - began,
    )
    running.issue_warnings("staff", schedule.warnings)
    return schedule


def _checked(
    name: str,
    servers: Ints,
    simulated: Performance,
    supply: Supply,
    choice: Ints | None,
    shrinkage: Floats,
) -> Checked:
    if choice is None or not supply.shifts:
        return Checked(name, servers, to_roster(servers, shrinkage), simulated)
    rostered = supply.rostered(choice).astype(np.int64)
    return Checked(name, servers, rostered, simulated, supply.crews(choice))


def _check_request(study: Study, minimum: int, maximum: int | None, time_limit: float) -> None:
    if not isinstance(study, Study) or study.process or study.over == "customers":
        raise InputError('staffing needs a Study of stations, over "time" or in "steady-state"')
    for name, value in (("minimum", minimum), ("maximum", 0 if maximum is None else maximum)):
        if not isinstance(value, numbers.Integral) or not 0 <= value <= _MOST_SERVERS:
            raise InputError(f"the {name} is {brief(value)}; give a whole number, 0 or more")
    if maximum is not None and maximum < minimum:
        raise InputError(f"the maximum, {maximum}, is below the minimum, {minimum}; swap them")
    if not isinstance(time_limit, numbers.Real) or not time_limit > 0:
        raise InputError(f"the time limit is {brief(time_limit)}; give a number of seconds above 0")
