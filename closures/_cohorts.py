"""The fluid model for any distributions of service and patience, in steps of equal length.

What arrives in one step is a cohort. It waits, thinned by the survival function of patience, starts
service in order of arrival, and is then thinned by that of the service time.
"""

import math
from typing import NamedTuple

import numpy as np

from qsim import Distribution, Study
from qsim.kit import Floats, Ints, Network, check_limit, kernel

GENERAL = frozenset({"general-service", "general-patience", "changing-mean", "finish"})
_FEWEST_STEPS, _MOST_STEPS, _STEPS_A_SERVICE = 2_000, 40_000, 10
_LEVELS = 1 / (1 + np.exp(np.linspace(-14, 10, 1500)))
_RULES = {"resume": 0, "restart": 1, "finish": 2}
_EXPONENTIAL = Distribution("exponential", mean=1)


class Flow(NamedTuple):
    """Values `[time, queue]` at the ends of the steps."""

    times: Floats
    started: Floats
    """In service, or interrupted."""
    unstarted: Floats
    arrived: Floats
    """In the step."""
    lost: Floats
    front: Floats
    """The latest time of arrival from which everyone has started service or left."""

    def at(self, times: Floats, values: Floats) -> Floats:
        return np.stack([np.interp(times, self.times, column) for column in values.T], axis=1)


def solve(study: Study, network: Network, beyond: float = 0.0, unlimited: bool = False) -> Flow:
    """The flow up to the horizon and a share `beyond` it; `unlimited` gives infinite servers."""
    fastest = network.timeline.bounds()[1][:, network.service].max()
    loops = (network.route_target <= network.route_source).any()  # these flows lag by a step
    steps = np.clip(study.end * fastest * _STEPS_A_SERVICE * (1 + 3 * loops), _FEWEST_STEPS, None)
    gaps = max(len(study.points) - 1, 1)
    step = study.end / (gaps * math.ceil(min(steps, _MOST_STEPS) / gaps))
    times = np.arange(round(study.end * (1 + beyond) / step) + 1, dtype=np.float64) * float(step)
    middles = np.maximum(times - step / 2, 0)
    rates = network.at(middles)
    arrivals = np.diff(network.timeline.integral(times)[:, network.arrival], axis=0, prepend=0.0)
    work = np.maximum(rates.service_rate * step, 0.0)
    spacing = np.maximum(work.mean(axis=0), 1e-9)
    service, patience = np.zeros((2, len(study.queues), len(times) + 2))
    thinning = np.exp(-rates.abandon_rate * step)
    for i, queue in enumerate(study.queues):
        law = queue.service or _EXPONENTIAL
        service[i] = _mean_survival(law, spacing[i] * law.mean, len(times) + 2)
        patience[i] = 1.0
        if queue.patience and not queue.patience.is_exponential:
            patience[i], thinning[:, i] = _mean_survival(queue.patience, step, len(times) + 2), 1.0
    cohorts = len(times) * float((service > 0).sum())
    check_limit("state_updates", cohorts, "updates of a cohort", "shorten the horizon")
    servers, capacity = (np.full_like(work, np.inf),) * 2 if unlimited else rates[3:5]
    curves = np.array([arrivals, work / spacing, thinning, servers, capacity])
    rules = np.array([_RULES[queue.when_servers_drop] for queue in study.queues])
    keys = np.array([network.initial, rules, network.service_mean >= 0])
    routes = np.array([network.route_source, network.route_target, network.route_after_abandon])
    chances, found = np.ascontiguousarray(rates.route_probability), np.zeros((5, *work.shape))
    _run(curves, keys, routes, chances, service, patience, np.zeros((4, *service.shape)), found)
    return Flow(times, found[0], found[1], found[2], found[3], found[4] * step)


def _mean_survival(law: Distribution, width: float, count: int) -> Floats:
    """The survival function's mean over each of `count` cells."""
    ages, alive = np.append(0.0, np.maximum.accumulate(law.isf(_LEVELS))), np.append(1.0, _LEVELS)
    areas = np.append(0.0, np.cumsum(np.diff(ages) * (alive[1:] + alive[:-1]) / 2))
    return np.diff(np.interp(width * np.arange(count + 1), ages, areas)) / width


