"""Carrying the unknowns forward: calls of the compiled loop, between which the windows move."""

import functools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from closures._marginal import aggregates, coupling, steps, time_loop
from closures._marginal.equations import Equations
from closures._marginal.groups import EDGE, Group, GroupStates, can_split
from closures._marginal.program import SCRATCH, SLOPE, STAFFED, STATE, Vector
from closures._marginal.readings import Readings, Record, Recorder
from closures._marginal.structure import Structure, describe
from closures._marginal.time_loop import CURVES, NEXT_STOP, RECORDS, STEP, STEPS, TIME
from qsim import MethodError, Study
from qsim.kit import Floats, Ints, Timeline, check_limit

_CALL = 1_500  # substeps, after which windows may shrink
_LONGEST_CALL = 2e7  # updates of a state: a fraction of a second, so that Ctrl-C is noticed
_BUFFER = 500_000  # numbers in the records of one call, and in the tables for all the staffings
_COST = 10  # of an implicit update, in the explicit ones that the limit counts
_SMOOTH = 1e-4  # of a curve's value: how far a cubic may part from the next over that one's cell
_OTHER_METHODS = "use gva, sampled or a simulator"


class TooManyStatesError(Exception):
    """The distribution of these stations, which could be kept in parts, is growing too large."""

    def __init__(self, stations: frozenset[int]) -> None:
        self.stations = stations


class System(NamedTuple):
    """The whole program for a structure: the equations, a step, and the readings."""

    equations: Equations
    readings: Readings
    before: Vector
    """The unknowns as they were when the last step began."""


@functools.lru_cache(maxsize=8)
def _write_system(structure: Structure) -> System:
    """Write the program. Staffing and demand levels solve one structure many times over."""
    equations = Equations(structure)
    equations.open()
    aggregates.connect(equations)
    equations.close()
    readings = Readings(equations)
    frozen = steps.write_step(equations, structure.tolerance)
    readings.write(lambda: coupling.write(equations, frozen))
    return System(equations, readings, frozen.unknowns)


