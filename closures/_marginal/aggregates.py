"""Aggregates: at a split station, one axis stands for all the classes ahead of a class.

A class depends on those ahead only through their total H. The aggregate moves as H does, at the
rates that the classes have on average given H, which are read from the group before.
"""

import functools
import itertools
from collections.abc import Sequence

import numpy as np

from closures._marginal.equations import Equations
from closures._marginal.groups import Group, GroupStates
from closures._marginal.program import Vector
from closures._marginal.queues import Route
from closures._marginal.regression import Distribution
from qsim.kit import Floats

_FLOOR = 1e-30  # added to probabilities, so that a mean given an impossible total is defined


class _Given:
    """Means given the total that two groups share: the first's sum, and the second's aggregate."""

    def __init__(self, source: Distribution, target: Distribution) -> None:
        self.program = program = source.program
        number, summed = source.number, source.number < target.number

        def totals(group: Group, *, summed: bool) -> Floats:
            ahead, last = (np.arange(low, high + 1.0) for low, high in group.windows)
            return ahead[:, None] + summed * last

        def width(groups: Sequence[Group]) -> int:
            ahead, last = groups[number].shape
            return ahead + summed * (last - 1)

        def places(at: GroupStates) -> Floats:
            own = totals(at.group, summed=at.group is at.groups[min(number, target.number)])
            least = totals(at.groups[number], summed=summed)[0, 0]
            return np.clip(own - least, 0, width(at.groups) - 1)

        self.weights = program.divide(1.0, program.divide(1.0, source.p, _FLOOR), 0.0)
        self.places, self.wanted = source.table(places), target.table(places)
        mass = program.scatter(self.weights, self.places, program.length(width))
        self.inverse = program.divide(1.0, mass, 0.0)

    def mean(self, x: Vector) -> Vector:
        """The mean of a table of the source, as a table of the target."""
        program = self.program
        sums = program.scatter(program.product(x, self.weights), self.places, self.inverse.length)
        return program.gather(program.product(sums, self.inverse), self.wanted)


def connect(equations: Equations) -> None:
    """Give each aggregate its rates, and add the moves between the groups of a split station."""
    queues = equations.queues
    by_station = itertools.groupby(equations.marginals, lambda m: queues[m.queues[0]].form.station)
    for station, own in by_station:
        if len(groups := list(own)) > 1:
            inside = {queue.number for queue in queues if queue.form.station == station}
            routes = [route for route in equations.crossing if inside >= set(route[:2])]
            _connect_station(equations, groups, routes)


def _connect_station(
    equations: Equations, groups: Sequence[Distribution], routes: Sequence[Route]
) -> None:
    program, queues = equations.program, equations.queues
    given = functools.cache(_Given)
    ranks = [[groups.index(queues[end].home) for end in route[:2]] for route in routes]
    tables = [route.table for route in routes]
    for rank, home in enumerate(groups):
        if rank:
            before, moves = groups[rank - 1], equations.jumps(home, 0)
            ahead, last = equations.jumps(before, 0), equations.jumps(before, 1)
            for out, *rates in zip(moves[:2], ahead[:2], last[:2], strict=True):
                total = program.combine([(1.0, rate) for rate in rates], before.length)
                program.add(out, 1.0, given(before, home).mean(total))
        for number, (route, (source, target)) in enumerate(zip(routes, ranks, strict=True)):
            if source < rank <= target:  # a move down, seen as one of the aggregate's
                tables[number] = given(groups[rank - 1], home).mean(tables[number])
            if source < rank == target:
                equations.transfer(home, 0, 1, route.rate, tables[number])
                found = queues[route.target].finding_after(route.source)
                equations.offer(route.target, route.rate, tables[number], found)
            if target < rank == source:
                equations.transfer(home, 1, 0, route.rate, route.table)

    # A move up is an arrival in each earlier group, as far as its target's, at the same mean rate.
    for route, (source, target) in zip(routes, ranks, strict=True):
        table, flow = route.table, program.clip(groups[source].mean(route.table))
        for rank in range(source - 1, target - 1, -1):
            home, queue = groups[rank], queues[route.target]
            table = given(groups[rank + 1], home).mean(table)
            rate = route.rate * program.divide(flow, home.mean(table), flow * 1e-6 + _FLOOR)
            program.add(equations.jumps(home, queue.axis if rank == target else 0).up, rate, table)
            if rank == target:
                equations.offer(route.target, rate, table, queue.finding)
                equations.admit(route.target, rate, table)
