"""Erlang C applied to each interval alone: the search's starting point, and the comparison."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qsim.core.arrays import Bools, Floats, Ints
from qsim.staffing.goals import ABANDON, OCCUPANCY, PERCENTILE, SERVICE_LEVEL, Goal
from qsim.staffing.horizon import Horizon
from qsim.staffing.performance import Performance
from qsim.theory.erlang import erlang
from qsim.theory.traffic import availability, holding_times, open_to_exit, throughput


class _Demand(NamedTuple):
    """Each interval's averages, `[interval, queue]`."""

    arrival: Floats
    load: Floats
    abandon: Floats


def erlang_schedule(
    horizon: Horizon, goals: Sequence[Goal], seen: Performance | None = None
) -> Ints:
    """The fewest servers if each interval's average demand always held.

    Erlang C knows no abandonment, so an abandonment target uses Erlang A. Nor does it know
    skills, so each station is served by the first of its pools alone.

    Args:
        seen: gives the share who abandon, where they go on to another queue. Without it, every
            route gets the most that it could.
    """
    demand = _demand(horizon, seen)
    servers = np.zeros((len(horizon.pools), horizon.count), dtype=np.int64)
    loads = np.zeros(servers.shape)
    for station in horizon.study.stations:
        row = _first_pool(horizon, station)
        if row is not None:
            own = [g for g in goals if g.station == station and g.metric != OCCUPANCY]
            needs = [_fewest(horizon, goal, demand) for goal in own if goal.target > 0]
            servers[row] += np.max(needs, axis=0) if needs else 0
            loads[row] += demand.load[:, horizon.members(station)].sum(axis=1)
    working = {pool.name: availability(pool) for pool in horizon.study.server_pools}
    servers = np.ceil(servers / [[working[pool]] for pool in horizon.pools] - 1e-9).astype(np.int64)
    for goal in (goal for goal in goals if goal.metric == OCCUPANCY and goal.target > 0):
        (row,) = horizon.serving(goal)
        servers[row] = np.maximum(servers[row], np.ceil(loads[row] / goal.target - 1e-9))
    return servers


def _first_pool(horizon: Horizon, station: str) -> int | None:
    return next(iter(horizon.serving(Goal(station, "", np.nan))), None)


def _fewest(horizon: Horizon, goal: Goal, demand: _Demand) -> Ints:
    rates, loads, abandons = (x[:, horizon.members(goal.station)] for x in demand)
    arrival, load = rates.sum(axis=1), loads.sum(axis=1)
    service = np.where(load > 0, arrival / np.maximum(load, 1e-300), 1.0)
    abandon = (
        (rates * abandons).sum(axis=1) / np.maximum(arrival, 1e-300) * (goal.metric == ABANDON)
    )
    metric = SERVICE_LEVEL if goal.metric == PERCENTILE else goal.metric

    def enough(servers: Floats) -> Bools:
        found = erlang(arrival, service, servers, abandon, answer_within=goal.within)
        return goal.excess(found[metric]) <= 0

    low, high = np.zeros(horizon.count), np.ceil(load + 8 * np.sqrt(load) + 8)
    while (high - low > 1).any():
        middle = np.ceil((low + high) / 2)
        suffices = enough(middle)
        low, high = np.where(suffices, low, middle), np.where(suffices, middle, high)
    return np.where(arrival > 0, high, 0).astype(np.int64)


def _demand(horizon: Horizon, seen: Performance | None) -> _Demand:
    """Routed arrivals follow from the traffic equations, as if nobody had to wait."""
    study, network = horizon.study, horizon.study.network
    service, abandon, probability = (
        np.maximum(horizon.average(getattr(horizon.rates, name)), 0)
        for name in ("service_rate", "abandon_rate", "route_probability")
    )
    arrival = horizon.total(horizon.outside) / horizon.lengths[:, None]
    where = network.route_after_abandon.astype(int), network.route_source, network.route_target
    means = np.where(service > 0, 1 / np.maximum(service, 1e-300), 0.0)
    stay = means + [queue.turnaround.mean if queue.turnaround else 0.0 for queue in study.queues]
    shares = [seen.value(q.station, ABANDON)[:-1] for q in study.queues] if seen else []
    for interval in range(horizon.count if len(network.route_source) else 0):
        routes = np.zeros((2, len(study.queues), len(study.queues)))
        routes[where] = probability[interval]
        served, gave_up = routes[0], routes[1] * (abandon[interval, :, None] > 0)
        if seen:
            share = np.nan_to_num(shares)[:, interval, None] * gave_up.any(axis=1, keepdims=True)
            routing = served + share * (gave_up - served)
        else:
            routing = np.maximum(served, gave_up)
            if gave_up.any() and (radius := np.abs(np.linalg.eigvals(routing)).max()) > 0.5:
                routing = served + (routing - served) * 0.5 / radius
            routing /= np.maximum(routing.sum(axis=1, keepdims=True), 1)
        if not open_to_exit(routing).all():  # a loop that nobody leaves would have an infinite load
            routing *= 0.999
        arrival[interval] = throughput(arrival[interval], routing)
        stay[interval] = holding_times(study.queues, means[interval], routing)
    arrival = np.maximum(arrival, 0)
    return _Demand(arrival, arrival * stay, abandon)
