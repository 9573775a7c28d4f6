"""The steady state: the time is doubled until nothing changes."""

import numpy as np

from closures._marginal.readings import Record
from closures._marginal.regression import Distribution
from closures._marginal.solver import Solver
from qsim.kit import Floats

_DOUBLINGS, _MOST_STEPS = 60, 20_000
_WIDEST = 300  # states in a cross-section; past that, a direct solution is slower than steps
_LONG = 1e11  # an implicit step, in mean times between the fastest events


def settle(solver: Solver, tolerance: float) -> tuple[Record, float]:
    """The answers, and how much the moments still moved if they had not settled.

    The time starts from that of the slowest single event.
    """
    rates = solver.study.network.at(0.0)
    events = np.concatenate([rates.arrival_rate, rates.service_rate, rates.abandon_rate])
    slowest = min(events[events > 0], default=1.0)
    rarest = rates.route_probability[rates.route_probability > 0].min(initial=1.0)
    times = 2.0 ** np.arange(_DOUBLINGS) / (slowest * rarest)
    equations = solver.equations
    wide = [home for home, moves in equations.moves.items() if len(moves) > 1]
    _equilibrate(solver, [home for home in wide if home not in equations.coupled])
    now, change = solver.run(times[:1]), np.inf
    for time in times[1:]:
        before, earlier = now, change
        if change < 1e-2:
            _equilibrate(solver, [home for home in wide if home in equations.coupled])
        now = solver.run(np.array([time]))
        change = _change(before, now)
        only_noise = earlier / 4 < change < 100 * tolerance
        if change < 10 * tolerance or only_noise:
            return now, 0.0
        if solver.steps > _MOST_STEPS:
            break
    return now, change


def _change(before: Record, now: Record) -> float:
    """The largest change in a mean or a covariance, in units of the standard deviations."""
    spread = np.sqrt(np.abs(np.diagonal(now.covariance[0])) + 1e-6)
    shift = np.abs(now.seen[0, :, 0] - before.seen[0, :, 0]) / spread
    stretch = np.abs(now.covariance - before.covariance) / np.outer(spread, spread)
    return float(max(shift.max(), stretch.max()))


def _equilibrate(solver: Solver, homes: list[Distribution]) -> None:
    """Move these groups straight to the stationary distributions of their present rates.

    Steps that take one direction after another approach them slowly where rates differ widely.
    """
    groups = {home: solver.groups[home.number] for home in homes}
    while homes := [h for h, g in groups.items() if g.states <= _WIDEST * max(g.shape)]:
        solver.run(np.array([solver.time]))
        limits = {groups[home]: _limit(solver, home) for home in homes}
        if not solver.move(limits, shrink=False):
            for home in homes:
                solver.memory[home.p][:] = limits[groups[home]]
            return


def _limit(solver: Solver, home: Distribution) -> Floats:
    """Where a group's distribution ends up. Very long implicit steps respect any closed loop."""
    from scipy import sparse
    from scipy.sparse.linalg import splu

    memory, equations, size = solver.memory, solver.equations, solver.groups[home.number].states
    rates = sparse.csc_array((size, size))
    for moves in equations.moves[home]:
        if (shift := int(memory.lengths[moves.shift])) < size:
            joined = memory[moves.mask][:-shift]
            both = joined * memory[moves.up][:-shift], joined * memory[moves.down][shift:]
            rates += sparse.diags_array(
                np.maximum(both, 0.0), offsets=(-shift, shift), shape=rates.shape
            )
    leaving = rates.sum(axis=0)
    matrix = sparse.diags_array(leaving + (leaving.max() or 1.0) / _LONG) - rates
    factors = splu(matrix.tocsc(), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
    masses = np.maximum(memory[home.p], 0.0)
    for _ in range(3):
        masses = np.abs(factors.solve(masses))
        masses /= masses.sum()
    return masses
