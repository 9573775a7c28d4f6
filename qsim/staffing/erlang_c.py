"""Erlang C applied to each interval alone: the search's starting point, and the comparison."""

from collections.abc import Sequence

import numpy as np

from qsim.core.arrays import Bools, Floats, Ints
from qsim.core.errors import InputError
from qsim.staffing.goals import ABANDON, Goal
from qsim.staffing.horizon import Horizon
from qsim.theory.erlang import erlang
from qsim.theory.stability import check_stable
from qsim.theory.traffic import open_to_exit, throughput


def erlang_schedule(horizon: Horizon, goals: Sequence[Goal]) -> Ints:
    """The fewest servers, `[station, interval]`, if each interval's average demand always held.

    Erlang C knows no abandonment, so an abandonment target uses Erlang A.
    """
    servers = np.zeros((len(horizon.stations), horizon.count), dtype=np.int64)
    for goal in goals:
        row = horizon.stations.index(goal.station)
        servers[row] = np.maximum(servers[row], _fewest(horizon, goal))
    return servers


def station_loads(horizon: Horizon) -> Floats:
    return np.array([_demand(horizon, station)[1] for station in horizon.stations])


def is_unstable(horizon: Horizon, servers: Ints) -> bool:
    """Whether a steady state is wanted, and these servers are too few to have one."""
    if not horizon.steady or (servers > station_loads(horizon) + 1e-9).all():
        return False
    try:
        check_stable(horizon.staffed(horizon.study, servers))
    except InputError:
        return True
    return False


def _fewest(horizon: Horizon, goal: Goal) -> Ints:
    arrival, load, abandon = _demand(horizon, goal.station)
    service = np.where(load > 0, arrival / np.maximum(load, 1e-300), 1.0)
    abandon = abandon * (goal.metric == ABANDON)

    def enough(servers: Floats) -> Bools:
        found = erlang(
            arrival, service, servers, abandon, answer_within=horizon.study.answer_within
        )
        return goal.excess(found[goal.metric]) <= 0

    low, high = np.zeros(horizon.count), np.ceil(load + 8 * np.sqrt(load) + 8)
    while (high - low > 1).any():
        middle = np.ceil((low + high) / 2)
        suffices = enough(middle)
        low, high = np.where(suffices, low, middle), np.where(suffices, middle, high)
    return np.where(arrival > 0, high, 0).astype(np.int64)


def _demand(horizon: Horizon, station: str) -> tuple[Floats, Floats, Floats]:
    """A station's arrival rate, offered load and abandonment rate in each interval.

    Routed arrivals follow from the traffic equations, as if everyone were served at once.
    """
    lengths = np.diff(horizon.edges)[:, None]
    service, abandon, probability = (
        horizon.total(getattr(horizon.rates, name) * horizon.widths[:, None]) / lengths
        for name in ("service_rate", "abandon_rate", "route_probability")
    )
    arrival, network = horizon.total(horizon.outside) / lengths, horizon.study.network
    served = ~network.route_after_abandon
    for interval in range(horizon.count if served.any() else 0):
        routing = np.zeros((arrival.shape[1],) * 2)
        routes = network.route_source[served], network.route_target[served]
        routing[routes] = probability[interval, served]
        if not open_to_exit(routing).all():  # a loop that nobody leaves would have an infinite load
            routing *= 0.999
        arrival[interval] = throughput(arrival[interval], routing)
    members = horizon.members(station)
    arrival, service, abandon = (np.maximum(x[:, members], 0) for x in (arrival, service, abandon))
    total = arrival.sum(axis=1)
    load = np.where(service > 0, arrival / np.maximum(service, 1e-300), 0.0).sum(axis=1)
    return total, load, (arrival * abandon).sum(axis=1) / np.maximum(total, 1e-300)
