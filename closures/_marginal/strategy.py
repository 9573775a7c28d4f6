"""Solving a study: which stations to join in one distribution, and which to split."""

import math
from collections.abc import Collection, Iterable, Mapping
from typing import NamedTuple

import numpy as np

from closures._marginal import coupling
from closures._marginal.groups import Window, arrange, joined_windows
from closures._marginal.readings import Record
from closures._marginal.report import report
from closures._marginal.solver import Solver, TooManyStatesError, check_effort
from closures._marginal.steady import settle
from qsim import Estimates, LimitError, MethodError, Study

Stations = frozenset[int]

_TIGHT, _SLIGHT = 0.017, 0.0005  # estimated errors in a variance
_CHEAP = 1_500  # states; the fewer a joint distribution has than this, the less error it must save
_FEW = 400  # states; a network that can never have more is solved whole
_NOTICEABLE_LOSS = 1e-4
_UNEVEN = 4.0  # a ratio of rates between classes, past which their total is a poor summary
_UPDATES_A_CUSTOMER = 500  # at the least, as a window of width 13√n is carried over n counts
_MOST_NAMED = 5


class _Solution(NamedTuple):
    solver: Solver
    record: Record
    unsettled: float
    """How much the moments still moved, if a steady state was sought and not reached."""
    errors: Mapping[Stations, float]


def solve(study: Study, tolerance: float, states: int) -> Estimates:
    """Solve with the stations apart, and again while tightly coupled ones can be joined."""
    check_effort(_UPDATES_A_CUSTOMER * _least_population(study))
    split: set[int] = set()

    def attempt(joined: Collection[Stations], windows: Mapping[int, Window]) -> _Solution:
        solver = Solver(study, arrange(study, joined, split, tolerance, windows), tolerance, states)
        if study.over == "time":
            times = np.union1d(study.points, [study.warm_up or 0.0, study.end])
            record, unsettled = solver.run(times), 0.0
        else:
            record, unsettled = settle(solver, tolerance)
        return _Solution(
            solver, record, unsettled, coupling.errors(study, solver.equations, record)
        )

    joined = {frozenset(range(len(study.stations)))} if _is_small(study, states) else set()
    while True:
        try:
            best = attempt(joined, {})
            break
        except TooManyStatesError as error:
            split |= error.stations
    too_large = [frozenset([station]) for station in split]
    while any(error > _SLIGHT for error in best.errors.values()):
        windows = joined_windows(best.record.probabilities, tolerance)
        if (plan := _join(study, joined, best.errors, windows, too_large, states)) == joined:
            break
        try:
            best, joined = attempt(plan, windows if study.over != "time" else {}), plan
        except TooManyStatesError as error:
            if error.stations not in plan - joined:
                break
            too_large.append(error.stations)
        except (LimitError, MethodError):
            break
    estimates = Estimates(study)
    report(estimates, best.record)
    _remark(estimates, best, joined, split)
    return estimates


def _is_small(study: Study, states: int) -> bool:
    """Whether the stations have so few places that solving them apart would save nothing."""
    if "routing" not in study.features or not all(q.has_room_limit for q in study.queues):
        return False
    network, steps = study.network, study.timeline.coefficients[..., 0]
    places = (steps[:, network.servers] + steps[:, network.room]).max(axis=0)
    places = np.maximum(places, np.bincount(network.station, network.initial)[network.station])
    return len(study.stations) > 1 and bool(np.log1p(places).sum() <= math.log(min(states, _FEW)))


def _least_population(study: Study) -> float:
    """Roughly the count that outside arrivals alone must build up."""
    network, span = study.network, np.array(study.end or 1.0)
    mean = study.timeline.integral(span) / span
    leaving = np.maximum(mean[network.service], mean[network.abandon])
    load = mean[network.arrival] / np.maximum(leaving, 1 / (study.end or 1e15))
    return float(np.minimum(load, mean[network.servers] + mean[network.room]).sum())


def _tight(errors: Mapping[Stations, float]) -> list[Stations]:
    """The pairs that leave some station with too much error, the worst first."""
    left: dict[int, float] = {}
    pairs = []
    for pair in sorted(errors, key=errors.__getitem__):
        if errors[pair] + max(left.get(station, 0.0) for station in pair) > _TIGHT:
            pairs.append(pair)
        else:
            left |= {station: left.get(station, 0.0) + errors[pair] for station in pair}
    return pairs[::-1]


def _join(
    study: Study,
    joined: set[Stations],
    errors: Mapping[Stations, float],
    windows: Mapping[int, Window],
    too_large: Collection[Stations],
    states: int,
) -> set[Stations]:
    """The joined stations, with as many more of the tightly coupled pairs as there is room for."""
    tight, station_of = _tight(errors), study.network.station.tolist()
    for pair in sorted(errors, key=errors.__getitem__, reverse=True):
        if errors[pair] < _SLIGHT:
            break
        parts = {stations for stations in joined if stations & pair}
        whole = pair.union(*parts)
        own = [windows[q] for q, station in enumerate(station_of) if station in whole]
        size = math.prod(high - low + 1 for low, high in own)
        worthwhile = pair in tight or errors[pair] > _TIGHT * (min(size, states) / _CHEAP) ** 2
        if worthwhile and size <= states and not any(stations <= whole for stations in too_large):
            joined = joined - parts | {whole}
    return joined


def _remark(
    estimates: Estimates, solution: _Solution, joined: Iterable[Stations], split: Iterable[int]
) -> None:
    """Say how the stations were kept, and warn of whatever may make the numbers wrong."""
    study, solver, names = estimates.study, solution.solver, list(estimates.study.stations)

    def listed(stations: Stations) -> str:
        *others, last = (names[station] for station in sorted(stations))
        return f"{', '.join(others)} and {last}"

    for stations in sorted(joined, key=min):
        estimates.notes.append(f"{listed(stations)} were solved in one joint distribution")
    if tight := _tight(solution.errors):
        more = f"; {len(tight) - _MOST_NAMED} more pairs" * (len(tight) > _MOST_NAMED)
        estimates.warn(
            "some tightly coupled stations have too many states to be solved jointly "
            f"({'; '.join(map(listed, tight[:_MOST_NAMED]))}{more}), so their variances and waits "
            "may be off by 5% or more; raise the option `states`, or use a simulator"
        )
    for station in sorted(split):
        (estimates.warn if _is_uneven(study, station) else estimates.notes.append)(
            f"the classes of {names[station]} have too many states to keep jointly, so each is "
            "kept with the total of those ahead of it, which is exact only if they leave at the "
            "same rates and keep their class; raise the option `states` to avoid that"
        )
    lost = float(solver.dropped + solver.edge)
    estimates.details.update(truncation_error=lost, states=int(solver.states), steps=solver.steps)
    if lost > _NOTICEABLE_LOSS:
        estimates.warn(f"its state range lost a probability of {lost:.2g}; lower its tolerance")
    if solution.unsettled:
        estimates.warn(
            f"it reached no steady state: its moments still move by {solution.unsettled:.2g} "
            'standard deviations when the time is doubled; use over = "time", or a simulator'
        )


def _is_uneven(study: Study, station: int) -> bool:
    """Whether the classes that a station's aggregates hold differ widely in their service rates."""
    network = study.network
    ahead = network.order[network.station[network.order] == station][:-1]
    rates = study.timeline.coefficients[:, network.service[ahead], 0].mean(axis=0)
    return bool(rates.max() > _UNEVEN * rates.min())
