"""The result of fitting a model to demand data."""

from __future__ import annotations

from dataclasses import dataclass

import pandas as pd

from qsim.core.files import PathLike, write_text
from qsim.demand.columns.grid import Demand
from qsim.demand.estimates.parts import ModelParts
from qsim.demand.notes import Dropped
from qsim.model.distribution import Distribution
from qsim.model.study import Study


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fit:
    """A fitted model, the figures behind it, and notes on how the data was read.

    Durations are in seconds. A figure that the data cannot give is None.
    """

    study: Study
    """The model, equal to what `qsim.load` reads from the saved file."""
    text: str
    """The commented model file."""
    counts: pd.DataFrame
    """Arrivals with a row a day and a column a slot ("07:00"); NaN where nothing was observed."""
    slots: pd.DataFrame
    """A row a slot: `start` and `end` in minutes since midnight, `days` observed, and the `mean`
    and `variance` of its count over those days."""
    forecast: pd.DataFrame | None
    """The expected arrivals on the days of `for_days`, laid out as `counts` is."""
    holidays: tuple[str, ...]
    """The dates left out of the model for being far from the same weekday in nearby weeks."""
    trend: float
    """The change in demand in a week, as a share of its mean; 0 if there is no clear trend."""
    origin: float
    """The minutes from midnight (Monday's, for a weekly profile) to the model's t = 0."""
    rows: int
    """The rows of data in the file, dropped ones included."""
    dispersion: float | None
    """Variance over mean of the counts, pooled over the slots; 1 for Poisson arrivals."""
    level_scv: float
    """The variance of the demand level that explains the dispersion, or the forecast's errors;
    0 if none is needed."""
    service_mean: float
    service_scv: float | None
    """The squared coefficient of variation of the services in a log."""
    patience_mean: float | None
    """The mean patience as given, or else all time waited over the number who gave up."""
    patience: Distribution | None
    """The distribution of patience in the model, in seconds."""
    time_waited: float
    """All time spent waiting in a log, by those served too."""
    abandonments: int
    """How many gave up in the queue."""
    figures: dict[str, str]
    """The findings in words, by topic."""
    used: dict[str, str]
    """The layout, columns, units and time zone that were used, each with its flag."""
    dropped: tuple[Dropped, ...]
    """The rows left out, each group with its `reason`, `count` and `rows`."""
    outliers: tuple[str, ...]
    warnings: tuple[str, ...]
    hints: tuple[str, ...]
    _details: tuple[Demand, ModelParts]

    @property
    def days(self) -> int:
        """The number of days observed."""
        return len(self.counts)

    @property
    def arrivals(self) -> float:
        """The arrivals on all days."""
        return float(self.counts.sum().sum())

    @property
    def busiest(self) -> str:
        """The slot with the highest arrival rate, as an index of `slots`."""
        return str((self.slots["mean"] / (self.slots["end"] - self.slots["start"])).idxmax())

    def summary(self) -> str:
        """Return all notes as plain text."""
        sections = {
            "Read": [f"{topic}: {text}" for topic, text in self.used.items()],
            "Dropped": [str(dropped) for dropped in self.dropped] or ["no rows"],
            "Found": [f"{topic}: {text}" for topic, text in self.figures.items()],
            "Outliers, kept (--skip-day leaves out a day)": list(self.outliers),
            "Warnings": list(self.warnings),
            "Hints": list(self.hints),
        }
        return "\n".join("\n  ".join([title, *lines]) for title, lines in sections.items() if lines)

    def save(self, path: PathLike) -> None:
        """Write the commented model file, whole or not at all."""
        write_text(path, self.text)

    def report(self, path: PathLike) -> None:
        """Write an HTML page that shows the fit over the data, and the rows that were dropped."""
        from qsim.demand.report import fit_page

        fit_page(self, *self._details).save(path)

    def __repr__(self) -> str:
        return (
            f"<Fit {self.study.name!r}: {self.arrivals:,.0f} arrivals on {self.days:,} days, "
            f"{len(self.warnings)} warnings; see .summary()>"
        )
