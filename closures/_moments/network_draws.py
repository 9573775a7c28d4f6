"""A network's rates and metrics at draws that need not be whole, or even positive.

They are those of `study.jump_process`, carried on in a straight line below zero: cutting a normal
draw off at zero would bias every nearly empty queue.
"""

from collections.abc import Iterable

import numpy as np

import qsim
from qsim import kit


class NetworkRates:
    """Called with a time and `counts[queue, draw]`, it gives `[jump, draw]`."""

    def __init__(self, net: kit.Network) -> None:
        self.timeline = net.timeline
        self.curves = np.array([net.arrival, net.service, net.abandon, net.servers, net.room])
        self.queues = np.array([net.order, net.ahead, net.station, net.stays])
        self.routes = np.array(
            [net.route_source, net.route_target, net.route_after_abandon, net.route_probability]
        )

    def __call__(self, t: float, counts: kit.Floats) -> kit.Floats:
        values = self.timeline.at(t)
        curves, n = values[self.curves], len(counts)
        rates = np.empty((2 * n + self.routes.shape[1], counts.shape[1]))
        _fill_rates(
            counts, self._occupancy(counts, curves), curves, values, self.queues, self.routes, rates
        )
        return rates

    def _occupancy(self, counts: kit.Floats, curves: kit.Floats) -> kit.Floats:
        """The number waiting, and whether an arrival is delayed and blocked: `[3, queue, draw]`."""
        seen = np.empty((3, *counts.shape))
        _fill_occupancy(counts, curves, self.queues, np.zeros(counts.shape), seen)
        return seen

    def add_metrics(
        self, estimates: qsim.Estimates, mean: kit.Floats, draws: Iterable[kit.Floats]
    ) -> None:
        """Add the averages over the counts drawn at each point."""
        waiting, delayed, blocked = seen = np.empty((3, *mean.shape))
        curves = self.timeline.at(estimates.study.points)[:, self.curves]
        for point, counts in enumerate(draws):
            servers = curves[point, 3]
            seen[:, point] = self._occupancy(counts, curves[point].copy()).mean(axis=2)
            # The draws' own mean is a little off, so only the share of it that waits is kept.
            present = counts.mean(axis=1)
            share = np.divide(waiting[point], present, out=1.0 * (servers == 0), where=present > 0)
            waiting[point] = share * mean[point]
        kit.add_occupancy(estimates, mean, waiting, delayed, blocked)


@kit.kernel(_nrt=False)
def _fill_occupancy(
    counts: kit.Floats, curves: kit.Floats, queues: kit.Ints, present: kit.Floats, out: kit.Floats
) -> None:
    """A station admits in proportion to how much of its last place is free."""
    n, draws = counts.shape
    for place in range(n):
        i = queues[0, place]
        c, station = curves[3, i], queues[2, i]
        floor = 0.0 if c > 0 else -np.inf
        for k in range(draws):
            before = present[station, k] - c
            present[station, k] += counts[i, k]
            over = present[station, k] - c
            out[0, i, k] = (over if over > floor else floor) - (before if before > floor else floor)
            out[1, i, k] = 1.0 if over >= floor else 0.0
    for i in range(n):
        capacity, station = curves[3, i] + curves[4, i], queues[2, i]
        for k in range(draws):
            over = present[station, k] + 1.0 - capacity if capacity > 0 else 1.0
            out[2, i, k] = 1.0 if over > 1.0 else over if over > 0.0 else 0.0


@kit.kernel(_nrt=False)
def _fill_rates(
    counts: kit.Floats,
    seen: kit.Floats,
    curves: kit.Floats,
    values: kit.Floats,
    queues: kit.Ints,
    routes: kit.Ints,
    rates: kit.Floats,
) -> None:
    """An arrival at each queue, a departure from each, and a move along each route."""
    n, draws = counts.shape
    for i in range(n):
        arrival, service, abandon = curves[0, i], curves[1, i], curves[2, i]
        for k in range(draws):
            rates[i, k] = arrival * (1.0 - seen[2, i, k])
        for k in range(draws):
            rates[n + i, k] = service * counts[i, k] + (abandon - service) * seen[0, i, k]
    for route in range(routes.shape[1]):
        i, j, share = routes[0, route], routes[1, route], values[routes[3, route]]
        per_present = 0.0 if routes[2, route] else share * curves[1, i]
        per_waiting = share * curves[2, i] if routes[2, route] else -per_present
        crossing = 0.0 if queues[2, i] == queues[2, j] else 1.0
        held = crossing * queues[3, j]
        for k in range(draws):
            sent = per_present * counts[i, k] + per_waiting * seen[0, i, k]
            moved = sent * (1.0 - crossing * seen[2, j, k])
            rates[2 * n + route, k] = moved
            rates[n + i, k] -= moved + held * (sent - moved)
