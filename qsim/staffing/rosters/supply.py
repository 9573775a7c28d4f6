"""The ways to put servers on duty, as the variables of an integer program.

With shifts there is a variable for the people on each shift and start, and one for those of them
who take each break at each time (Aykin 1996). Without shifts there is one for each interval.
"""

import itertools
import math
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from qsim.core import limits
from qsim.core.arrays import Bools, Floats, Ints
from qsim.model.timeline import tidy
from qsim.staffing.horizon import Horizon
from qsim.staffing.rosters.program import Program
from qsim.staffing.rosters.shifts import Shift
from qsim.staffing.shrinkage import on_duty, to_roster

_COVER_NODES = 500
_MOST_TOGETHER = 100  # cells; more are rounded and improved in groups
_GROUP, _MOST_GROUPS = 24, 28  # intervals in a group, unless that makes more groups than this
_SHORTAGE_COST = 30.0  # times the dearest shift


class Crew(NamedTuple):
    """People who work the same hours."""

    pool: str
    shift: str
    start: float
    end: float
    breaks: tuple[tuple[float, float], ...]
    people: int
    cost: float
    """Of all of them."""


class _Start(NamedTuple):
    pool: int
    shift: Shift
    time: float
    column: int
    breaks: list[dict[int, float]]
    """For each break, its columns and their start times."""


