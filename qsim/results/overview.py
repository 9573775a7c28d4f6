"""The main figures of a result or a sweep as tables of text, for the terminal and for reports."""

import functools
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from qsim.model.study import Study
from qsim.model.units import SECONDS, unit_name
from qsim.model.wall_clock import wall_clock
from qsim.results import plotting, tables
from qsim.results.estimates import END_TO_END, Key, Series
from qsim.results.metrics import COUNTS, Metric, built_in, percentile_name, split_percentile
from qsim.results.result import Result
from qsim.results.sweep import Sweep, label

_LEADING = {
    "wait_mean": "mean wait",
    "wait": "wait",
    "wait_max": "longest wait",
    "service_level": "service level",
    "delay_probability": "delayed",
    "abandon_probability": "abandoned",
    "blocking_probability": "blocked or turned away",
    "utilisation": "utilisation",
    "flow_time_mean": "mean flow time",
    "flow_time": "flow time",
    "mean": "mean number present",
    "waiting": "mean number waiting",
    "blocked": "mean servers blocked",
    "arrived": "arrivals",
    "served": "number served",
    "lost": "number lost",
}
_ONLY_IF_ANY = ("abandon_probability", "blocked", "lost")
_OVER_TIME = (
    *("wait_mean", "service_level", "delay_probability", "abandon_probability"),
    *("blocking_probability", "mean", "variance", "flow_time_mean", "flow_time_variance"),
)
_COMPARED = ("wait_mean", "service_level", "abandon_probability", "blocking_probability")
_UNITS = {"second": "s", "minute": "min", "hour": "h", "day": "d", "week": "wk"}


class Table(NamedTuple):
    headings: Sequence[str]
    rows: Sequence[Sequence[str]]


def provenance(result: Result, seconds: float) -> str:
    count = result.replications
    runs = "" if count is None else f", {count:,} replication{'s' * (count != 1)}"
    seed = "" if result.seed is None else f", seed {result.seed}"
    return f"{result.method}{runs}{seed}, {seconds:.3g} s"


def rows_of(result: Result) -> list[str]:
    """The queues, stations and pools that have totals, and "all" unless it repeats the only one."""
    keys = (key for key in result.total_series if not is_own(result, key))
    names = list(dict.fromkeys(key.queue for key in tables.ordered(result.study, keys)))
    lone = len(result.study.stations or result.study.queue_names) == 1 and len(names) > 1
    if lone and "routing" not in result.study.features:
        return [name for name in names if name != END_TO_END]
    return names


def is_own(result: Result, key: Key) -> bool:
    """Whether a plug-in declared the metric, or a CustomModel returned it."""
    from_resource = result.method == "custom" and key.queue in result.study.queue_names
    return key.metric in result.definitions and not (from_resource and built_in(key.metric))


def kind_of(result: Result, key: Key) -> Metric:
    """The metric of a row. Utilisation is shown as a share, like a probability."""
    if is_own(result, key):
        return result.definitions[key.metric]
    metric = built_in(key.metric) or Metric(key.metric)
    return metric._replace(high=1) if key.metric == "utilisation" else metric


def leading(result: Result, queues: Sequence[str]) -> Table:
    """Waits, service level, losses and utilisation, with a column for each of these rows."""
    study, rows = result.study, []
    totals = {key: s for key, s in result.total_series.items() if not is_own(result, key)}
    for metric in _leading_metrics(result):
        found = [totals.get(Key(queue, metric)) for queue in queues]
        values = np.array([series.value[0] for series in found if series])
        if np.isnan(values).all() or (metric in _ONLY_IF_ANY and not (values > 0).any()):
            continue
        mean = "wait_mean" if metric.startswith("wait") else "flow_time_mean"
        size = _largest(series for key, series in totals.items() if key.metric == mean)
        pairs = zip(queues, found, strict=True)
        cells = (figure(result, Key(queue, metric), series, size=size) for queue, series in pairs)
        rows.append([_title(study, metric), *cells])
    return Table([span(study), *queues], rows)


def own_totals(result: Result) -> Table:
    rows = []
    for key, series in result.total_series.items():
        if is_own(result, key):
            name = key.metric if key.queue == END_TO_END else f"{key.metric} of {key.queue}"
            rows.append([name, figure(result, key, series)])
    return Table(["returned" if result.method == "custom" else "other totals", "value"], rows)