@kernel(inner=True)
def _alive(table: Floats, cells: float) -> float:
    """Interpolate between the means of the cells."""
    cell = min(int(max(cells - 0.5, 0.0)), len(table) - 2)
    return max(min(table[cell] + (cells - 0.5 - cell) * (table[cell + 1] - table[cell]), 1.0), 0.0)


@kernel
def _run(
    curves: Floats,
    keys: Ints,
    routes: Ints,
    chances: Floats,
    service: Floats,
    patience: Floats,
    cohorts: Floats,
    found: Floats,
) -> None:
    """Take every step. A cohort in service has a size at its start, a progress and a survival."""
    count = keys.shape[1]
    left, pointers = np.zeros((count, 2)), np.zeros((count, 3), np.int64)
    for i in range(count):
        cohorts[0, i, 0] = found[1, 0, i] = keys[0, i]
    for now in range(1, found.shape[1]):
        for i in range(count):
            line, size, progress, alive = cohorts[0, i], cohorts[1, i], cohorts[2, i], cohorts[3, i]
            head, oldest, paused, rule = pointers[i, 0], pointers[i, 1], pointers[i, 2], keys[1, i]
            arrived, work, thinning = curves[0, now, i], curves[1, now, i], curves[2, now, i]
            servers = curves[3, now, i]
            for route in range(routes.shape[1]):
                if routes[1, route] == i:
                    arrived += chances[now, route] * left[routes[0, route], routes[2, route]]
            # Those who started first keep their servers. The others wait, and may abandon.
            free, served, abandoned, started = np.inf if rule == 2 else servers, 0.0, 0.0, 0.0
            waits = thinning * patience[i, paused + 1] / (patience[i, paused] + 1e-300)
            for k in range(oldest, now):
                before = size[k] * alive[k]
                if before > 0:
                    share = min(max(free, 0.0) / before, 1.0)
                    progress[k] += share * (curves[1, k, i] if keys[2, i] else work)
                    alive[k] = _alive(service[i], progress[k])
                    after = size[k] * alive[k]
                    gone = after * (1 - share) * (1 - waits)
                    size[k] *= 1 - (1 - share) * (1 - waits)
                    if rule == 1 and share == 0:
                        size[k], progress[k], alive[k] = after - gone, 0.0, 1.0
                    free, served, abandoned = (
                        free - before,
                        served + before - after,
                        abandoned + gone,
                    )
                    started += after - gone
                elif k == oldest:
                    oldest += 1
            progress[now], alive[now] = work / 2, _alive(service[i], work / 2)
            room, line[now] = max(servers - started, 0.0) / max(alive[now], 1e-9), arrived
            front = found[4, now - 1, i]
            while room > 0 and head <= now:
                taken = min(line[head], room)
                front += (head - front) * (taken / line[head] if line[head] > 0 else 1.0)
                line[head], size[now], room = line[head] - taken, size[now] + taken, room - taken
                head += line[head] == 0
            started, waiting = started + size[now] * alive[now], 0.0
            for k in range(head, now + 1):
                stays = thinning * patience[i, now - k] / (patience[i, now - k - 1] + 1e-300)
                stays = stays if k < now else math.sqrt(thinning) * patience[i, 0]
                if k == now:  # arrivals that would overfill the station are lost
                    places = max(curves[4, now, i] - started - waiting, 0.0) / (stays + 1e-300)
                    found[3, now, i] = max(line[k] - places, 0.0)
                    line[k] -= found[3, now, i]
                abandoned, line[k] = abandoned + line[k] * (1 - stays), line[k] * stays
                waiting += line[k]
            left[i, 0], left[i, 1] = served + size[now] * (1 - alive[now]), abandoned
            pointers[i, 0], pointers[i, 1] = head, oldest
            pointers[i, 2] = paused + 1 if free < -1e-9 * started else 0
            found[0, now, i], found[1, now, i] = started, waiting
            found[2, now, i], found[4, now, i] = arrived, front
