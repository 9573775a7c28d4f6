"""What the search and the simulations found, as a Schedule's tables and warnings."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri

from qsim.core.arrays import Ints
from qsim.model.units import SECONDS, unit_name
from qsim.results.estimates import Series
from qsim.staffing.goals import Goal
from qsim.staffing.horizon import Horizon
from qsim.staffing.predicting import Prediction, has_arrivals
from qsim.staffing.schedule import BASELINE, Schedule


class Checked(NamedTuple):
    """A schedule, with each goal's simulated performance in each interval and then overall."""

    servers: Ints
    achieved: list[Series]
    warnings: list[str]


def assemble(
    horizon: Horizon,
    goals: Sequence[Goal],
    found: Prediction,
    ours: Checked,
    erlang: Checked,
    shrinkage: float,
    maximum: int,
) -> Schedule:
    method = found.result.method
    frames, unmet, misses = [], [], []
    summary: list[dict[str, Any]] = []
    for number, goal in enumerate(goals):
        row = horizon.stations.index(goal.station)
        comes = has_arrivals(horizon, found.arrivals, goal.station)
        own, theirs = (
            _columns(goal, c.servers[row], c.achieved[number], comes, shrinkage, len(goals))
            for c in (ours, erlang)
        )
        predicted = np.where(comes, found.values[number], np.nan)
        failed = goal.excess(predicted) > 0
        if failed.any():
            capped = (own["servers"][failed] >= maximum).all()
            why = f"with the maximum of {maximum} servers" if capped else f"according to {method}"
            unmet.append(f"{goal} cannot be met {why} {_where(horizon, goal, failed, predicted)}")
        if (missed := ~own["holds"] & ~failed).any():
            misses.append(
                f"in simulation, the schedule from {method} misses {goal} "
                f"{_where(horizon, goal, missed, own['achieved'])}"
            )
        edges = np.full(2, np.nan) if horizon.steady else horizon.edges
        frames.append(
            pd.DataFrame(
                {"queue": goal.station, "start": edges[:-1], "end": edges[1:]}
                | own
                | {"holds": own["holds"] & ~failed, "metric": goal.metric, "target": goal.target}
                | {"predicted": predicted}
                | {
                    "arrivals": horizon.total(
                        found.arrivals[:, horizon.members(goal.station)].sum(1)
                    )
                }
                | {f"erlang_c_{name}": theirs[name] for name in ("servers", "achieved", "holds")}
                | ({"clock": horizon.clock()[:-1]} if horizon.study.starts_at else {})
            )
        )
        summary += _summaries(
            horizon, goal, number, [(method, own, ours), (BASELINE, theirs, erlang)]
        )
    # The mean wait is infinite while a station is closed, which affects no target.
    inherited = [f"{method}: {text}" for text in found.result.warnings if "wait_mean" not in text]
    return Schedule(
        study=horizon.staffed(horizon.study, ours.servers),
        table=pd.concat(frames, ignore_index=True),
        summary=pd.DataFrame(summary),
        method=method,
        shrinkage=shrinkage,
        unmet=tuple(unmet),
        warnings=(*unmet, *misses, *inherited, *ours.warnings),
    )


def _columns(
    goal: Goal, servers: Ints, achieved: Series, comes: Any, shrinkage: float, goals: int
) -> dict[str, Any]:
    """An interval holds unless it misses significantly, at the 1% level over all intervals."""
    value, stderr, low, high = (np.where(comes, np.asarray(c)[:-1], np.nan) for c in achieved)
    critical = -ndtri(0.01 / (goals * len(servers)))
    return {
        "servers": servers,
        "achieved": value,
        "rostered": np.ceil(servers / (1 - shrinkage) - 1e-9).astype(np.int64),
        "achieved_ci_low": low,
        "achieved_ci_high": high,
        "holds": ~(goal.excess(value) > critical * stderr),
    }


def _summaries(
    horizon: Horizon,
    goal: Goal,
    number: int,
    schedules: Sequence[tuple[str, dict[str, Any], Checked]],
) -> Iterator[dict[str, Any]]:
    unit = horizon.study.time_unit
    hours = np.diff(horizon.edges) * (SECONDS[unit_name(unit)] / 3600 if unit else 1)
    for name, columns, checked in schedules:
        yield {
            "queue": goal.station,
            "metric": goal.metric,
            "target": goal.target,
            "schedule": name,
            "peak_servers": columns["servers"].max(),
            "peak_rostered": columns["rostered"].max(),
            "server_hours": np.nan if horizon.steady else hours @ columns["servers"],
            "rostered_hours": np.nan if horizon.steady else hours @ columns["rostered"],
            "achieved": checked.achieved[number].value[-1],
            "worst": columns["achieved"][_worst(goal, columns["achieved"])],
            "intervals_missed": (~columns["holds"]).sum(),
        }


def _worst(goal: Goal, values: Any) -> int:
    return int(np.nan_to_num(goal.excess(values), nan=-np.inf).argmax())


def _where(horizon: Horizon, goal: Goal, which: Any, values: Any) -> str:
    worst = values[which][_worst(goal, values[which])]
    return f"{horizon.describe(np.flatnonzero(which).tolist())} (worst: {worst:.3g})"
