"""What a comparison shows in a terminal, a notebook and its report."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from qsim import kit
from validation.display import formats, html
from validation.display import plots as charts
from validation.display.formats import Cell, Grid, error_cell, words
from validation.scoring import series as scoring
from validation.scoring import verdicts
from validation.scoring.band import Key
from validation.scoring.ranking import Standing

if TYPE_CHECKING:
    from validation.comparison import Comparison

_MOST_QUEUES = 4
_MOST_PAIRS = 2
_LONGEST_MODEL = 20_000


class Plot(NamedTuple):
    queue: str
    metric: str
    picture: str


def ranking_grid(comparison: Comparison) -> Grid:
    """A row for each closure, the best first."""
    parts = comparison.metrics if len(comparison.metrics) > 1 else ()
    headings = ["rank", "closure", "error", *(name.removeprefix("flow_time_") for name in parts)]
    headings += ["noise floor", "seconds", "equal to", "speed-up", "verdict"]
    rows = []
    for standing in comparison.standings:
        bound, (replications, speed_up, _) = standing.agrees, standing.saving
        verdict = "; ".join([standing.verdict, *verdicts.remarks(standing)])
        rows.append(
            [
                Cell(f"{standing.rank}{'=' if standing.tied else ' '}"),
                words(standing.closure),
                error_cell(standing.error, agrees=standing.agrees),
                *(Cell(_metric_cell(standing, metric).text) for metric in parts),
                Cell(formats.percent(standing.noise_floor)),
                Cell(formats.amount(standing.seconds)),
                Cell(
                    formats.amount(
                        replications, at_least=bound, unit=" run" + "s" * (replications != 1)
                    )
                ),
                Cell(formats.amount(speed_up, at_least=bound, unit="x")),
                words(verdict),
            ]
        )
    for label, failure in comparison.failures.items():
        blanks = [Cell("")] * (len(headings) - 3)
        rows.append([Cell(""), words(label), *blanks, Cell(failure.verdict, "words broken")])
    return Grid(headings, rows)


def comparison_page(comparison: Comparison) -> dict[str, Any]:
    """The content of the report."""
    study, palette = comparison.study, comparison.colours
    scored = {key for scores in comparison.scores.values() for key in scores}
    hardest = hardest_queues(comparison)
    queues = sorted(hardest[:_MOST_QUEUES], key=(*study.queue_names, "all").index)
    every_metric = queues if len(queues) <= 2 else hardest[:1]
    main = [(queue, metric, "") for queue in queues for metric in comparison.metrics]
    rest = [(queue, metric, "") for queue in every_metric for metric in kit.METRICS]
    pairs = sorted(key for key in scored if key[2])
    pairs.sort(key=lambda key: -np.abs(comparison.panel(key).truth).sum())
    rest = [key for key in (*rest, *pairs[:_MOST_PAIRS]) if key not in main]
    points = dots([comparison])
    line = _simulation_line(comparison)
    return {
        "title": study.name or "Closures compared",
        "comparison": comparison,
        "reference": formats.provenance(comparison.reference),
        "ranked_on": formats.listed(comparison.metrics),
        "palette": palette,
        "ranking": ranking_grid(comparison),
        "by_metric": _metric_grid(comparison),
        "by_queue": _queue_grid(comparison) if len(study.queue_names) > 1 else None,
        "worst": _worst_grid(comparison),
        "frontier": html.frontier_picture(points, palette, line) if points else None,
        "plots": plots(comparison, main, palette),
        "more_plots": plots(comparison, rest, palette),
        "left_out": len(hardest) - len(queues),
        "model": _model_text(comparison),
    }


def dots(comparisons: Iterable[Comparison]) -> dict[str, list[charts.Dot]]:
    """Each closure's seconds and error in each comparison."""
    found: dict[str, list[charts.Dot]] = {}
    for standing in (standing for each in comparisons for standing in each.standings):
        if math.isfinite(standing.error):
            dot = charts.Dot(standing.seconds, standing.error, bool(standing.omitted))
            found.setdefault(standing.closure, []).append(dot)
    return found


