"""The summaries that `qsim run` and `qsim sweep` print."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np

from qsim import terminal
from qsim.results import plotting, tables
from qsim.results.metrics import METRICS
from qsim.results.result import Result
from qsim.results.sweep import Sweep, label

_MOST_QUEUES = 6
_LEFT_TO_THE_TABLE = ("skewness", "kurtosis", "covariance")


def print_heading(result: Result, seconds: float) -> None:
    if result.study.name:
        terminal.say(result.study.name)
    count = result.replications
    runs = "" if count is None else f", {count:,} replication{'s' * (count != 1)}"
    seed = "" if result.seed is None else f", seed {result.seed}"
    terminal.say(f"{result.method}{runs}{seed}, {seconds:.3g} s")


def print_result(result: Result) -> None:
    print_heading(result, result.seconds)
    for note in result.notes:
        terminal.say(note)
    terminal.say()
    study = result.study
    shown = (*study.queue_names[:_MOST_QUEUES], "all")
    keys = [key for key in tables.ordered(study, result.series) if key.queue in shown]
    steady = study.over == "steady-state"
    rows: list[list[object]] = []
    for key in keys:
        value, _, low, high = result.series[key]
        if (key.metric in _LEFT_TO_THE_TABLE and not steady) or np.isnan(value).all():
            continue
        spread = [] if steady else [np.nanmin(value), np.nanmean(value), np.nanmax(value)]
        half = [] if low is None or high is None else [(high[-1] - low[-1]) / 2]
        rows.append([plotting.label(key), key.metric, *spread, value[-1], *half])
    last = f"{'t = ' if study.over == 'time' else 'customer '}{study.points[-1]:g}"
    columns = ["value"] if steady else ["lowest", "average", "highest", last]
    interval = [] if result.replications is None else ["± 95%"]
    terminal.print_table(["queue", "metric", *columns, *interval], rows)
    _print_totals(result, shown)
    if len(study.queue_names) > _MOST_QUEUES:
        terminal.say(f"... and {len(study.queue_names) - _MOST_QUEUES} more queues; see --out")
    for message in result.warnings:
        terminal.warn(message)


def print_sweep(swept: Sweep, metric: str | None, queue: str | None) -> None:
    baseline = swept.results[0]
    print_heading(baseline, sum(result.seconds for result in swept.results))
    keys = baseline.select(metric, queue)[:_MOST_QUEUES]
    steady = baseline.study.over == "steady-state"
    rows = []
    for key in keys:
        for changes, result, differences, _ in swept.scenarios:
            if key in differences:
                value, (gap, _, low, high) = result.series[key].value, differences[key]
                half = [] if low is None or high is None else [(high[-1] - low[-1]) / 2]
                average = [] if steady else [np.nanmean(value)]
                versus = [] if result is baseline else [gap[-1], *half]
                rows.append([plotting.label(key), label(changes), *average, value[-1], *versus])
    columns = ["value"] if steady else ["average", "at the end"]
    columns += ["less baseline", *([] if baseline.replications is None else ["± 95%"])]
    terminal.say(f"\n{METRICS[keys[0].metric].label}")
    terminal.print_table(["queue", "scenario", *columns], rows)
    for message in swept.warnings:
        terminal.warn(message)


def print_written(*paths: Path | None) -> None:
    if written := [str(path) for path in paths if path]:
        terminal.say(f"\nWrote {', '.join(written)}")


def _print_totals(result: Result, shown: Iterable[str]) -> None:
    keys = tables.ordered(result.study, result.total_series)
    metrics = list(dict.fromkeys(key.metric for key in keys))
    values = {(key.queue, key.metric): result.total_series[key].value[0] for key in keys}
    queues = [queue for queue in shown if any(key.queue == queue for key in keys)]
    if queues:
        terminal.say()
        rows = ([metric, *(values.get((queue, metric)) for queue in queues)] for metric in metrics)
        terminal.print_table(["over the horizon", *queues], rows)
