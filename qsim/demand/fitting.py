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
from qsim.demand.columns.grid import Grid
from qsim.demand.estimates import findings
from qsim.demand.estimates.model_file import model_text
from qsim.demand.estimates.parts import estimate
from qsim.demand.files.dates import format_day
from qsim.demand.notes import format_clock
from qsim.demand.options import Options
from qsim.demand.questions import QuestionsError
from qsim.demand.reading import Reading, read_demand
from qsim.demand.result import Fit
from qsim.model.study import Study


def fit(data: PathLike | pd.DataFrame, **options: Any) -> Fit:
    """Fit a one-station model to counts per interval, a rate profile or a log of customers.

    `data` is a DataFrame or a file: CSV or TSV, perhaps gzipped, a workbook, or Parquet. The
    keywords are the flags of `qsim fit`:

    - what the data lacks: `service_time`, `patience`, `answer_within` (text such as "3 min", or a
      timedelta), `service_distribution`, `service_scv`, `servers`;
    - the model: `profile` ("daily" or "weekly"), `interval`, `by`, `demand_level`,
      `constant_service`, `patience_distribution`, `name`;
    - a forecast: `for_days` ("2024-03-04" or "2024-03-04:2024-03-08"), `volume`, `growth` ("5%"),
      `keep_holidays`;
    - the rows: `days` (120, "121:" or "2024-01-01:2024-03-31"), `weekdays`, `skip_days`, `where`;
    - the reading: `layout`, `time_column`, `count_column` and the other flags for columns, events
      and spellings.

    Data that is unreadable raises an `InputError`. So does data that can be read in more than one
    way: the message shows each reading with the option that picks it.
    """
    known = [field.name for field in fields(Options)]
    for key in options:
        if key not in known:
            raise InputError(f"fit has no option {key!r}; {suggest(key, known)}")
    if isinstance(data, pd.DataFrame):
        return _fit(read_demand(data, options), None)
    try:
        return _fit(read_demand(Path(data), options), Path(data))
    except InputError as error:
        if str(data) in str(error) or isinstance(error, QuestionsError):
            raise
        raise (LimitError if isinstance(error, LimitError) else InputError)(
            f"{data}: {error}"
        ) from None


def _fit(reading: Reading, path: Path | None) -> Fit:
    demand, options, notes = reading.demand, reading.options, reading.notes
    parts = estimate(demand, options, notes)
    counts, slots = _tables(demand.grid)
    figures = findings.figures(demand, parts, slots, options)
    findings.advise(demand, parts, options, notes)
    preface = [f"Fitted by qsim fit from {path.name if path else 'a table'}."]
    preface += [f"{topic}: {text}" for topic, text in figures.items()]
    preface += [f"time zone: {notes.used['time zone']}"]
    preface += [f"warning: {warning}" for warning in notes.warnings]
    stem = Path(path.name.removesuffix(".gz")).stem if path else "demand"
    name = options.name or ": ".join(filter(None, [stem, findings.dates_covered(parts)]))
    text = model_text(parts, name, preface, options)
    queue, waits, forecast = parts.whole, demand.waits, None
    if parts.forecast is not None:
        dates = pd.DatetimeIndex(map(format_day, parts.forecast.days), name="day")
        forecast = pd.DataFrame(parts.forecast.rates * demand.grid.widths, dates, counts.columns)
    patience = queue.patience.mean if queue.patience else None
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
        dispersion=parts.dispersion.ratio if parts.dispersion else None,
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
        _details=(demand, parts),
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
