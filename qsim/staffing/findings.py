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
from qsim.staffing.layout import Layout
from qsim.staffing.measuring import Reading, has_arrivals
from qsim.staffing.schedule import BASELINE, Schedule


class Checked(NamedTuple):
    """A schedule, with each goal's simulated performance in each interval and then overall."""

    servers: Ints
    achieved: list[Series]
    warnings: list[str]


def assemble(
    layout: Layout,
    goals: Sequence[Goal],
    reading: Reading,
    ours: Checked,
    erlang: Checked,
    shrinkage: float,
    maximum: int,
) -> Schedule:
    method = reading.result.method
    frames, unmet, doubts = [], [], []
    summary: list[dict[str, Any]] = []
    for number, goal in enumerate(goals):
        row = layout.stations.index(goal.station)
        comes = has_arrivals(layout, reading.arrivals, goal.station)
        own, theirs = (
            _columns(goal, c.servers[row], c.achieved[number], comes, shrinkage, len(goals))
            for c in (ours, erlang)
        )
        predicted = np.where(comes, reading.performance[number], np.nan)
        failed = goal.excess(predicted) > 0
        if failed.any():
            capped = (own["servers"][failed] >= maximum).all()
            why = f"with the maximum of {maximum} servers" if capped else f"according to {method}"
            unmet.append(f"{goal} cannot be met {why} {_where(layout, goal, failed, predicted)}")
        if (missed := ~own["holds"] & ~failed).any():
            doubts.append(
                f"in simulation, the schedule from {method} misses {goal} "
                f"{_where(layout, goal, missed, own['achieved'])}"
            )
        edges = np.full(2, np.nan) if layout.steady else layout.edges
        frames.append(
            pd.DataFrame(
                {"queue": goal.station, "start": edges[:-1], "end": edges[1:]}
                | own
                | {"holds": own["holds"] & ~failed, "metric": goal.metric, "target": goal.target}
                | {"predicted": predicted}
                | {
                    "arrivals": layout.total(
                        reading.arrivals[:, layout.members(goal.station)].sum(1)
                    )
                }
                | {f"erlang_c_{name}": theirs[name] for name in ("servers", "achieved", "holds")}
                | ({"clock": layout.clock()[:-1]} if layout.study.starts_at else {})
            )
        )
        summary += _summaries(
            layout, goal, number, [(method, own, ours), (BASELINE, theirs, erlang)]
        )
    # A virtual customer may wait for ever at a closed station, which bears on no target.
    inherited = [f"{method}: {text}" for text in reading.result.warnings if "wait_mean" not in text]
    return Schedule(
        study=layout.staffed(layout.study, ours.servers),
        table=pd.concat(frames, ignore_index=True),
        summary=pd.DataFrame(summary),
        method=method,
        shrinkage=shrinkage,
        unmet=tuple(unmet),
        warnings=(*unmet, *doubts, *inherited, *ours.warnings),
    )


def _columns(
    goal: Goal, servers: Ints, achieved: Series, comes: Any, shrinkage: float, goals: int
) -> dict[str, Any]:
    """An interval holds unless it misses by more than noise, judged over all intervals at once."""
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
    layout: Layout,
    goal: Goal,
    number: int,
    schedules: Sequence[tuple[str, dict[str, Any], Checked]],
) -> Iterator[dict[str, Any]]:
    unit = layout.study.time_unit
    hours = np.diff(layout.edges) * (SECONDS[unit_name(unit)] / 3600 if unit else 1)
    for name, columns, checked in schedules:
        yield {
            "queue": goal.station,
            "metric": goal.metric,
            "target": goal.target,
            "schedule": name,
            "peak_servers": columns["servers"].max(),
            "peak_rostered": columns["rostered"].max(),
            "server_hours": np.nan if layout.steady else hours @ columns["servers"],
            "rostered_hours": np.nan if layout.steady else hours @ columns["rostered"],
            "achieved": checked.achieved[number].value[-1],
            "worst": columns["achieved"][_worst(goal, columns["achieved"])],
            "intervals_missed": (~columns["holds"]).sum(),
        }


def _worst(goal: Goal, values: Any) -> int:
    return int(np.nan_to_num(goal.excess(values), nan=-np.inf).argmax())


def _where(layout: Layout, goal: Goal, which: Any, values: Any) -> str:
    worst = values[which][_worst(goal, values[which])]
    return f"{layout.describe(np.flatnonzero(which).tolist())} (worst: {worst:.3g})"
