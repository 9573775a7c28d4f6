"""The cheapest choice of shifts, or of servers, whose whole schedule meets the goals.

Solve the integer program, run the planning method on the schedule that it gives, add cuts, and
repeat. Of the choices with the least cost, each round tries the one that performs best.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from qsim.core import stopwatch
from qsim.core.arrays import Ints
from qsim.staffing.rosters.constraints import LOWEST_SCORE, Constraints
from qsim.staffing.rosters.cuts import Cuts
from qsim.staffing.rosters.program import Program
from qsim.staffing.rosters.supply import Supply
from qsim.staffing.trials import Trials

_SMALL = 16  # cells; so small a problem is searched beyond what the cuts allow
_GAP, _NODES = 2e-3, 200
_FIRST_CAUTION, _RESCUE_CAUTION, _RESCUES = 0.004, 0.1, 3  # cautions are in units of a score
_DOUBT = 0.7  # servers, by which the cuts of a small problem may be too strict
_PATIENCE = 160  # over the cells: the fruitless trials after which exploring stops
_LEAST_SECONDS = 2.0


class Optimum(NamedTuple):
    choice: Ints
    bound: float
    """The least cost that the cuts allow; NaN if they allow none."""
    timed_out: bool


class Optimiser:
    def __init__(self, trials: Trials, supply: Supply, deadline: float) -> None:
        self.trials, self.supply, self.deadline = trials, supply, deadline
        self.small = math.prod(supply.shape) <= _SMALL
        self.cuts = Cuts(trials, most=20 if self.small else 5)
        self.best, self.penalty = np.zeros(len(supply.cost), dtype=np.int64), math.inf
        self.bound, self.failed = math.nan, list[Ints]()
        self.gap = _GAP * (2 if supply.groups(np.arange(len(supply.cost))) else 1)

    def run(self, start: Ints, known: Sequence[Ints] = ()) -> Optimum:
        """Search from the servers `start`, for something better than the `known` choices."""
        self._learn(start * self.supply.coverable)
        for choice in known:
            self._judge(choice)
        for _ in range(2):
            self._relax()
        timed_out = not (self._descend() and self._explore())
        for attempt in range(_RESCUES if timed_out else 0):
            if self.penalty and (found := self._cheapest(_RESCUE_CAUTION * 2**attempt)) is not None:
                self._try(found)
        bound = math.nan if self.penalty else min(self.bound, self._cost())
        return Optimum(self.best, bound, timed_out)

    def _descend(self) -> bool:
        """Try what the cuts allow until they allow nothing cheaper. False if time ran out.

        After repeated misses the goals are tightened a little, to reach a schedule that holds.
        """
        misses, rounds = 0, 60 if self.small and not self.trials.simulated else 14
        for _ in range(rounds):
            if self._late():
                return False
            if not self.penalty and not self.small:
                self._relax(learns=False)
                if self._cost() <= self.bound * (1 + self.gap):
                    break
            caution = 0.0 if misses < 2 + 4 * self.small else _FIRST_CAUTION * 2 ** (misses - 2)
            if (found := self._cheapest(caution)) is None:
                found = self._cheapest(soft=True)
                if found is None or any(
                    (self.supply.servers(found) == s).all() for s in self.failed
                ):
                    break
            elif not self.penalty and not self._saves(found):
                break
            else:
                found = self._best_at(float(self.supply.cost @ found), caution, found)
            misses = max(misses - 2, 0) if self._try(found) else misses + 1
        return not self._late()

    def _explore(self) -> bool:
        """In a small problem, try the cheaper choices that the cuts only just rule out.

        The nearest come first, as far as twice the largest error that the cuts turn out to make.
        """
        cells, errors = max(math.prod(self.supply.shape), 8), list[float]()
        left = patience = self.small * (3 if self.trials.simulated else _PATIENCE // cells)
        while left and (self.penalty or self._cost()):
            if self._late():
                return False
            doubt = _DOUBT / math.sqrt(max(self.supply.servers(self.best).mean(), 1))
            doubt = min(doubt, 0.1 * doubt + 2 * max(errors)) if len(errors) >= 3 else doubt
            program, choice = self._program(0.0, -doubt, exploring=True)
            if not self.penalty:
                program.rows((self.supply.cost[None], choice), high=self._cost() * (1 - 1e-5))
            if (found := program.solve(self._seconds(), 0.1, _NODES)) is None:
                break
            holds = self._try(np.round(found.values[choice]).astype(np.int64), quickly=True)
            errors.append(abs(self.asked.worst_miss() + found.values[0]))
            left = patience if holds else left - 1
        return True

    def _relax(self, learns: bool = True) -> None:
        """A round with fractions of people, which is quicker and as informative."""
        program, choice = self._program(1.0, 0.0)
        if found := program.solve(self._seconds(), relaxed=True):
            self.bound = found.bound
            if learns and not self._late():
                self._learn(self.supply.servers(found.values[choice]))

    def _cheapest(self, caution: float = 0.0, soft: bool = False) -> Ints | None:
        program, choice = self._program(1.0, caution, soft=soft)
        start = None if self.penalty else (choice, self.best.astype(float))
        gap, groups = self.gap * (not self.small), self.supply.groups(choice)
        found = program.solve(self._seconds(), gap, 1, groups=groups) if groups else None
        found = found or program.solve(self._seconds(), gap, _NODES, start)
        if found is None:
            return None
        if not (caution or soft) and found.bound >= 0:
            self.bound = found.bound
        return np.round(found.values[choice]).astype(np.int64)

    def _best_at(self, cost: float, caution: float, start: Ints) -> Ints:
        """The choice that performs best for this cost."""
        if self.supply.groups(start) and self.asked.is_tight():
            return start  # on a long horizon, too little is gained for the time that it takes
        program, choice = self._program(0.0, caution, reward=True)
        program.rows((self.supply.cost[None], choice), high=cost * (1 + 1e-9))
        groups = self.supply.groups(choice)
        found = program.solve(
            self._seconds(), 3e-3, 1, (choice, start.astype(float)), groups=groups
        )
        return start if found is None else np.round(found.values[choice]).astype(np.int64)

    def _program(
        self,
        cost: float,
        caution: float,
        soft: bool = False,
        reward: bool = False,
        exploring: bool = False,
    ) -> tuple[Program, Ints]:
        """The program and its choice. Its first variable is how far every cut is lowered: by
        `caution`, or when `exploring` by as much more as possible."""
        program = Program()
        lowered = program.columns(1, caution, 1 if exploring else caution, cost=-1.0 * exploring)
        choice, servers = self.supply.add_to(program, cost, soft)
        scores = program.columns(self.asked.scores.size, low=LOWEST_SCORE)
        cells, slopes, offsets = self.cuts.rows(hopeful=exploring)
        kept = self.asked.asked.ravel()[cells]
        terms = (1, scores[cells[kept]]), (-slopes[kept], servers), (1, lowered.repeat(kept.sum()))
        program.rows(*terms, high=offsets[kept])
        self.asked.add_to(program, scores, soft, reward, exactly=self.small)
        for failed in self.failed if self.small and not soft else ():
            more = program.columns(len(servers), high=1, whole=True)  # some cell must have more
            program.rows((1, servers), (sparse.diags_array(-1.0 - failed.ravel()), more), low=0)
            program.rows((np.ones((1, len(more))), more), low=1)
        return program, choice

    def _try(self, choice: Ints, quickly: bool = False) -> bool:
        self._learn(self.supply.servers(choice), quickly)
        return self._judge(choice)

    def _learn(self, servers: Ints, quickly: bool = False) -> None:
        self.cuts.add(servers, quickly or self._late())
        self.asked = Constraints(self.trials, self.supply, servers)

    def _judge(self, choice: Ints) -> bool:
        """Whether a choice meets the goals. The best so far is kept, even if none has."""
        supply, servers = self.supply, self.supply.servers(choice)
        if penalty := Constraints(self.trials, supply, servers).penalty():
            self.failed.append(servers)
        penalty += supply.shortage_cost * np.maximum(supply.low - servers.ravel(), 0).sum()
        merit = penalty > 0, penalty + supply.cost @ choice
        if merit <= (self.penalty > 0, self.penalty + self._cost()):
            self.best, self.penalty = choice, penalty
        return not penalty

    def _saves(self, choice: Ints) -> bool:
        return bool(
            self.supply.cost @ choice < self._cost() * (1 - 1e-6 - self.gap / 2 * (not self.small))
        )

    def _cost(self) -> float:
        return float(self.supply.cost @ self.best)

    def _late(self) -> bool:
        return stopwatch.now() > self.deadline

    def _seconds(self) -> float:
        return max((self.deadline - stopwatch.now()) / 2, _LEAST_SECONDS)