def extremes(result: Result, queues: Sequence[str]) -> Table:
    """The lowest and highest value of the main series that vary; in steady state, the moments."""
    study, rows = result.study, []
    keys = [
        k for k in tables.ordered(study, result.series) if k.queue in queues or is_own(result, k)
    ]
    if study.over == "steady-state":
        keys = [key for key in keys if key.metric not in _LEADING and key.other in ("", *queues)]
        rows = [[plotting.label(k), k.metric, figure(result, k, result.series[k])] for k in keys]
        return Table(["queue", "metric", "value"], [row for row in rows if row[2]])
    order = {metric: place for place, metric in enumerate(_OVER_TIME)}
    with_last = study.over == "customers" or not result.replications
    for queue in dict.fromkeys(key.queue for key in keys):
        own = [k for k in keys if k.queue == queue and (k.metric in order or is_own(result, k))]
        for key in sorted(own, key=lambda key: order.get(key.metric, len(order))):
            series = result.series[key]
            if not (size := _largest([series])) and key.metric != "mean":
                continue
            rows.append([plotting.label(key), key.metric])
            for point in (int(np.nanargmin(series.value)), int(np.nanargmax(series.value))):
                when = moment(study, study.points[point])
                rows[-1] += [figure(result, key, series, point, size=size), when]
            rows[-1] += [figure(result, key, series, -1, size=size)] * with_last
    at = "customer" if study.over == "customers" else "at"
    last = [f"{at} {moment(study, study.points[-1])}"] if rows and with_last else []
    return Table(["queue", "metric", "lowest", at, "highest", at, *last], rows)


def compared(swept: Sweep, queue: str | None, most: int) -> Table:
    """Up to `most` leading totals of one queue, or of the whole network, in each scenario."""
    first = swept.results[0]
    names = rows_of(first)
    queue = queue or (END_TO_END if END_TO_END in names else next(reversed(names), ""))
    usual = [Key(queue, metric) for metric in (*_COMPARED, "utilisation")]
    own = [key for key in first.total_series if is_own(first, key)]
    keys = [
        key
        for key in dict.fromkeys(own + usual)
        if any((s := r.total_series.get(key)) and abs(s.value[0]) > 0 for r in swept.results)
    ][:most]
    columns = [[label(scenario.changes) for scenario in swept.scenarios]]
    for key in keys:
        size = _largest(result.total_series.get(key) for result in swept.results)
        columns.append([figure(r, key, r.total_series.get(key), size=size) for r in swept.results])
    titles = (key.metric if key in own else _LEADING[key.metric] for key in keys)
    heading = f"scenario, for {queue}" if len(names) > 1 else "scenario"
    return Table([heading, *titles], list(zip(*columns, strict=True)) if keys else [])


def differences(swept: Sweep, keys: Sequence[Key], totals: bool) -> Table:
    """Some metrics in each scenario, less the baseline's. Series are read at their last point."""
    averaged = not totals and swept.results[0].study.over != "steady-state"
    rows = []
    for key in keys:
        found = [(r.total_series if totals else r.series).get(key) for r in swept.results]
        for number, (changes, result, *gaps) in enumerate(swept.scenarios):
            if series := found[number]:
                text = functools.partial(figure, result, key, point=-1, size=_largest(found))
                known = series.value[~np.isnan(series.value)]
                average = text(Series(known.mean(keepdims=True))) if len(known) else ""
                gap = text(gaps[totals].get(key), sign="+") if number else ""
                cells = [*[average] * averaged, text(series), gap]
                rows.append([plotting.label(key), label(changes), *cells])
    columns = ["average", "at the end"] if averaged else ["value"]
    return Table(["queue", "scenario", *columns, "less baseline"], rows)


def best(swept: Sweep, metric: str, queue: str | None) -> tuple[str, Table]:
    """The scenarios that `Sweep.best` keeps, under a sentence that says what that guarantees."""
    kept, name = swept.best(metric, queue), metric.removeprefix("-")
    key, first, rows = swept.key(name, queue), swept.results[0], []
    for number, value in zip(kept["scenario"], kept["value"], strict=True):
        changes, result, *_ = swept.scenarios[number - 1]
        series = result.total_series.get(key) or Series(np.array([value]))
        rows.append([label(changes), figure(result, key, series, size=kept["value"].abs().max())])
    whose = "" if key.queue == END_TO_END else f" of {key.queue}"
    averaged = "" if key in first.total_series else ", averaged over its points,"
    text = f"The {'highest' if metric != name else 'lowest'} {name}{whose}{averaged} is "
    if first.replications is None:
        text += f"as follows, by {first.method}, which reports no sampling error."
    else:
        among = f"in one of these {len(rows)} scenarios, which cannot be told from the best"
        text += (
            f"{f'with {rows[0][0]}' if len(rows) == 1 else among}.\nThis holds with 95% "
            f"confidence, allowing for multiple comparisons among {len(swept.scenarios)} scenarios."
        )
    return text, Table(["scenario", name], rows)


