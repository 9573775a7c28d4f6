"""Each closure's record over each family of cases, and the gate."""

import math
import statistics
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from validation import charts
from validation.cases import family
from validation.comparison import Comparison
from validation.isolation import Failure
from validation.ranking import Standing


class Record(NamedTuple):
    """Errors, seconds and speed-ups are medians over the cases that were scored."""

    rank: int
    closure: str
    cases: int
    failed: int
    duels_won: float
    """Its share of head-to-head meetings with other closures on one case. A tie counts half."""
    error: float
    worst_error: float
    worst_case: str
    agrees: int
    """The cases on which it is within noise, or matches the exact reference."""
    simulation_wins: int
    seconds: float
    speed_up: float
    omits: str


class League:
    """The comparisons of many cases, by family.

    Attributes:
        comparisons: each case's Comparison, by `family/case`.
        unusable: the verdict and the message of each closure that ran on no case.
        skipped: why each case without a reference has none.
    """

    def __init__(
        self,
        comparisons: Mapping[str, Comparison],
        unusable: Mapping[str, Failure],
        skipped: Mapping[str, str],
    ) -> None:
        self.comparisons, self.unusable, self.skipped = comparisons, unusable, skipped
        families: dict[str, dict[str, Comparison]] = {}
        for case, comparison in comparisons.items():
            families.setdefault(family(case), {})[case] = comparison
        self.records = {name: records(cases) for name, cases in families.items()}
        crowded_first = sorted(families, key=lambda name: -len(self.records[name]))
        self.families = {name: families[name] for name in crowded_first}
        labels = (record.closure for name in crowded_first for record in self.records[name])
        self.colours = charts.colours(dict.fromkeys(labels))

    @property
    def warnings(self) -> list[str]:
        """Each failure, and each case that was skipped."""
        return [
            *(f"{label} {what}: {why}" for label, (what, why) in self.unusable.items()),
            *(f"{case} was skipped: {why}" for case, why in self.skipped.items()),
            *(
                f"{case}: {label} {what}: {why}"
                for case, comparison in self.comparisons.items()
                for label, (what, why) in comparison.failures.items()
            ),
        ]

    def breaches(self, limit: float) -> list[str]:
        """Why a gate at this error fails: a line for each closure and case that fails it."""
        return [f"{label} {what}: {why}" for label, (what, why) in self.unusable.items()] + [
            f"{case}: {line}"
            for case, comparison in self.comparisons.items()
            for line in comparison.breaches(limit)
        ]


def records(comparisons: Mapping[str, Comparison]) -> list[Record]:
    """The best first, by duels won: closures fit different cases, so their medians may mislead."""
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
    duels, failed = [], 0
    for case, comparison in comparisons.items():
        ranks = dict.fromkeys(comparison.failures, math.inf)
        ranks |= {standing.closure: standing.rank for standing in comparison.standings}
        if (own := ranks.pop(label, None)) is not None:
            duels += [(own < rank) + (own == rank) / 2 for rank in ranks.values()]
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
        duels_won=statistics.fmean(duels) if duels else 1.0 - failed / (len(standings) + failed),
        error=median(errors.values()),
        worst_error=errors.get(worst, math.nan),
        worst_case=worst,
        agrees=sum(standing.agrees for standing in scored),
        simulation_wins=sum(standing.worth.simulation_wins for standing in scored),
        seconds=median(standing.seconds for standing in scored),
        speed_up=median(standing.worth.speed_up for standing in scored),
        omits=", ".join(dict.fromkeys(name for standing in scored for name in standing.omitted)),
    )
