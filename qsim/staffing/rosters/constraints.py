"""The goals as constraints: whether a schedule meets them, and their rows in an integer program."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import sparse

from qsim.core.arrays import Bools, Floats, Ints
from qsim.staffing.goals import Goal
from qsim.staffing.horizon import Horizon
from qsim.staffing.rosters.program import Program
from qsim.staffing.rosters.supply import Supply
from qsim.staffing.trials import Scores, Trials

LOWEST_SCORE = -200.0
_KNOTS = np.array([-4, -3, -2.2, -1.5, -1, -0.6, -0.3, 0, 0.3, 0.6, 1, 1.4, 1.9, 2.6, 4])
_NEAR = np.array([-0.12, 0, 0.12])


class Constraints:
    """What is asked of the scores `[goal, interval]`, with the weights of one trial schedule.

    An interval that no shift can serve has no constraint of its own. It still counts in an
    overall target, unless it would put that target out of reach.
    """

    def __init__(self, trials: Trials, supply: Supply, servers: Ints) -> None:
        self.goals, self.found = trials.goals, trials.scores(servers)
        self.servable = servable(trials.horizon, self.goals, supply)
        pairs = list(zip(self.goals, self.found.values[:, :-1], strict=True))
        self.scores = np.array([goal.score(values) for goal, values in pairs])
        self.asked = self.found.arrives[:, :-1] & self.servable
        floors = np.array([[goal.score(goal.limit)] for goal in self.goals])
        self.floors = np.where(self.asked, floors + self.found.margins[:, :-1], np.nan)
        self.weights = np.array(
            [_weights(self.found, n, g, self.asked[n]) for n, g in enumerate(self.goals)]
        )
        serving = [servers[trials.horizon.serving(goal)].sum(axis=0) for goal in self.goals]
        slopes = np.array([goal.slope(own) for goal, own in zip(self.goals, serving, strict=True)])
        self.prices = supply.shortage_cost / slopes
        """The penalty for each unit by which a score falls short."""

    def penalty(self) -> float:
        """The price of all that the trial schedule misses: 0 if it meets every goal."""
        prices = np.column_stack([self.prices, (self.prices * (self.weights > 0)).sum(axis=1)])
        return float(np.nansum(prices * np.maximum(self._misses(), 0)))

    def worst_miss(self) -> float:
        return float(np.nanmax(self._misses(), initial=LOWEST_SCORE))

    def is_tight(self) -> bool:
        """Whether an overall target is only just met, if at all."""
        return bool((self._misses()[:, -1] > -0.03).any())

    def _misses(self) -> Floats:
        """By how much each score falls short, `[goal, interval and then overall]`."""
        overall = np.full(len(self.goals), np.nan)
        for n, goal in enumerate(self.goals):
            if goal.overall and (counted := self.weights[n] > 0).any():
                mean = self.found.values[n, :-1][counted] @ self.weights[n, counted]
                overall[n] = goal.score(goal.target) + self.found.margins[n, -1] - goal.score(mean)
        return np.column_stack([self.floors - self.scores, overall])

    def add_to(
        self, program: Program, scores: Ints, soft: bool, reward: bool, exactly: bool
    ) -> None:
        """Add the constraints on the variables `scores`.

        Args:
            soft: whether they may be missed, at a penalty.
            reward: whether the objective is the goals' overall performance.
            exactly: whether to spend binary variables on the convex part of a probability.
        """
        bounded = ~np.isnan(self.floors)
        own = scores.reshape(bounded.shape)
        short = program.columns(
            bounded.sum(), high=math.inf if soft else 0, cost=self.prices[bounded]
        )
        program.rows((1, own[bounded]), (1, short), low=self.floors[bounded])
        for number, goal in enumerate(self.goals):
            if (goal.overall or reward) and self.asked[number].any():
                self._add_overall(program, number, own[number], soft, reward, exactly)

    def _add_overall(
        self, program: Program, number: int, scores: Ints, soft: bool, reward: bool, exactly: bool
    ) -> None:
        """The average of the intervals' values, each piecewise linear in its score."""
        goal, weights, asked = self.goals[number], self.weights[number], self.asked[number]
        fixed = (weights > 0) & ~asked
        level = weights[fixed] @ _gain(goal, self.scores[number, fixed])
        pieces, gains, counts = [], [], []
        for interval in np.flatnonzero(asked):
            knots, values = _pieces(goal, self.scores[number, interval], exactly and goal.overall)
            widths, slopes = np.diff(knots), np.diff(values) / np.diff(knots)
            # The first piece is walked downwards, so that its great length adds no rounding error.
            low, high = np.append(-widths[0], 0 * widths[1:]), np.append(0, widths[1:])
            gains.append(weights[interval] * slopes)
            pieces.append(own := program.columns(len(widths), low, high, -gains[-1] * reward))
            counts.append(knots[1])
            level += weights[interval] * values[1]
            for k in np.flatnonzero(np.diff(slopes) > 1e-9):  # fill the pieces in order
                full = program.columns(1, high=1, whole=True)
                program.rows((1, own[k : k + 1]), (-widths[k], full), low=low[k])
                later = np.ones((1, len(own) - k - 1))
                program.rows((later, own[k + 1 :]), (-widths[k + 1 :].sum(), full), high=0)
        columns = np.concatenate(pieces)
        sums = sparse.block_diag([np.ones((1, len(own))) for own in pieces])
        program.rows((1, scores[asked]), (-sums, columns), low=counts)
        if goal.overall:
            needed = _gain(goal, goal.score(goal.target) + self.found.margins[number, -1])
            price = self.prices[number, asked].sum()
            short = program.columns(1, high=math.inf if soft else 0, cost=price)
            program.rows((np.concatenate(gains)[None], columns), (1, short), low=needed - level)


