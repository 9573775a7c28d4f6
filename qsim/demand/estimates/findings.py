"""Describe a fit in words: its figures, outliers, warnings and hints."""

from __future__ import annotations

import numpy as np
import pandas as pd

from qsim.core.arrays import Floats
from qsim.demand import vocabulary
from qsim.demand.columns.grid import Demand, Grid, weekday_of
from qsim.demand.estimates.model_file import ModelParts
from qsim.demand.estimates.profile import (
    Dispersion,
    day_levels,
    expected_counts,
    measure_dispersion,
)
from qsim.demand.files.dates import DAY, format_day
from qsim.demand.notes import Notes, format_clock, format_duration, listing
from qsim.demand.options import Options

_FEW = 30  # observations, below which an estimate is off by about a fifth


def figures(
    demand: Demand,
    parts: ModelParts,
    slots: pd.DataFrame,
    dispersion: Dispersion | None,
    service_scv: float | None,
    options: Options,
) -> dict[str, str]:
    """Return the measured figures by topic."""
    grid = demand.grid
    found = {"arrivals": f"{grid.counts.sum():,.0f} {_period(grid)}, from {demand.rows:,} rows"}
    if absent := _absent(grid, parts):
        found["not observed"] = f"{absent}; not counted as zero"
    busiest = slots.iloc[int((slots["mean"] / (slots["end"] - slots["start"])).argmax())]
    text = f"mean {busiest['mean']:,.2f}"
    if dispersion is not None and busiest["days"] > 1:
        text += f", variance over mean {busiest['variance'] / busiest['mean']:.2f}"
    if grid.interval == DAY:
        found["a day"] = text
    else:
        found[f"busiest {format_duration(grid.interval)}"] = f"{busiest.name}, {text}"
    if dispersion is not None:
        found["variation"] = _variation(dispersion, parts)
    found["service"] = f"{parts.service.name}, mean {format_duration(parts.service.mean)}"
    if parts.discrete:
        found["service"] = f"geometric, mean {parts.service.mean / DAY:.4g} days"
    if service_scv is not None and demand.services is not None:
        found["service"] += f"; squared CV {service_scv:.2f} over {len(demand.services):,} served"
    if parts.patience is None:
        found["patience"] = "unlimited" if parts.discrete else "unlimited (--patience)"
    elif options.patience is None:
        found["patience"] = (
            f"exponential, mean {parts.patience:,.1f} s: all {demand.time_waited:,.0f} s of "
            f"waiting over the {demand.abandonments:,} who gave up in the queue"
        )
    else:
        found["patience"] = f"exponential, mean {format_duration(parts.patience)}, as given"
    found["servers"] = str(parts.servers or "by the square-root rule (--servers)")
    return found


def _period(grid: Grid) -> str:
    if len(grid.days) == 1 and grid.calendar == "none":
        return "in the day"
    first, last = (format_day(day, grid.calendar) for day in grid.days[[0, -1]])
    return f"on {first}" if first == last else f"on {len(grid.days):,} days, {first} to {last}"


def _absent(grid: Grid, parts: ModelParts) -> str:
    """Describe the hours, weekdays, days and slots for which there is no data."""
    absent = []
    opens, closes = grid.starts[0], grid.ends[-1]
    if not parts.profile.weekly:
        opens, closes = parts.profile.origin, parts.profile.origin + parts.profile.length
    if closes - opens < DAY:
        absent.append(f"{format_clock(closes)} to {format_clock(opens)}")
    span = np.arange(grid.days[0], grid.days[-1] + 1)
    seen = np.isin(weekday_of(span), weekday_of(grid.days))
    absent += [f"{vocabulary.WEEKDAYS[int(day)]}s" for day in np.unique(weekday_of(span[~seen]))]
    if len(others := np.setdiff1d(span[seen], grid.days)):
        names = listing((format_day(day, grid.calendar) for day in others), 6)
        absent.append(f"{len(others):,} of the other days ({names})")
    if len(holes := np.argwhere(grid.observed == 0)):
        slots = (
            f"{format_day(grid.days[day], grid.calendar)} {format_clock(grid.starts[slot])}"
            for day, slot in holes
        )
        absent.append(f"{len(holes):,} of the slots ({listing(slots, 2)})")
    return ", ".join(absent)


def _variation(dispersion: Dispersion, parts: ModelParts) -> str:
    text = f"variance over mean is {dispersion.ratio:.2f} over all slots"
    if dispersion.level_scv == 0:
        return text + ", not clearly above Poisson's 1"
    if parts.dispersion is None or (parts.discrete and parts.profile.weekly):
        return text + ", where Poisson has 1; left out of the model"
    if parts.discrete:
        return text + ", so arrivals are negative binomial (--no-demand-level)"
    return (
        text
        + f", so the demand level varies by {dispersion.level_scv**0.5:.1%} (--no-demand-level)"
    )


