"""What a comparison shows in a terminal, a notebook and its report."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING

import numpy as np

from qsim.reports import Axis, Cell, Chart, Page, Trace, time_axis
from validation.display import advice, formats, plots
from validation.display.formats import Grid, amount, error_cell, percent
from validation.scoring import ranking, series, verdicts
from validation.scoring.ranking import Standing

if TYPE_CHECKING:
    from validation.comparison import Comparison

_MOST_PAIRS = 100
_LONGEST_MODEL = 20_000
_STYLES = {verdicts.TRUSTED: "good", verdicts.NOT_TRUSTED: "bad", verdicts.UNDECIDED: ""}

TERMS = {
    "error": "Σ|closure − reference| / Σ|reference| over all points. Where one figure stands for "
    "a closure, it is pooled over the queues and averaged over the metrics judged.",
    "rank": "Closures that differ by less than the noise floor tie (=).",
    "noise floor": "The error that an exact closure would show against this many replications.",
    "worst queue": "The queue that decides the verdict. The errors that follow it are its own.",
    "at most": "An upper confidence bound on the largest error, at any queue.",
    "equal to": "The replications that are as accurate at their worst queue; > is a lower bound.",
    "speed-up": "The time to run those replications, over the closure's time.",
    "verdict": "Trusted if the bound is within the tolerance. Not trusted if the error is surely "
    "beyond it, or a metric is left out. Otherwise undecided. A closure that matches is within "
    "0.01% of an exact reference.",
    "shading": "From blue to red: an error under 0.1%, 1%, 5% and 20%, and above that. Grey "
    "figures cannot be told from the reference.",
}


def describe_reference(comparison: Comparison) -> str:
    """How the reference was made, and its noise floor."""
    floor = comparison.standings[0].noise_floor if comparison.standings else 0.0
    noise = f"; noise floor {percent(floor)}" if floor > 0 else ""
    return f"Reference: {formats.provenance(comparison.reference)}{noise}"


def print_ranking(comparison: Comparison) -> None:
    """Print the ranking, without the columns that a terminal has no room for."""
    optional = ["equal to", "speed-up", *map(_heading, reversed(comparison.metrics[2:]))]
    ranking_grid(comparison, remarks=False).print(names=(1, 2), optional=optional)


def ranking_grid(comparison: Comparison, *, remarks: bool = True) -> Grid:
    """A row for each closure, the best first."""
    headings = ["rank", "closure", "worst queue", *map(_heading, comparison.metrics)]
    headings += ["at most"] * bool(comparison.reference.replications)
    headings += ["seconds", "equal to", "speed-up", "verdict"]
    rows = [_ranking_row(comparison, standing) for standing in comparison.standings]
    for label, failure in comparison.failures.items():
        verdict = Cell(failure.verdict, "bad", failure.message)
        rows.append(["", label, *[""] * (len(headings) - 3), verdict])
    if remarks:
        notes = ["; ".join(advice.remarks(standing)) for standing in comparison.standings]
        notes += [""] * len(comparison.failures)
        headings, rows = [*headings, "remarks"], [[*r, n] for r, n in zip(rows, notes, strict=True)]
    return Grid(headings, rows)


def summary(comparison: Comparison, page: Page) -> Page:
    """Add the advice, the ranking and the warnings to a page."""
    page.text(comparison.advice, "good" if comparison.trusted else "lead")
    page.table(*ranking_grid(comparison))
    page.text(
        f"{describe_reference(comparison)}. Tolerance {percent(comparison.tolerance)}.", "quiet"
    )
    page.warnings(comparison.warnings)
    return page


def report(comparison: Comparison) -> Page:
    """The whole report."""
    study = comparison.study
    subtitle = f"Closures judged on {formats.listed(comparison.metrics)}"
    page = summary(comparison, Page(study.name or "Closures compared", subtitle))
    if comparison.results:
        page.heading("Closures and reference")
        add_charts(comparison, page, comparison.colours, every_metric=True)
        page.heading("Error by metric")
        page.table(*_metric_grid(comparison))
        page.heading("Error by queue")
        page.table(*_queue_grid(comparison))
        page.heading("Error against time")
        page.text("Simulation beats any closure that lies above its line.", "quiet")
        points = dots({study.name: comparison})
        page.charts(frontier(points, comparison.colours, *_simulation_line(comparison)))
    page.heading("What was run")
    page.terms(_settings(comparison))
    if model := _model_text(comparison):
        with page.folded("The model"):
            page.code(model)
    page.heading("How to read this page")
    page.terms(TERMS)
    return page


def add_charts(
    comparison: Comparison, page: Page, colours: Mapping[str, str], *, every_metric: bool
) -> None:
    """Add the closures over the reference, with menus for the metric and the queue."""
    scored = dict.fromkeys(key for scores in comparison.scores.values() for key in scores)
    keys = [key for key in scored if every_metric or key[1] in comparison.metrics]
    pairs = sorted(
        (k for k in keys if k[2]), key=lambda k: -np.abs(comparison.panel(k).truth).sum()
    )
    if len(pairs) > _MOST_PAIRS:
        page.text(f"Of the covariances, the {_MOST_PAIRS} largest are drawn.", "quiet")
    worst = next((s.trust.worst[0] for s in comparison.standings if s.trust.worst), "")
    metrics = [*comparison.metrics, *ranking.in_order(key[1] for key in keys)]
    singles = sorted((key for key in keys if not key[2]), key=lambda key: key[0] != worst)
    options: dict[tuple[str, ...], list[Chart]] = {}
    for key in sorted(singles + pairs[:_MOST_PAIRS], key=lambda key: metrics.index(key[1])):
        panel = comparison.panel(key)._replace(colours=colours)
        together = key[1] in comparison.metrics
        menu = formats.listed(comparison.metrics) if together else panel.label
        options.setdefault((menu, panel.title), []).append(_chart(panel))
    page.choice(["metric", "queue"], options)


def dots(comparisons: Mapping[str, Comparison]) -> dict[str, list[plots.Dot]]:
    """Each closure's seconds and error in each case."""
    found: dict[str, list[plots.Dot]] = {}
    for case, comparison in comparisons.items():
        for standing in comparison.standings:
            if math.isfinite(standing.error):
                dot = plots.Dot(standing.seconds, standing.error, bool(standing.omitted), case)
                found.setdefault(standing.closure, []).append(dot)
    return found