def servable(horizon: Horizon, goals: Sequence[Goal], supply: Supply) -> Bools:
    """The intervals `[goal, interval]` in which, or soon enough after which, a shift can work."""
    rows = []
    for goal in goals:
        covered = supply.coverable[horizon.serving(goal)].any(axis=0)
        ahead = min(int(goal.reach(horizon.study) / horizon.step + 1e-9), horizon.count)
        padded = np.pad(covered, (0, ahead), "wrap" if horizon.repeats else "edge")
        rows.append(np.convolve(padded, np.ones(ahead + 1), "valid") > 0)
    return np.array(rows)


def _weights(found: Scores, number: int, goal: Goal, asked: Bools) -> Floats:
    """Each interval's share of an overall target."""
    arrives, values = found.arrives[number, :-1], found.values[number, :-1]
    weights = np.maximum(np.nan_to_num(found.weights[number, :-1]), 1e-12) * arrives
    beyond = arrives & ~asked
    best = weights[beyond] @ values[beyond] + weights[asked].sum() * (goal.sign > 0)
    room = 0.1 * min(goal.target, 1 - goal.target) if goal.is_share else 0.1 * goal.target
    if not asked.any() or goal.excess(best / weights.sum()) > -room:
        weights = weights * asked
    return weights / max(weights.sum(), 1e-300)


def _gain(goal: Goal, scores: Floats) -> Floats:
    """By how much a value beats the target, in units that are those of a score near it."""
    at = goal.score(goal.target)
    unit = abs(goal.value(at + 1e-4) - goal.value(at - 1e-4)) / 2e-4
    return -goal.excess(goal.value(scores)) / unit


def _pieces(goal: Goal, near: float, exactly: bool) -> tuple[Floats, Floats]:
    """Knots and gains of a broken line that is exact at the score `near`.

    It is concave, unless it is wanted `exactly` and no floor keeps a probability above a half.
    """
    grid = goal.score(goal.target) + _KNOTS
    knots = np.union1d(grid[np.abs(grid - near) > 0.2], near + _NEAR)
    floor = min(float(np.nan_to_num(goal.score(goal.limit), nan=-np.inf if exactly else 0)), near)
    knots = knots[max(np.searchsorted(knots, floor + 1e-9) - 1, 0) :]
    gains = _gain(goal, knots)
    if not exactly:
        chords = (gains[1:] - gains[0]) / (knots[1:] - knots[0])
        kept = np.append(0, np.arange(chords.argmax() + 1, len(knots)))
        knots, gains = knots[kept], gains[kept]
    flat = exactly and goal.is_share and floor == -np.inf
    slope = 0.0 if flat else (gains[1] - gains[0]) / (knots[1] - knots[0])
    return np.append(LOWEST_SCORE, knots), np.append(
        gains[0] + slope * (LOWEST_SCORE - knots[0]), gains
    )
