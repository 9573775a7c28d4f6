"""The base class for closures of the moment equations."""

import math
from collections.abc import Callable, Set
from typing import ClassVar, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from qsim.core.arrays import Floats
from qsim.core.errors import MethodError, brief
from qsim.methods.base import Closure
from qsim.methods.moments import compiled as native
from qsim.methods.moments import solver
from qsim.methods.moments import system as at
from qsim.methods.moments.equations import assemble
from qsim.methods.moments.runge_kutta import Integration
from qsim.methods.moments.thresholds import CERTAIN, prepare, sum_tails
from qsim.methods.moments.waits import add_waits
from qsim.model.features import MARKOVIAN
from qsim.model.study import Study
from qsim.results.estimates import Estimates

_BATCH = 256  # thresholds whose probabilities are held at once
_MOST_COUNTS = 4_000  # a wider surrogate is read at every second count, every third, and so on


class Tail(NamedTuple):
    """The tail of a surrogate count Q above a level c, where Y = (Q − c)⁺."""

    excess: ArrayLike
    """E[Y]."""
    excess_slope: ArrayLike
    """Cov(Q, Y) / Var(Q)."""
    probability: ArrayLike
    """P(Q ≥ c)."""
    probability_slope: ArrayLike = math.nan
    """Cov(Q, 1{Q ≥ c}) / Var(Q). Only a finite waiting room needs it."""
    with_square: ArrayLike = math.nan
    """Cov((Q − m)², Y). Only order 3 and 4 need it."""
    with_cube: ArrayLike = math.nan
    """Cov((Q − m)³, Y). Only order 4 needs it."""