def hardest_queues(comparison: Comparison) -> list[str]:
    """The queues that have scores, those on which closures err most first."""
    gaps: dict[str, float] = {}
    for scores in comparison.scores.values():
        for (queue, metric, _), score in scores.items():
            gaps[queue] = gaps.get(queue, 0.0) + score.gap * (metric in comparison.metrics)
    queues = sorted(gaps, key=lambda queue: -gaps[queue])
    # With one station, end to end is the same series.
    return queues[:1] if len(comparison.study.queue_names) == 1 else queues


def plots(
    comparison: Comparison, keys: Sequence[Key], palette: Mapping[str, str], points: int = 400
) -> list[Plot]:
    """A picture of each of these series that has a score."""
    panels = [
        comparison.panel(key)._replace(colours=palette, most_points=points)
        for key in keys
        if any(key in scores for scores in comparison.scores.values())
    ]
    return [_plot(panel) for panel in panels]


def _plot(panel: charts.Panel) -> Plot:
    return Plot(panel.title, kit.METRICS[panel.key[1]].label, html.panel_picture(panel))


def _metric_cell(standing: Standing, metric: str) -> Cell:
    return _score_cell(standing.by_metric.get(metric))


def _score_cell(score: scoring.Score | None) -> Cell:
    if score is None:
        return Cell("")
    hint = f"noise floor {formats.percent(score.noise_floor)}" if score.noise else ""
    return error_cell(score.error, agrees=score.agrees, hint=hint)


def _metric_grid(comparison: Comparison) -> Grid:
    standings = comparison.standings
    rows = []
    for metric, about in kit.METRICS.items():
        if floors := [s.by_metric[metric].noise_floor for s in standings if metric in s.by_metric]:
            cells = [_metric_cell(standing, metric) for standing in standings]
            rows.append([words(about.label), Cell(formats.percent(floors[0])), *cells])
    return Grid(["metric", "noise floor", *comparison.results], rows)


def _queue_grid(comparison: Comparison) -> Grid:
    rows = []
    for queue in dict.fromkeys((*comparison.study.queue_names, "all")):
        for metric in comparison.metrics:
            key = queue, metric, ""
            scores = [comparison.scores[label].get(key) for label in comparison.results]
            if any(scores):
                name = formats.subject(key, comparison.study)
                rows.append([words(name), words(metric), *map(_score_cell, scores)])
    return Grid(["queue", "metric", *comparison.results], rows)


def _worst_grid(comparison: Comparison) -> Grid:
    """Where each closure is furthest from the reference."""
    study, rows = comparison.study, []
    for label in comparison.results:
        cells = [words(label)]
        for metric in comparison.metrics:
            scores = {k: s for k, s in comparison.scores[label].items() if k[1] == metric}
            if not scores:
                cells += [Cell("")] * 2
                continue
            key, score = max(scores.items(), key=lambda item: item[1].worst_error)
            where = [formats.subject(key, study), formats.place(score.worst_at, study)]
            cells += [
                Cell(f"{score.worst_error:.3g}"),
                Cell(", ".join(filter(None, where)), "words wrap"),
            ]
        rows.append(cells)
    return Grid(["closure", *(h for name in comparison.metrics for h in (name, "where"))], rows)


def _simulation_line(comparison: Comparison) -> list[tuple[float, float]]:
    """The seconds and the noise floor of simulation, over a range of replications."""
    truth, standings = comparison.truth, comparison.standings
    if not (standings and standings[0].single_floor > 0):
        return []
    counts = np.geomspace(2, 1e5, 24)
    return [(truth.simulation_seconds(n), standings[0].single_floor / n**0.5) for n in counts]


def _model_text(comparison: Comparison) -> str:
    try:
        text = comparison.study.to_toml()
    except ValueError:  # it holds Python functions
        return ""
    return text if len(text) <= _LONGEST_MODEL else f"{text[:_LONGEST_MODEL]}\n# ... and more"
