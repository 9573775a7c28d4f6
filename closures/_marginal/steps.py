"""The instructions of a step, and of the readings that are taken at an output time.

The implicit part of a step is a tridiagonal matrix for each direction in which a group can jump,
and each covariance's own decay. The integrator keeps its order whatever that leaves out.
"""

from typing import Any, NamedTuple

from closures._marginal import instructions as do
from closures._marginal import time_loop as at
from closures._marginal.equations import Equations
from closures._marginal.groups import EDGE, GroupStates
from closures._marginal.program import Scalar, Vector
from closures._marginal.regression import Distribution

_FLUSH = 1e-24  # added and taken away, it clears numbers so small that they slow the processor


class Frozen(NamedTuple):
    """What is kept from the start of a step."""

    unknowns: Vector
    rates: dict[tuple[Distribution, int], tuple[Vector, Vector]]
    """Those at which each axis of each group rises and falls."""
    decay: Vector
    """The rate at which each queue forgets its count."""


def write_step(equations: Equations, tolerance: float) -> Frozen:
    """Write every section of a step."""
    program = equations.program
    state, slope, h = program.state, program.slope, program.clock.part(at.SUBSTEP)
    program.write(at.BEGIN)
    start, first_slope = program.affine(state), program.affine(slope)
    frozen = Frozen(start, {}, program.vector(equations.row))
    matrices = _freeze(equations, frozen)
    weights = _weigh(equations, tolerance)

    program.write(at.FACTOR)
    program.affine(start, out=state)
    program.affine(first_slope, out=slope)
    for x, up, down, shift in matrices:
        program.write(at.FACTOR)
        pivots = program.emit(
            do.FACTOR, x.length, program.vector(x.length), up, down, h, shift=shift
        )
        program.write(at.SOLVE)
        program.emit(do.SWEEP, x.length, x, up, down, h, pivots, shift=shift)
    program.add(state, h, slope)

    # Extrapolation leaves its last correction, which estimates the error, in place of the slope.
    table = [program.vector(state.length) for _ in range(at.ORDERS)]
    for n in range(1, at.ORDERS + 1):
        program.write(at.EXTRAPOLATE + n - 1)
        for k in range(1, n):
            program.emit(do.EXTRAPOLATE, state.length, state, table[k - 1], slope, (n - k) / k)
        program.affine(state, out=table[n - 1])

    program.write(at.JUDGE)
    error = program.fill(program.clock.part(at.ERROR), 0.0)
    for factor, x, weight in weights:
        program.raise_to_norm(error, factor, x, weight)
    program.write(at.INSPECT)
    edge = program.fill(program.clock.part(at.EDGE), 0.0)
    for home in equations.marginals:
        program.raise_to_norm(edge, 1.0, home.p, home.table(_edges))
    program.write(at.ACCEPT)
    program.affine(program.affine(state, 1.0, _FLUSH, slope), 1.0, -_FLUSH, state)
    return frozen


def _edges(states: GroupStates) -> Any:
    group = states.group
    edges = (group.along(number, axis.edges()) for number, axis in enumerate(group.axes))
    return sum(edges) / (EDGE * group.tail)


def _freeze(equations: Equations, frozen: Frozen) -> list[tuple[Vector, Vector, Vector, int]]:
    """Keep the rates for the whole of a step: the unknowns' slope, up, down and the shift."""
    program, matrices = equations.program, []
    decay = frozen.decay
    for (home, axis), moves in equations.steps.items():
        # A batch counts as single arrivals of the same drift, and a move as a departure.
        up, down = (
            program.combine([(1.0, rate), *others], home.length) if others else rate
            for rate, others in zip(
                moves[:2], equations.others.get((home, axis), ((), ())), strict=True
            )
        )
        rates = program.product(up, moves.mask), program.product(down, home.mask(axis, None))
        frozen.rates[home, axis] = rates
        matrices.append((home.slope, *rates, moves.shift))
        if home in equations.coupled and len(home.axes[axis]) == 1:
            count, own = home.counts[axis], decay.part(home.queues[axis])
            centre = home.mean(count)
            gain, loss = (program.moment(home.p, count, rate, centre) for rate in (up, down))
            program.divide(
                program.clip(program.clip(gain, -1.0), 1.0, loss), home.variance(axis), 1e-10, own
            )
    if equations.coupled:
        square = equations.between.length
        both = program.vector(square)
        for q in range(size := len(equations.queues)):
            program.affine(decay, 1.0, decay.part(q), both.part(q * size, equations.row))
        matrices.append((equations.change, both, program.vector(square), square))
    return matrices


def _weigh(equations: Equations, tolerance: float) -> list[tuple[Scalar, Vector, Vector]]:
    """The errors that count: of each distribution, of the totals, and of the correlations."""
    program, count = equations.program, len(equations.queues)
    spreads = program.vector(equations.row)
    for q, queue in enumerate(equations.queues):
        deviation = program.root(queue.home.variance(queue.axis), 1e-3)
        program.divide(1.0, deviation, 0.0, spreads.part(q))
    weights: list[tuple[Scalar, Vector, Vector]] = []
    for home in equations.marginals:
        narrow = program.clip(spreads.part(home.queues[0]), 1.0, -1.0) + 1.0
        weights.append((narrow, home.slope, home.ones))
    totals = equations.totals
    weights.append((0.5 / count, totals.rates, program.divide(1.0, totals.integrals, 1.0)))
    if equations.coupled:
        for q in range(count):
            weights.append(
                (spreads.part(q), equations.change.part(q * count, equations.row), spreads)
            )
    return [(factor * (1 / tolerance), x, weight) for factor, x, weight in weights]
