"""The result of `compare`."""

import math
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from os import PathLike
from typing import TYPE_CHECKING, Any

import qsim
from qsim import kit
from qsim.reports import Page
from validation import defaults
from validation.display import advice, comparison_page, formats, plots
from validation.running.candidates import DOES_NOT_FIT, Outcome
from validation.running.isolation import FAILED, Failure
from validation.running.references import Reference
from validation.scoring import ranking, series, verdicts
from validation.scoring.band import Key, confidence_bands

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

SCORE_COLUMNS = (
    *("closure", "queue", "other", "metric", "error", "noise_floor", "seconds"),
    *("verdict", "worst_error", "worst_at", *series.Saving._fields, "message"),
)
TRUST_COLUMNS = ("error_bound", "decision")
COLUMNS = (*SCORE_COLUMNS, *TRUST_COLUMNS)


class Comparison:
    """What `compare` found on one study: scores, ranking, plots and report.

    Attributes:
        reference: the Result that closures were scored against.
        results: each scored closure's Result, the best first.
        failures: the verdict and the message of each closure that has no score.
        metrics: what the closures are judged and ranked on.
        tolerance: the largest error, at any queue, with which a closure is trusted.
    """

    def __init__(
        self,
        reference: Reference,
        outcomes: Mapping[str, Outcome],
        metrics: Sequence[str] = (),
        tolerance: float = defaults.TOLERANCE,
    ) -> None:
        self.truth, self.tolerance = reference, tolerance
        self.reference, self.study = reference.source or reference.result, reference.result.study
        usual, known = ranking.usual_metrics(self.study), {k[1] for k in reference.result.series}
        self.metrics = tuple(metrics or [name for name in usual if name in known] or usual)
        self._score(outcomes, {})
        # Measuring the correlation of the noise takes a short simulation, so it waits for a need.
        if any(map(self._is_nearly_trusted, self.standings)):
            keys = [key for key in self.bands if key[1] in self.metrics]
            if correlations := kit.error_correlation(self.reference, keys):
                self._score(outcomes, correlations)
        self.colours = plots.colours(self.results)

    def _score(self, outcomes: Mapping[str, Outcome], correlations: Mapping[Key, float]) -> None:
        reference, tolerance = self.truth, self.tolerance
        self.bands = confidence_bands(reference.result, self.metrics, correlations)
        self.failures: dict[str, Failure] = {}
        self.scores: dict[str, dict[Key, series.Score]] = {}
        results, standings = {}, []
        for label, outcome in outcomes.items():
            if isinstance(outcome, Failure):
                self.failures[label] = outcome
            elif scores := series.score(outcome, reference, self.bands):
                self.scores[label], results[label] = scores, outcome
                standings.append(
                    ranking.summarise(label, outcome, scores, reference, self.metrics, tolerance)
                )
            else:
                why = "it gave only NaN, or only metrics that the reference does not have"
                self.failures[label] = Failure(FAILED, why)
        self.standings = ranking.rank(standings)
        self.results = {standing.closure: results[standing.closure] for standing in self.standings}

    def _is_nearly_trusted(self, standing: ranking.Standing) -> bool:
        scores = {k: s for k, s in self.scores[standing.closure].items() if k[1] in self.metrics}
        undecided = standing.trust.decision == verdicts.UNDECIDED
        return undecided and verdicts.within_reach(scores, self.tolerance)

    @property
    def trusted(self) -> list[str]:
        """The closures whose error at the worst queue is shown to be within the tolerance."""
        return [each.closure for each in self.standings if each.trust.decision == verdicts.TRUSTED]

    @property
    def advice(self) -> str:
        """Which closure to trust, and what it saves."""
        return advice.advise(self)

    @property
    def warnings(self) -> list[str]:
        """Each failure, and each warning of the reference or of a closure."""
        results = {f"the reference ({self.reference.method})": self.reference, **self.results}
        return [
            *self.truth.warnings,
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
        if not any(key[1] in self.metrics for key in self.bands):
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
        rows = [
            self._row(label, result, key, self.scores[label][key])
            for label, result in self.results.items()
            for key in self.in_order(self.scores[label])
        ]
        return rows + [failure_row(label, failure) for label, failure in self.failures.items()]

    def in_order(self, keys: Iterable[Key]) -> list[Key]:
        """Series by queue, and then by metric."""
        queues = {name: place for place, name in enumerate((*self.study.queue_names, "all", ""))}
        metrics = ranking.in_order(key[1] for key in self.bands)
        return sorted(keys, key=lambda key: (queues[key[0]], metrics.index(key[1])))

    def panel(self, key: Key) -> plots.Panel:
        """All that is needed to draw one series."""
        band = self.bands[key].simultaneous
        return plots.Panel(key, self.truth.result, band, self.results, self.colours)

    def _row(
        self, label: str, result: qsim.Result, key: Key, score: series.Score
    ) -> dict[str, Any]:
        (queue, metric, other), seconds, reference = key, result.seconds, self.truth
        cells = (
            *(label, queue, other, metric, score.error, score.noise_floor, seconds),
            *(series.verdict(score.agrees, reference), score.worst_error, score.worst_at),
            *series.saving([[score]], seconds, reference)[0],
            "; ".join(result.warnings[:3]) + "; ..." * (len(result.warnings) > 3),
            *(score.bounds.upper, verdicts.decide(score, self.tolerance)),
        )
        return dict(zip(COLUMNS, cells, strict=True))

    @cached_property
    def table(self) -> "pd.DataFrame":
        """A row for each closure, queue and metric, and one for each closure without a score."""
        return data_frame(self.rows(), COLUMNS)

    @cached_property
    def ranking(self) -> "pd.DataFrame":
        """A row for each scored closure, the best first. Closures that tie share a rank."""
        plain = ("rank", "closure", "error", "noise_floor", "seconds", "verdict")
        rows = [
            (
                *(getattr(standing, name) for name in plain),
                *(*standing.saving, ", ".join(advice.remarks(standing))),
                *(standing.trust.worst or ("", ""))[:2],
                *(standing.trust.error, standing.trust.bound, standing.trust.decision),
                standing.trust.replications_needed,
            )
            for standing in self.standings
        ]
        worst = ("worst_queue", "worst_metric", "worst_queue_error", *TRUST_COLUMNS)
        return data_frame(
            rows, [*plain, *series.Saving._fields, "remarks", *worst, "replications_needed"]
        )

    def plot(
        self, metric: str | None = None, queue: str | None = None, *, ax: "Axes | None" = None
    ) -> "Axes":
        """Draw each closure over the reference's band, by default for the first queue's mean."""
        return plots.standalone(plots.draw_values, self._chosen(metric, queue), ax)

    def plot_errors(
        self, metric: str | None = None, queue: str | None = None, *, ax: "Axes | None" = None
    ) -> "Axes":
        """Draw each closure minus the reference, over the band of its noise."""
        return plots.standalone(plots.draw_errors, self._chosen(metric, queue), ax)

    def to_csv(self, path: str | PathLike[str]) -> None:
        """Write `table`."""
        kit.write_csv(path, self.table)

    def to_html(self, path: str | PathLike[str]) -> None:
        """Write the report, one page that needs no other file."""
        comparison_page.report(self).save(path)

    def _chosen(self, metric: str | None, queue: str | None) -> plots.Panel:
        return self.panel(self.truth.result.select(metric or self.metrics[0], queue)[0])

    def __repr__(self) -> str:
        leaders = [standing.closure for standing in self.standings if standing.rank == 1]
        unscored = f", {len(self.failures)} without a score" if self.failures else ""
        return (
            f"Comparison({len(self.results)} scored against {self.reference.method}{unscored}; "
            f"best: {' = '.join(leaders) or 'none'})"
        )

    def _repr_html_(self) -> str:
        return comparison_page.summary(self, Page()).fragment()


def failure_row(label: str, failure: Failure) -> dict[str, Any]:
    blank = dict.fromkeys(COLUMNS, math.nan) | dict.fromkeys(("queue", "other", "metric"), "")
    known = {"closure": label, "simulation_wins": False, "decision": verdicts.NOT_TRUSTED}
    return blank | known | failure._asdict()


def data_frame(rows: Sequence[Any], columns: Sequence[str]) -> "pd.DataFrame":
    import pandas as pd  # only here, since a command that writes no table does not need it

    return pd.DataFrame(rows, columns=columns)
