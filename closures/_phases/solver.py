"""Running the kernels: over time, or until nothing changes."""

import math
from typing import NamedTuple

import numpy as np

from closures._phases.kernels import records
from closures._phases.kernels.records import (
    DRAIN,
    FULL,
    NOW,
    PHASE,
    POINT,
    SHORT,
    Arrays,
    P,
    Record,
)
from closures._phases.kernels.time_loop import integrate
from closures._phases.tables import Model, tabulate
from qsim import MethodError, Study
from qsim.kit import Floats, Ints, check_limit

_LEAST_SAMPLES = 24  # of arrivals that are followed to the end, for the totals
_COARSER = 16  # the tolerance for following an arrival, whose solution is short and only decays
_PIECES = 4096
_MOST_ROUNDS, _MOST_WORK = 400, 300_000_000
_SETTLED, _NOISE = 1e-6, 5e-5  # changes in a distribution over one round


class Solution(NamedTuple):
    model: Model
    samples: Record
    """`[time, station]`, at the study's points and at other times that the totals need."""
    distributions: Floats
    """`[station, point, count]`"""
    covariances: Floats
    """`[point, station, later station]`"""
    steps: int
    unsettled: float = 0.0


def solve(study: Study, tolerance: float) -> Solution:
    """`tolerance` bounds the error of the extrapolated step, which is of a higher order."""
    solver = _Solver(study, math.sqrt(tolerance))
    return solver.over_time() if study.over == "time" else solver.settle()


