"""Read a log with a row per customer into a grid of arrivals, services and censored patience."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from qsim.core.arrays import Bools, Floats
from qsim.demand import vocabulary
from qsim.demand.columns.arrival_times import ArrivalTimes
from qsim.demand.columns.cases import find_cases
from qsim.demand.columns.durations import Visits, read_visits
from qsim.demand.columns.events import keep_first_rows, read_events
from qsim.demand.columns.grid import (
    Demand,
    Grid,
    Services,
    Waits,
    check_interval,
    tally,
    wanted_days,
)
from qsim.demand.columns.groups import class_rows
from qsim.demand.columns.row_meaning import spacing
from qsim.demand.columns.time_zones import local_times
from qsim.demand.files.column import Column
from qsim.demand.files.dates import DAY, Stamps
from qsim.demand.files.numbers import numbers
from qsim.demand.files.table import Table
from qsim.demand.notes import format_duration

_ARRIVALS_PER_SLOT = 400  # over all days, for a standard error of 5%
_EXPECT_SOME = 10  # with so many expected, a stretch without arrivals was not being logged


def read_log(table: Table, arrivals: ArrivalTimes, temporal: list[Stamps]) -> Demand:
    """Keep the customers who joined the queue on the days asked for, and measure them."""
    notes, options = table.notes, table.options
    notes.used["layout"] = "a log with a row per customer (--layout)"
    instants = arrivals.written
    if arrivals.offsets is not None:
        instants = instants - np.nan_to_num(arrivals.offsets)
    visits, cases = None, find_cases(table, instants, list(arrivals.columns))
    if cases is not None and cases.activity is not None:
        visits = read_events(table, cases, instants)
    elif cases is not None:
        keep_first_rows(table, cases, instants)
    _mention_doubts(table, arrivals)
    sizes = _sizes(table)
    kept = table.kept
    offsets = None if arrivals.offsets is None else arrivals.offsets[kept]
    times = arrivals.written.copy()
    times[kept] = local_times(times[kept], offsets, sizes[kept], options.time_zone, notes)
    dates = np.floor(times / DAY)
    clock, days = times - DAY * dates, _days_logged(dates[kept], table)
    table.drop(~wanted_days(dates, days, options), "outside the days asked for")
    days = days[wanted_days(days, days, options)]

    if visits is None or options.service_column or options.end_column or options.wait_column:
        visits = read_visits(table, arrivals, temporal)
    hang_ups = None
    if visits.abandoned is not None and visits.abandoned.any() and arrivals.has_clock:
        left = table.kept & visits.abandoned
        hang_ups = _grid(times[left], sizes[left], days, 3600, arrivals.calendar)
    _check_waits(table, visits)
    measured = _measured(table, visits, whole_days=not arrivals.has_clock)
    kept = table.kept
    counted = times[kept]
    interval = _interval(table, counted, clock[kept], has_clock=arrivals.has_clock)
    grid = _grid(counted, sizes[kept], days, interval, arrivals.calendar)
    if interval < DAY:
        _mark_partial_days(grid, table)
        grid = _open_hours(grid.only_slots(np.flatnonzero(grid.observed.any(axis=0))))

    def demand(rows: Bools, own: Grid) -> Demand:
        services = None
        if visits.service is not None and (visits.service[served := rows & measured] > 0).any():
            services = Services(visits.service[served], clock[served])
        return Demand(own, len(rows), services, _waits(rows, visits))

    classes = {
        name: demand(rows, grid.with_counts(times[rows], sizes[rows]))
        for name, rows in class_rows(table).items()
    }
    return replace(demand(kept, grid), hang_ups=hang_ups, classes=classes)


def _sizes(table: Table) -> Floats:
    """Return the number of customers in each row: 1, unless --count-column gives it."""
    if not (columns := table.summed("count_column")):
        return np.ones(len(table.rows))
    sizes = np.sum([numbers(column, table) for column in columns], axis=0)
    table.check_cells(~(sizes >= 0), columns[0], "a count", "leave out --count-column")
    table.drop(~(sizes >= 0), "without a readable count")
    table.notes.used["count"] = " + ".join(map(str, columns)) + " in each row (--count-column)"
    return sizes


def _mention_doubts(table: Table, arrivals: ArrivalTimes) -> None:
    _mention_copies(table, arrivals)
    _mention_outbound(table)
    if arrivals.calendar in ("none", "weekdays") or arrivals.columns[0].named(vocabulary.WEEKDAY):
        span = "day" if arrivals.calendar == "none" else "week"
        table.notes.warnings.append(f"No column holds dates, so the log was taken as one {span}'s.")
    if arrivals.columns[-1].named(vocabulary.STAY_END) and not table.options.time_column:
        table.notes.warnings.append(
            f"{arrivals.columns[-1]} was taken as the arrival, as no other time is filled in."
        )


def _mention_copies(table: Table, arrivals: ArrivalTimes) -> None:
    """Warn of identical rows where times are too fine for them to be different customers."""
    if len(table.columns) < 3 or not (arrivals.written[table.kept][:5000] % 60).any():
        return
    others = [column for column in table.columns if column.kind != "stamp"]
    if any(len(column.texts) == len(table.rows) for column in others):
        return
    rows = np.flatnonzero(table.kept)
    times = arrivals.written[rows]
    if (times[1:] < times[:-1]).any():
        rows, times = rows[(order := times.argsort())], times[order]
    tied = np.flatnonzero(times[1:] == times[:-1])
    rows = np.sort(pd.unique(rows[np.append(tied, tied + 1)]))
    key = pd.factorize(arrivals.written[rows])[0]
    for column in sorted(table.columns, key=lambda c: (c not in others, -len(c.texts))):
        if not len(rows := rows[(shared := np.bincount(key)[key] > 1)]):
            return
        own = (
            column.codes[rows] if column in others else Column.of("", map(column.cell, rows)).codes
        )
        key = pd.factorize(key[shared] * len(column.texts) + own)[0]
    copies = rows[pd.Index(key).duplicated()]
    if len(copies):
        table.notes.warnings.append(
            f"{len(copies):,} of the rows repeat an earlier one exactly, the first at row "
            f"{table.rows[copies.min()]}. Each was kept as a customer."
        )


def _mention_outbound(table: Table) -> None:
    for column in table.columns:
        if column.kind == "text" and len(column.texts) <= 20:
            outbound = column.test(lambda text: text.lower() in vocabulary.OUTBOUND) & table.kept
            if outbound.any():
                table.notes.warnings.append(
                    f"{outbound.sum():,} rows marked as outbound in {column} count as arrivals; "
                    "--where COLUMN=VALUE keeps only one kind."
                )


def _days_logged(days: Floats, table: Table) -> Floats:
    """A day with no rows had no arrivals if days are quiet, and otherwise was not logged."""
    present, rows = np.unique(days, return_counts=True)
    every = np.arange(present[0], present[-1] + 1)
    quiet = np.median(rows) < _EXPECT_SOME and len(every) < 20 * len(present)
    gaps = table.options.gaps or ("zero" if quiet else "unknown")
    if gaps == "zero" and len(every) > len(present):
        absent = len(every) - len(present)
        table.notes.used["gaps"] = f"{absent:,} days with no row had no arrivals (--gaps)"
        return every
    return present


def _check_waits(table: Table, visits: Visits) -> None:
    """Drop those who left without queueing, and warn of abandonments that have no wait."""
    if visits.abandoned is None or not (left := visits.abandoned & table.kept).any():
        return
    if visits.wait is None or not (visits.wait[left] > 0).any():
        if table.options.patience is None:
            table.notes.warnings.append(
                f"{left.sum() / table.kept.sum():.1%} of the rows abandoned, but the file does "
                "not say how long they waited; give --wait-column or --patience."
            )
        return
    table.drop(left & (visits.wait == 0), "who left without having queued")
    if untimed := int((left & table.kept & ~(visits.wait > 0)).sum()):
        table.notes.warnings.append(
            f"{untimed:,} who abandoned have no wait. They count as arrivals, but not for patience."
        )


def _waits(rows: Bools, visits: Visits) -> Waits:
    if visits.wait is None or visits.abandoned is None:
        return Waits()
    waited = rows & (visits.wait > 0)
    seconds, gave_up = visits.wait[waited], visits.abandoned[waited]
    return (
        Waits(float(seconds.sum()), int(gave_up.sum()), seconds, gave_up)
        if gave_up.any()
        else Waits()
    )


def _measured(table: Table, visits: Visits, *, whole_days: bool) -> Bools:
    """Return the rows whose service time counts."""
    served = table.kept.copy()
    for others in (visits.abandoned, visits.unserved):
        served &= True if others is None else ~others
    if visits.service is None:
        return served
    usable = served & (visits.service >= 0 if whole_days else visits.service > 0)
    if usable.any() and (unusable := int(served.sum() - usable.sum())):
        table.notes.used["service sample"] = (
            f"{usable.sum():,} served; {unusable:,} more with no service time "
            "count only as arrivals"
        )
        if unusable > 0.05 * served.sum() and not table.options.service_time:
            table.notes.warnings.append(
                f"{unusable:,} of those served have no service time above 0. If they were still "
                "there when the log ended, the mean service is too low."
            )
    return usable


def _interval(table: Table, times: Floats, clock: Floats, *, has_clock: bool) -> float:
    interval = table.options.seconds("interval") if has_clock else DAY
    if interval is None:
        rounding = spacing(times) or 1
        quarters = np.flatnonzero(np.bincount((clock / 900).astype(np.int64)))
        precise = (
            size
            for size in (900, 1800)
            if size % rounding == 0
            and len(times) >= _ARRIVALS_PER_SLOT * len(set(900 * quarters // size))
        )
        interval = next(
            precise, rounding if 3600 < rounding < DAY and DAY % rounding == 0 else 3600
        )
    check_interval(interval, "--interval")
    table.notes.used["interval"] = f"{format_duration(interval)} (--interval)"
    return float(interval)


def _grid(times: Floats, sizes: Floats, days: Floats, interval: float, calendar: str) -> Grid:
    counts = tally(times, sizes, days, interval)
    starts = interval * np.arange(counts.shape[1], dtype=float)
    observed = np.full(counts.shape, float(interval))
    return Grid(days, starts, starts + interval, counts, observed, interval, calendar)


def _mark_partial_days(grid: Grid, table: Table) -> None:
    """Mark as unobserved the part of the first and last day that the log does not cover."""
    if len(grid.days) < 2:
        return
    for day, way, edge in ((0, 1, "starts"), (-1, -1, "ends")):
        counts = grid.counts[day, ::way]
        usual = np.delete(grid.counts, day, axis=0).mean(axis=0)[::way]
        first = int((counts > 0).argmax())
        level = min(counts[first:].sum() / max(usual[first:].sum(), 1), 1)
        if level * usual[:first].sum() > _EXPECT_SOME:
            grid.observed[day, ::way][: first + 1] = 0
            table.notes.used[f"log {edge}"] = (
                "within a day; the rest of it is taken as unknown, as is the partly covered slot "
                f"(arrivals: {counts[first]:,.0f})"
            )
            counts[first] = 0


def _open_hours(grid: Grid) -> Grid:
    """Leave out the night if nobody ever came in it, though the days are busy."""
    busy = np.flatnonzero(grid.counts.any(axis=0))
    if len(busy) == 0 or grid.counts.sum() < _EXPECT_SOME * len(busy):
        return grid
    return grid.only_slots(np.arange(busy[0], busy[-1] + 1))
