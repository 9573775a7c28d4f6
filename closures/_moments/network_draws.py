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
        return _rates(counts, values[self.curves], self.queues, self.routes, values)

    def add_metrics(
        self, estimates: qsim.Estimates, mean: kit.Floats, draws: Iterable[kit.Floats]
    ) -> None:
        """Add the averages over the counts drawn at each point."""
        waiting, delayed, blocked = seen = np.empty((3, *mean.shape))
        curves = self.timeline.at(estimates.study.points)[:, self.curves]
        for point, counts in enumerate(draws):
            *_, servers, room = np.ascontiguousarray(curves[point])
            seen[:, point] = _occupancy(counts, servers, room, self.queues).mean(axis=2)
            # The draws' own mean is a little off, so only the share of it that waits is kept.
            present = counts.mean(axis=1)
            share = np.divide(waiting[point], present, out=1.0 * (servers == 0), where=present > 0)
            waiting[point] = share * mean[point]
        kit.add_occupancy(estimates, mean, waiting, delayed, blocked)


@kit.kernel(inner=True)
def _occupancy(
    counts: kit.Floats, servers: kit.Floats, room: kit.Floats, queues: kit.Ints
) -> kit.Floats:
    """The number waiting, and whether an arrival is delayed and blocked: `[3, queue, draw]`.

    A station admits in proportion to how much of its last place is free.
    """
    n, draws = counts.shape
    out, present = np.empty((3, n, draws)), np.zeros((n, draws))
    for i in queues[0]:
        c, total = servers[i], present[queues[2, i]]
        floor = 0.0 if c > 0 else -np.inf
        for k in range(draws):
            before = max(total[k] - c, floor)
            total[k] += counts[i, k]
            out[0, i, k] = max(total[k] - c, floor) - before
            out[1, i, k] = 1.0 if total[k] - c >= floor else 0.0
    for i in range(n):
        capacity, total = servers[i] + room[i], present[queues[2, i]]
        for k in range(draws):
            out[2, i, k] = min(max(total[k] + 1 - capacity, 0.0), 1.0) if capacity > 0 else 1.0
    return out


@kit.kernel
def _rates(
    counts: kit.Floats, curves: kit.Floats, queues: kit.Ints, routes: kit.Ints, values: kit.Floats
) -> kit.Floats:
    """An arrival at each queue, a departure from each, and a move along each route."""
    n, draws = counts.shape
    seen = _occupancy(counts, curves[3], curves[4], queues)
    waiting, blocked = seen[0], seen[2]
    rates, ends = np.empty((2 * n + routes.shape[1], draws)), np.empty((2, n, draws))
    for i in range(n):
        for k in range(draws):
            ends[0, i, k] = curves[1, i] * (counts[i, k] - waiting[i, k])
            ends[1, i, k] = curves[2, i] * waiting[i, k]
            rates[i, k] = curves[0, i] * (1 - blocked[i, k])
            rates[n + i, k] = ends[0, i, k] + ends[1, i, k]
    for route in range(routes.shape[1]):
        i, j, kind = routes[0, route], routes[1, route], routes[2, route]
        share, crossing, stays = (
            values[routes[3, route]],
            queues[2, i] != queues[2, j],
            queues[3, j],
        )
        for k in range(draws):
            moved = share * ends[kind, i, k] * (1 - crossing * blocked[j, k])
            rates[2 * n + route, k] = moved
            rates[n + i, k] -= share * ends[kind, i, k] if stays else moved
    return rates