def frontier(
    points: Mapping[str, list[plots.Dot]], colours: Mapping[str, str], *more: Trace
) -> Chart:
    """Error against seconds. A closure that leaves out a metric has hollow dots."""
    traces = [
        Trace(
            name,
            [dot.seconds for dot in own],
            np.clip([dot.error for dot in own], 1e-5, 1e3),
            "dots",
            style="dashed" if any(dot.partial for dot in own) else "plain",
            notes=[f"{formats.duration(dot.seconds)} {dot.case}" for dot in own],
            colour=colours[name],
        )
        for name, own in points.items()
    ]
    title = "A hollow dot leaves out a metric. Errors below 0.001% are drawn at that level."
    return Chart(
        title, [*traces, *more], Axis("seconds", log=True), Axis("error", log=True, percent=True)
    )


def _heading(metric: str) -> str:
    return metric.removeprefix("flow_time_").removesuffix("_probability")


def _ranking_row(comparison: Comparison, standing: Standing) -> list[Cell | str]:
    trust, scores = standing.trust, comparison.scores[standing.closure]
    queue, _, other = trust.worst or ("", "", "")
    (replications, speed_up, _), is_bound = standing.saving, standing.saving_is_bound
    matches = standing.verdict == series.MATCHES and trust.decision == verdicts.TRUSTED
    needed = amount(trust.replications_needed)
    return [
        f"{standing.rank}{'=' if standing.tied else ' '}",
        standing.closure,
        formats.subject((queue, "", other), comparison.study),
        *(
            _score_cell(scores.get((queue, metric, other * (metric == "covariance"))))
            for metric in comparison.metrics
        ),
        *[percent(trust.bound)] * bool(comparison.reference.replications),
        amount(standing.seconds),
        amount(replications, at_least=is_bound, unit=" run" + "s" * (replications != 1)),
        "" if is_bound and speed_up < 1 else amount(speed_up, at_least=is_bound, unit="x"),
        Cell(
            series.MATCHES if matches else trust.decision,
            _STYLES[trust.decision],
            needed and f"about {needed} replications would decide",
        ),
    ]


