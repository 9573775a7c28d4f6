"""Flow times of the GI/G/1 queue without sampling error: Lindley's recursion on a lattice.

Each duration is shared between its two nearest lattice points, which keeps its mean and leaves an
error in proportion to the square of the spacing. Richardson's extrapolation removes that error, and
the lattice is halved until two extrapolations agree.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import fft

from qsim.core import limits
from qsim.core.arrays import Floats
from qsim.engines.recursion import Recursion
from qsim.model.distribution import Distribution, atoms
from qsim.model.study import Study
from qsim.results.estimates import END_TO_END, Estimates

_TARGET = 1e-6
_WARN_ABOVE = 1e-5
_TAIL = 1e-14  # the probability cut from a duration, and from the wait at each step
_MOST_POINTS = 2**15  # on the coarsest lattice, for either duration
_EFFORT = 1e8  # lattice points times customers, past which no finer lattice is tried
_EVENTS_A_POINT = 100  # how a point of one step counts against the limit on events
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(4)


class _Solution(NamedTuple):
    waits: Floats
    """The mean and the variance of each customer's wait."""
    lost: float
    effort: float


def refusal(study: Study) -> str | None:
    """Why a study over customers cannot be solved, or None."""
    if reason := Recursion().refusal(study):
        return reason
    queue, *others = study.queues
    if others or queue.servers.constant != 1:
        return "over customers it takes one station with one server"
    if queue.interarrival is None or queue.service is None:
        return "over customers it does not handle given arrival times"
    if not math.isfinite(queue.service.variance):
        return "the service time has no finite variance"
    return None


def solve(study: Study) -> Estimates:
    """The mean and variance of each customer's flow time, with the errors in `details`."""
    (queue,) = study.queues
    service, interarrival, customers = queue.service, queue.interarrival, len(study.points)
    assert service is not None
    assert interarrival is not None
    estimates = Estimates(study)
    if service.scv == interarrival.scv == 0:
        first = max(queue.initial * service.mean - interarrival.mean, 0)
        waits = np.maximum(first + (service.mean - interarrival.mean) * np.arange(customers), 0)
        flows = np.array([waits + service.mean, np.zeros(customers)])
        estimates.details |= {"discretisation_error": 0.0, "truncation_error": 0.0}
    else:
        flows = _refine(service, interarrival, queue.initial, estimates)
    for name in (queue.name, END_TO_END):
        estimates.add("flow_time_mean", flows[0], name)
        estimates.add("flow_time_variance", flows[1], name)
    return estimates


def _refine(
    service: Distribution, interarrival: Distribution, backlog: int, estimates: Estimates
) -> Floats:
    """Means and variances from ever finer lattices. The errors go into `estimates`."""
    customers = len(estimates.study.points)
    own = np.array([[service.mean], [service.variance]])
    spacing, on_lattice = _first_spacing(service, interarrival)
    _check_effort(service, interarrival, spacing, backlog, customers)
    fine = _recurse(service, interarrival, spacing, backlog, customers)
    flows, error, halvings = own + fine.waits, 0.0 if on_lattice else math.inf, 0
    while error > _TARGET and (halvings < 2 or 2 * fine.effort < _EFFORT):
        spacing, halvings, coarse, earlier = spacing / 2, halvings + 1, fine, flows
        fine = _recurse(service, interarrival, spacing, backlog, customers)
        flows = own + np.maximum(fine.waits + (fine.waits - coarse.waits) / 3, 0)
        floor = (_TARGET * service.mean) ** np.array([1, 2]) * customers
        changes = np.abs(flows - earlier).sum(axis=1) / np.maximum(flows.sum(axis=1), floor)
        error = float(changes.max()) if halvings > 1 else math.inf

    masses = _on_lattice(service, spacing)
    kept = float(masses @ (spacing * np.arange(len(masses))) ** 2)
    missed = max(1 - kept / service.moment(2), 0.0)
    estimates.details |= {
        "lattice_spacing": spacing,
        "discretisation_error": error,
        "truncation_error": fine.lost,
    }
    estimates.notes.append(
        f"lattice spacing {spacing:.3g}: relative discretisation error about {error:.1e}, "
        f"probability lost to truncation {fine.lost:.1e}"
    )
    if error > _WARN_ABOVE:
        estimates.warn(f"the finest affordable lattice leaves a relative error near {error:.1e}")
    if missed > _WARN_ABOVE:
        estimates.warn(
            f"the service time's tail is so long that the lattice misses {missed:.1e} of its "
            "second moment; variances may be too low"
        )
    return flows


def _first_spacing(service: Distribution, interarrival: Distribution) -> tuple[float, bool]:
    """The coarsest spacing, and whether every duration lies on that lattice.

    If it can, it divides the values at which either distribution jumps or has a corner.
    """
    laws = service, interarrival
    finest = max(float(law.ppf(1 - _TAIL)) for law in laws) / _MOST_POINTS
    spread = math.sqrt(sum(min(law.variance, law.mean**2) for law in laws))
    wanted = max(min(spread, *(law.mean for law in laws if law.scv)) / 8, finest)
    marks = [atoms(law)[0] for law in laws]
    discrete = all(map(len, marks))
    marks += [np.array([*law.parameters.values()]) for law in laws if law.name == "uniform"]
    divisor = _common_divisor(np.concatenate(marks), finest if discrete else wanted / 4)
    if divisor and discrete:
        return divisor, True
    return divisor / math.ceil(divisor / wanted) if divisor else wanted, False


