"""The scores of many cases as tables, a plot and a page."""

from functools import cached_property
from os import PathLike
from typing import TYPE_CHECKING

import pandas as pd

from qsim import kit
from validation import board_views, charts, league, pages, views
from validation.cases import family
from validation.scorecard import COLUMNS, failure_row

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Scoreboard(league.League):
    """What `validate` found: a League with tables, a plot and a page."""

    @cached_property
    def table(self) -> pd.DataFrame:
        """The rows of every comparison, followed by the columns `family, case, reference`."""
        rows = [
            row | {"family": family(case), "case": case, "reference": comparison.reference.method}
            for case, comparison in self.comparisons.items()
            for row in comparison.rows()
        ]
        nowhere = dict.fromkeys(("family", "case", "reference"), "")
        rows += [failure_row(label, failure) | nowhere for label, failure in self.unusable.items()]
        return pd.DataFrame(rows, columns=[*COLUMNS, *nowhere])

    @cached_property
    def ranking(self) -> pd.DataFrame:
        """A row for each family and closure, the best of each family first."""
        rows = [(name, *record) for name in self.families for record in self.records[name]]
        return pd.DataFrame(rows, columns=["family", *league.Record._fields])

    def plot(self, *, ax: "Axes | None" = None) -> "Axes":
        """Draw error against time: a small dot for each case, and a large one for the median."""
        ax = kit.axes(ax)
        charts.draw_frontier(views.dots(self.comparisons.values()), self.colours, (), ax)
        return ax

    def to_csv(self, path: str | PathLike[str]) -> None:
        """Write `table`."""
        kit.write_csv(path, self.table)

    def to_html(self, path: str | PathLike[str]) -> None:
        """Write the scoreboard, one page that needs no other file."""
        kit.write_text(path, pages.render("scoreboard.html", **board_views.page(self)))

    def __repr__(self) -> str:
        return f"Scoreboard({len(self.colours)} closures on {len(self.comparisons)} cases)"

    def _repr_html_(self) -> str:
        grids = [board_views.league_grid(name, self.records[name]) for name in self.families]
        return pages.render("notebook.html", grids=grids, lines=self.warnings)