def _chart(panel: plots.Panel) -> Chart:
    reference, title = panel.reference, f"{panel.title}: {panel.label}"
    low, high = panel.band if reference.replications else (None, None)
    if reference.study.over == "steady-state":
        traces = [
            Trace(
                "reference",
                panel.truth,
                ["reference"],
                "dots",
                low=low,
                high=high,
                style="reference",
            )
        ]
        traces += [
            Trace(name, values, [name], "dots", colour=panel.colours[name])
            for name, values in panel.lines().items()
        ]
        return Chart(title, traces, panel.label)
    known = np.isfinite(panel.truth)  # a user's own model may report at fewer times
    kept = known if reference.method == "custom" and known.any() else slice(None)
    at, (low, high) = (
        reference.study.points[kept],
        (e if e is None else e[kept] for e in (low, high)),
    )
    traces = [Trace("reference", at, panel.truth[kept], low=low, high=high, style="reference")]
    traces += [
        Trace(name, at, values[kept], colour=panel.colours[name])
        for name, values in panel.lines().items()
    ]
    return Chart(title, traces, time_axis(reference.study), differences="minus reference")


def _score_cell(score: series.Score | None, where: str = "") -> Cell:
    if score is None:
        return Cell("–", "quiet", "not given")
    hints = [f"noise floor {percent(score.noise_floor)}" * bool(score.noise)]
    if where:
        hints.append(f"largest difference {score.worst_error:.3g}, at {where}")
    return error_cell(score.error, agrees=score.agrees, hint="; ".join(filter(None, hints)))


def _metric_grid(comparison: Comparison) -> Grid:
    rows: list[list[Cell | str]] = []
    for metric in ranking.in_order(m for each in comparison.standings for m in each.by_metric):
        scores = [standing.by_metric.get(metric) for standing in comparison.standings]
        floor = percent(next(filter(None, scores)).noise_floor)
        rows.append([comparison.reference.metric(metric).label, floor, *map(_score_cell, scores)])
    return Grid(["metric", "noise floor", *comparison.results], rows)


def _queue_grid(comparison: Comparison) -> Grid:
    study, rows = comparison.study, []
    for key in comparison.in_order(k for k in comparison.bands if k[1] in comparison.metrics):
        scores = [comparison.scores[label].get(key) for label in comparison.results]
        if first := next(filter(None, scores), None):
            cells = [_score_cell(s, formats.place(s.worst_at, study) if s else "") for s in scores]
            row: list[Cell | str] = [
                formats.subject(key, study),
                key[1],
                percent(first.noise_floor),
            ]
            rows.append(row + list(cells))
    return Grid(["queue", "metric", "noise floor", *comparison.results], rows)


def _simulation_line(comparison: Comparison) -> Iterable[Trace]:
    """The seconds and the noise floor of simulation, over a range of replications."""
    floor, counts = comparison.standings[0].single_floor, 10 ** np.arange(1, 5.1, 0.25)
    if floor > 0:
        seconds = [comparison.truth.simulation_seconds(count) for count in counts]
        notes = [f"{amount(count)} replications" for count in counts]
        yield Trace("simulation", seconds, floor / counts**0.5, style="reference", notes=notes)


def _settings(comparison: Comparison) -> dict[str, str]:
    """Each method with its options and notes, and any of its metrics that were not scored."""
    known, found = {key[1] for key in comparison.bands}, {}
    for label, result in {"the reference": comparison.reference, **comparison.results}.items():
        parts = [", ".join([result.method, *(f"{k} = {v}" for k, v in result.options.items())])]
        parts += result.notes
        if unscored := ranking.in_order(k.metric for k in result.series if k.metric not in known):
            parts.append(f"not scored, for lack of a reference: {formats.listed(unscored)}")
        found[label] = "; ".join(parts)
    return found


def _model_text(comparison: Comparison) -> str:
    try:
        text = comparison.study.to_toml()
    except ValueError:  # it holds Python functions
        return ""
    return text if len(text) <= _LONGEST_MODEL else f"{text[:_LONGEST_MODEL]}\n# ... and more"
