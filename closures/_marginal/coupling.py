"""An estimate of the error in the variances that comes from keeping two stations apart.

Each route between groups has a few indicators, which vanish where the closure is exact. They are
shares of a queue's outflow, since that sets its variance, and their weights were fitted to the
true errors of 664 random networks.
"""

from collections import defaultdict

import numpy as np

from closures._marginal import instructions as do
from closures._marginal.equations import Equations
from closures._marginal.program import Scalar
from closures._marginal.queues import Queue, Route
from closures._marginal.readings import Record
from closures._marginal.steps import Frozen
from qsim import Study

_TINY = 1e-14
_BURSTS, _BLOCKING, _LINE, _CURVE, _SHORTFALL = 0.65, 1.3, 0.14, 0.004, 0.1


def _routes(equations: Equations) -> list[Route]:
    stations = [queue.form.station for queue in equations.queues]
    return [r for r in equations.crossing if stations[r.source] != stations[r.target]]


def write(equations: Equations, frozen: Frozen) -> list[Scalar]:
    """The readings that the estimate needs: four for each queue, then three for each route."""
    routes = _routes(equations)
    values: list[Scalar] = []
    for queue in equations.queues if routes else ():
        home, (_, waiting) = queue.home, queue.departures[1]
        values += home.mean(equations.jumps(home, queue.axis).down), queue.shortfall()
        values += home.covariance(waiting, queue.count), home.covariance(waiting, waiting)
    for route in routes:
        source = equations.queues[route.source]
        link = source.home.link(route.table).part(route.target)
        values += route.rate * source.home.mean(route.table), route.rate * link
        values.append(route.rate * route.rate * _burstiness(equations, frozen, route, source))
    return values


def _burstiness(equations: Equations, frozen: Frozen, route: Route, source: Queue) -> Scalar:
    """What the regression misses of the covariance of a flow with the count at its target.

    For a target that forgets at the rate g, that covariance is T (g − A)⁻¹ σ, where T is the flow
    in each state of its source, A the source's generator, and σ the change in its distribution
    that one departure reveals. The regression puts the source's own rate of forgetting for −A.
    """
    program, home, table = equations.program, source.home, route.table
    steps = equations.jumps(home, source.axis)
    change = program.product(program.affine(table, 1.0, -home.mean(table)), home.p)
    equations.exchange(home, [steps._replace(up=home.none, down=table)], change)
    slope, rising, falling = (home.slopes(x)[source.axis] for x in (table, steps.up, steps.down))
    own, theirs = program.clip(rising, -1.0) + falling, frozen.decay.part(route.target)
    regressed = program.divide(slope * program.dot(source.count, change), own + theirs, _TINY)
    memory = program.divide(1.0, theirs, own * 1e-3 + _TINY)
    # A's drift is taken out, or it would carry σ to the edge of the window.
    up, down = frozen.rates[home, source.axis]
    drift = home.mean(up) - home.mean(down)
    rates = program.affine(up), program.affine(down)
    program.add(rates[0], program.clip(drift, -1.0), steps.mask)
    program.add(rates[1], program.clip(drift), home.mask(source.axis, None))
    pivots = program.vector(home.length)
    program.emit(do.FACTOR, home.length, pivots, *rates, memory, shift=steps.shift)
    program.emit(do.SWEEP, home.length, change, *rates, memory, pivots, shift=steps.shift)
    return memory * program.dot(table, change) - regressed


def errors(study: Study, equations: Equations, record: Record) -> dict[frozenset[int], float]:
    """For each pair of stations that a route joins, the likely relative error in a variance."""
    if not (routes := _routes(equations)):
        return {}
    count, (sources, targets) = len(equations.queues), np.array([r[:2] for r in routes]).T
    rows = record.times.searchsorted(study.points) if study.over == "time" else np.array([-1])
    readings = record.coupling[rows].T
    outflow, shortfall, with_count, line = (readings[k : 4 * count : 4] for k in range(4))
    flow, link, bursts = (readings[4 * count + k :: 3] for k in range(3))
    variance = np.abs(np.diagonal(record.covariance[rows], axis1=1, axis2=2)).T
    weights = variance / (variance.sum(axis=1, keepdims=True) + _TINY)
    variance = variance + _TINY
    outflow = np.abs(outflow) + _TINY + (variance / study.end if study.over == "time" else 0.0)
    queueing = np.minimum(np.abs(with_count) / variance, 1.0)  # the line's slope on the count
    curved = np.sqrt(np.maximum(line / variance - queueing**2, 0.0))  # and what that leaves
    offered, full = record.rates[rows, :, 0].T[targets], record.seen[rows, :, 4].T[targets]
    share, admitted = np.abs(flow) / (np.abs(offered) + _TINY), np.abs(1 - full)

    # An error is made again at each visit that a customer pays.
    moves = np.zeros((count, count))
    chances = np.abs(np.vecdot(flow, admitted)) / outflow.sum(axis=1)[sources]
    np.add.at(moves, (sources, targets), chances)
    moves /= np.maximum(1.002 * moves.sum(axis=1, keepdims=True), 1.0)
    visits = np.linalg.inv(np.eye(count) - moves).diagonal()[targets, None]

    outflow, variance = outflow[targets], variance[targets]
    feedback = np.abs(link) * admitted / (outflow * np.sqrt(1 + variance))
    error = feedback * (_BLOCKING * np.abs(full) * np.sqrt(visits) + _LINE * queueing[targets])
    missed = _BURSTS * np.abs(bursts) * admitted + _SHORTFALL * np.abs(shortfall[targets]) * share
    error += visits * (missed * admitted / outflow + _CURVE * share * curved[targets])
    found: dict[frozenset[int], float] = defaultdict(float)
    for route, own in zip(routes, np.vecdot(error, weights[targets]), strict=True):
        found[frozenset(equations.queues[q].form.station for q in route[:2])] += float(own)
    return found
