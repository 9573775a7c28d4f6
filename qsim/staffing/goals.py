"""What a schedule must achieve, and which servers may change to achieve it."""

import math
import numbers
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from scipy.special import ndtr, ndtri

from qsim.core.arrays import Floats
from qsim.core.errors import InputError, brief, suggest
from qsim.model.keys import located
from qsim.model.queue import Queue
from qsim.model.study import Study
from qsim.model.units import duration
from qsim.staffing.clock import Clock

Target: TypeAlias = float | Mapping[str, float] | None
WaitTarget: TypeAlias = float | str | Mapping[str, float | str] | None
Percentile: TypeAlias = tuple[float, float | str]
PercentileTarget: TypeAlias = Percentile | Mapping[str, Percentile] | None

DELAY, ABANDON, SERVICE_LEVEL = "delay_probability", "abandon_probability", "service_level"
WAIT, PERCENTILE, OCCUPANCY = "wait_mean", "wait_percentile", "occupancy"
LABELS = {
    DELAY: "delay probability",
    ABANDON: "abandon probability",
    SERVICE_LEVEL: "service level",
    WAIT: "mean wait",
    PERCENTILE: "share within the wait",
    OCCUPANCY: "occupancy",
}
SATURATED = 5.5
"""Scores are cut off here, where a probability is within 2e-8 of 0 or 1."""
_LOG_SCALES = {WAIT: 0.5, OCCUPANCY: 10.0}  # they make a score comparable to a normal quantile


class Goal(NamedTuple):
    """A target for one metric at one station, or for the occupancy of one pool of servers."""

    station: str
    metric: str
    target: float
    """NaN for a metric that is only reported."""
    within: float = 0.0
    """The time to answer within, or the wait that a percentile is held to."""
    overall: bool = False
    floor: float = math.nan

    @property
    def key(self) -> tuple[str, str]:
        return self.station, self.metric

    @property
    def limit(self) -> float:
        """The worst value allowed in one interval; NaN if there is none."""
        return self.floor if self.overall else self.target

    @property
    def sign(self) -> int:
        """1 if more is better, and else −1."""
        return 1 if self.metric in (SERVICE_LEVEL, PERCENTILE) else -1

    def bounds(self, count: int) -> Floats:
        """The worst value allowed in each of `count` intervals, and then overall."""
        return np.append(np.full(count, self.limit), self.target if self.overall else np.nan)

    def excess(self, values: Any, bounds: Any = None) -> Floats:
        """By how much values are worse than the bounds (the target); negative where better."""
        return self.sign * ((self.target if bounds is None else bounds) - values)

    def score(self, values: Any) -> Floats:
        """Values on a scale that rises about linearly with the servers.

        That is the normal quantile of a probability, and the logarithm of anything else.
        """
        with np.errstate(divide="ignore"):
            if self.metric in _LOG_SCALES:
                scores = -_LOG_SCALES[self.metric] * np.log(np.maximum(values, 0) / self.target)
            else:
                scores = self.sign * ndtri(np.clip(values, 0, 1))
        reach = max(SATURATED, abs(ndtri(self.target)) + 0.5 if self.is_share else 0)
        return np.clip(scores, -reach, reach)

    def value(self, scores: Any) -> Floats:
        """The inverse of `score`."""
        if self.is_share:
            return ndtr(self.sign * scores)
        return self.target * np.exp(-scores / _LOG_SCALES[self.metric])

    @property
    def is_share(self) -> bool:
        """Whether the metric is a share of the customers."""
        return self.metric not in _LOG_SCALES

    def slope(self, servers: Any) -> Floats:
        """About how much one more server adds to the score: a count varies by √servers."""
        servers = np.maximum(servers, 1)
        return _LOG_SCALES[OCCUPANCY] / servers if self.metric == OCCUPANCY else servers**-0.5

    def reach(self, study: Study) -> float:
        """For about how long after a customer arrives the staffing still decides this metric."""
        if self.metric == ABANDON:  # the mean wait is the target times the mean patience
            times = np.array([0.0, study.end / 2, study.end])
            rates = [q.abandon_rate(times).mean() for q in queues_at(study, self.station)]
            return self.target / max(*rates, 1e-12)
        return self.target if self.metric == WAIT else self.within

    def words(self, clock: Clock, bound: float | None = None) -> str:
        """The target, or another bound, as a planner says it: "80% within 20 s"."""
        bound = self.target if bound is None else bound
        share, within = f"{100 * bound:.4g}%", clock.spell(self.within)
        return {
            DELAY: f"at most {share} delayed",
            ABANDON: f"at most {share} abandon",
            SERVICE_LEVEL: f"{share} within {within}",
            WAIT: f"a mean wait of at most {clock.spell(bound)}",
            PERCENTILE: f"{share} wait at most {within}",
            OCCUPANCY: f"occupancy at most {share}",
        }[self.metric]


