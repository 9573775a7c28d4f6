"""The result of `validate`."""

from collections.abc import Mapping
from functools import cached_property
from os import PathLike
from typing import TYPE_CHECKING

from qsim import kit
from qsim.reports import Page
from validation.cases import family
from validation.comparison import SCORE_COLUMNS, TRUST_COLUMNS, Comparison, data_frame, failure_row
from validation.display import comparison_page, plots, scoreboard_page
from validation.running.isolation import Failure
from validation.scoring import families

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes


class Scoreboard:
    """What `validate` found: the comparisons of many cases, by family.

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
        grouped: dict[str, dict[str, Comparison]] = {}
        for case, comparison in comparisons.items():
            grouped.setdefault(family(case), {})[case] = comparison
        self.records = {name: families.records(cases) for name, cases in grouped.items()}
        crowded_first = sorted(grouped, key=lambda name: -len(self.records[name]))
        self.families = {name: grouped[name] for name in crowded_first}
        labels = (record.closure for name in crowded_first for record in self.records[name])
        self.colours = plots.colours(dict.fromkeys(labels))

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
        """A line for each case on which a closure failed, or has an error above `limit`."""
        return [f"{label} {what}: {why}" for label, (what, why) in self.unusable.items()] + [
            f"{case}: {line}"
            for case, comparison in self.comparisons.items()
            for line in comparison.breaches(limit)
        ]

    @cached_property
    def table(self) -> "pd.DataFrame":
        """The rows of every comparison, with the further columns `family, case, reference`."""
        rows = [
            row | {"family": family(case), "case": case, "reference": comparison.reference.method}
            for case, comparison in self.comparisons.items()
            for row in comparison.rows()
        ]
        nowhere = dict.fromkeys(("family", "case", "reference"), "")
        rows += [failure_row(label, failure) | nowhere for label, failure in self.unusable.items()]
        return data_frame(rows, [*SCORE_COLUMNS, *nowhere, *TRUST_COLUMNS])

    @cached_property
    def ranking(self) -> "pd.DataFrame":
        """A row for each family and closure, the best of each family first."""
        rows = [(name, *record) for name in self.families for record in self.records[name]]
        return data_frame(rows, ["family", *families.Record._fields])

    def plot(self, *, ax: "Axes | None" = None) -> "Axes":
        """Draw error against time: a small dot for each case, and a large one for the median."""
        ax = kit.axes(ax)
        plots.draw_frontier(comparison_page.dots(self.comparisons), self.colours, ax)
        return ax

    def to_csv(self, path: str | PathLike[str]) -> None:
        """Write `table`."""
        kit.write_csv(path, self.table)

    def to_html(self, path: str | PathLike[str]) -> None:
        """Write the scoreboard, one page that needs no other file."""
        scoreboard_page.report(self).save(path)

    def __repr__(self) -> str:
        return f"Scoreboard({len(self.colours)} closures on {len(self.comparisons)} cases)"

    def _repr_html_(self) -> str:
        page = Page()
        for name in self.families:
            page.table(*scoreboard_page.family_grid(name, self.records[name]))
        page.warnings(self.warnings)
        return page.fragment()