def advise(demand: Demand, parts: ModelParts, options: Options, notes: Notes) -> None:
    """Add the outliers, warnings and hints that follow from the model."""
    grid, profile = demand.grid, parts.profile
    notes.outliers += unusual_days(grid, profile.weekly) + unusual_slots(grid, "arrivals")
    if demand.hang_ups is not None:
        notes.outliers += unusual_slots(demand.hang_ups, "abandoned in the hour")
    if profile.closed:
        notes.warnings.append(
            f"The model has no arrivals for {format_duration(profile.closed)} between its start "
            "and its end, for which there is no data."
        )
    if grid.interval == DAY and not parts.discrete:
        notes.warnings.append(
            "Daily counts do not show the peaks within a day, so the arrival rate is flat and the "
            "model will understate waiting."
        )
    if parts.patience is not None and options.patience is None and demand.abandonments < _FEW:
        notes.warnings.append(
            f"The patience is estimated from only {demand.abandonments} who gave up."
        )
    if demand.services is not None and not options.service_time and len(demand.services) < _FEW:
        notes.warnings.append(f"The service is estimated from only {len(demand.services)} served.")
    load = profile.offered_load(parts.service.mean)
    if parts.servers is not None and load.max() > parts.servers:
        notes.warnings.append(
            f"The offered load reaches {load.max():,.1f}, above --servers {parts.servers}."
        )
    if not (parts.service.is_exponential or parts.discrete):
        notes.hints.append(
            "--service-distribution exponential keeps the mean and makes the model Markovian, as "
            "uniformization, exact and most closures need."
        )
    if not profile.weekly and (difference := _weekday_difference(grid)):
        notes.hints.append(
            f"{difference}. --profile weekly models that, and --weekdays fits like days alone."
        )


def _weekday_difference(grid: Grid) -> str:
    """Describe the busiest and quietest weekdays, if they account for much of the variation."""
    daily, weekly = measure_dispersion(grid, False), measure_dispersion(grid, True)
    if daily is None or daily.level_scv == 0 or grid.calendar != "dates":
        return ""
    levels = pd.Series(day_levels(grid, False)).groupby(weekday_of(grid.days)).mean()
    explained = (
        levels.max() > 2 * levels.min() if weekly is None else weekly.ratio < 0.9 * daily.ratio
    )
    if not explained:
        return ""
    high, low = (vocabulary.WEEKDAYS[int(day)] for day in (levels.idxmax(), levels.idxmin()))
    return f"{high}s have {levels.max():.0%} of the mean demand and {low}s {levels.min():.0%}"


_FEWEST_DAYS = 4
_MOST_NAMED = 3
_FAR = 6.0  # robust standard deviations, on the square-root scale where Poisson has 1/2


def _spread(errors: Floats) -> float:
    return max(1.4826 * float(np.median(np.abs(errors))), 0.5)


def unusual_days(grid: Grid, weekly: bool) -> list[str]:
    """Describe the days whose totals are furthest out."""
    levels = day_levels(grid, weekly)
    known = np.flatnonzero(~np.isnan(levels))
    if len(known) < _FEWEST_DAYS:
        return []
    totals = grid.counts.sum(axis=1)[known]
    usual = expected_counts(grid, weekly).sum(axis=1)[known] * np.median(levels[known])
    errors = np.sqrt(totals + 0.375) - np.sqrt(usual + 0.375)
    scores = np.abs(errors) / _spread(errors)
    return [
        f"{format_day(grid.days[known[at]], grid.calendar)}: {totals[at]:,.0f} arrivals in the "
        f"day, against a usual {usual[at]:,.0f}"
        for at in np.argsort(-scores)[:_MOST_NAMED]
        if scores[at] > 0.75 * _FAR
    ]


def unusual_slots(grid: Grid, what: str) -> list[str]:
    """Describe each bad day's worst slot: far from its median, even given that day's level."""
    if len(grid.days) < _FEWEST_DAYS or len(grid.starts) < 3:
        return []
    rates = pd.DataFrame(grid.counts / np.where(grid.observed > 0, grid.observed, np.nan))
    usual = np.nan_to_num(rates.median().to_numpy()) * grid.observed
    if not (usual > 0).any():
        return []
    levels = pd.DataFrame(grid.counts / np.where(usual > 0, usual, np.nan)).median(axis=1)
    plain, levelled = (
        np.abs(np.sqrt(grid.counts + 0.375) - np.sqrt(level * usual + 0.375))
        for level in (1, levels.fillna(1).to_numpy()[:, None])
    )
    scores = np.minimum(plain, levelled) / _spread(levelled[usual > 0])
    worst = scores.argmax(axis=1)
    return [
        f"{format_day(grid.days[day], grid.calendar)} {format_clock(grid.starts[worst[day]])}: "
        f"{grid.counts[day, worst[day]]:,.0f} {what}, against a usual {usual[day, worst[day]]:,.0f}"
        for day in np.argsort(-scores.max(axis=1))[:_MOST_NAMED]
        if scores[day, worst[day]] > _FAR
    ]
