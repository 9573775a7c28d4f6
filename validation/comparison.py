"""The scores of one study as tables, plots and a report."""

from functools import cached_property
from os import PathLike
from typing import TYPE_CHECKING

import pandas as pd

from qsim import kit
from validation import advice, charts, pages, scoring, views, wording
from validation.scorecard import COLUMNS, Scorecard

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Comparison(Scorecard):
    """What `compare` found: a Scorecard with tables, plots and a report."""

    @cached_property
    def table(self) -> pd.DataFrame:
        """A row for each closure, queue and metric, and one for each closure without a score."""
        return pd.DataFrame(self.rows(), columns=COLUMNS)

    @cached_property
    def ranking(self) -> pd.DataFrame:
        """A row for each scored closure, the best first. Closures that tie share a rank."""
        plain = ("rank", "closure", "error", "noise_floor", "seconds", "verdict")
        rows = [
            {name: getattr(standing, name) for name in plain}
            | standing.worth._asdict()
            | {"remarks": ", ".join(advice.remarks(standing))}
            for standing in self.standings
        ]
        return pd.DataFrame(rows, columns=[*plain, *scoring.Worth._fields, "remarks"])

    def plot(
        self, metric: str | None = None, queue: str | None = None, *, ax: "Axes | None" = None
    ) -> "Axes":
        """Draw each closure over the reference's band, by default for the first queue's mean."""
        return charts.standalone(charts.draw_values, self._chosen(metric, queue), ax)

    def plot_errors(
        self, metric: str | None = None, queue: str | None = None, *, ax: "Axes | None" = None
    ) -> "Axes":
        """Draw each closure less the reference, over the band of its noise."""
        return charts.standalone(charts.draw_errors, self._chosen(metric, queue), ax)

    def to_csv(self, path: str | PathLike[str]) -> None:
        """Write `table`."""
        kit.write_csv(path, self.table)

    def to_html(self, path: str | PathLike[str]) -> None:
        """Write the report, one page that needs no other file."""
        kit.write_text(path, pages.render("comparison.html", **views.comparison_page(self)))

    def _chosen(self, metric: str | None, queue: str | None) -> charts.Panel:
        return self.panel(self.reference.select(metric or self.metrics[0], queue)[0])

    def __repr__(self) -> str:
        leaders = [standing.closure for standing in self.standings if standing.rank == 1]
        unscored = f", {len(self.failures)} without a score" if self.failures else ""
        return (
            f"Comparison({len(self.results)} scored against {self.reference.method}{unscored}; "
            f"best: {' = '.join(leaders) or 'none'})"
        )

    def _repr_html_(self) -> str:
        lines = [f"Reference: {wording.provenance(self.reference)}", self.advice, *self.warnings]
        return pages.render("notebook.html", grids=[views.ranking_grid(self)], lines=lines)