def queues_at(study: Study, station: str) -> list[Queue]:
    return [queue for queue in study.queues if queue.station == station]


def make_goals(
    study: Study, targets: Mapping[str, Any], overall: bool = False, floor: WaitTarget = None
) -> list[Goal]:
    """The goals, by station in file order.

    A plain target applies to every station with finitely many servers; for abandonment, to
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
            target = dict.fromkeys(usual_stations(study, metric), target)
        goals += [_goal(study, station, metric, value) for station, value in target.items()]
    floors = _floors(floor, [goal.metric for goal in goals], overall)
    if overall and study.over == "time":
        goals = [_with_floor(study, goal, floors.get(goal.metric)) for goal in goals]
    return sorted(goals, key=lambda goal: list(study.stations).index(goal.station))


def usual_stations(study: Study, metric: str = DELAY) -> list[str]:
    """The stations to which a plain target applies."""
    able = [name for name in study.stations if _can_have(study, name, metric)]
    finite = [name for name in able if queues_at(study, name)[0].servers.constant != math.inf]
    return finite or able or list(study.stations)


def with_pools(
    study: Study, goals: Sequence[Goal], pools: Sequence[str], occupancy: float | None
) -> list[Goal]:
    """The goals, and each pool's occupancy where it is capped or the pool is shared.

    A station that these pools serve, and that has no goal, gets one that is only reported.
    """
    most = math.nan if occupancy in (None, 1) else _share(occupancy, "the maximum occupancy")
    own = [Goal(p, OCCUPANCY, most) for p in pools if most > 0 or p not in study.stations]
    served = [s for s in study.stations if not set(queues_at(study, s)[0].pools).isdisjoint(pools)]
    named = {goal.station for goal in (*goals, *own)}
    timed = study.answer_within is not None and study.clock != "discrete"
    metric, within = (SERVICE_LEVEL, study.answer_within or 0.0) if timed else (DELAY, 0.0)
    return [*goals, *(Goal(s, metric, math.nan, within) for s in served if s not in named), *own]


def pool_costs(
    study: Study, stations: Sequence[str], chosen: Mapping[str, float] | Sequence[str] | None
) -> dict[str, float]:
    """The pools to staff, with the relative cost of a server in each.

    They are the stations' own servers, and the `chosen` shared pools or else all that serve them.
    """
    shared = [pool.name for pool in study.server_pools if pool.shared]
    if not isinstance(chosen, Mapping):
        chosen = dict.fromkeys([chosen] if isinstance(chosen, str) else chosen or (), 1.0)
    serving = {station: queues_at(study, station)[0].pools for station in stations}
    used = {pool for pools in serving.values() for pool in pools}
    for name, cost in chosen.items():
        if name not in shared:
            raise InputError(f"there is no pool {brief(name)}; {suggest(name, shared)}")
        if name not in used:
            raise InputError(f"the pool {name} serves no station that has a target; give it one")
        if not isinstance(cost, numbers.Real) or not 1e-6 <= float(cost) <= 1e9:
            raise InputError(f"the cost of the pool {name} is {brief(cost)}; give one above 0")
    costs = {
        pool.name: float(chosen.get(pool.name, 1.0))
        for pool in study.server_pools
        if pool.name in used and (pool.name in chosen or not (chosen and pool.shared))
    }
    for station, pools in serving.items():
        if costs.keys().isdisjoint(pools):
            raise InputError(
                f"none of the chosen pools serves {station}; add {pools[0]}, or give targets "
                "for the other stations by name"
            )
    return costs


def _can_have(study: Study, station: str, metric: str) -> bool:
    return metric != ABANDON or any(q.abandon_rate.constant != 0 for q in queues_at(study, station))


def _goal(study: Study, station: str, metric: str, value: Any) -> Goal:
    if station not in study.stations:
        served = [queue.station for queue in study.queues if station in queue.pools]
        if served:
            raise InputError(f"{station} is a pool; give the target to a station, as {served[0]}")
        raise InputError(
            f"there is no station {brief(station)}; {suggest(station, study.stations)}"
        )
    if metric == PERCENTILE:
        pair = isinstance(value, tuple | list) and len(value) == 2
        if not (pair and isinstance(value[0], numbers.Real) and 1 <= float(value[0]) < 100):
            raise InputError(
                f"the wait percentile is {brief(value)}; give a percentile from 1 to below 100 "
                "and a wait, such as 90 and 2 min"
            )
        return Goal(
            station, metric, float(value[0]) / 100, _wait(study, value[1], "the percentile's wait")
        )
    target = _bound(study, metric, value, f"the {LABELS[metric]} target")
    if not _can_have(study, station, metric):
        raise InputError(
            f"nobody abandons at {station}, so any staffing meets that target; give the station "
            "a patience, or choose another target"
        )
    return Goal(station, metric, target, (study.answer_within or 0.0) * (metric == SERVICE_LEVEL))


def _floors(floor: WaitTarget, metrics: Sequence[str], overall: bool) -> Mapping[str, Any]:
    """The floor of each metric. A plain one goes to the service level, or to the only target."""
    if floor is None:
        return {}
    if not overall:
        raise InputError("a floor goes with --overall; without it, every interval holds the target")
    metrics = list(dict.fromkeys(metrics))
    if isinstance(floor, Mapping):
        floor = {str(name).replace("-", "_"): value for name, value in floor.items()}
        for name in floor.keys() - set(metrics):
            raise InputError(f"there is no target {brief(name)} to floor; {suggest(name, metrics)}")
        return floor
    if SERVICE_LEVEL not in metrics and len(metrics) > 1:
        raise InputError(f"there are several targets; name the floor's, as in {metrics[0]}={floor}")
    return dict.fromkeys([SERVICE_LEVEL] if SERVICE_LEVEL in metrics else metrics, floor)


def _with_floor(study: Study, goal: Goal, floor: Any) -> Goal:
    if floor is None or (goal.is_share and floor == (1 - goal.sign) / 2):
        return goal._replace(overall=True)
    bound = _bound(study, goal.metric, floor, "the floor")
    if goal.excess(bound) < 0:
        raise InputError(
            f"the floor, {bound:g}, is stricter than the {LABELS[goal.metric]} target, "
            f"{goal.target:g}; give the worst value allowed in one interval"
        )
    return goal._replace(overall=True, floor=bound)


def _bound(study: Study, metric: str, value: object, what: str) -> float:
    return _wait(study, value, what) if metric == WAIT else _share(value, what)


def _share(value: object, what: str) -> float:
    if not isinstance(value, numbers.Real) or not 1e-9 <= float(value) <= 1 - 1e-9:
        raise InputError(
            f"{what} is {brief(value)}; give a fraction strictly between 0 and 1, "
            "such as 0.8 for 80%"
        )
    return float(value)


def _wait(study: Study, value: object, what: str) -> float:
    with located(what):
        length = duration(value, study.time_unit)
    if length <= 0:
        raise InputError(f"{what} is {length:g}; give a duration above 0")
    return length
