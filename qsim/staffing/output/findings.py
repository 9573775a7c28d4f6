"""What a planner must be told: targets that are missed, and harm that a target does not count."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from qsim.core.arrays import Bools, Floats
from qsim.staffing.goals import (
    ABANDON,
    DELAY,
    LABELS,
    OCCUPANCY,
    PERCENTILE,
    SERVICE_LEVEL,
    WAIT,
    Goal,
)
from qsim.staffing.horizon import Horizon
from qsim.staffing.output.outcome import GIVEN, Outcome
from qsim.staffing.performance import ARRIVALS, LEFT_WAITING, LOST, WORK_LEFT
from qsim.staffing.rosters.constraints import servable
from qsim.staffing.verifying import measured, significant_misses

# The shares from which losses, abandonment and work left over draw a warning.
_MANY_LOST, _MANY_ABANDON, _MUCH_WORK = 0.01, 0.1, 0.05


class Findings(NamedTuple):
    holds: Bools
    """`[goal, interval and then overall]`."""
    unmet: list[str]
    warnings: list[str]


def findings(outcome: Outcome) -> Findings:
    horizon, ours, given = outcome.horizon, outcome.ours, outcome.ours.name == GIVEN
    missed = significant_misses(horizon, outcome.goals, ours.simulated)
    can_serve = servable(horizon, outcome.goals, outcome.supply) | given
    unmet, warnings, holds = list[str](), list[str](), []
    for goal, misses, served in zip(outcome.goals, missed, can_serve, strict=True):
        predicted, achieved = (
            measured(horizon, goal, p) for p in (outcome.predicted, ours.simulated)
        )
        bounds = goal.bounds(horizon.count)
        failed = goal.excess(predicted, bounds) > 0
        if given or outcome.found.trials.simulated:
            failed &= goal.excess(achieved, bounds) > 0
        holds.append(~(failed | misses))
        closed = ~served & ~np.isnan(achieved[:-1]) & (goal.metric != OCCUPANCY)
        if closed.any():
            text = f"no shift can cover {goal.station} {horizon.describe(closed)}"
            (warnings if holds[-1].all() else unmet).append(text)
        told = np.append(closed, False)
        if not given and (failed & ~told).any():
            why = _cause(outcome, goal, failed & ~told)
            for what, where in _places(horizon, goal, failed & ~told, predicted):
                unmet.append(f"{what} cannot be met {why} {where}")
            told |= failed
        who = "the given schedule" if given else f"the schedule from {ours.name}"
        for what, where in _places(horizon, goal, ~holds[-1] & ~told, achieved):
            warnings.append(f"in simulation, {who} misses {what} {where}")
    unmet += _below_minimum(outcome) if not given else ()
    warnings += [*_other_harm(outcome), *_about_the_search(outcome)]
    inherited = [f"{ours.name}: {text}" for text in outcome.predicted.warnings if not given]
    inherited = [] if outcome.found.trials.simulated else inherited
    # The mean wait is infinite while a station is closed, which matters only to a target on it.
    others = [text for text in (*inherited, *ours.simulated.warnings) if "wait_mean" not in text]
    unmet = list(dict.fromkeys(unmet))
    return Findings(np.array(holds), unmet, list(dict.fromkeys([*unmet, *warnings, *others])))


def worst(goal: Goal, values: Floats) -> float:
    return float(values[np.nan_to_num(-goal.sign * values, nan=-np.inf).argmax()])


def _places(
    horizon: Horizon, goal: Goal, which: Bools, values: Floats
) -> Iterator[tuple[str, str]]:
    """The bound that is missed in some intervals, and the one that is missed overall."""

    def what(bound: float) -> str:
        if goal.metric in (WAIT, PERCENTILE):
            return f"{goal.words(horizon.clock, bound)!r} at {goal.station}"
        side = "at least" if goal.sign > 0 else "at most"
        return f"{LABELS[goal.metric]} {side} {bound:g} at {goal.station}"

    def figure(value: float) -> str:
        return horizon.clock.spell(value) if goal.metric == WAIT else f"{value:.3g}"

    if which[:-1].any():
        value = figure(worst(goal, values[:-1][which[:-1]]))
        yield what(goal.limit), f"{horizon.describe(which[:-1])} (worst: {value})"
    if which[-1]:
        yield what(goal.target), f"overall ({figure(values[-1])})"


def _cause(outcome: Outcome, goal: Goal, failed: Bools) -> str:
    maximum, optimum = outcome.bounds[1], outcome.found.solution.optimum
    capped = outcome.ours.servers[outcome.horizon.serving(goal)].min(axis=0) >= maximum
    if optimum and optimum.timed_out:
        return "within the time limit"
    if capped[failed[:-1]].all() if failed[:-1].any() else capped.any():
        return f"with the maximum of {maximum} servers"
    if outcome.supply.shifts:
        return "with these shifts" + f" and at most {maximum} servers" * bool(capped.any())
    return f"according to {outcome.ours.name}"


def _below_minimum(outcome: Outcome) -> Iterator[str]:
    horizon, minimum = outcome.horizon, outcome.bounds[0]
    for pool, servers in zip(horizon.pools, outcome.ours.servers, strict=True):
        stations = {queue.station for queue in horizon.study.queues if pool in queue.pools}
        comes = np.any([outcome.ours.simulated.arrives(horizon, name) for name in stations], axis=0)
        if (short := comes & (servers < minimum)).any():
            yield f"no roster gives {pool} its minimum of {minimum} {horizon.describe(short)}"


def _other_harm(outcome: Outcome) -> Iterator[str]:
    horizon, found, clock = outcome.horizon, outcome.ours.simulated, outcome.horizon.clock
    stations = [s for s in horizon.study.stations if any(g.station == s for g in outcome.goals)]
    for station in stations:
        goals = [goal for goal in outcome.goals if goal.station == station and goal.target > 0]
        metrics = {goal.metric for goal in goals}
        lost, gave_up = (found.value(station, metric)[-1] for metric in (LOST, ABANDON))
        if goals and metrics.isdisjoint((DELAY, SERVICE_LEVEL)):
            advice = "which the target does not count; add a target for the"
            if lost > _MANY_LOST:
                yield f"{lost:.0%} of arrivals at {station} are lost, {advice} delay probability"
            if gave_up > _MANY_ABANDON and ABANDON not in metrics:
                yield f"{gave_up:.0%} abandon at {station}, {advice} abandon probability"
        servers = outcome.at(station, outcome.ours.servers)
        bounded = any(not np.isnan(goal.limit) for goal in goals)
        empty = found.arrives(horizon, station) & (servers == 0)
        if outcome.ours.name != GIVEN:
            empty &= outcome.supply.coverable[horizon.serving(Goal(station, "", np.nan))].any(
                axis=0
            )
        if empty.any() and not bounded:
            advice = "; give a --floor or a --minimum" * (outcome.ours.name != GIVEN)
            yield f"customers find nobody on duty at {station} {horizon.describe(empty)}{advice}"
        waiting, work = (found.value(station, metric)[-1] for metric in (LEFT_WAITING, WORK_LEFT))
        share = waiting / max(found.value(station, ARRIVALS)[-1], 1e-300)
        patient = not gave_up > _MANY_ABANDON and horizon.study.clock == "continuous"
        if (
            not (horizon.steady or horizon.repeats)
            and patient
            and waiting > 1
            and share > _MUCH_WORK
        ):
            unit = "server-hours" if clock.unit else "units of server time"
            yield (
                f"{waiting:.3g} customers are still waiting at {station} at the horizon, with "
                f"{work * clock.hours:.3g} {unit} of work left that the schedule does not pay "
                "for; lengthen the horizon, or use --repeat or --max-occupancy"
            )


def _about_the_search(outcome: Outcome) -> Iterator[str]:
    horizon, optimum = outcome.horizon, outcome.found.solution.optimum
    for shift in (shift for shift in outcome.supply.shifts if shift.most and not len(shift.starts)):
        yield f"the shift {shift.name} cannot start within the horizon, so it is not used"
    if optimum and optimum.timed_out:
        yield "the search stopped at its --time-limit, so a cheaper answer may exist"
    if not outcome.found.settled:
        yield (
            f"the model had not settled after a warm-up of {horizon.clock.spell(horizon.warm_up)}: "
            "its line keeps growing, so it will do worse than shown; add servers"
        )
