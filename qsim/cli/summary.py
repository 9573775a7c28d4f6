"""The summaries that `qsim run` and `qsim sweep` print."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from qsim import terminal
from qsim.results import overview
from qsim.results.estimates import END_TO_END, Key
from qsim.results.result import Result
from qsim.results.sweep import Sweep

_MOST_ROWS, _MOST_QUEUES, _MOST_COLUMNS, _WIDTH = 8, 4, 4, 100


def print_result(result: Result) -> None:
    _print_heading(result, result.seconds)
    every, queues = overview.rows_of(result), _busiest(result, result.study.queue_names)
    rows = every if len(every) <= _MOST_ROWS else [name for name in every if "/" not in name]
    if len(rows) > _MOST_ROWS:
        rows = _busiest(result, rows, _MOST_ROWS)
    hidden = len(rows) < len(every) or len(queues) < len(result.study.queue_names)
    _print(overview.own_totals(result))
    while rows:
        count = next(n for n in range(len(rows), 0, -1) if n == 1 or _fits(result, rows[:n]))
        _print(overview.leading(result, rows[:count]))
        rows = rows[count:]
    _print(overview.extremes(result, [*queues, END_TO_END]))
    if result.replications:
        terminal.say("\n± is half the width of a 95% interval.")
    if result.method == "uniformization" and result.study.queues:
        terminal.say("For percentiles and the longest wait, use --method events.")
    if hidden:
        terminal.say("Only the queues with the most waiting are shown; see --report for all.")
    for message in result.warnings:
        terminal.warn(message)


def print_sweep(swept: Sweep, metric: str | None, queue: str | None, best: str | None) -> None:
    """The leading totals of each scenario, unless a metric is named, and one's differences."""
    baseline = swept.results[0]
    _print_heading(baseline, sum(result.seconds for result in swept.results))
    try:
        if metric is None:
            _print(overview.compared(swept, queue, _MOST_COLUMNS))
        name = metric or (best or "").removeprefix("-") or baseline.main_metric()
        totals = any(key.metric == name for key in baseline.total_series)
        keys = baseline.select(name, queue, totals=totals)
        shown = overview.rows_of(baseline)
        keys = [k for k in keys if k.queue in shown or overview.is_own(baseline, k)] or keys
        if len(keys) > _MOST_QUEUES or (best and not metric):
            keys = [swept.key(name, queue)]
        terminal.say(f"\n{baseline.metric(name).label}")
        terminal.print_table(*overview.differences(swept, keys, totals))
    finally:
        for message in swept.warnings:
            terminal.warn(message)


def print_best(swept: Sweep, metric: str, queue: str | None) -> None:
    text, table = overview.best(swept, metric, queue)
    terminal.say(f"\n{text}")
    terminal.print_table(*table)


def warn_if_empty(result: Result, out: Path | None, totals: Path | None) -> None:
    if out and not result.series:
        terminal.warn(f"there are no series, so {out} has no rows; the totals go to --totals")
    if totals and not result.total_series:
        terminal.warn(f"{result.method} gives no totals here, so {totals} has no rows")


def _print_heading(result: Result, seconds: float) -> None:
    for line in (result.study.name, overview.provenance(result, seconds), *result.notes):
        if line:
            terminal.say(line)


def _print(table: overview.Table) -> None:
    if table.rows:
        terminal.say()
        terminal.print_table(*table)


def _fits(result: Result, queues: list[str]) -> bool:
    headings, rows = overview.leading(result, queues)
    return sum(max(map(len, cells)) + 2 for cells in zip(headings, *rows, strict=True)) <= _WIDTH


def _busiest(result: Result, names: Sequence[str], count: int = _MOST_QUEUES) -> list[str]:
    """Those of the names at which most are waiting, in the order given."""

    def waiting(name: str) -> float:
        key = Key(name, "waiting")
        series = result.total_series.get(key) or result.series.get(key)
        return float(np.nan_to_num(series.value).mean()) if series else 0.0

    chosen = sorted(names, key=waiting, reverse=True)[:count]
    return [name for name in names if name in chosen]
