"""Erlang C applied to each interval alone: the search's start, and its rival."""

from collections.abc import Sequence

import numpy as np

from qsim.core.arrays import Bools, Floats, Ints
from qsim.core.errors import InputError
from qsim.staffing.goals import ABANDON, Goal
from qsim.staffing.layout import Layout
from qsim.theory.erlang import erlang
from qsim.theory.stability import check_stable
from qsim.theory.traffic import open_to_exit, throughput


def erlang_schedule(layout: Layout, goals: Sequence[Goal]) -> Ints:
    """The fewest servers, `[station, interval]`, if each interval's average demand always held.

    Erlang C knows no abandonment, so an abandonment target uses Erlang A.
    """
    servers = np.zeros((len(layout.stations), layout.count), dtype=np.int64)
    for goal in goals:
        row = layout.stations.index(goal.station)
        servers[row] = np.maximum(servers[row], _fewest(layout, goal))
    return servers


def station_loads(layout: Layout) -> Floats:
    return np.array([_demand(layout, station)[1] for station in layout.stations])


def is_unstable(layout: Layout, servers: Ints) -> bool:
    """Whether a steady state is wanted, and these servers are too few to have one."""
    if not layout.steady or (servers > station_loads(layout) + 1e-9).all():
        return False
    try:
        check_stable(layout.staffed(layout.study, servers))
    except InputError:
        return True
    return False


def _fewest(layout: Layout, goal: Goal) -> Ints:
    arrival, load, abandon = _demand(layout, goal.station)
    service = np.where(load > 0, arrival / np.maximum(load, 1e-300), 1.0)
    abandon = abandon * (goal.metric == ABANDON)

    def enough(servers: Floats) -> Bools:
        found = erlang(arrival, service, servers, abandon, answer_within=layout.study.answer_within)
        return goal.excess(found[goal.metric]) <= 0

    low, high = np.zeros(layout.count), np.ceil(load + 8 * np.sqrt(load) + 8)
    while (high - low > 1).any():
        middle = np.ceil((low + high) / 2)
        suffices = enough(middle)
        low, high = np.where(suffices, low, middle), np.where(suffices, middle, high)
    return np.where(arrival > 0, high, 0).astype(np.int64)


def _demand(layout: Layout, station: str) -> tuple[Floats, Floats, Floats]:
    """A station's arrival rate, offered load and abandonment rate in each interval.

    Routed arrivals follow from the traffic equations, as if everyone were served at once.
    """
    lengths = np.diff(layout.edges)[:, None]
    service, abandon, probability = (
        layout.total(getattr(layout.rates, name) * layout.widths[:, None]) / lengths
        for name in ("service_rate", "abandon_rate", "route_probability")
    )
    arrival, network = layout.total(layout.outside) / lengths, layout.study.network
    served = ~network.route_after_abandon
    for interval in range(layout.count if served.any() else 0):
        routing = np.zeros((arrival.shape[1],) * 2)
        routes = network.route_source[served], network.route_target[served]
        routing[routes] = probability[interval, served]
        if not open_to_exit(routing).all():  # a loop that nobody leaves would have no end of load
            routing *= 0.999
        arrival[interval] = throughput(arrival[interval], routing)
    members = layout.members(station)
    arrival, service, abandon = (np.maximum(x[:, members], 0) for x in (arrival, service, abandon))
    total = arrival.sum(axis=1)
    load = np.where(service > 0, arrival / np.maximum(service, 1e-300), 0.0).sum(axis=1)
    return total, load, (arrival * abandon).sum(axis=1) / np.maximum(total, 1e-300)
