"""Totals for a method that knows distributions, from the sums of `qsim.theory.totals`."""

from collections.abc import Mapping, Sequence

import numpy as np

from qsim.core.arrays import Floats
from qsim.model.study import Study
from qsim.results.estimates import Estimates, Key
from qsim.results.metrics import percentile_name
from qsim.theory.customers import STRANDED, Line, customer_tables, wait_percentile
from qsim.theory.totals import Sums, divide, pooled_rows, totals


def follow(study: Study, queue: int, sums: Sums, windows: Sequence[tuple[int, Floats]]) -> None:
    """Put "abandons" and "wait" in the sums of a queue for which `has_customer_tables`.

    They are what was seen, plus what those present at the horizon can expect, less the same at the
    end of the warm-up. `windows` are the distributions at those two times, the earlier first: the
    least count, and the probabilities from there. "served_waiting", the time spent waiting by
    those who go on to be served, gives "served_wait" in the same way.
    """
    width = max(least + len(masses) for least, masses in windows)
    times = [study.warm_up or 0.0, study.end]
    tables = customer_tables(study, queue, width, times)
    more_than = np.zeros((2, width))
    for row, (least, masses) in zip(more_than, windows, strict=True):
        row[: least + len(masses) - 1] = np.append(np.ones(least), masses[:0:-1].cumsum()[::-1])
    abandons, wait, stranded = (
        float(np.diff(np.vecdot(table, more_than))[0])
        for table in (tables.abandon_probability, tables.finite_wait, tables.stranded)
    )
    if "served_waiting" in sums and tables.served_wait is not None:
        to_come = np.diff(np.vecdot(tables.served_wait, more_than))[0]
        sums["served_wait"] = max(sums["served_waiting"] + to_come, 0)
    endless = stranded > STRANDED * (sums["admitted"] + 100 * more_than[0].sum())
    sums["abandons"] = min(max(sums["abandoned"] + abandons, 0), sums["admitted"])
    sums["wait"] = np.inf if endless else max(sums["waiting"] + wait, 0)


def add_totals(
    estimates: Estimates, sums: Sequence[Sums], lines: Mapping[int, Line] | None = None
) -> None:
    """Add every total that the sums give, and percentiles of the waits in steady `lines`."""
    study, steady = estimates.study, estimates.study.over == "steady-state"
    length = 1.0 if steady else study.end - (study.warm_up or 0.0)
    for (row, metric, other), pair in totals(study, sums, length, steady).items():
        if not np.isnan(value := float(divide(*pair))):
            estimates.add_total(metric, value, row, other)
            # Little's law gives these even where no table does.
            missing = row in study.queue_names and Key(row, metric) not in estimates.series
            if steady and missing and metric in ("wait_mean", "abandon_probability"):
                estimates.add(metric, value, row)
    known: dict[tuple[int, ...], dict[float, float]] = {}
    for row, members in pooled_rows(study).items():
        if lines and lines.keys() >= set(members) and Key(row, "wait_mean") in estimates.totals:
            if (key := tuple(members)) not in known:
                own, levels = [lines[member] for member in members], study.percentile_levels
                known[key] = {level: wait_percentile(own, level) for level in levels}
            for level, wait in known[key].items():
                estimates.add_total(percentile_name("wait", level), wait, row)
    if study.at_horizon == "stop" and study.clock == "continuous":
        estimates.notes.append('its totals have no waits under at_horizon = "stop"; use events')