class Supply:
    """A choice is a whole number for each column. Cells are `[pool, interval]`, flattened."""

    def __init__(
        self,
        horizon: Horizon,
        costs: Floats,
        bounds: tuple[int, float],
        shifts: Sequence[Shift] = (),
        shrinkage: Floats | float = 0.0,
        wraps: bool = False,
    ) -> None:
        self.horizon, self.shifts, self.wraps = horizon, shifts, wraps
        self.shape = len(horizon.pools), horizon.count
        self.shrinkage = np.broadcast_to(shrinkage if shifts else 0.0, self.shape)
        self._starts: list[_Start] = []
        self._rules: list[tuple[dict[int, float], float, float]] = []
        if shifts:
            self.cost, self.cover = self._lay_out(costs)
        else:
            self.cost = np.outer(costs, horizon.lengths / horizon.lengths[0]).ravel()
            self.cover = sparse.eye_array(len(self.cost), format="csr")
        self.shortage_cost = _SHORTAGE_COST * float(self.cost.max())
        """The penalty for each missing server, where not every goal can be met."""
        self.coverable: Bools = self._coverable().reshape(self.shape)
        self.low, self.high = bounds[0] * self.coverable.ravel(), bounds[1]

    def rostered(self, choice: Ints | Floats) -> Floats:
        return np.asarray(self.cover @ choice).reshape(self.shape)

    def servers(self, choice: Ints | Floats) -> Ints:
        return on_duty(self.rostered(choice), self.shrinkage)

    def add_to(self, program: Program, cost: float = 1.0, soft: bool = False) -> tuple[Ints, Ints]:
        """Add the columns and their rules. Returns them, and the servers in each cell.

        Args:
            cost: the weight of their cost in the objective.
            soft: whether the minimum may be missed, at a penalty.
        """
        choice = program.columns(len(self.cost), cost=cost * self.cost, whole=True)
        shrinks = bool(self.shrinkage.any())
        servers = program.columns(len(self.low), self.low * (not soft), self.high, whole=shrinks)
        there = sparse.diags_array(1 - self.shrinkage.ravel()) @ self.cover
        spare = (0.999 if self.high < math.inf else math.inf) if shrinks else 0.0
        program.rows((there, choice), (-1, servers), low=0, high=spare)
        if soft:
            short = program.columns(len(servers), cost=self.shortage_cost)
            program.rows((1, servers), (1, short), low=self.low)
        if self._rules:
            terms, low, high = zip(*self._rules, strict=True)
            program.rows((_matrix(terms, len(choice)), choice), low=low, high=high)
        return choice, servers

    def cheapest_cover(self, needed: Ints, seconds: float) -> Ints:
        """The cheapest choice with at least these servers, or else with the fewest missing."""
        rostered = to_roster(needed * self.coverable, self.shrinkage).ravel()
        for soft in (False, True):
            program = Program()
            choice, _ = self.add_to(program, soft=soft)
            short = program.columns(
                len(rostered), high=math.inf if soft else 0, cost=self.shortage_cost
            )
            program.rows((self.cover, choice), (1, short), low=rostered)
            # With closed nights the days are solved apart, and exactly.
            groups = [] if soft or not needed.any(axis=0).all() else self.groups(choice)
            found = program.solve(seconds, groups=groups) if groups else None
            if found := found or program.solve(seconds, 0, _COVER_NODES):
                return np.round(found.values[choice]).astype(np.int64)
        return np.zeros(len(self.cost), dtype=np.int64)

    def groups(self, choice: Ints) -> list[Ints]:
        """The variables by the stretch of time in which they start; none for a short horizon."""
        if len(self.low) <= _MOST_TOGETHER:
            return []
        intervals = np.arange(len(choice)) % self.horizon.count
        for start in self._starts:
            own = [start.column, *itertools.chain(*start.breaks)]
            intervals[own] = max(round(start.time / self.horizon.step), 0)
        stretches = intervals // max(_GROUP, math.ceil(self.horizon.count / _MOST_GROUPS))
        return [choice[stretches == stretch] for stretch in np.unique(stretches)]

    def crews(self, choice: Ints) -> list[Crew]:
        """Who works when. Those who take one break first take the next one first too."""
        crews = []
        for start in (start for start in self._starts if choice[start.column]):
            times = [np.repeat(list(own.values()), choice[list(own)]) for own in start.breaks]
            people = zip(*times, strict=True) if times else [()] * choice[start.column]
            shift, pool = start.shift, self.horizon.pools[start.pool]
            for taken, group in itertools.groupby(people):
                pauses = zip(taken, shift.breaks, strict=True)
                breaks = tuple((float(t), self._edge(t + pause.length)) for t, pause in pauses)
                count, end = len(list(group)), self._edge(start.time + shift.length)
                cost = count * float(self.cost[start.column])
                crews.append(Crew(pool, shift.name, start.time, end, breaks, count, cost))
        return sorted(crews, key=lambda c: (self.horizon.pools.index(c.pool), c.start, c.end))

    def _lay_out(self, pool_costs: Floats) -> tuple[Floats, sparse.csr_array]:
        horizon, step = self.horizon, self.horizon.step
        costs: list[float] = []
        cells: list[dict[int, float]] = []

        def column(pool: int, start: float, length: float, sign: int, cost: float) -> int:
            limits.check("points", len(costs), "choices of shifts and breaks", "allow fewer starts")
            steps = round(start / step) + np.arange(round(length / step))
            steps = steps % horizon.count if self.wraps else steps
            inside = steps[(steps >= 0) & (steps < horizon.count)]
            costs.append(cost)
            cells.append(dict.fromkeys((pool * horizon.count + inside).tolist(), sign))
            return len(costs) - 1

        for shift in self.shifts:
            by_day = defaultdict(list)
            pools = [horizon.pools.index(pool) for pool in shift.pools]
            for pool, time in itertools.product(pools, map(self._edge, shift.starts)):
                people = column(pool, time, shift.length, 1, shift.cost * pool_costs[pool])
                by_day[self._day(time)].append(people)
                start = _Start(pool, shift, time, people, [])
                for pause in shift.breaks:
                    count = math.floor((pause.latest - pause.earliest) / step + 1e-9) + 1
                    times = [self._edge(time + pause.earliest + step * n) for n in range(count)]
                    start.breaks.append({column(pool, t, pause.length, -1, 0): t for t in times})
                self._add_start(start)
            for columns in by_day.values() if shift.most < math.inf else ():
                self._rules.append((dict.fromkeys(columns, 1), 0, shift.most))
        return np.array(costs), sparse.csr_array(_matrix(cells, math.prod(self.shape)).T)

    def _add_start(self, start: _Start) -> None:
        """Everyone takes every break, and by no time have more begun one than ended the last."""
        self._starts.append(start)
        self._rules += [({start.column: -1} | dict.fromkeys(own, 1), 0, 0) for own in start.breaks]
        pairs = zip(itertools.pairwise(start.breaks), start.shift.breaks, strict=False)
        for (first, second), pause in pairs:
            for now in second.values():
                ended = [n for n, t in first.items() if self._edge(t + pause.length) <= now]
                if len(ended) < len(first):
                    begun = [n for n, t in second.items() if t <= now]
                    rule = dict.fromkeys(ended, 1.0) | dict.fromkeys(begun, -1.0)
                    self._rules.append((rule, 0, math.inf))

    def _edge(self, time: float) -> float:
        """The edge of an interval at this time, without its rounding error."""
        return float(tidy(round(time / self.horizon.step) * self.horizon.step))

    def _day(self, time: float) -> int:
        """The day of a start. A horizon of 24 hours is one day, whenever it begins."""
        clock, days = self.horizon.clock, self.horizon.edges[-1] / self.horizon.clock.day
        if days <= 1 + 1e-9:
            return 0
        return clock.day_of(time) % round(days) if clock.whole_days else clock.day_of(time)

    def _coverable(self) -> Bools:
        """The cells in which some shift can be on duty, and not bound to be on a break."""
        if not self.shifts:
            return np.ones(len(self.cost), dtype=bool)
        columns, found = sparse.csc_array(self.cover), np.zeros(self.cover.shape[0], dtype=bool)

        def cells(column: int) -> set[int]:
            return set(columns.indices[columns.indptr[column] : columns.indptr[column + 1]])

        for start in self._starts:
            away = [set.intersection(*map(cells, own)) for own in start.breaks]
            found[list(cells(start.column).difference(*away))] = True
        return found


def _matrix(rows: Sequence[dict[int, float]], width: int) -> sparse.csr_array:
    values = [value for row in rows for value in row.values()]
    columns = [column for row in rows for column in row]
    ends = np.cumsum([0, *map(len, rows)])
    return sparse.csr_array((values, columns, ends), (len(rows), width), dtype=float)
