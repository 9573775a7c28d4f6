"""The coupling between stations: each inflow has the right covariance with the count it feeds.

A station's variables are the servers in each phase, less those expected if all had just started,
and then its count. Their covariances with other stations' variables obey linear equations once the
busy servers, the abandonment rate and the chance of admission are regressed on the count. They are
driven by the difference between a station's mean state just after a departure and at any time.
"""

import math

from closures._phases.kernels.records import (
    ADMITS,
    BUSY,
    LEAVING,
    OFFERED,
    PHASE,
    RATE,
    P,
    Record,
    part,
)
from qsim.kit import Floats

_NO_SPREAD, _TINY = 1e-9, 1e-200
_MOST_DIFFUSION = 0.6  # over the inflow


@part
def describe(station: Record, state: Floats, work: Floats, flows: Floats) -> None:
    """Set a station's moments and slopes, and the columns of `flows` for its own variables."""
    mean = served = abandoned = admitted = free = 0.0
    for n in range(station.low, station.high + 1):
        p = state[n, P]
        mean, served = mean + n * p, served + work[n, BUSY] * work[n, RATE] * p
        abandoned, admitted = abandoned + work[n, LEAVING] * p, admitted + work[n, ADMITS] * p
        free += p * (n < station.servers)
    first, count = station.offset, station.offset + station.phases
    for variable in range(first, count + 1):
        flows[0, variable] = flows[1, variable] = 0.0
    variance = busy = leaving = admits = 0.0
    for n in range(station.low, station.high + 1):
        p, servers, rate = state[n, P], work[n, BUSY], work[n, RATE]
        offset = (n - mean) * p
        variance, busy = variance + offset * (n - mean), busy + offset * servers
        leaving, admits = leaving + offset * work[n, LEAVING], admits + offset * work[n, ADMITS]
        flows[0, count] += servers * rate * (offset - p)
        for k in range(station.phases):
            excess = state[n, PHASE + k] - station.start[k] * servers * p
            flows[0, first + k] += excess * (max(servers - 1, 0.0) * rate - served)
            flows[1, first + k] += excess * (work[n, LEAVING] - abandoned)
    flows[1, count] = leaving - abandoned
    station.mean_count, station.variance = mean, max(variance, _NO_SPREAD)
    station.served, station.abandoned = max(served, 0.0), max(abandoned, 0.0)
    station.admitted, station.admit_slope = admitted, admits / station.variance
    station.busy_slope = busy / variance if variance > _NO_SPREAD else free
    station.abandon_slope = leaving / station.variance


@part
def regress(
    stations: Record, routes: Record, covariance: Floats, flows: Floats, drift: Floats
) -> None:
    """Set each station's inflow and its covariance, and half of the covariances' derivative."""
    for number in range(len(stations) - 1):
        station = stations[number]
        first, count = station.offset, station.offset + station.phases
        station.inflow = station.covariance = 0.0
        for other in range(len(covariance)):
            if first <= other <= count:
                continue
            busy, served, fed = station.busy_slope * covariance[count, other], 0.0, 0.0
            for k in range(station.phases):  # these add up to 0, but `step` does not keep that
                busy -= covariance[first + k, other]
            for k in range(station.phases):
                amount = station.speed * (covariance[first + k, other] + station.start[k] * busy)
                drift[first + k, other] = fed - station.rate[k] * amount
                served += station.exit[k] * amount
                fed = (station.rate[k] - station.exit[k]) * amount
            for k in range(station.phases):
                drift[first + k, other] += station.start[k] * served
            abandoned = station.abandon_slope * covariance[count, other]
            flows[number, 0, other], flows[number, 1, other] = served, abandoned
            drift[count, other] = (station.again_served - 1) * served
            drift[count, other] += (station.again_abandoned - 1) * abandoned
    for number in range(len(routes)):
        route = routes[number]
        if route.source == route.target:
            continue
        source, target = stations[route.source], stations[route.target]
        first, count = target.offset, target.offset + target.phases
        flow = flows[route.source, route.after_abandon]
        rate = source.abandoned if route.after_abandon else source.served
        target.inflow += route.probability * rate
        target.covariance += route.probability * flow[count]
        for other in range(len(covariance)):
            if not first <= other <= count:
                drift[count, other] += route.probability * target.admitted * flow[other]
    for number in range(len(stations) - 1):
        station = stations[number]
        first, count = station.offset, station.offset + station.phases
        refusing = (station.arrival + station.inflow) * station.admit_slope
        for other in range(len(covariance)):
            if not first <= other <= count:
                drift[count, other] += refusing * covariance[count, other]
        # The diagonal holds the damping for `step`. A long step moves a change on by about one
        # phase, and the count's feedback through them would oscillate unless it were as slow.
        serving = station.phases / station.mean_service
        for k in range(station.phases):
            drift[first + k, first + k] = station.speed * station.rate[k]
            serving += station.speed * station.exit[k] * station.start[k] * (station.phases > 1)
        draining = abs(station.busy_slope) * serving + abs(station.abandon_slope)
        drift[count, count] = draining + abs(refusing)


@part
def arrival_rates(station: Record, state: Floats, work: Floats) -> None:
    """Fill `OFFERED` with the rate from other stations at each count n.

    It has the inflow's mean, and its covariance with the count. A flow that is more or less regular
    than Poisson's acts as a diffusion, which varies with n as the slope of log p(n) does. That term
    is stable only up to a size, and the rest of the covariance comes from a line.
    """
    mean = moment = before = total = 0.0
    for n in range(station.low, station.high + 1):
        p = abs(state[n, P]) + _TINY
        slope = before / (before + p)
        work[n, OFFERED], before = slope, p
        mean, moment = mean + slope * p, moment + slope * p * (n - station.mean_count)
    most = _MOST_DIFFUSION * station.inflow
    diffusion = min(max(station.covariance, -most), most) * (moment > 1e-3)
    bend, tilt = diffusion / max(moment, 1e-3), (station.covariance - diffusion) / station.variance
    reach = 4 * math.sqrt(station.variance) + 1
    ceiling = station.inflow + 0.8 * max(station.most_inflow - station.inflow, 0.0)
    for n in range(station.low, station.high + 1):
        rate = min(station.inflow + tilt * min(max(n - station.mean_count, -reach), reach), ceiling)
        work[n, OFFERED] = max(rate + bend * (work[n, OFFERED] - mean), 0.0)
        total += work[n, OFFERED] * state[n, P]
    scale = station.inflow / total if total > _TINY else 1.0
    for n in range(station.low, station.high + 1):
        work[n, OFFERED] *= scale


@part
def step(old: Floats, new: Floats, drift: Floats, h: float) -> None:
    """An Euler step that is implicit in a diagonal large enough to make any step stable."""
    for a in range(len(old)):
        for b in range(a):
            damping = 1 + 1.5 * h * (drift[a, a] + drift[b, b])
            new[a, b] = new[b, a] = old[a, b] + h * (drift[a, b] + drift[b, a]) / damping
