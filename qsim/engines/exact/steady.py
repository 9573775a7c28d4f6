"""The steady state of a continuous-time model that has no closed form."""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from qsim.core import limits
from qsim.core.arrays import Floats, Ints
from qsim.core.errors import LimitError, MethodError, ModelError
from qsim.engines.exact.box import ADVICE, Box
from qsim.engines.exact.chain import Chain
from qsim.engines.exact.forward import Forward, Step
from qsim.engines.exact.network_chain import NetworkChain
from qsim.engines.exact.process_chain import ProcessChain
from qsim.engines.exact.propagate import NODES
from qsim.engines.exact.readings import Readings
from qsim.engines.exact.sizing import time_scale
from qsim.engines.exact.totals import Totals
from qsim.methods.totals import add_totals
from qsim.model.study import Study
from qsim.results.estimates import Estimates

SHIFT = 1e-11
"""The ε of the resolvent, as a fraction of the fastest rate."""
_SETTLED = 1e-12
_TRANSIENT = 1e-20  # a probability that is only what the iteration leaves in a transient state
_POWERS, _COST_OF_AN_ENTRY = 200, 4  # steps between checks, and updates for each entry of a step
_MOST_ROUNDS = 200
_WIDEST_CUT = 1_200  # states across the box, beyond which its factors fill in too much
_THIN_CUT = 300  # a large box this thin is a long line, which would take too long to settle
_FILL = 8  # how a state that is factorised counts against the limit
_GROWTH = 8.0
_MOST_TRIMS = 100
_TAIL = 1e-5  # of the tolerance: one layer of a geometric tail holds only a little of it
_PROBES = np.pi * np.logspace(-2, 3, 11)


def solve(study: Study, tolerance: float, listed: bool) -> Estimates:
    """By a sparse factorisation where that is cheap, and else by running until nothing changes."""
    chain: Chain
    if study.process:
        chain = ProcessChain(study.process, 1.0)
    else:
        chain = NetworkChain(study, np.zeros(1), listed)
    note = "by a sparse solve of the balance equations"
    try:
        solution = _factorise(chain, _TAIL * tolerance)
        if solution is None and listed:
            note = "by an iterative solve of the balance equations"
            solution = _iterate(chain, tolerance)
        elif solution is None:
            note = "by running the forward equations until they settled"
            solution = _run_until_settled(chain, tolerance, time_scale(study))
        box, masses, error = solution
    except LimitError as refusal:
        raise LimitError(f"{refusal} (the model may have no steady state)") from None
    masses = np.where(masses > _TRANSIENT, masses / masses.sum(), 0.0)
    readings = Readings(study, chain)
    readings.take(box, masses)
    estimates = readings.estimates()
    if isinstance(chain, NetworkChain):
        totals, at_nodes = Totals(study, chain), np.tile(masses / len(NODES), (len(NODES), 1))
        totals.take(Step(0.0, 1.0, at_nodes, box, chain.flows(box, 0.0, 1.0)))
        add_totals(estimates, totals.sums(), {q: readings.line(q) for q in totals.followed})
    estimates.details.update(truncation_error=error, states=box.size)
    estimates.notes.append(note)
    return estimates


def settle(resolvent: Callable[[Floats], Floats], start: Floats) -> Floats:
    """The long-run distribution from `start`, by iterating the map from p to (ε − Qᵀ)⁻¹p.

    Each round runs the chain for an exponential time of mean 1/ε. Unlike the balance equations
    alone, this also serves a chain with absorbing states or several closed classes.
    """
    masses = start
    for _ in range(_MOST_ROUNDS):
        before, masses = masses, np.maximum(resolvent(masses), 0)
        masses /= masses.sum()
        if np.abs(masses - before).sum() < _SETTLED:
            return masses
    raise MethodError('it settles too slowly to find a steady state; use over = "time"')


def _factorise(chain: Chain, negligible: float) -> tuple[Box, Floats, float] | None:
    """Solve on ever better boxes until the border is negligible; None if they grow too wide.

    A network ends up in the same place from anywhere along its way, so its box may leave the
    initial state behind. A user's process may have several ends, so its box only grows.
    """
    box = chain.first_box()
    start, trims = box.certain(chain.start), _MOST_TRIMS * isinstance(chain, NetworkChain)
    while _can_factorise(box):
        masses = _balance(chain, box, start)
        if box.fitted(masses, negligible, _GROWTH, trim=False) is box:
            return box, masses * box.inside, float(masses[box.border].sum())
        better = box.fitted(masses, negligible, _GROWTH, trim=trims > 0)
        start = box.carry(masses * box.inside if trims > 0 else start, better) * better.inside
        box, trims = better, trims - 1
    return None