class _Solver:
    def __init__(self, study: Study, tolerance: float) -> None:
        self.study, self.model = study, tabulate(study)
        network, stations, routes = self.model[:3]
        count, timeline = len(study.queues), network.timeline
        coupled = (routes["source"] != routes["target"]).any()
        variables = int((stations["phases"][:count] + 1).sum()) if coupled else 0
        check_limit("states", variables**2, "covariances between stations", "use a simulator")
        self.rates = rates = network.at(0.0)
        runs = np.zeros(1, records.RUN)
        self.run = run = runs[0]
        fastest = rates.arrival_rate + rates.service_rate * (network.initial + 1)
        run.step = tolerance**0.5 / max(fastest.max(), 1 / (study.end or 1e9))
        run.tolerance, run.extrapolation, run.longest = tolerance, 1.0, np.inf
        run.arrivals_tolerance = min(_COARSER * tolerance, 0.05) if study.end else tolerance
        run.within = -1.0 if study.answer_within is None else study.answer_within
        self.arrays = Arrays(
            runs,
            stations,
            routes,
            self.model.changes,
            self.model.balk,
            timeline.breaks,
            np.ascontiguousarray(timeline.coefficients),
            np.zeros((4, count + 1, 0, PHASE + stations["phases"].max())),
            np.zeros((count + 1, 0, records.SCRATCH)),
            np.zeros((4, variables, variables)),
            np.zeros((count, 2, variables)),
            np.zeros((5, records.NODES)),
        )
        self.samples = np.zeros((len(study.points) + 128, count), records.SAMPLE)
        self.distributions = np.zeros((count, len(study.points), 0))
        self.covariances = np.zeros((len(study.points), count, count))
        self.trace = np.empty((2, _PIECES))
        self._resize(128 + 2 * int(network.initial.max()))
        for own, state, n in zip(stations, self.arrays.state[NOW], network.initial, strict=False):
            state[n, P] = 1.0
            state[n, PHASE : PHASE + own.phases] = min(n, own.servers) * own.start[: own.phases]

    def over_time(self) -> Solution:
        study, run = self.study, self.run
        run.warm_up, run.spacing = study.warm_up or 0.0, study.end / 20
        points, ends = study.points, np.array([run.warm_up, study.end])
        wanted = {POINT | FULL: points, DRAIN | FULL: ends, 0: study.timeline.breaks}
        gaps = np.diff(np.concatenate([ends[:1], points[points > run.warm_up], ends[1:]]))
        if gaps.max() > (study.end - run.warm_up) / _LEAST_SAMPLES:
            wanted[FULL] = np.linspace(run.warm_up, study.end, _LEAST_SAMPLES + 1)
        if run.within >= 0:  # the service level jumps at a change in servers, and `within` before
            changes = self.model.changes
            jumps = changes["time"][1:][changes["servers"][1:] != changes["servers"][:-1]]
            both = np.concatenate([jumps, jumps - run.within])
            both = np.concatenate([both, both - 1e-9 * study.end])
            wanted[SHORT] = both[(both > run.warm_up) & (both < study.end)]
        stops, places = np.unique(np.concatenate(list(wanted.values())), return_inverse=True)
        kinds = np.zeros(len(stops), np.int64)
        np.bitwise_or.at(kinds, places, np.repeat(list(wanted), [len(x) for x in wanted.values()]))
        self._integrate(stops, kinds)
        return self._solution()

    def settle(self) -> Solution:
        """Lengthen the steps until they are so long that each is an iteration to the fixed point.

        Averaging a whole step with its two halves damps that iteration. Where customers can circle
        for ever the steps stay short and are extrapolated, as only then is their number conserved.
        """
        rates, run, stations = self.rates, self.run, self.model.stations
        network, within = self.model.network, float(run.within)
        events = np.concatenate([rates.arrival_rate, rates.service_rate, rates.abandon_rate])
        run.spacing = span = 1 / min(events[events > 0], default=1.0)
        served = network.routing(0.0)[0]
        circles = np.abs(np.linalg.eigvals(served)).max() > 1 - 1e-9 and len(served) > 1
        circles = circles and network.initial.any() and not rates.abandon_rate.all()
        run.extrapolation, run.within = 1.0 if circles else -0.5, -1.0
        run.longest = 0.1 / rates.service_rate.max() if circles else 1e6 * span
        patient = (rates.abandon_rate == 0) & np.isinf(rates.capacity) & np.isfinite(rates.servers)
        most = np.where(patient, rates.servers, 0) * rates.service_rate * (1 - np.diag(served))
        stations["most_inflow"][:-1] = np.where(patient, most - rates.arrival_rate, np.inf)
        change = np.inf
        for _ in range(_MOST_ROUNDS):
            before = self.arrays.state[NOW, :-1, :, P] * self._kept()
            span = min(2 * span, max(8 * run.longest, 10 * run.spacing))
            self._integrate(np.array([run.time + span]), np.zeros(1, np.int64))
            after = self.arrays.state[NOW, :-1, :, P] * self._kept()
            after[:, : before.shape[1]] -= before
            earlier, change = change, np.abs(after).sum(axis=1).max()
            oscillates = earlier < change and earlier < 0.003
            if change < (_NOISE if circles or oscillates else _SETTLED) or run.work > _MOST_WORK:
                break
            if oscillates and not circles:
                run.longest = max(min(run.longest, run.taken) / 4, run.spacing)
        latest = stations["sums"][:, records.HALVES]
        stations["sums"][:, NOW] = latest / run.taken
        stations["updated"] -= run.time
        stations["history"][:, 0] -= run.time
        run.time, run.within = 0.0, within
        self._integrate(np.zeros(1), np.array([POINT | FULL]))
        return self._solution()._replace(unsettled=change if change > 1e-3 else 0.0)

    def _kept(self) -> Floats:
        counts, stations = np.arange(self.arrays.state.shape[2]), self.model.stations[:-1, None]
        return (counts >= stations["low"]) & (counts <= stations["high"])

    def _integrate(self, stops: Floats, kinds: Ints) -> None:
        self.run.stop = 0
        while True:
            outputs = self.samples, self.distributions, self.covariances, self.trace
            status = integrate(self.arrays, stops, kinds, *outputs)
            if status == records.DONE:
                return
            if status == records.STALLED:
                raise MethodError(
                    f"its equations could not be solved at t = {self.run.time:g}; use a simulator"
                )
            check_limit(
                "state_updates", self.run.work, "updates of a probability", "use a simulator"
            )
            if status == records.TOO_NARROW:
                self._resize(2 * self.arrays.state.shape[2])
            elif self.run.samples == len(self.samples):
                self.samples = np.concatenate([self.samples, self.samples], dtype=records.SAMPLE)

    def _resize(self, width: int) -> None:
        """Make room for counts below `width`."""
        state, work, kept = self.arrays.state, self.arrays.work, self.distributions
        check_limit("states", width * (len(work) - 1) * state.shape[3], "states", "use a simulator")
        size = 8.0 * kept.shape[0] * kept.shape[1] * width
        check_limit("result_bytes", size, "bytes of distributions", "ask for fewer points")
        wider = np.zeros((*state.shape[:2], width, state.shape[3]))
        wider[NOW, :, : state.shape[2]] = state[NOW]
        self.arrays = self.arrays._replace(
            state=wider, work=np.zeros((len(work), width, work.shape[2]))
        )
        self.distributions = np.zeros((*kept.shape[:2], width))
        self.distributions[:, : self.run.points, : kept.shape[2]] = kept[:, : self.run.points]

    def _solution(self) -> Solution:
        samples = self.samples[: self.run.samples]
        return Solution(
            self.model, samples, self.distributions, self.covariances, int(self.run.steps)
        )
