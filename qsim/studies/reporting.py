"""The pages that `qsim run --report` and `qsim sweep --report` write."""

import contextlib
from collections.abc import Iterable, Mapping, Sequence
from typing import Literal

import numpy as np

from qsim.core.errors import InputError
from qsim.model.units import unit_name
from qsim.reports import Axis, Chart, Page, Trace, time_axis
from qsim.results import overview, plotting, tables
from qsim.results.estimates import END_TO_END, Key, Series
from qsim.results.metrics import split_percentile
from qsim.results.result import Result
from qsim.results.sweep import Sweep, label

_FIRST = ("wait_mean", "service_level", "abandon_probability", "blocking_probability", "mean")
_MOST_COLUMNS, _MOST_LINES, _MOST_MOMENTS, _MOST_PAIRS = 6, 8, 24, 200
_Kind = Literal["bars", "dots"]
_TOGETHER = "every queue"
_INTERVALS = "±, bands and whiskers show 95% intervals."


def result_page(result: Result) -> Page:
    page = _start(result, result.seconds, result.warnings)
    study, names = result.study, overview.rows_of(result)
    options: dict[tuple[str, ...], Chart] = {}
    if result.total_series:
        page.heading("Totals")
        _table(page, overview.own_totals(result))
        headings, rows = overview.leading(result, names)
        if len(names) > _MOST_COLUMNS:
            headings, *rows = zip(headings, *rows, strict=True)
        _table(page, overview.Table(headings, rows))
    if result.series and study.over != "steady-state":
        page.heading("Over time" if study.over == "time" else "By customer")
        for metric, keys in _by_metric(result, result.series).items():
            name, title = _name(result, metric), result.metric(metric).label
            lines = [_line(plotting.label(key), result, result.series[key]) for key in keys]
            if 1 < len(keys) <= _MOST_LINES:
                options[name, _TOGETHER] = _over_time(result, keys[0], lines, title)
            for key, line in zip(keys, lines, strict=True):
                options[name, line.name] = _over_time(result, key, [line], title)
        page.choice(["metric", "queue"], options)
    if result.total_series and (len(names) > 1 or not result.series or study.over != "time"):
        page.heading("Totals by queue" if names else "Totals as charts")
        options = {}
        for metric, keys in _by_metric(result, result.total_series).items():
            totals = {plotting.label(key): result.total_series[key] for key in keys}
            options[_name(result, metric),] = _bars(result, keys[0], totals, "bars")
        page.choice(["total"], options)
    _distributions(page, result)
    with page.folded(
        "Other moments" if study.over == "steady-state" else "Lowest and highest values"
    ):
        _table(page, overview.extremes(result, [*study.queue_names, END_TO_END]))
    _finish(page, result)
    return page


def sweep_page(swept: Sweep, best: str | None = None, queue: str | None = None) -> Page:
    first = swept.results[0]
    page = _start(first, sum(result.seconds for result in swept.results), swept.warnings)
    if best:
        text, table = overview.best(swept, best, queue)
        page.text(text, "lead")
        _table(page, table)
    page.heading("Scenarios")
    page.text(f"The baseline is {label(swept.scenarios[0].changes)}.", "quiet")
    _table(page, overview.compared(swept, queue, _MOST_COLUMNS))
    if first.series and first.study.over != "steady-state":
        page.heading("Over time" if first.study.over == "time" else "By customer")
        page.choice(["metric", "queue"], _scenario_charts(swept, totals=False))
    if first.total_series:
        page.heading("Totals")
        page.choice(["total", "of"], _scenario_charts(swept, totals=True))
    _finish(page, first)
    return page


def _scenario_charts(swept: Sweep, totals: bool) -> dict[tuple[str, ...], list[Chart]]:
    """For each metric and queue, its values in the scenarios and their paired differences."""
    first, options = swept.results[0], dict[tuple[str, ...], list[Chart]]()

    def chosen(series: Mapping[Key, Series], overall: Mapping[Key, Series]) -> Mapping[Key, Series]:
        if first.study.over == "steady-state":
            return {**series, **overall}
        return overall if totals else series

    named = [(label(scenario.changes), scenario) for scenario in swept.scenarios]
    values = [(n, s.result, chosen(s.result.series, s.result.total_series)) for n, s in named]
    gaps = [(n, s.result, chosen(s.differences, s.total_differences)) for n, s in named[1:]]
    every = {key: series for _, _, table in values for key, series in table.items()}
    for metric, keys in _by_metric(first, every).items():
        for key in sorted(keys, key=lambda key: key.queue != END_TO_END or bool(key.other)):
            charts = options[_name(first, metric), plotting.label(key)] = []
            title = f"{plotting.label(key)}: {first.metric(metric).label}"
            for side, text in ((values, title), (gaps, "difference from the baseline")):
                found = [(name, result, table[key]) for name, result, table in side if key in table]
                if found and totals:
                    kind: _Kind = "bars" if side is values else "dots"
                    charts.append(_bars(first, key, {n: s for n, _, s in found}, kind, text))
                elif found:
                    charts.append(_over_time(first, key, [_line(*each) for each in found], text))
    return options