def _can_factorise(box: Box) -> bool:
    if box.cut <= _THIN_CUT:
        limits.check("states", _FILL * box.size, "states (counted with their factors)", ADVICE)
    return box.cut <= _WIDEST_CUT and _FILL * box.size <= limits.limit("states")


def _iterate(chain: Chain, tolerance: float) -> tuple[Box, Floats, float]:
    """Solve on a list of states by the power method on the uniformized chain."""
    box = chain.first_box()
    rates, source, target = _jumps(chain, box)
    chances = rates / (1.05 * np.bincount(source, rates).max())  # below 1, so it is not periodic
    places = np.append(target, source), np.append(source, source)
    step = sparse.csr_array((np.append(chances, -chances), places), (box.size,) * 2)
    step += sparse.eye_array(box.size)
    masses, changes = box.certain(chain.start), [np.inf, 2.0]
    while not _has_settled(changes[-2], changes[-1], tolerance):
        work = _COST_OF_AN_ENTRY * len(changes) * _POWERS * step.nnz
        limits.check("state_updates", work, "updates", ADVICE)
        before = masses
        for _ in range(_POWERS):
            masses = step @ masses
        changes.append(float(np.abs(masses - before).sum()))
    return box, masses, 0.0


def _has_settled(last_change: float, change: float, tolerance: float) -> bool:
    """Whether the changes, summed onwards as a geometric series, are within the tolerance."""
    return change < tolerance * (1 - min(change / last_change, 0.999))


def _jumps(chain: Chain, box: Box) -> tuple[Floats, Ints, Ints]:
    """The rate, source and target of every jump."""
    flows = chain.flows(box, 0.0, 1.0)
    rates = flows.weights[flows.rows, flows.states] * flows.cubics[:, :1]
    flow, source = np.nonzero(rates > 0)
    target = source + flows.offsets[flow] if flows.targets is None else flows.targets[flow, source]
    valid = (target >= 0) & (target < box.size)  # the rest start where the chain never is
    return rates[flow, source][valid], source[valid], target[valid]


def _balance(chain: Chain, box: Box, start: Floats) -> Floats:
    """The steady state with every jump to the border left out.

    The border is then given the probability that one visit from its neighbours would put there, and
    the chance of meeting it on the way, which can decide where a user's process is absorbed.
    """
    rates, source, target = _jumps(chain, box)
    kept = box.inside[target]
    leaving = np.bincount(source[kept], rates[kept], box.size)
    shape = box.size, box.size
    inflows = sparse.csc_array((rates[kept], (target[kept], source[kept])), shape)
    matrix = sparse.diags_array(leaving + SHIFT * (leaving.max() or 1), format="csc") - inflows
    factors = splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True})
    time_spent = factors.solve(start)
    masses = settle(factors.solve, time_spent)
    chain.check(box, time_spent)
    transient = isinstance(chain, ProcessChain) & (masses * time_spent.sum() < 1e-3 * time_spent)
    passing = np.where(transient, time_spent, 0.0)
    hits = rates * (masses[source] / np.bincount(source, rates, box.size)[source] + passing[source])
    masses += np.bincount(target[~kept], hits[~kept], box.size)
    if isinstance(chain, ProcessChain):
        _check_constant(chain, box, masses)
    return masses


def _check_constant(chain: ProcessChain, box: Box, masses: Floats) -> None:
    likely = np.argsort(masses * box.inside)[-20:]
    counts = chain.counts(box)[:, likely[(masses * box.inside)[likely] > 0]]
    at_start = chain.process.rates(0.0, counts)
    for time in _PROBES:
        changed = ~np.isclose(chain.process.rates(time, counts), at_start, equal_nan=True)
        if changed.any():
            raise ModelError(
                'it changes with t, but a steady state needs constant rates; use over = "time"',
                f"jumps[{changed.any(axis=1).argmax()}].rate",
            )


def _run_until_settled(chain: Chain, tolerance: float, stride: float) -> tuple[Box, Floats, float]:
    forward, last_change = Forward(chain, tolerance, 20 * stride), np.inf
    while True:
        box, before = forward.box, forward.masses
        for _ in forward.until(forward.now + stride):
            pass
        change = float(np.abs(forward.masses - box.carry(before, forward.box)).sum())
        if _has_settled(last_change, change, tolerance):
            return forward.box, forward.masses, forward.error
        last_change = change
