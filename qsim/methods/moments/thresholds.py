"""The moments of the count at each threshold, and the tails that need no surrogate."""

from qsim.compiled.cubics import cubic
from qsim.core.arrays import Floats
from qsim.core.compile import kernel
from qsim.methods.moments import system as at
from qsim.methods.moments.system import System

CERTAIN = 1e-12  # a count with less variance than this is taken as known
_BELOW, _ABOVE = 1e-6, 1e-4  # a fluid this near its capacity, relatively, is held at it


@kernel(inner=True, _nrt=False, forceinline=True)
def prepare(system: System, cell: int, offset: float, state: Floats) -> None:
    """Fill in the curves and the moments, and mark the tails that need the surrogate."""
    queues, curves, tails, sums = system.queues, system.curves, system.tails, system.covariances
    n = queues.shape[1]
    for k in range(len(curves)):
        curves[k] = max(cubic(system.coefficients[cell, k], offset), 0.0)
    for place in range(n):
        i = queues[at.ORDER, place]
        ahead = queues[at.AHEAD, i]
        tails[at.LEVEL, i] = curves[queues[at.SERVERS, i]]
        tails[at.MEAN, i] = state[i] + (tails[at.MEAN, ahead] if ahead >= 0 else 0.0)
        if system.order > 1:
            row = state[n + i * n : n + i * n + n]
            for j in range(n):
                sums[i, j] = row[j] + (sums[ahead, j] if ahead >= 0 else 0.0)
            variance = sums[i, i]
            while ahead >= 0:
                variance += sums[i, ahead]
                ahead = queues[at.AHEAD, ahead]
            tails[at.VARIANCE, i] = variance
    for higher in range(system.order - 2):
        tails[at.THIRD + higher, 0] = state[2 + higher]
    for i in range(n):
        tails[at.LEVEL, n + i] = tails[at.LEVEL, i] + curves[queues[at.ROOM, i]]
        tails[at.MEAN, n + i] = tails[at.MEAN, queues[at.LAST, i]]
        tails[at.VARIANCE, n + i] = tails[at.VARIANCE, queues[at.LAST, i]]
    for k in range(2 * n):
        level, mean = tails[at.LEVEL, k], tails[at.MEAN, k]
        variance = tails[at.VARIANCE, k]
        # A count is never below a level of 0, even if the surrogate can be negative.
        over = 1.0 if level == 0 or mean > level else 0.0
        tails[at.EXCESS, k] = mean - level if over else 0.0
        tails[at.EXCESS_SLOPE, k] = over
        tails[at.PROBABILITY, k] = 1.0 if mean == level else over
        tails[at.PROBABILITY_SLOPE, k] = 0.0
        tails[at.WITH_SQUARE, k] = over * tails[at.THIRD, k]
        tails[at.WITH_CUBE, k] = over * (tails[at.FOURTH, k] + 3 * variance * variance)
        tails[at.NEEDED, k] = 1.0 if variance > CERTAIN and 0 < level < 1e300 else 0.0


@kernel(inner=True, _nrt=False, forceinline=True)
def find_flows(system: System, state: Floats) -> None:
    """The rates of service and abandonment, from the tails."""
    queues, curves, tails, flows = system.queues, system.curves, system.tails, system.flows
    for i in range(queues.shape[1]):
        ahead = queues[at.AHEAD, i]
        waiting = tails[at.EXCESS, i] - (tails[at.EXCESS, ahead] if ahead >= 0 else 0.0)
        flows[at.SERVED, i] = curves[queues[at.SERVICE, i]] * (state[i] - waiting)
        flows[at.ABANDONED, i] = curves[queues[at.ABANDON, i]] * waiting


@kernel(inner=True, compact=True, _nrt=False)
def block_fluid(system: System) -> None:
    """Let each full station admit just what leaves it.

    A rate that switched off at the capacity would chatter there. What leaves one station may
    depend on what the next admits, so the shares are found by repeated sweeps.
    """
    queues, routes, curves = system.queues, system.routes, system.curves
    tails, flows, n = system.tails, system.flows, queues.shape[1]
    full = False
    for k in range(n, 2 * n):
        level, mean = tails[at.LEVEL, k], tails[at.MEAN, k]
        tails[at.PROBABILITY, k] = 1.0 if level == 0 or mean > level * (1 + _ABOVE) else 0.0
        full |= mean >= level * (1 - _BELOW)
    for _ in range((n + 200) * full):
        for i in range(n):
            flows[at.OFFERED, i] = flows[at.RELEASED, i] = 0.0
        for i in range(n):
            station = queues[at.LAST, i]
            flows[at.OFFERED, station] += curves[queues[at.ARRIVAL, i]]
            flows[at.RELEASED, station] += flows[at.SERVED, i] + flows[at.ABANDONED, i]
        for route in range(routes.shape[1]):
            i, j = routes[at.SOURCE, route], routes[at.TARGET, route]
            flow = curves[routes[at.SHARE, route]] * flows[routes[at.AFTER_ABANDON, route], i]
            if queues[at.LAST, i] == queues[at.LAST, j]:
                flows[at.RELEASED, queues[at.LAST, i]] -= flow
                continue
            flows[at.OFFERED, queues[at.LAST, j]] += flow
            if queues[at.STAYS, j]:
                flows[at.RELEASED, queues[at.LAST, i]] -= flow * tails[at.PROBABILITY, n + j]
        change = 0.0
        for i in range(n):
            level, mean = tails[at.LEVEL, n + i], tails[at.MEAN, n + i]
            if level > 0 and level * (1 - _BELOW) <= mean <= level * (1 + _ABOVE):
                # Admitting a little less when over the capacity draws the fluid back to it.
                room = flows[at.RELEASED, queues[at.LAST, i]] * (level / mean) ** 4
                offered = flows[at.OFFERED, queues[at.LAST, i]]
                blocked = 1.0 if room <= 0 else 1 - room / max(offered, room)
                change = max(change, abs(blocked - tails[at.PROBABILITY, n + i]))
                tails[at.PROBABILITY, n + i] = blocked
        if change < 1e-12:
            break


@kernel(_nrt=False)
def sum_tails(level: Floats, counts: Floats, weights: Floats, out: Floats) -> None:
    """Add each case's tail to `out[field, case]`, from the `weights` of its `counts`."""
    for case in range(len(level)):
        total = centre = variance = third = 0.0
        for k in range(counts.shape[1]):
            total += weights[case, k]
            centre += weights[case, k] * counts[case, k]
        centre /= total
        for k in range(counts.shape[1]):
            share, gap = weights[case, k] / total, counts[case, k] - centre
            variance += share * gap * gap
            third += share * gap * gap * gap
            if counts[case, k] >= level[case]:
                excess = share * (counts[case, k] - level[case])
                out[0, case] += excess
                out[1, case] += excess * gap
                out[2, case] += share
                out[3, case] += share * gap
                out[4, case] += excess * gap * gap
                out[5, case] += excess * gap * gap * gap
        out[1, case] /= max(variance, 1e-300)
        out[3, case] /= max(variance, 1e-300)
        out[4, case] -= out[0, case] * variance
        out[5, case] -= out[0, case] * third