def figure(
    result: Result,
    key: Key,
    series: Series | None,
    point: int = 0,
    *,
    sign: str = "",
    size: float = 0.0,
) -> str:
    """A value with its unit, and the half-width of its 95% interval if replications differed.

    A duration is given in the unit that suits `size`, or else itself.
    """
    if series is None or math.isnan(value := float(series.value[point])):
        return ""
    half, metric = 0.0, kind_of(result, key)
    if series.stderr is not None and series.stderr[point] > 1e-9 * abs(value):
        _, _, low, high = (float(column[point]) for column in series if column is not None)
        half = max(high - value, value - low)
    if (own := max(abs(value), half)) < 1e-9 * (1 if metric.high == 1 else size):
        value = half = own = 0.0
    factor, unit = (100.0, "%") if metric.high == 1 else (1.0, "")
    if metric.is_duration and result.study.time_unit and 0 < own < math.inf:
        factor, unit = _scale(size if 0 < size < math.inf else own, result.study.time_unit)
    return _with_digits(value * factor, half * factor, sign) + unit


def _with_digits(value: float, half: float, sign: str) -> str:
    """Four digits of the value, or as many as go with one or two of the half-width."""
    if not 1e-4 <= (size := max(abs(value), half)) < 1e12:
        return f"{value:{sign}.3g} ± {half:.1g}" if half else f"{value:{sign}.3g}"
    places = max(3 - math.floor(math.log10(size)), 0)
    if not half:
        text = f"{value:{sign},.{places}f}"
        return text.rstrip("0").rstrip(".") if places else text
    first = -math.floor(math.log10(half))
    places = max(min(places, first + 1), first, 0)
    return f"{value:{sign},.{places}f} ± {half:,.{places}f}"


def _largest(series: Iterable[Series | None]) -> float:
    """The largest finite size of any of their values, or 0."""
    sizes = np.abs(np.concatenate([[0.0], *(each.value for each in series if each)]))
    return float(sizes[np.isfinite(sizes)].max())


def moment(study: Study, t: float) -> str:
    """A point, by the clock if the study has one. The day is numbered where that is unclear."""
    if not study.time_unit or study.over != "time":
        return f"{t:,g}"
    unit = unit_name(study.time_unit)
    if not study.starts_at:
        return f"{t:,g} {_UNITS[unit]}"
    seconds, length = t * SECONDS[unit], study.end * SECONDS[unit]
    seconds = 60 * round(seconds / 60) if length > 1800 else round(seconds)
    clock = wall_clock(study.starts_at, "second", seconds)
    if length <= SECONDS["week" if " " in clock else "day"]:
        return clock
    hours, minutes, *_ = map(int, wall_clock(study.starts_at, unit, 0).split()[-1].split(":"))
    return f"day {(3600 * hours + 60 * minutes + seconds) // 86400 + 1} {clock}"


def span(study: Study) -> str:
    """The time that the totals cover."""
    if study.over == "steady-state":
        return "in steady state"
    start = moment(study, study.warm_up or 0.0)
    return f"from {start} to {moment(study, study.end) if study.horizon else 'the end'}"


def _leading_metrics(result: Result) -> Iterator[str]:
    for name in _LEADING:
        if name in ("wait", "flow_time"):
            levels = result.study.percentile_levels
            yield from (percentile_name(name, level) for level in levels)
        else:
            yield name


def _title(study: Study, metric: str) -> str:
    if parts := split_percentile(metric):
        return f"  {parts[1]:g}% {'wait' if parts[0] == 'wait' else 'stay'} at most"
    if metric == "service_level" and study.answer_within is not None:
        factor, unit = _scale(study.answer_within, study.time_unit) if study.time_unit else (1, "")
        return f"service level, within {study.answer_within * factor:.4g}{unit}"
    if metric in COUNTS and study.over == "steady-state":
        plain = "period" if study.clock == "discrete" else "time unit"
        return f"{_LEADING[metric]} per {unit_name(study.time_unit) if study.time_unit else plain}"
    return _LEADING[metric]


def _scale(duration: float, time_unit: str) -> tuple[float, str]:
    """The factor and the symbol of a unit that suits a duration: the model's own, if it is near."""
    own = unit_name(time_unit)
    seconds, name = abs(duration) * SECONDS[own], own
    if duration and not 1 <= abs(duration) < 1000:
        fitting = [unit for unit in ("minute", "hour", "day") if seconds >= 2 * SECONDS[unit]]
        name = fitting[-1] if fitting else "second"
    return SECONDS[own] / SECONDS[name], f" {_UNITS[name]}"
