"""The Kiefer-Wolfowitz recursion on point masses, behind any number of single-server stations.

A point describes what one customer meets. Its coordinates are the flow time at each of the
single-server stations in front, then the ordered work that it finds at the last station. While
the next customer is on its way there is one more: the time by which it trails the previous one.
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from closures._flow_times.program import Cloud, Refitter
from closures._flow_times.quadrature import Rule
from qsim.kit import Floats

_LARGEST_CLOUD = 8000


def flow_moments(
    interarrival: Rule, services: Sequence[Rule], servers: int, customers: int, refitter: Refitter
) -> tuple[Floats, Floats]:
    """Means and variances by customer, leaving out the service at the last station.

    There is a row for each station and then one for their sum. After a failed fit they are NaN.
    """
    front = len(services) - 1
    means, variances = np.full((2, front + 2, customers), np.nan)
    cloud = Cloud(np.zeros((front + servers, 1)), np.ones(1))
    for customer in range(customers):
        cloud = _arrive(cloud, interarrival, services, refitter, first=customer == 0)
        if refitter.worst_slack == np.inf:
            break
        times = np.vstack([cloud.points[: front + 1], cloud.points[: front + 1].sum(axis=0)])
        means[:, customer] = times @ cloud.weights
        variances[:, customer] = (times - means[:, customer, None]) ** 2 @ cloud.weights
        cloud = refitter.refit(cloud)
    return means, variances


def _arrive(
    cloud: Cloud, interarrival: Rule, services: Sequence[Rule], refitter: Refitter, *, first: bool
) -> Cloud:
    """What the next customer meets, given what the previous one met."""
    front = len(services) - 1
    if not first:
        cloud, service = _expand(cloud, services[-1])
        cloud.points[front] += service
        _sort_first_in(cloud.points[front:])
    cloud, gap = _expand(cloud, interarrival)
    if not front:
        return Cloud(np.maximum(cloud.points - gap, 0), cloud.weights)
    cloud = Cloud(np.vstack([cloud.points, gap]), cloud.weights)
    for station, rule in enumerate(services[:-1]):
        ahead = cloud.points[station] - cloud.points[-1]
        cloud.points[station], cloud.points[-1] = np.maximum(ahead, 0), np.maximum(-ahead, 0)
        if station == front - 1:  # the idle time has passed at the last station in any case
            cloud.points[front:-1] = np.maximum(cloud.points[front:-1] - cloud.points[-1], 0)
            cloud = Cloud(cloud.points[:-1], cloud.weights)
        if len(cloud.weights) * len(rule.nodes) > _LARGEST_CLOUD:
            cloud = refitter.refit(cloud)
        cloud, service = _expand(cloud, rule)
        cloud.points[station] += service
        if station == front - 1:
            cloud.points[front:] = np.maximum(cloud.points[front:] - service, 0)
        else:
            cloud.points[-1] += service
    return cloud


def _expand(cloud: Cloud, rule: Rule) -> tuple[Cloud, Floats]:
    """Split every point over the nodes of an independent variable, and give its value at each."""
    points = np.repeat(cloud.points, len(rule.nodes), axis=1)
    weights = np.outer(cloud.weights, rule.weights).ravel()
    return Cloud(points, weights), np.tile(rule.nodes, len(cloud.weights))


def _sort_first_in(work: Floats) -> None:
    """Sort each column in place, given that only its first entry may be out of order."""
    for upper, lower in pairwise(work):
        upper[:], lower[:] = np.minimum(upper, lower), np.maximum(upper, lower)