def _common_divisor(values: Floats, least: float) -> float:
    """The greatest number, not below `least`, of which every value is a multiple; else 0."""
    divisor, rounding = 0.0, 1e-9 * values.max(initial=0)
    for value in np.unique(values):
        while value > rounding:
            divisor, value = value, abs(math.remainder(divisor, value))
        if 0 < divisor < least:
            return 0.0
    return float(values.max() / round(values.max() / divisor)) if divisor else 0.0


def _on_lattice(law: Distribution, spacing: float) -> Floats:
    """The probabilities of 0, 1, 2, ... spacings, with the distribution's own mean."""
    values, masses = atoms(law)
    if len(values):
        below, share = np.divmod(values / spacing, 1)
        places = np.concatenate([below, below + 1]).astype(int)
        shares = np.concatenate([masses * (1 - share), masses * share])
        return np.bincount(places, shares).astype(float)
    cells = np.arange(math.ceil(float(law.ppf(1 - _TAIL)) / spacing) + 1)
    # The lattice's distribution function is the true one averaged over each cell.
    average = law.cdf(spacing * (cells[:, None] + (_NODES + 1) / 2)) @ _WEIGHTS / 2
    # Quadrature is poor in the first cell if the density is infinite at 0; the mean settles it.
    if average[0] > _TAIL:
        average[0] += (1 - average).sum() - law.mean / spacing
    return np.diff(average, prepend=0)


def _check_effort(
    service: Distribution, interarrival: Distribution, spacing: float, backlog: int, customers: int
) -> None:
    """Refuse before starting if even the three coarsest lattices are too much work."""
    drift = service.mean - interarrival.mean
    variance = service.variance + min(interarrival.variance, 100 * interarrival.mean**2)
    reach = 16 * math.sqrt(variance * customers + service.variance * backlog)
    if drift < 0 and not backlog:
        reach = min(reach, 16 * variance / -drift)
    reach += sum(float(law.ppf(1 - _TAIL)) for law in (service, interarrival))
    points = 4 * reach / spacing
    advice = "ask for fewer customers, use the method recursion"
    limits.check("states", points, "lattice points", advice)
    work = 2 * points * (customers + backlog) * _EVENTS_A_POINT
    limits.check("events", work, "operations on the lattice", advice)


def _recurse(
    service: Distribution, interarrival: Distribution, spacing: float, backlog: int, customers: int
) -> _Solution:
    """Apply D' = (D + S - T)⁺ to the probabilities of the wait D, which start at `lowest`."""
    serving, gap = _on_lattice(service, spacing), _on_lattice(interarrival, spacing)
    step = _Convolver(_Convolver(serving)(gap[::-1]))
    wait, lowest = np.ones(1), 0
    add_service = _Convolver(serving)
    for _ in range(backlog - 1):  # the last service of the backlog is part of the first step
        wait, lowest = _trimmed(add_service(wait), lowest)
    waits, effort = np.zeros((2, customers)), 0.0
    for customer in range(0 if backlog else 1, customers):
        wait, lowest = step(wait), lowest - (len(gap) - 1)
        effort += len(wait)
        if lowest < 0:
            wait, lowest = np.append(wait[: 1 - lowest].sum(), wait[1 - lowest :]), 0
        wait, lowest = _trimmed(wait, lowest)
        places = np.arange(len(wait), dtype=float)
        mean = places @ wait / wait.sum()
        variance = (places - mean) ** 2 @ wait / wait.sum()
        waits[:, customer] = spacing * (lowest + mean), spacing**2 * variance
        if customer and np.allclose(waits[:, customer], waits[:, customer - 1], 1e-12, 0):
            waits[:, customer:] = waits[:, customer, None]  # the steady state
            break
    return _Solution(waits, abs(1 - float(wait.sum())), effort)


def _trimmed(masses: Floats, lowest: int) -> tuple[Floats, int]:
    """The masses without either negligible tail, and the place of the first one kept."""
    start = int(np.argmax(np.cumsum(masses) > _TAIL))
    stop = len(masses) - int(np.argmax(np.cumsum(masses[::-1]) > _TAIL))
    return masses[start:stop], lowest + start


class _Convolver:
    """Convolves with fixed masses, whose transform it keeps while the length allows."""

    def __init__(self, masses: Floats) -> None:
        self.masses, self.size, self.spectrum = masses, 0, np.zeros(0, complex)

    def __call__(self, other: Floats) -> Floats:
        length = len(self.masses) + len(other) - 1
        if not length <= self.size <= 2 * length:
            self.size = fft.next_fast_len(length + length // 8, real=True)
            self.spectrum = fft.rfft(self.masses, self.size)
        return np.asarray(fft.irfft(fft.rfft(other, self.size) * self.spectrum, self.size)[:length])