class MomentClosure(Closure):
    """A closure that takes each count to follow a surrogate distribution with its moments.

    Define `probabilities` or else `expectations`. The base class solves the equations for the
    means and covariances of any Markovian network, with its priorities and waiting rooms, and
    reads the other metrics, waits included, from the surrogate. That is not called for a variance
    of zero, or for zero or infinite servers.
    """

    fits: ClassVar[Set[str]] = MARKOVIAN
    order: ClassVar[int] = 2
    """How many cumulants are followed. 3 and 4 take a lone queue without a room limit, and the
    extra cumulants are passed after the variance. 1 is the fluid model, and needs no surrogate."""
    tolerance: ClassVar[float] = 1e-7
    """The relative error allowed in one step of the solver."""
    compiled: ClassVar[Callable[..., tuple[float, ...]] | None] = None
    """For speed, a `qsim.kit.kernel` that closes the equations: it takes the numbers `level,
    mean, variance, third, fourth` and returns the six of a `Tail` as a plain tuple."""

    def probabilities(self, counts: Floats, mean: Floats, variance: Floats) -> ArrayLike:
        """The surrogate's probability of each of `counts[case, :]`, up to a factor for each case.

        `mean` and `variance` are positive columns, `[case, 1]`.
        """
        raise MethodError("a MomentClosure must define `probabilities` or `expectations`")

    def expectations(self, level: Floats, mean: Floats, variance: Floats, *higher: Floats) -> Tail:
        """The surrogate's tail at each level. The arguments are flat arrays of one length."""
        if (surrogate := type(self).compiled) is not None:
            tails = np.zeros((at.NEEDED + 1, len(level)))
            tails[: 3 + len(higher)], tails[at.NEEDED] = (level, mean, variance, *higher), 1
            native.fill_tails(native.address_of(surrogate), tails)
            return Tail(*tails[at.EXCESS : at.NEEDED])
        if len(level) <= _BATCH:
            return self._summed(level, mean, variance, *higher)
        given = np.array([level, mean, variance, *higher])
        batches = np.array_split(given, len(level) // _BATCH + 1, axis=1)
        return Tail(*np.hstack([np.array(self._summed(*batch)) for batch in batches]))

    def refusal(self, study: Study) -> str | None:
        reason = super().refusal(study)
        lone = len(study.queue_names) == 1 and "waiting-room" not in study.features
        if reason is None and self.order > 2 and not lone:
            return "it follows higher cumulants only for one queue with unlimited waiting room"
        return reason

    def solve(self, study: Study) -> Estimates:
        if self.order not in (1, 2, 3, 4):
            raise MethodError(f"`order` must be 1, 2, 3 or 4, not {self.order!r}")
        surrogate = type(self).compiled
        address = 0 if surrogate is None else native.address_of(surrogate)
        system = at.build_system(study.network, self.order, address)
        initial = at.initial_state(study.network, self.order)
        if address or self.order == 1:
            derivative, advance = native.derivative, native.advance_system
        else:
            self._try_surrogate(study)
            derivative, advance = self._derivative, None
        covariances = len(study.queue_names) * (self.order > 1)
        run = solver.start(initial, study, self.tolerance, covariances)
        states = solver.solve(derivative, system, run, advance)
        estimates = Estimates(study)
        self._add_moments(estimates, states)
        self._add_tails(estimates, run, system, compiled=advance is not None)
        return estimates

    def _try_surrogate(self, study: Study) -> None:
        """Check the surrogate's output, as a mistake would later show only as a failed solve."""
        tail = self.expectations(
            *np.array([[4.0, 6.0], [3.0, 5.0], *[[4.0, 6.0]] * (self.order - 1)])
        )
        if not isinstance(tail, Tail):
            raise MethodError("`expectations` must return a qsim.kit.Tail")
        needs = True, True, True, "waiting-room" in study.features, self.order > 2, self.order > 3
        for field, values, needed in zip(Tail._fields, tail, needs, strict=True):
            if np.shape(values) not in ((), (2,)) or (needed and not np.isfinite(values).all()):
                raise MethodError(
                    f"this study needs the surrogate's {field}, one number for each level, but for "
                    f"the means 3 and 5 it is {brief(values)}"
                )

    def _derivative(
        self, system: at.System, cell: int, offset: float, state: Floats, out: Floats
    ) -> None:
        prepare(system, cell, offset, state)
        self._fill_tails(system.tails)
        assemble(system, state, out)

    def _fill_tails(self, tails: Floats) -> None:
        """Fill in the columns of `System.tails` that are marked as needing the surrogate."""
        (needed,) = tails[at.NEEDED].nonzero()
        if len(needed):
            tail = self.expectations(*tails[: 1 + self.order].take(needed, axis=1))
            for row, values in enumerate(tail, at.EXCESS):
                tails[row][needed] = values

    def _summed(self, level: Floats, mean: Floats, variance: Floats, *higher: Floats) -> Tail:
        """The tail, from the probabilities of the counts that are not far from the mean."""
        mean = np.maximum(mean, 1e-12)
        reach = 9 * np.sqrt(np.maximum(variance, mean)) + 4
        width = float((np.minimum(reach, mean) + reach + 20 * variance / (mean + 0.1)).max())
        if not width < 1e15:  # a trial step has overshot, and the solver will shorten it
            return Tail(*np.full((6, len(level)), np.nan))
        steps = np.arange(0, width, math.ceil(width / _MOST_COUNTS), dtype=float)
        counts = np.maximum(np.floor(mean - reach), 0)[:, None] + steps
        columns = (moment[:, None] for moment in (mean, variance, *higher))
        weights = np.ascontiguousarray(self.probabilities(counts, *columns), dtype=float)
        if weights.shape != counts.shape:
            raise MethodError(f"`probabilities` gave the shape {weights.shape}, not {counts.shape}")
        sums = np.zeros((6, len(level)))
        sum_tails(np.ascontiguousarray(level), counts, weights, sums)
        return Tail(*sums)

    def _add_moments(self, estimates: Estimates, states: Floats) -> None:
        n = len(estimates.study.queue_names)
        if self.order == 1:
            estimates.add("mean", states)
            return
        estimates.add_moments(states[:, :n], states[:, n : n + n * n].reshape(-1, n, n))
        if self.order > 2:
            variance = np.where(states[:, 1] > 1e-6, states[:, 1], np.nan)
            estimates.add("skewness", states[:, 2] / (variance * np.sqrt(variance)))
        if self.order > 3:
            estimates.add("kurtosis", states[:, 3] / variance**2)

    def _add_tails(
        self, estimates: Estimates, run: Integration, system: at.System, *, compiled: bool
    ) -> None:
        study, network, states = estimates.study, estimates.study.network, run.states
        n, cells = len(network.names), network.timeline.cell(study.points)
        tails = np.empty((at.NEEDED + 1, len(cells), 2 * n))
        if compiled:
            native.read_tails(system, run, cells, tails)
        else:
            for point, (cell, t) in enumerate(zip(cells, study.points, strict=True)):
                prepare(system, cell, t - run.breaks[cell], states[point])
                tails[:, point] = system.tails
        if not compiled or type(self).expectations is not MomentClosure.expectations:
            with np.errstate(all="ignore"):
                self._fill_tails(tails.reshape(len(tails), -1))
        excess = tails[at.EXCESS]
        waiting = excess[:, :n] - np.where(network.ahead >= 0, excess[:, network.ahead], 0.0)
        delayed, blocked = tails[at.PROBABILITY, :, :n], tails[at.PROBABILITY, :, n:]
        add_occupancy(
            estimates, states[:, :n], waiting, delayed if self.order > 1 else None, blocked
        )
        if self.order > 1:
            add_waits(estimates, tails, self._excess)

    def _excess(self, level: Floats, moments: Floats) -> Floats:
        """E(Q − level)⁺ for `level[point, k]`, given the cumulants `moments[point, order]`."""
        excess = np.maximum(moments[:, 0, None] - level, 0.0)
        random = moments[:, 1] > CERTAIN
        if random.any():
            given = np.repeat(moments[random, : self.order].T, level.shape[1], axis=1)
            with np.errstate(all="ignore"):
                tail = self.expectations(level[random].ravel(), *given)
            flat = np.broadcast_to(tail.excess, given.shape[1])
            excess[random] = flat.reshape(-1, level.shape[1])
        return excess


def add_occupancy(
    estimates: Estimates, mean: Floats, waiting: Floats, delayed: Floats | None, blocked: Floats
) -> None:
    """Add the numbers waiting and busy, and the chances that servers are busy or stations full.

    Each array is `[point, queue]`. What an observer sees also stands for what arrivals meet, so
    `delayed` gives `all_busy_probability` and `delay_probability`, and `blocked` gives
    `full_probability` and `blocking_probability`. Those two are added only for stations with a room
    limit, with a warning if their mean is more than they could hold.
    """
    study, network = estimates.study, estimates.study.network
    estimates.add("waiting", waiting)
    estimates.add("busy", mean - waiting)
    if delayed is not None:
        estimates.add("delay_probability", delayed)
        estimates.add("all_busy_probability", delayed)
    for i, queue in enumerate(study.queues):
        if queue.waiting_room.constant == math.inf:
            continue
        estimates.add("blocking_probability", blocked[:, i], queue.name)
        estimates.add("full_probability", blocked[:, i], queue.name)
        classes, steps = network.station == network.station[i], network.timeline.coefficients
        capacity = steps[:, network.servers[i], 0] + steps[:, network.room[i], 0]
        most = np.maximum.accumulate(np.maximum(capacity, network.initial[classes].sum()))
        over = (
            mean[:, classes].sum(axis=1) > 1.001 * most[network.timeline.cell(study.points)] + 1e-6
        )
        if over.any():
            estimates.warn(
                f"the mean at {queue.station} is more than the station can hold at {over.sum()} of "
                f"{len(over)} points (first at t = {study.points[over.argmax()]:g}); "
                "do not rely on it there"
            )
