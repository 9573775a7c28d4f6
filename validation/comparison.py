"""The result of `compare`."""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from os import PathLike
from typing import TYPE_CHECKING, Any

import pandas as pd

import qsim
from qsim import kit
from validation.display import comparison_page, formats, html
from validation.display import plots as charts
from validation.running.candidates import DOES_NOT_FIT, Outcome
from validation.running.isolation import FAILED, Failure
from validation.running.references import Reference
from validation.scoring import ranking, verdicts
from validation.scoring import series as scoring
from validation.scoring.band import Key, simultaneous_band

if TYPE_CHECKING:
    from matplotlib.axes import Axes

COLUMNS = (
    *("closure", "queue", "other", "metric", "error", "noise_floor", "seconds"),
    *("verdict", "worst_error", "worst_at", *scoring.Saving._fields, "message"),
)


class Comparison:
    """What `compare` found on one study: scores, ranking, plots and report.

    Attributes:
        reference: the Result that closures were scored against.
        results: each scored closure's Result, the best first.
        failures: the verdict and the message of each closure that has no score.
        metrics: what the ranking is on.
    """

    def __init__(
        self, reference: Reference, outcomes: Mapping[str, Outcome], metrics: Sequence[str] = ()
    ) -> None:
        self.truth = reference
        self.reference, self.study = reference.result, reference.result.study
        self.metrics = tuple(metrics or ranking.usual_metrics(self.study))
        self.bands = simultaneous_band(self.reference)
        self.failures: dict[str, Failure] = {}
        self.scores: dict[str, dict[Key, scoring.Score]] = {}
        results, standings = {}, []
        for label, outcome in outcomes.items():
            if isinstance(outcome, Failure):
                self.failures[label] = outcome
            elif scores := scoring.score(outcome, reference, self.bands):
                self.scores[label], results[label] = scores, outcome
                standings.append(ranking.summarise(label, outcome, scores, reference, self.metrics))
            else:
                why = "it gave only NaN, or only metrics that the reference does not have"
                self.failures[label] = Failure(FAILED, why)
        self.standings = ranking.rank(standings)
        self.results = {standing.closure: results[standing.closure] for standing in self.standings}
        self.colours = charts.colours(self.results)

    @property
    def advice(self) -> str:
        """Which closure to trust, and what it saves."""
        return verdicts.advise(self.standings, self.metrics)

    @property
    def warnings(self) -> list[str]:
        """Each failure, and each warning of the reference or of a closure."""
        results = {f"the reference ({self.reference.method})": self.reference, **self.results}
        return [
            *(f"{label} {what}: {why}" for label, (what, why) in self.failures.items()),
            *(f"{label}: {text}" for label, result in results.items() for text in result.warnings),
        ]

    def breaches(self, limit: float) -> list[str]:
        """A line for each closure that failed, or whose error is above `limit`.

        The limit applies to each ranking metric at each queue.
        """
        lines = [
            f"{label} {failure.verdict}: {failure.message}"
            for label, failure in self.failures.items()
            if failure.verdict != DOES_NOT_FIT
        ]
        if not any(key.metric in self.metrics for key in self.reference.series):
            return lines
        for label, scores in self.scores.items():
            gated = {key: score for key, score in scores.items() if key[1] in self.metrics}
            if not gated or not all(score.complete for score in gated.values()):
                lines.append(f"{label} leaves out values of {formats.listed(self.metrics)}")
            elif over := {key: score for key, score in gated.items() if score.error > limit}:
                key, score = max(over.items(), key=lambda item: item[1].error)
                lines.append(
                    f"{label} is off by {formats.percent(score.error)} on {key[1]} of "
                    f"{formats.subject(key, self.study)}"
                    + ", which is within noise: run more replications"
                    * score.agrees
                )
        return lines

    def rows(self) -> list[dict[str, Any]]:
        """The rows of `table`."""
        queues = {name: place for place, name in enumerate((*self.study.queue_names, "all", ""))}
        metrics = list(kit.METRICS)
        rows = []
        for label, result in self.results.items():
            scores = self.scores[label]
            for key in sorted(scores, key=lambda k: (queues[k[0]], metrics.index(k[1]))):
                rows.append(self._row(label, result, key, scores[key]))
        return rows + [failure_row(label, failure) for label, failure in self.failures.items()]

    def panel(self, key: Key) -> charts.Panel:
        """All that is needed to draw one series."""
        return charts.Panel(key, self.reference, self.bands[key], self.results, self.colours)

    def _row(
        self, label: str, result: qsim.Result, key: Key, score: scoring.Score
    ) -> dict[str, Any]:
        (queue, metric, other), seconds, reference = key, result.seconds, self.truth
        cells = (
            *(label, queue, other, metric, score.error, score.noise_floor, seconds),
            *(scoring.verdict(score.agrees, reference), score.worst_error, score.worst_at),
            *scoring.saving(score.error, score.single_floor, score.agrees, seconds, reference),
            "; ".join(result.warnings[:3]) + "; ..." * (len(result.warnings) > 3),
        )
        return dict(zip(COLUMNS, cells, strict=True))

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
            | standing.saving._asdict()
            | {"remarks": ", ".join(verdicts.remarks(standing))}
            for standing in self.standings
        ]
        return pd.DataFrame(rows, columns=[*plain, *scoring.Saving._fields, "remarks"])

    def plot(
        self, metric: str | None = None, queue: str | None = None, *, ax: "Axes | None" = None
    ) -> "Axes":
        """Draw each closure over the reference's band, by default for the first queue's mean."""
        return charts.standalone(charts.draw_values, self._chosen(metric, queue), ax)

    def plot_errors(
        self, metric: str | None = None, queue: str | None = None, *, ax: "Axes | None" = None
    ) -> "Axes":
        """Draw each closure minus the reference, over the band of its noise."""
        return charts.standalone(charts.draw_errors, self._chosen(metric, queue), ax)

    def to_csv(self, path: str | PathLike[str]) -> None:
        """Write `table`."""
        kit.write_csv(path, self.table)

    def to_html(self, path: str | PathLike[str]) -> None:
        """Write the report, one page that needs no other file."""
        kit.write_text(
            path, html.render("comparison.html", **comparison_page.comparison_page(self))
        )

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
        lines = [f"Reference: {formats.provenance(self.reference)}", self.advice, *self.warnings]
        return html.render("notebook.html", grids=[comparison_page.ranking_grid(self)], lines=lines)


def failure_row(label: str, failure: Failure) -> dict[str, Any]:
    blank = dict.fromkeys(COLUMNS, math.nan) | dict.fromkeys(("queue", "other", "metric"), "")
    return blank | {"closure": label, "simulation_wins": False, **failure._asdict()}
