"""A continuous-time model over time."""

import numpy as np

from qsim.core.arrays import Floats
from qsim.engines.exact.chain import Chain
from qsim.engines.exact.forward import Forward
from qsim.engines.exact.network_chain import NetworkChain
from qsim.engines.exact.process_chain import ProcessChain
from qsim.engines.exact.readings import Readings
from qsim.engines.exact.totals import Totals
from qsim.methods.totals import add_totals
from qsim.model.study import Study
from qsim.model.timeline import tidy
from qsim.results.estimates import Estimates
from qsim.theory.process_changes import hidden_changes

_FEWEST_STEPS = 50  # where a rate changes smoothly, or may do so unseen
_MOST_SOLVES = 4
_SAMPLED = np.array([1e-5, 0.1, 0.5, 0.9, 1 - 1e-5])  # quantiles, in the order of the states


def solve(study: Study, tolerance: float, listed: bool) -> Estimates:
    """A JumpProcess is solved again if its rates change suddenly in the states that it reached."""
    edges = _edges(study)
    for _ in range(_MOST_SOLVES):
        estimates, visited = _solve(study, tolerance, listed, edges)
        if not (study.process and (more := hidden_changes(study.process, visited, edges))):
            return estimates
        edges = np.union1d(edges, more.breaks)
    estimates.warn(
        "the rates change suddenly at times that depend on the state, so a brief change may have "
        "been missed; shorten the step"
    )
    return estimates


def _solve(study: Study, tolerance: float, listed: bool, edges: Floats) -> tuple[Estimates, Floats]:
    """The answer, and some of the likely states of a JumpProcess."""
    warm_up, visited = float(tidy(study.warm_up or 0.0)), []
    chain: Chain
    if study.process:
        chain, totals = ProcessChain(study.process, study.end), None
    else:
        chain = NetworkChain(study, edges, listed)
        totals = Totals(study, chain)
    forward, readings = Forward(chain, tolerance, study.end), Readings(study, chain)
    for edge, wanted in zip(edges.tolist(), np.isin(edges, study.points), strict=True):
        for step in forward.until(edge):
            if totals and edge > warm_up:
                totals.take(step)
        if study.process:
            masses = (forward.masses * forward.box.inside).cumsum()
            visited.append(chain.counts(forward.box)[:, masses.searchsorted(_SAMPLED * masses[-1])])
        if wanted:
            readings.take(forward.box, forward.masses)
        if totals and edge in (warm_up, study.end):
            totals.take_end(forward.box, forward.masses)
    estimates = readings.estimates()
    if totals:
        add_totals(estimates, totals.sums())
    estimates.details.update(truncation_error=forward.error, states=forward.most_states)
    return estimates, np.hstack(visited) if visited else np.empty(0)


def _edges(study: Study) -> Floats:
    """The times at which a step must end."""
    timeline = study.timeline
    edges = [study.points, timeline.breaks, tidy([0.0, study.warm_up or 0.0, study.end])]
    if study.answer_within and study.queues:
        # The service level jumps when a change in staffing comes within reach of an arrival.
        network = study.run_out if _staffing_varies(study) else study.network
        servers = network.timeline.coefficients[:, network.servers, 0]
        changes = network.timeline.breaks[1:][(servers[1:] != servers[:-1]).any(axis=1)]
        edges.append(tidy(changes - study.answer_within))
    longest = study.end / _FEWEST_STEPS
    if study.process or timeline.coefficients[..., 1:].any():
        grid, known = tidy(longest * np.arange(_FEWEST_STEPS)), np.unique(np.concatenate(edges))
        gaps = np.diff(known)[np.searchsorted(known, grid, side="right") - 1]
        edges.append(grid[gaps > 1.01 * longest])
    times = np.unique(np.concatenate(edges))
    return times[(times >= 0) & (times <= study.end)]


def _staffing_varies(study: Study) -> bool:
    return any(queue.servers.constant is None for queue in study.queues)