class Solver:
    """Starts from the initial counts at time 0. A group that can be divided is allowed `states`."""

    def __init__(
        self, study: Study, groups: Sequence[Group], tolerance: float, states: int
    ) -> None:
        self.study, self.groups, self.allowed = study, groups, states
        self.effort, self.dropped, self.edge, self.states = 0.0, 0.0, 0.0, 0
        self._check_states()
        self.system = _write_system(describe(study, groups, tolerance))
        self.equations, self._recorder = self.system.equations, Recorder(self.system.readings)

        network, cubics = study.network, study.timeline.coefficients
        self._cubics = np.where(cubics < np.inf, cubics, 0.0)
        self._breaks = np.array(study.timeline.breaks)
        servers = cubics[:, network.servers, 0]
        staffing = np.hstack([servers, servers + cubics[:, network.room, 0]])
        known: dict[bytes, int] = {}
        self._level = np.array([known.setdefault(row.tobytes(), len(known)) for row in staffing])
        self._staffings = np.frombuffer(b"".join(known)).reshape(len(known), 2, -1)

        starts = {}
        for group in groups:
            starts[group] = np.zeros(group.shape)
            starts[group][tuple(axis.initial - axis.low for axis in group.axes)] = 1.0
        self._lay_out(starts, 0.0)
        self.memory.m[[STEP, time_loop.STEP_AFTER_JUMP]] = np.inf

    @property
    def time(self) -> float:
        return float(self.memory.m[TIME])

    @property
    def steps(self) -> int:
        return int(self.memory.m[STEPS])

    def run(self, times: Floats) -> Record:
        """Go on to the last of the times, and give the answers at each, and perhaps at others."""
        stops, cells = self._stops(times)
        self.memory.m[NEXT_STOP] = kept = 0
        while True:
            memory = self.memory
            m, regions = memory.m, memory.regions
            stops[:, time_loop.STAFFING] = self._rows[self._level[cells]]
            width, size = regions[SLOPE] - regions[STATE], len(m) / 30 + 200
            records = np.empty((min(_BUFFER // width + 8, len(stops) + 1), width))
            m[RECORDS] = m[time_loop.EDGE] = 0
            self.effort += size * time_loop.integrate(
                *(m, memory.code, memory.sections, stops, self._breaks, self._cubics),
                *(self._staffed, regions[STAFFED], records, regions[STATE]),
                int(min(_CALL, _LONGEST_CALL / size)),
            )
            if m[STEP] == 0:
                raise MethodError(f"its equations cannot be solved past t = {m[TIME]:g}")
            edge, trial = m[time_loop.EDGE], self.distributions()
            state = memory[self.equations.program.state]
            if retake := edge > time_loop.RETAKE:
                trial = {group: masses.copy() for group, masses in trial.items()}
                state[:] = memory[self.system.before]
            else:
                self.edge = max(self.edge, edge * EDGE * max(group.tail for group in self.groups))
            kept += 3 * self._recorder.take(self.groups, memory, records[: int(m[RECORDS])])
            if m[NEXT_STOP] == len(stops):
                return self._recorder.record()
            check_effort(self.effort)
            check_limit("result_bytes", kept, "bytes of distributions", "ask for fewer points")
            self.move(trial, shrink=not retake)

    def distributions(self) -> dict[Group, Floats]:
        """Each group's probabilities, as views of the unknowns."""
        return {self.groups[h.number]: self.memory[h.p] for h in self.equations.marginals}

    def move(self, trial: Mapping[Group, Floats], *, shrink: bool) -> bool:
        """Fit the windows to the `trial` distributions. Returns whether any has moved."""
        old, now = self.memory, self.memory.m[TIME]
        plans = {group: group.follow(masses, shrink=shrink) for group, masses in trial.items()}
        staffed = self._rows[self._level[self.study.timeline.cell(now)]] >= 0
        if staffed and not any(plans.values()):
            return False
        shapes = {group: group.windows for group in self.groups}
        for group, windows in plans.items():
            if windows:
                group.windows = windows
        self._check_states()
        moved = {}
        for group, home in zip(self.groups, self.equations.marginals, strict=True):
            moved[group], dropped = group.transfer(old[home.p], shapes[group])
            self.dropped += dropped
        self._lay_out(moved, now)
        self.memory.m[:CURVES] = old.m[:CURVES]
        for vector in self.equations.between, self.equations.totals.integrals:
            self.memory[vector][:] = old[vector]
        return True

    def _lay_out(self, distributions: Mapping[Group, Floats], now: float) -> None:
        """Make memory for the windows, and fill the tables for as many staffings as fit."""
        study, equations = self.study, self.equations
        self.memory = memory = equations.program.lay_out(self.groups)
        for vector, values in equations.constants:
            memory[vector][:] = values
        width = memory.regions[SCRATCH] - memory.regions[STAFFED]
        levels = np.arange(len(self._staffings))
        if len(levels) * width > _BUFFER:
            coming = dict.fromkeys(self._level[study.timeline.cell(now) :].tolist())
            levels = np.array(list(coming)[: _BUFFER // width + 1])
        self._rows = np.full(len(self._staffings), -1)
        self._rows[levels] = np.arange(len(levels))
        self._staffed, staffings = np.zeros((len(levels), width)), self._staffings[levels]
        for group, home in zip(self.groups, equations.marginals, strict=True):
            shape = group.shape
            memory[home.p][:] = distributions[group].ravel()
            own = staffings[0]
            if home.scheduled:
                own = staffings.transpose(1, 2, 0).reshape(2, -1, len(levels), *[1] * len(shape))
            at = GroupStates(study, self.groups, home.number, own)
            for table, rule, scheduled in home.tables:
                if scheduled:
                    self._staffed[:, memory.span(table, STAFFED)].reshape(-1, *shape)[...] = rule(
                        at
                    )
                else:
                    memory[table].reshape(shape)[...] = rule(at)

    def _check_states(self) -> None:
        for group in self.groups:
            if group.states > self.allowed and len(group.axes) > 1:
                station, *others = group.stations
                if others or (len(group.axes) > 2 and can_split(self.study, station)):
                    raise TooManyStatesError(group.stations)
        entries = [group.entries for group in self.groups]
        largest = self.groups[entries.index(max(entries))]
        station = self.study.queues[largest.axes[0].queue].station
        what = f"entries in the distributions of marginal (most at {station})"
        check_limit("states", sum(entries), what, _OTHER_METHODS)
        self.states = max(self.states, *(group.states for group in self.groups))

    def _stops(self, times: Floats) -> tuple[Floats, Ints]:
        timeline, now = self.study.timeline, self.memory.m[TIME]
        breaks = _needed_breaks(timeline, times)
        time = np.unique(
            np.concatenate([[now], breaks[(now < breaks) & (breaks < times[-1])], times])
        )
        cells, stops = timeline.cell(time), np.zeros((len(time), 5))
        stops[:, time_loop.AT], stops[:, time_loop.CELL] = time, cells
        stops[:, time_loop.JUMP] = timeline.jumps[cells] & (timeline.breaks[cells] == time)
        stops[time.searchsorted(times), time_loop.RECORD] = 1
        # Where a wait depends on when it starts, its total needs to know when customers came.
        if self.system.readings.every_stop:
            stops[:, time_loop.RECORD] = 1
        return stops, cells


def _needed_breaks(timeline: Timeline, points: Floats) -> Floats:
    """The breaks, less those where every curve is smooth and a step is about to end anyway."""
    breaks, cubics = timeline.breaks, timeline.coefficients
    if len(breaks) < 3 or not cubics[..., 1:].any():
        return breaks
    widths = np.diff(breaks)
    reach = (widths[:-1] + widths[1:])[:, None]
    with np.errstate(invalid="ignore"):  # infinite servers leave no gap
        carried = np.polynomial.polynomial.polyval(reach, cubics[:-2].transpose(2, 0, 1), False)
        rough = np.abs(carried - cubics[2:, :, 0]) > _SMOOTH * cubics[2:, :, 0]
    after = np.minimum(np.searchsorted(points, breaks[1:-1]), len(points) - 1)
    spanned = np.diff(points, prepend=0.0)[after] <= 2 * np.minimum(widths[:-1], widths[1:])
    return breaks[1:-1][timeline.jumps[1:-1] | rough.any(axis=1) | ~spanned]


def check_effort(updates: float) -> None:
    """Refuse work, expected or already done, that is over the limit."""
    check_limit("state_updates", _COST * updates, "updates of a state by marginal", _OTHER_METHODS)
