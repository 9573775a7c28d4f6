"""Each closure's results over a family of cases."""

from __future__ import annotations

import math
import statistics
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, NamedTuple

from validation.scoring.ranking import Standing
from validation.scoring.verdicts import TRUSTED

if TYPE_CHECKING:
    from validation.comparison import Comparison


class Record(NamedTuple):
    """Errors, seconds and speed-ups are medians over the cases that were scored."""

    rank: int
    closure: str
    cases: int
    failed: int
    duels_won: float
    """The share of (case, other closure) pairs in which it ranks higher. A tie counts half."""
    error: float
    worst_error: float
    worst_case: str
    agrees: int
    """The cases on which it is within noise, or matches the exact reference."""
    simulation_wins: int
    seconds: float
    speed_up: float
    omits: str
    trusted: int
    """The cases on which it is trusted."""


def records(comparisons: Mapping[str, Comparison]) -> list[Record]:
    """The best first, by pairwise wins. Closures fit different cases, so medians may mislead."""
    labels = dict.fromkeys(
        label for each in comparisons.values() for label in (*each.results, *each.failures)
    )
    found = [_record(label, comparisons) for label in labels]
    found.sort(key=lambda record: (-record.duels_won, record.error))
    shares = [record.duels_won for record in found]
    return [record._replace(rank=shares.index(record.duels_won) + 1) for record in found]


def median(values: Iterable[float]) -> float:
    defined = [value for value in values if not math.isnan(value)]
    return statistics.median(defined) if defined else math.nan


def _record(label: str, comparisons: Mapping[str, Comparison]) -> Record:
    standings: dict[str, Standing] = {}
    wins, failed = [], 0
    for case, comparison in comparisons.items():
        ranks = dict.fromkeys(comparison.failures, math.inf)
        ranks |= {standing.closure: standing.rank for standing in comparison.standings}
        if (own := ranks.pop(label, None)) is not None:
            wins += [(own < rank) + (own == rank) / 2 for rank in ranks.values()]
            failed += label in comparison.failures
            standings.update((case, s) for s in comparison.standings if s.closure == label)
    errors = {case: s.error for case, s in standings.items() if not math.isnan(s.error)}
    worst = max(errors, key=errors.__getitem__, default="")
    scored = standings.values()
    return Record(
        rank=0,
        closure=label,
        cases=len(standings) + failed,
        failed=failed,
        duels_won=statistics.fmean(wins) if wins else 1.0 - failed / (len(standings) + failed),
        error=median(errors.values()),
        worst_error=errors.get(worst, math.nan),
        worst_case=worst,
        agrees=sum(standing.agrees for standing in scored),
        simulation_wins=sum(standing.saving.simulation_wins for standing in scored),
        seconds=median(standing.seconds for standing in scored),
        speed_up=median(standing.saving.speed_up for standing in scored),
        omits=", ".join(dict.fromkeys(name for standing in scored for name in standing.omitted)),
        trusted=sum(standing.trust.decision == TRUSTED for standing in scored),
    )
