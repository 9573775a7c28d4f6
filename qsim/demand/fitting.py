"""Fit a model to demand data."""

from __future__ import annotations

import math
import tomllib
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from qsim.core.errors import InputError, LimitError, suggest
from qsim.core.files import PathLike
from qsim.demand import findings
from qsim.demand.account import Account, spell_clock
from qsim.demand.document import Parts, continuous_model, discrete_model
from qsim.demand.grid import Demand, Grid
from qsim.demand.options import Options
from qsim.demand.profile import fit_profile, measure_dispersion
from qsim.demand.reading import read_demand
from qsim.demand.result import Fit
from qsim.demand.service import fit_service
from qsim.demand.stamps import DAY, spell_day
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
    account = Account()
    demand = read_demand(data, options, account)
    grid = demand.grid
    weekly = _is_weekly(grid, options)
    service = fit_service(demand.services, demand.average_service, options, account)
    discrete = grid.interval == DAY and service.distribution.mean >= DAY
    dispersion = measure_dispersion(grid, weekly)
    counts, slots = _tables(grid)
    parts = Parts(
        name=options.name or (data.stem if isinstance(data, Path) else "fitted demand"),
        profile=fit_profile(grid, weekly),
        discrete=discrete,
        dispersion=dispersion if options.demand_level else None,
        service=service.distribution,
        patience=_patience(demand, options, discrete),
        servers=options.servers,
        answer_within=options.seconds("answer_within"),
    )
    figures = findings.figures(demand, parts, slots, dispersion, service.measured_scv, options)
    findings.advise(demand, parts, options, account)
    preface = [f"Fitted by qsim fit from {source}."]
    preface += [f"{topic}: {text}" for topic, text in figures.items()]
    preface += [f"time zone: {account.used['time zone']}"]
    preface += [f"warning: {warning}" for warning in account.warnings]
    text = (discrete_model if discrete else continuous_model)(parts, preface)
    return Fit(
        study=Study.from_dict(tomllib.loads(text)),
        text=text,
        counts=counts,
        slots=slots,
        origin=parts.profile.origin / 60,
        rows=demand.rows,
        dispersion=None if dispersion is None else dispersion.ratio,
        level_scv=0.0 if dispersion is None else dispersion.level_scv,
        service_mean=service.distribution.mean,
        service_scv=service.measured_scv,
        patience_mean=parts.patience,
        time_waited=demand.time_waited,
        abandonments=demand.abandonments,
        figures=figures,
        used=account.used,
        dropped=tuple(account.dropped),
        outliers=tuple(account.outliers),
        warnings=tuple(account.warnings),
        hints=tuple(account.hints),
    )


def _is_weekly(grid: Grid, options: Options) -> bool:
    if grid.calendar == "none" and (options.profile == "weekly" or options.weekdays):
        raise InputError("weekdays are unknown in data without dates; give --date-column")
    if options.profile is None:
        return grid.calendar == "weekdays" and len(grid.days) > 1
    return options.profile == "weekly"


def _patience(demand: Demand, options: Options, discrete: bool) -> float | None:
    """Return the mean patience: as given, or its maximum-likelihood estimate under censoring.

    Whoever is served would have waited at least that long, so every wait adds to the time at risk.
    """
    given = options.seconds("patience")
    if discrete:
        if (given is not None and math.isfinite(given)) or options.answer_within:
            raise InputError(
                "daily counts with stays of days give a discrete model, which takes neither "
                "--patience nor --answer-within; leave them out"
            )
        return None
    if given is not None:
        return given if math.isfinite(given) else None
    return demand.time_waited / demand.abandonments if demand.abandonments else None


def _tables(grid: Grid) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the counts by day and slot, and each slot's figures."""
    labels = pd.Index([spell_clock(start) for start in grid.starts], name="slot")
    days = pd.Index([spell_day(day, grid.calendar) for day in grid.days], name="day")
    if grid.calendar == "dates":
        days = pd.DatetimeIndex(days)
    counts = pd.DataFrame(np.where(grid.watched > 0, grid.counts, np.nan), days, labels)
    lengths = grid.ends - grid.starts
    whole = counts * lengths / np.where(grid.watched > 0, grid.watched, np.nan)
    slots = {
        "start": grid.starts / 60,
        "end": grid.ends / 60,
        "days": counts.count(),
        "mean": lengths * grid.counts.sum(axis=0) / grid.watched.sum(axis=0),
        "variance": whole.var(),
    }
    return counts, pd.DataFrame(slots, index=labels)
