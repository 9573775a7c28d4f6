"""Put what a fit found into words, with warnings and hints on what to try next."""

from __future__ import annotations

import numpy as np
import pandas as pd

from qsim.demand import vocabulary
from qsim.demand.account import Account, listing, spell_clock, spell_duration
from qsim.demand.document import Parts
from qsim.demand.grid import Demand, Grid
from qsim.demand.options import Options
from qsim.demand.outliers import unusual_days, unusual_slots
from qsim.demand.profile import Dispersion, day_levels, measure_dispersion
from qsim.demand.selection import weekday_of
from qsim.demand.stamps import DAY, spell_day

_FEW = 30  # observations, below which an estimate is off by about a fifth


def figures(
    demand: Demand,
    parts: Parts,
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
        found[f"busiest {spell_duration(grid.interval)}"] = f"{busiest.name}, {text}"
    if dispersion is not None:
        found["variation"] = _variation(dispersion, parts)
    found["service"] = f"{parts.service.name}, mean {spell_duration(parts.service.mean)}"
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
        found["patience"] = f"exponential, mean {spell_duration(parts.patience)}, as given"
    found["servers"] = str(parts.servers or "by the square-root rule (--servers)")
    return found


def _period(grid: Grid) -> str:
    if len(grid.days) == 1 and grid.calendar == "none":
        return "in the day"
    first, last = (spell_day(day, grid.calendar) for day in grid.days[[0, -1]])
    return f"on {first}" if first == last else f"on {len(grid.days):,} days, {first} to {last}"


def _absent(grid: Grid, parts: Parts) -> str:
    """Describe the hours, weekdays, days and slots for which there is no data."""
    absent = []
    opens, closes = grid.starts[0], grid.ends[-1]
    if not parts.profile.weekly:
        opens, closes = parts.profile.origin, parts.profile.origin + parts.profile.length
    if closes - opens < DAY:
        absent.append(f"{spell_clock(closes)} to {spell_clock(opens)}")
    span = np.arange(grid.days[0], grid.days[-1] + 1)
    seen = np.isin(weekday_of(span), weekday_of(grid.days))
    absent += [f"{vocabulary.WEEKDAYS[int(day)]}s" for day in np.unique(weekday_of(span[~seen]))]
    if len(others := np.setdiff1d(span[seen], grid.days)):
        names = listing((spell_day(day, grid.calendar) for day in others), 6)
        absent.append(f"{len(others):,} of the other days ({names})")
    if len(holes := np.argwhere(grid.watched == 0)):
        slots = (
            f"{spell_day(grid.days[day], grid.calendar)} {spell_clock(grid.starts[slot])}"
            for day, slot in holes
        )
        absent.append(f"{len(holes):,} of the slots ({listing(slots, 2)})")
    return ", ".join(absent)


def _variation(dispersion: Dispersion, parts: Parts) -> str:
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


def advise(demand: Demand, parts: Parts, options: Options, account: Account) -> None:
    """Add the outliers, warnings and hints that follow from the model."""
    grid, profile = demand.grid, parts.profile
    account.outliers += unusual_days(grid, profile.weekly) + unusual_slots(grid, "arrivals")
    if demand.hang_ups is not None:
        account.outliers += unusual_slots(demand.hang_ups, "abandoned in the hour")
    if profile.closed:
        account.warnings.append(
            f"The model has no arrivals for {spell_duration(profile.closed)} between its start and "
            "its end, for which there is no data."
        )
    if grid.interval == DAY and not parts.discrete:
        account.warnings.append(
            "Daily counts do not show the peaks within a day, so the arrival rate is flat and the "
            "model will understate waiting."
        )
    if parts.patience is not None and options.patience is None and demand.abandonments < _FEW:
        account.warnings.append(f"The patience rests on only {demand.abandonments} who gave up.")
    if demand.services is not None and not options.service_time and len(demand.services) < _FEW:
        account.warnings.append(f"The service rests on only {len(demand.services)} served.")
    load = profile.offered_load(parts.service.mean)
    if parts.servers is not None and load.max() > parts.servers:
        account.warnings.append(
            f"The offered load reaches {load.max():,.1f}, above --servers {parts.servers}."
        )
    if not (parts.service.is_exponential or parts.discrete):
        account.hints.append(
            "--service-distribution exponential keeps the mean and makes the model Markovian, as "
            "uniformization, exact and most closures need."
        )
    if not profile.weekly and (difference := _weekday_difference(grid)):
        account.hints.append(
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