def _start(result: Result, seconds: float, warnings: Iterable[str]) -> Page:
    page = Page(result.study.name or "qsim", overview.provenance(result, seconds))
    page.warnings(warnings)
    return page


def _finish(page: Page, result: Result) -> None:
    page.heading("How it was computed")
    for note in (*result.notes, *[_INTERVALS] * bool(result.replications)):
        page.text(note, "quiet")
    with contextlib.suppress(InputError):  # Python functions have no model file
        text = result.study.to_toml()
        with page.folded("The model"):
            page.code(text)
    if parameters := getattr(result.study, "parameters", None):
        page.terms(parameters)


def _distributions(page: Page, result: Result) -> None:
    study, options = result.study, dict[tuple[str, ...], Chart]()
    for queue, (table, first) in result.distributions.items():
        counts = first + np.arange(table.shape[1])
        fullest = int((table @ counts).argmax())
        others = np.linspace(0, len(table) - 1, _MOST_MOMENTS + 1).round().astype(int)
        for point in dict.fromkeys([fullest, *others.tolist()]):
            when = overview.moment(study, study.points[point]) if study.over == "time" else ""
            seen = np.flatnonzero(table[point] > 1e-4 * table[point].max())
            if len(seen):
                shown = slice(seen[0], seen[-1] + 1)
                options[queue, when + " (the fullest)" * (point == fullest)] = Chart(
                    f"{queue} at {when}" if when else queue,
                    [Trace(queue, counts[shown], table[point, shown], "bars")],
                    "number present",
                    Axis("probability", percent=True),
                )
    if options:
        page.heading("Distribution of the number present")
        page.choice(["distribution of", "at"], options)


def _by_metric(result: Result, table: Mapping[Key, Series]) -> dict[str, list[Key]]:
    """The keys of each metric that has values, with the metrics that people ask for first."""
    found: dict[str, list[Key]] = {}
    repeats = END_TO_END not in overview.rows_of(result) and result.study.over != "customers"
    for key in tables.ordered(result.study, table):
        repeated = repeats and key.queue == END_TO_END and not overview.is_own(result, key)
        if np.isfinite(table[key].value).any() and not repeated:
            found.setdefault(key.metric, []).append(key)
    if len(found.get("covariance", ())) > _MOST_PAIRS:
        del found["covariance"]
    leading = [
        m for m in _FIRST if any(np.nan_to_num(table[k].value).any() for k in found.get(m, ()))
    ]
    return {metric: found[metric] for metric in (*leading, *found)}


def _name(result: Result, metric: str) -> str:
    text = result.metric(metric).label
    return text if text == metric or split_percentile(metric) else f"{text} ({metric})"


def _axis(result: Result, key: Key) -> Axis:
    metric, unit = overview.kind_of(result, key), result.study.time_unit
    if metric.is_duration:
        return Axis(f"{unit_name(unit)}s" if unit else "time", from_zero=True)
    return Axis(percent=metric.high == 1, from_zero=metric.low == 0)


def _line(name: str, result: Result, series: Series) -> Trace:
    return Trace(name, result.study.points, series.value, low=series.ci_low, high=series.ci_high)


def _over_time(result: Result, key: Key, traces: Sequence[Trace], title: str) -> Chart:
    return Chart(title, traces, time_axis(result.study), _axis(result, key))


def _bars(
    result: Result, key: Key, totals: Mapping[str, Series], kind: _Kind, title: str = ""
) -> Chart:
    value, _, low, high = np.array(
        [[np.nan if part is None else part[0] for part in series] for series in totals.values()]
    ).T
    name = result.metric(key.metric).label
    trace = Trace(name, value, list(totals), kind, low=low, high=high)
    return Chart(title or name, [trace], _axis(result, key))


def _table(page: Page, table: overview.Table) -> None:
    if table.rows:
        page.table(*table)
