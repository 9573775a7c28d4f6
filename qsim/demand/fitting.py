"""Fit a model to demand data."""

from __future__ import annotations

import tomllib
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from qsim.core.errors import InputError, LimitError, suggest
from qsim.core.files import PathLike
from qsim.demand.columns.arrival_times import find_arrival_times, temporal_columns
from qsim.demand.columns.counts import average_service, read_counts
from qsim.demand.columns.customer_log import read_log
from qsim.demand.columns.grid import Demand, Grid, check_interval
from qsim.demand.columns.row_meaning import count_columns, wide_to_long, without_jitter
from qsim.demand.estimates import findings
from qsim.demand.estimates.model_file import model_text
from qsim.demand.estimates.parts import estimate
from qsim.demand.files.dates import format_day
from qsim.demand.files.formats import open_source
from qsim.demand.files.table import read_table
from qsim.demand.notes import Notes, format_clock, format_duration
from qsim.demand.options import Options
from qsim.demand.result import Fit
from qsim.model.study import Study


def fit(data: PathLike | pd.DataFrame, **options: Any) -> Fit:
    """Fit a one-station model to counts per interval, a rate profile or a log of customers.

    `data` is a CSV, TSV or xlsx file, or a DataFrame. The keywords are the flags of `qsim fit`:

    - what the data lacks: `service_time`, `patience`, `answer_within` (text such as "3 min", or a
      timedelta), `service_distribution`, `service_scv`, `servers`;
    - the model: `profile` ("daily" or "weekly"), `interval`, `demand_level`, `name`;
    - the rows: `days` (120, "121:" or "2024-01-01:2024-03-31"), `weekdays`, `skip_days`, `where`;
    - the reading: `layout`, `time_column`, `date_column`, `count_column`, `service_column`,
      `wait_column`, `outcome_column`, `served`, `abandoned`, `time_zone`, `date_order`, `stamps`,
      `duration_unit`, `rate_per`, `gaps`, `decimal`, `delimiter`, `encoding`, `sheet`,
      `header_row`.

    Data that is ambiguous or unreadable raises an `InputError` that names the option to give.
    """
    known = [field.name for field in fields(Options)]
    for key in options:
        if key not in known:
            raise InputError(f"fit has no option {key!r}; {suggest(key, known)}")
    chosen = Options(**options)
    if isinstance(data, pd.DataFrame):
        return _fit(data, "a table", chosen)
    try:
        return _fit(Path(data), Path(data).name, chosen)
    except InputError as error:
        if str(data) in str(error):
            raise
        raise (LimitError if isinstance(error, LimitError) else InputError)(
            f"{data}: {error}"
        ) from None


def _fit(data: Path | pd.DataFrame, source: str, options: Options) -> Fit:
    notes = Notes()
    demand = read_demand(data, options, notes)
    if options.service_time:
        notes.used["service"] = "as --service-time says"
    elif demand.services is None:
        raise InputError(
            'the data does not say how long service takes; give --service-time, such as "3 min", '
            "or name a column with --service-column"
        )
    parts = estimate(demand, options, notes)
    counts, slots = _tables(demand.grid)
    figures = findings.figures(demand, parts, slots, options)
    findings.advise(demand, parts, options, notes)
    preface = [f"Fitted by qsim fit from {source}."]
    preface += [f"{topic}: {text}" for topic, text in figures.items()]
    preface += [f"time zone: {notes.used['time zone']}"]
    preface += [f"warning: {warning}" for warning in notes.warnings]
    stem = data.name.removesuffix(".gz").rsplit(".", 1)[0] if isinstance(data, Path) else "demand"
    name = options.name or ": ".join(filter(None, [stem, findings.dates_covered(parts)]))
    text = model_text(parts, name, preface, options)
    queue, waits, forecast = parts.whole, demand.waits, None
    if parts.forecast is not None:
        dates = pd.DatetimeIndex(map(format_day, parts.forecast.days), name="day")
        forecast = pd.DataFrame(parts.forecast.rates * demand.grid.widths, dates, counts.columns)
    patience = queue.patience and queue.patience.mean
    if queue.patience and options.patience is None:
        patience = waits.total / waits.abandonments
    return Fit(
        study=Study.from_dict(tomllib.loads(text)),
        text=text,
        counts=counts,
        slots=slots,
        forecast=forecast,
        holidays=tuple(map(format_day, parts.holidays)),
        trend=parts.patterns.trend,
        origin=queue.profile.origin / 60,
        rows=demand.rows,
        dispersion=parts.dispersion and parts.dispersion.ratio,
        level_scv=parts.level_scv,
        service_mean=queue.service.distribution.mean,
        service_scv=queue.service.measured_scv,
        patience_mean=patience,
        patience=queue.patience,
        time_waited=waits.total,
        abandonments=waits.abandonments,
        figures=figures,
        used=notes.used,
        dropped=tuple(notes.dropped),
        outliers=tuple(notes.outliers),
        warnings=tuple(dict.fromkeys(notes.warnings)),
        hints=tuple(notes.hints),
    )


def _tables(grid: Grid) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the counts by day and slot, and each slot's figures."""
    labels = pd.Index([format_clock(start) for start in grid.starts], name="slot")
    days = pd.Index([format_day(day, grid.calendar) for day in grid.days], name="day")
    if grid.calendar == "dates":
        days = pd.DatetimeIndex(days)
    counts = pd.DataFrame(np.where(grid.observed > 0, grid.counts, np.nan), days, labels)
    lengths = grid.ends - grid.starts
    whole = counts * lengths / np.where(grid.observed > 0, grid.observed, np.nan)
    slots = {
        "start": grid.starts / 60,
        "end": grid.ends / 60,
        "days": counts.count(),
        "mean": lengths * grid.counts.sum(axis=0) / grid.observed.sum(axis=0),
        "variance": whole.var(),
    }
    return counts, pd.DataFrame(slots, index=labels)


def read_demand(data: Path | pd.DataFrame, options: Options, notes: Notes) -> Demand:
    """Find the table, its times and its layout, and read it accordingly."""
    table = read_table(open_source(data, options, notes), options, notes)
    rows = len(table.rows)
    wide = wide_to_long(table)
    table = wide or table
    temporal = temporal_columns(table)
    arrivals = without_jitter(find_arrival_times(table, temporal), table)
    counted = table.columns[-1:] if wide else count_columns(table, arrivals)
    if counted is None:
        demand = read_log(table, arrivals, temporal)
    else:
        grid, weights = read_counts(table, arrivals, counted)
        if (interval := options.seconds("interval")) is not None:
            check_interval(interval, "--interval")
            grid = grid.coarsened(interval)
            notes.used["interval"] += f"; merged into {format_duration(interval)}"
        average = None if options.service_time else average_service(table, arrivals, weights)
        demand = Demand(grid, rows, average)
    if not demand.grid.counts.any():
        raise InputError("the data has no arrivals; check --count-column and the days asked for")
    return demand
