"""The pages that `qsim run --report` and `qsim sweep --report` write."""

import contextlib
from collections.abc import Iterable, Mapping, Sequence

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
_TOGETHER = "every queue"
_INTERVALS = "±, bands and whiskers show 95% intervals."


def result_page(result: Result) -> Page:
    page = _start(result, result.seconds, result.warnings)
    study, names = result.study, overview.rows_of(result)
    if result.total_series:
        page.heading("Totals")
        _table(page, overview.own_totals(result))
        headings, rows = overview.leading(result, names)
        if len(names) > _MOST_COLUMNS:
            headings, *rows = zip(headings, *rows, strict=True)
        _table(page, overview.Table(headings, rows))
    if result.series and study.over != "steady-state":
        page.heading("Over time" if study.over == "time" else "By customer")
        options = {}
        for metric, keys in _by_metric(result, result.series).items():
            lines = {plotting.label(key): [(result, result.series[key])] for key in keys}
            if 1 < len(keys) <= _MOST_LINES:
                traces = [_line(name, *line) for name, (line,) in lines.items()]
                options[_name(result, metric), _TOGETHER] = _over_time(result, keys[0], traces)
            for key, (name, (line,)) in zip(keys, lines.items(), strict=True):
                options[_name(result, metric), name] = _over_time(result, key, [_line(name, *line)])
        page.choice(["metric", "queue"], options)
    if result.total_series and (len(names) > 1 or not result.series or study.over != "time"):
        page.heading("Totals by queue" if names else "Totals as charts")
        page.choice(
            ["total"],
            {
                (_name(result, metric),): _bars(
                    result, keys[0], {plotting.label(key): result.total_series[key] for key in keys}
                )
                for metric, keys in _by_metric(result, result.total_series).items()
            },
        )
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
    page.text(f"Differences are from the baseline, {label(swept.scenarios[0].changes)}.", "quiet")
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
    first, options = swept.results[0], {}
    steady = first.study.over == "steady-state"
    tabled = [
        (result.series | dict(result.total_series), {**series, **overall})  # type: ignore[operator]
        if steady
        else (result.total_series, overall)
        if totals
        else (result.series, series)
        for _, result, series, overall in swept.scenarios
    ]
    for metric, keys in _by_metric(
        first, {k: s for own, _ in tabled for k, s in own.items()}
    ).items():
        for key in sorted(keys, key=lambda key: key.queue != END_TO_END or bool(key.other)):
            charts = []
            for side, title in enumerate(("", "Difference from the baseline")):
                found = [
                    (label(scenario.changes), scenario.result, sides[side][key])
                    for scenario, sides in list(zip(swept.scenarios, tabled, strict=True))[side:]
                    if key in sides[side]
                ]
                if found and totals:
                    charts.append(_bars(first, key, {n: s for n, _, s in found}, title))
                elif found:
                    charts.append(_over_time(first, key, [_line(*each) for each in found], title))
            options[_name(first, metric), plotting.label(key)] = charts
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
    study, options = result.study, {}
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


def _axis(result: Result, key: Key, from_zero: bool) -> Axis:
    metric, unit = overview.kind_of(result, key), result.study.time_unit
    if metric.is_duration:
        return Axis(f"{unit_name(unit)}s" if unit else "time", from_zero=from_zero)
    return Axis(percent=metric.high == 1, from_zero=from_zero and metric.low == 0)


def _line(name: str, result: Result, series: Series) -> Trace:
    return Trace(name, result.study.points, series.value, low=series.ci_low, high=series.ci_high)


def _over_time(result: Result, key: Key, traces: Sequence[Trace], title: str = "") -> Chart:
    title = title or result.metric(key.metric).label
    return Chart(title, traces, time_axis(result.study), _axis(result, key, from_zero=True))


def _bars(result: Result, key: Key, totals: Mapping[str, Series], title: str = "") -> Chart:
    value, _, low, high = np.array(
        [[np.nan if part is None else part[0] for part in series] for series in totals.values()]
    ).T
    name = result.metric(key.metric).label
    trace = Trace(name, value, list(totals), "dots" if title else "bars", low=low, high=high)
    return Chart(title or name, [trace], _axis(result, key, from_zero=True))


def _table(page: Page, table: overview.Table) -> None:
    if table.rows:
        page.table(*table)
