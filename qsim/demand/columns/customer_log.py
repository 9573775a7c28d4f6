"""Read a log with a row per customer into a grid of arrivals, services and censored patience."""

from __future__ import annotations

import numpy as np
import pandas as pd

from qsim.core.arrays import Floats
from qsim.demand import vocabulary
from qsim.demand.columns.arrival_times import ArrivalTimes
from qsim.demand.columns.durations import Visits, read_visits
from qsim.demand.columns.grid import (
    Demand,
    Grid,
    Services,
    Waits,
    check_interval,
    tally,
    wanted_days,
)
from qsim.demand.columns.outcomes import read_outcomes
from qsim.demand.columns.row_meaning import spacing
from qsim.demand.columns.time_zones import local_times
from qsim.demand.files.dates import DAY, Stamps
from qsim.demand.files.table import Table
from qsim.demand.notes import format_duration

_ARRIVALS_PER_SLOT = 400  # over all days, for a standard error of 5%
_EXPECT_SOME = 10  # with so many expected, a stretch without arrivals was not being logged


def read_log(table: Table, arrivals: ArrivalTimes, temporal: list[Stamps]) -> Demand:
    """Keep the customers who joined the queue on the days asked for, and measure them."""
    notes, options = table.notes, table.options
    notes.used["layout"] = "a log with a row per customer (--layout)"
    _mention_copies(table, arrivals)
    _mention_outbound(table)
    if arrivals.calendar == "none":
        notes.warnings.append("No column holds dates, so the log was taken as one day's.")
    kept = table.kept
    offsets = None if arrivals.offsets is None else arrivals.offsets[kept]
    times = np.full(len(kept), np.nan)
    times[kept] = local_times(
        arrivals.written[kept], offsets, np.ones(kept.sum()), options.time_zone, notes
    )
    days = _days_logged(times[kept] // DAY, table)
    table.drop(~wanted_days(times // DAY, days, options), "outside the days asked for")
    days = days[wanted_days(days, days, options)]

    visits = read_visits(table, arrivals, temporal, read_outcomes(table))
    hang_ups = None
    if visits.abandoned is not None and arrivals.has_clock:
        hang_ups = _grid(times[table.kept & visits.abandoned], days, 3600, arrivals.calendar)
    waits = _waiting(table, visits)
    services = _services(table, visits, times, whole_days=not arrivals.has_clock)
    times = times[table.kept]
    interval = _interval(table, times, has_clock=arrivals.has_clock)
    grid = _grid(times, days, interval, arrivals.calendar)
    if interval < DAY:
        _mark_partial_days(grid, table)
        grid = _open_hours(grid.only_slots(np.flatnonzero(grid.observed.any(axis=0))))
    return Demand(grid, len(kept), services, waits, hang_ups)


def _mention_copies(table: Table, arrivals: ArrivalTimes) -> None:
    """Warn of identical rows where times are too fine for them to be different customers."""
    if len(table.columns) < 3 or not (arrivals.written[table.kept] % 60).any():
        return
    key = np.zeros(len(table.rows), dtype=np.int64)
    for column in table.columns:
        key = pd.factorize(key * len(column.texts) + column.codes)[0]
    copies = pd.Index(key).duplicated() & table.kept
    if copies.any():
        table.notes.warnings.append(
            f"{copies.sum():,} of the rows repeat an earlier one exactly, the first at row "
            f"{table.rows[copies.argmax()]}. Each was kept as a customer."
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


def _waiting(table: Table, visits: Visits) -> Waits:
    """Return all time spent waiting, and how many gave up during it."""
    if visits.abandoned is None or not (visits.abandoned & table.kept).any():
        return Waits()
    wait = np.full(len(table.rows), np.nan) if visits.wait is None else visits.wait
    gave_up = visits.abandoned & table.kept & (wait > 0)
    if not gave_up.any():
        if table.options.patience is None:
            table.notes.warnings.append(
                "Some customers abandoned, but the file does not say how long they waited; give "
                "--wait-column or --patience."
            )
        return Waits()
    table.drop(visits.abandoned & (wait == 0), "who left without having queued")
    untimed = int((visits.abandoned & table.kept & ~gave_up).sum())
    if untimed:
        table.notes.warnings.append(
            f"{untimed:,} who abandoned have no wait. They count as arrivals, but not for patience."
        )
    waited = table.kept & (wait > 0)
    return Waits(float(wait[waited].sum()), int(gave_up.sum()), wait[waited], gave_up[waited])


def _services(table: Table, visits: Visits, times: Floats, *, whole_days: bool) -> Services | None:
    if visits.service is None:
        return None
    served = table.kept if visits.abandoned is None else table.kept & ~visits.abandoned
    usable = served & (visits.service >= 0 if whole_days else visits.service > 0)
    if not (visits.service[usable] > 0).any():
        return None
    if unusable := int(served.sum() - usable.sum()):
        table.notes.used["service sample"] = (
            f"{usable.sum():,} served; {unusable:,} more with no service time "
            "count only as arrivals"
        )
        if unusable > 0.05 * served.sum():
            table.notes.warnings.append(
                f"{unusable:,} of those served have no service time. If they were still there "
                "when the log ended, the mean service is too low."
            )
    return Services(visits.service[usable], times[usable] % DAY)


def _interval(table: Table, times: Floats, *, has_clock: bool) -> float:
    interval = table.options.seconds("interval") if has_clock else DAY
    if interval is None:
        rounding = spacing(times) or 1
        precise = (
            size
            for size in (900, 1800)
            if size % rounding == 0
            and len(times) >= _ARRIVALS_PER_SLOT * len(np.unique(times % DAY // size))
        )
        interval = next(precise, 3600)
    check_interval(interval, "--interval")
    table.notes.used["interval"] = f"{format_duration(interval)} (--interval)"
    return float(interval)


def _grid(times: Floats, days: Floats, interval: float, calendar: str) -> Grid:
    counts = tally(times, np.ones(len(times)), days, interval)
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
            counts[first] = 0  # that slot is only partly covered
            table.notes.used[f"log {edge}"] = "within a day; the rest of it is taken as unknown"


def _open_hours(grid: Grid) -> Grid:
    """Leave out the night if nobody ever came in it, though the days are busy."""
    busy = np.flatnonzero(grid.counts.any(axis=0))
    if len(busy) == 0 or grid.counts.sum() < _EXPECT_SOME * len(busy):
        return grid
    return grid.only_slots(np.arange(busy[0], busy[-1] + 1))
