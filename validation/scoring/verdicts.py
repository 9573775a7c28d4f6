"""Whether a closure is trusted: confidence bounds on its error at each queue, and a tolerance."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import qsim
from validation.scoring.band import LEAST_CORRELATION, Key
from validation.scoring.series import Score

TRUSTED, NOT_TRUSTED, UNDECIDED = "trusted", "not trusted", "undecided"

_FLOORS_BELOW, _FLOORS_ABOVE = 4.0, 5.0
"""How many noise floors an error must lie from the tolerance to be decided 9 times in 10."""
_NEAREST = 0.2
"""An error is taken to lie at least this share of the tolerance away from it."""


class Trust(NamedTuple):
    """The decision on a closure, from all the series on which it is judged."""

    decision: str
    worst: Key | None
    """The series that is furthest beyond the tolerance, or else has the highest bound."""
    error: float
    """The error of that series."""
    bound: float
    """The upper confidence bound on the largest error of any series."""
    replications_needed: float
    """To decide, if it is undecided; otherwise NaN."""
    unseen: tuple[Key, ...] = ()
    """The series that were zero in every replication, and so give no evidence."""


def check_tolerance(tolerance: float) -> None:
    if not (isinstance(tolerance, int | float) and 0 < tolerance < math.inf):
        raise qsim.InputError(f"the tolerance is {tolerance!r}; give a fraction such as 0.05")


def decide(score: Score, tolerance: float) -> str:
    """The decision on one series."""
    if score.bounds.upper <= tolerance:
        return TRUSTED
    return NOT_TRUSTED if score.bounds.lower > tolerance else UNDECIDED


def within_reach(scores: Mapping[Key, Score], tolerance: float) -> bool:
    """Whether the bounds would be within the tolerance, if the noise were little correlated."""
    return all(
        score.error + LEAST_CORRELATION * (score.bounds.upper - score.error) <= tolerance
        for score in scores.values()
    )


def judge(
    scores: Mapping[Key, Score], tolerance: float, replications: int | None, complete: bool
) -> Trust:
    """Trusted if it is `complete` and every series is; not trusted if any series is not.

    The upper bounds need no correction for their number: the largest of them is at least the
    bound of the series that is truly the worst.
    """
    if not scores:
        return Trust(NOT_TRUSTED, None, math.nan, math.nan, math.nan)
    decisions = {key: decide(score, tolerance) for key, score in scores.items()}
    bound = max(score.bounds.upper for score in scores.values())
    unseen = tuple(key for key, score in scores.items() if replications and not score.scale)
    needed = math.nan
    if beyond := [key for key in scores if decisions[key] == NOT_TRUSTED]:
        worst = max(beyond, key=lambda key: scores[key].bounds.lower)
    else:
        worst = max(scores, key=lambda key: scores[key].bounds.upper)
    if beyond or not complete:
        decision = NOT_TRUSTED
    elif replications and bound > tolerance:
        undecided = [scores[key] for key in scores if decisions[key] == UNDECIDED]
        decision, needed = UNDECIDED, _replications_needed(undecided, tolerance, replications)
    elif len(unseen) == len(scores):
        decision, bound = UNDECIDED, math.nan
    else:
        decision = TRUSTED
    return Trust(decision, worst, scores[worst].error, bound, needed, unseen)


def _replications_needed(undecided: list[Score], tolerance: float, replications: int) -> float:
    """About how many would decide, rounded up to two digits. The noise falls as 1/√n.

    To reject a closure, it is enough to decide on one series that seems beyond the tolerance. To
    trust it, all must be decided.
    """
    to_reject, to_trust = [], []
    for score in undecided:
        if score.scale:
            error = math.sqrt(max(score.error**2 - (1.5 * score.noise_floor) ** 2, 0))
            # After few events the interval is wider than the standard error implies.
            floor = max(score.noise_floor, min(score.bounds.upper - score.error, 1) / _FLOORS_BELOW)
        else:  # nothing was seen: take the closure's values as the chances of rare events
            error, floor = 0.0, 1 / math.sqrt(score.size * replications)
        distance = max(abs(tolerance - error), _NEAREST * tolerance)
        if error > tolerance and not score.agrees:
            to_reject.append(_FLOORS_ABOVE * floor / distance)
        to_trust.append(_FLOORS_BELOW * floor / min(distance, tolerance))
    count = replications * max(min(to_reject, default=max(to_trust)) ** 2, 2)
    step = 10 ** max(math.floor(math.log10(count)) - 1, 0)
    return float(step * math.ceil(count / step))
