"""What the search and the simulations found, as a Schedule's tables."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from qsim.core.arrays import Bools, Floats
from qsim.staffing.goals import ABANDON, DELAY, OCCUPANCY, SERVICE_LEVEL, WAIT, Goal
from qsim.staffing.output.assumptions import assumptions
from qsim.staffing.output.findings import findings, worst
from qsim.staffing.output.outcome import Checked, Outcome
from qsim.staffing.performance import ARRIVALS, LOST, WORK_LEFT
from qsim.staffing.rosters.supply import Crew
from qsim.staffing.schedule import Schedule
from qsim.staffing.verifying import measured, significant_misses

_REPORTED = (SERVICE_LEVEL, ABANDON, WAIT, OCCUPANCY, DELAY, LOST)
_ROSTER = {
    "queue": str,
    "shift": str,
    "start": float,
    "end": float,
    "breaks": str,
    "people": np.int64,
    "cost": float,
}


def assemble(outcome: Outcome) -> Schedule:
    horizon, ours, erlang, goals = outcome.horizon, outcome.ours, outcome.erlang, outcome.goals
    holds, unmet, warnings = findings(outcome)
    theirs = ~significant_misses(horizon, goals, erlang.simulated) & bool(erlang.simulated.series)
    rows = list(zip(goals, holds, theirs, strict=True))
    optimum, gap = outcome.found.solution.optimum, None
    if optimum and not math.isnan(optimum.bound):
        cost = float(outcome.supply.cost @ optimum.choice)
        gap = round(1 - optimum.bound / cost, 9) if cost else 0.0
    names = dict.fromkeys(goal.station for goal in goals)
    summary = [
        _summary(outcome, goal, checked, held)
        for goal, *both in rows
        for checked, held in zip((ours, erlang), both, strict=True)
    ]
    return Schedule(
        study=horizon.staffed(horizon.study, ours.servers),
        table=pd.concat([_goal_rows(outcome, *row) for row in rows], ignore_index=True),
        summary=pd.DataFrame(summary),
        method=ours.name,
        shrinkage=round(float(np.average(outcome.shrinkage, weights=horizon.lengths)), 9),
        unmet=tuple(unmet),
        warnings=tuple(warnings),
        intervals=pd.concat([_intervals(outcome, name) for name in names], ignore_index=True),
        shifts=_roster(ours.crews),
        erlang_c_shifts=_roster(erlang.crews),
        gap=gap,
        assumptions=assumptions(outcome),
        repeats=horizon.repeats,
    )


def _goal_rows(outcome: Outcome, goal: Goal, holds: Bools, theirs: Bools) -> pd.DataFrame:
    horizon, ours, erlang = outcome.horizon, outcome.ours, outcome.erlang

    def achieved(checked: Checked, column: str = "value") -> Floats:
        return measured(horizon, goal, checked.simulated, column)[:-1]

    columns = {
        "queue": goal.station,
        **_times(outcome),
        "servers": outcome.at(goal.station, ours.servers),
        "achieved": achieved(ours),
        "rostered": outcome.at(goal.station, ours.rostered),
        "achieved_ci_low": achieved(ours, "ci_low"),
        "achieved_ci_high": achieved(ours, "ci_high"),
        "holds": holds[:-1],
        "metric": goal.metric,
        "target": goal.target,
        "predicted": measured(horizon, goal, outcome.predicted)[:-1],
        "arrivals": _arrivals(outcome, goal.station),
        "erlang_c_servers": outcome.at(goal.station, erlang.servers),
        "erlang_c_achieved": achieved(erlang),
        "erlang_c_holds": theirs[:-1],
    }
    if horizon.study.starts_at:
        columns["clock"] = [horizon.clock.plain(t) for t in horizon.edges[:-1]]
    if erlang.crews is not None:
        columns["erlang_c_required"] = outcome.at(goal.station, outcome.erlang_needs)
    if any(goal.overall for goal in outcome.goals):
        columns["floor"] = goal.limit
    return pd.DataFrame(columns | dict(_reported(outcome, goal.station)))


def _intervals(outcome: Outcome, name: str) -> pd.DataFrame:
    horizon, ours = outcome.horizon, outcome.ours
    labels = [horizon.clock.label(t).rpartition(" ") for t in horizon.edges[:-1]]
    when = {"day": [day for day, _, _ in labels], "time": [time for _, _, time in labels]}
    columns = {
        "queue": name,
        "arrivals": _arrivals(outcome, name),
        "servers": outcome.at(name, ours.servers),
        **dict(_reported(outcome, name)),
        "rostered": outcome.at(name, ours.rostered),
        "erlang_c_servers": outcome.at(name, outcome.erlang.servers),
    }
    return pd.DataFrame((when if horizon.study.starts_at else {}) | columns | _times(outcome))


def _arrivals(outcome: Outcome, name: str) -> Floats:
    """Those expected from outside; as simulated, at a station that also gets them by routing."""
    horizon = outcome.horizon
    members = horizon.members(name)
    if not members or np.isin(horizon.study.network.route_target, members).any():
        return outcome.ours.simulated.value(name, ARRIVALS)[:-1]
    return np.round(horizon.total(horizon.outside[:, members].sum(axis=1)), 9)


def _times(outcome: Outcome) -> dict[str, Any]:
    edges = np.full(2, np.nan) if outcome.horizon.steady else outcome.horizon.edges
    return {"start": edges[:-1], "end": edges[1:]}


def _reported(outcome: Outcome, name: str) -> Iterator[tuple[str, Floats]]:
    for metric in _REPORTED:
        yield (
            metric,
            measured(outcome.horizon, Goal(name, metric, np.nan), outcome.ours.simulated)[:-1],
        )


def _summary(outcome: Outcome, goal: Goal, checked: Checked, holds: Bools) -> dict[str, Any]:
    horizon, name = outcome.horizon, goal.station
    servers, rostered = (outcome.at(name, x) for x in (checked.servers, checked.rostered))
    hours = np.nan if horizon.steady else horizon.clock.hours
    achieved = measured(horizon, goal, checked.simulated)
    row = {
        "queue": name,
        "metric": goal.metric,
        "target": goal.target,
        "schedule": checked.name,
        "peak_servers": servers.max(),
        "peak_rostered": rostered.max(),
        "server_hours": hours * (horizon.lengths @ servers),
        "rostered_hours": hours * (horizon.lengths @ rostered),
        "achieved": achieved[-1],
        "worst": worst(goal, achieved[:-1]),
        "intervals_missed": (~holds[:-1]).sum(),
        "holds": holds.all(),
    }
    if outcome.ours.crews is not None:
        pools = {name, *(p for q in horizon.study.queues if q.station == name for p in q.pools)}
        crews = [crew for crew in checked.crews or () if crew.pool in pools]
        sums = {
            "people": sum(crew.people for crew in crews),
            "paid_hours": hours * sum(crew.people * (crew.end - crew.start) for crew in crews),
            "cost": sum(crew.cost for crew in crews),
        }
        row |= dict.fromkeys(sums, np.nan) if checked.crews is None else sums
    for metric in _REPORTED:
        row[metric] = measured(horizon, Goal(name, metric, np.nan), checked.simulated)[-1]
    left = checked.simulated.series.get((name, WORK_LEFT))
    return row | {"work_left": hours * left.value[-1] if left and not horizon.repeats else np.nan}


def _roster(crews: Sequence[Crew] | None) -> pd.DataFrame | None:
    if crews is None:
        return None
    texts = ["; ".join(f"{a:.12g} to {b:.12g}" for a, b in crew.breaks) for crew in crews]
    rows = [(*crew[:4], text, *crew[5:]) for crew, text in zip(crews, texts, strict=True)]
    return pd.DataFrame(rows, columns=list(_ROSTER)).astype(_ROSTER)
