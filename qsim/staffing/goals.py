"""What a schedule must achieve at each station."""

import math
import numbers
from collections.abc import Mapping
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy.special import ndtri

from qsim.core.arrays import Floats
from qsim.core.errors import InputError, brief, suggest
from qsim.model.queue import Queue
from qsim.model.study import Study

Target: TypeAlias = float | Mapping[str, float] | None

DELAY, ABANDON, SERVICE_LEVEL = "delay_probability", "abandon_probability", "service_level"


class Goal(NamedTuple):
    station: str
    metric: str
    target: float

    def excess(self, performance: Floats) -> Floats:
        """By how much a performance is worse than the target; negative where it is better."""
        return (performance - self.target) * (-1 if self.metric == SERVICE_LEVEL else 1)

    def shortfall(self, performance: Floats) -> Floats:
        """The same in standard normal units, in which it is nearly linear in the servers."""
        gap = ndtri(np.clip(performance, 1e-12, 1 - 1e-12)) - ndtri(self.target)
        return np.clip(gap, -3, 3) * (-1 if self.metric == SERVICE_LEVEL else 1)

    def reach(self, study: Study) -> float:
        """For about how long after a customer arrives the staffing still decides this metric."""
        if self.metric == ABANDON:  # the mean wait is the target times the mean patience
            rates = [
                q.abandon_rate(np.array([0.0, study.end / 2, study.end])).mean()
                for q in queues_at(study, self.station)
            ]
            return self.target / max(*rates, 1e-12)
        return (study.answer_within or 0.0) * (self.metric == SERVICE_LEVEL)

    def __str__(self) -> str:
        bound = "at least" if self.metric == SERVICE_LEVEL else "at most"
        return f"{self.metric.replace('_', ' ')} {bound} {self.target:g} at {self.station}"


def queues_at(study: Study, station: str) -> list[Queue]:
    return [queue for queue in study.queues if queue.station == station]


def make_goals(study: Study, targets: Mapping[str, Target]) -> list[Goal]:
    """The goals, by station in file order.

    A plain number applies to every station with finitely many servers; for abandonment, to
    those of them where customers abandon.
    """
    goals = []
    for metric, target in targets.items():
        if target is None:
            continue
        if metric != DELAY and study.clock == "discrete":
            raise InputError("the discrete clock has no waits to measure; give a delay probability")
        if metric == SERVICE_LEVEL and study.answer_within is None:
            raise InputError(
                'a service level needs a time to answer within: add answer_within = "20 s" under '
                "[study], or give --answer-within"
            )
        if not isinstance(target, Mapping):
            able = [name for name in study.stations if _can_have(study, name, metric)]
            finite = [n for n in able if queues_at(study, n)[0].servers.constant != math.inf]
            target = dict.fromkeys(finite or able or study.stations, target)
        goals += [_goal(study, station, metric, value) for station, value in target.items()]
    if not goals:
        raise InputError(
            "give a target: --delay-probability, --abandon-probability or --service-level"
        )
    return sorted(goals, key=lambda goal: list(study.stations).index(goal.station))


def _can_have(study: Study, station: str, metric: str) -> bool:
    return metric != ABANDON or any(q.abandon_rate.constant != 0 for q in queues_at(study, station))


def _goal(study: Study, station: str, metric: str, value: object) -> Goal:
    if station not in study.stations:
        raise InputError(
            f"there is no station {brief(station)}; {suggest(station, study.stations)}"
        )
    if not isinstance(value, numbers.Real) or not 1e-9 <= float(value) <= 1 - 1e-9:
        raise InputError(
            f"the {metric.replace('_', ' ')} target is {brief(value)}; give a fraction strictly "
            "between 0 and 1, such as 0.8 for 80%"
        )
    if not _can_have(study, station, metric):
        raise InputError(
            f"nobody abandons at {station}, so any staffing meets that target; give the station "
            "a patience, or choose another target"
        )
    return Goal(station, metric, float(value))
