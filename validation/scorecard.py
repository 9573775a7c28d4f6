"""Closures beside a reference on one study: their scores, their ranking, and the gate."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import qsim
from qsim import kit
from validation import advice, charts, ranking, scoring, wording
from validation.band import Key, simultaneous_band
from validation.contenders import DOES_NOT_FIT, Outcome
from validation.isolation import FAILED, Failure
from validation.references import Reference

COLUMNS = (
    *("closure", "queue", "other", "metric", "error", "noise_floor", "seconds"),
    *("verdict", "worst_error", "worst_at", *scoring.Worth._fields, "message"),
)


class Scorecard:
    """Every score of one study.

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
                standings.append(ranking.stand(label, outcome, scores, reference, self.metrics))
            else:
                why = "it gave only NaN, or only metrics that the reference does not have"
                self.failures[label] = Failure(FAILED, why)
        self.standings = ranking.rank(standings)
        self.results = {standing.closure: results[standing.closure] for standing in self.standings}
        self.colours = charts.colours(self.results)

    @property
    def advice(self) -> str:
        """Which closure to trust, and what it saves."""
        return advice.advise(self.standings, self.metrics)

    @property
    def warnings(self) -> list[str]:
        """Each failure, and each warning of the reference or of a closure."""
        results = {f"the reference ({self.reference.method})": self.reference, **self.results}
        return [
            *(f"{label} {what}: {why}" for label, (what, why) in self.failures.items()),
            *(f"{label}: {text}" for label, result in results.items() for text in result.warnings),
        ]

    def breaches(self, limit: float) -> list[str]:
        """Why a gate at this error fails: one line for each closure that fails it.

        It holds each ranking metric at each queue to the limit. A closure that broke fails it.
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
                lines.append(f"{label} leaves out values of {wording.listed(self.metrics)}")
            elif over := {key: score for key, score in gated.items() if score.error > limit}:
                key, score = max(over.items(), key=lambda item: item[1].error)
                lines.append(
                    f"{label} is off by {wording.percent(score.error)} on {key[1]} of "
                    f"{wording.subject(key, self.study)}"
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
            *scoring.worth(score.error, score.single_floor, score.agrees, seconds, reference),
            "; ".join(result.warnings[:3]) + "; ..." * (len(result.warnings) > 3),
        )
        return dict(zip(COLUMNS, cells, strict=True))


def failure_row(label: str, failure: Failure) -> dict[str, Any]:
    blank = dict.fromkeys(COLUMNS, math.nan) | dict.fromkeys(("queue", "other", "metric"), "")
    return blank | {"closure": label, "simulation_wins": False, **failure._asdict()}
