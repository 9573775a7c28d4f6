"""Describe a fit in words: its figures, outliers, warnings and hints."""

from __future__ import annotations

import numpy as np
import pandas as pd

from qsim.demand import vocabulary
from qsim.demand.columns.grid import Demand, Grid, weekday_of
from qsim.demand.estimates.forecast import Forecast
from qsim.demand.estimates.outliers import unusual_days, unusual_slots
from qsim.demand.estimates.parts import ModelParts, Queue
from qsim.demand.estimates.patterns import SIGNIFICANT, Patterns, day_volumes
from qsim.demand.estimates.profile import Dispersion, mean_rates
from qsim.demand.files.dates import DAY, format_day
from qsim.demand.notes import Notes, format_clock, format_duration, listing
from qsim.demand.options import Options
from qsim.model.distribution import Distribution

_SLIGHT_SHAPE = 0.01  # of a day's arrivals
_VERY_LONG = 20  # times the 95th percentile
_FEW = 30  # observations, below which an estimate is off by about a fifth


def figures(
    demand: Demand, parts: ModelParts, slots: pd.DataFrame, options: Options
) -> dict[str, str]:
    """Return the measured figures by topic."""
    grid = demand.grid
    found = {"arrivals": f"{grid.counts.sum():,.0f} {_period(grid)}, from {demand.rows:,} rows"}
    if absent := _absent(grid, parts):
        found["not observed"] = f"{absent}; not counted as zero"
    busiest = slots.iloc[int((slots["mean"] / (slots["end"] - slots["start"])).argmax())]
    text = f"mean {busiest['mean']:,.2f}"
    if parts.dispersion is not None and busiest["days"] > 1:
        text += f", variance over mean {busiest['variance'] / busiest['mean']:.2f}"
    if grid.interval == DAY:
        found["a day"] = text
    else:
        found[f"busiest {format_duration(grid.interval)}"] = f"{busiest.name}, {text}"
    found |= _calendar(parts)
    if parts.forecast is not None:
        found |= _forecast(parts.forecast, parts, options)
    elif parts.dispersion is not None:
        found["variation"] = _variation(parts.dispersion, parts, options)
    if options.volume is not None or options.growth is not None:
        total = parts.whole.profile.rates @ parts.whole.profile.widths
        found["demand"] = (
            f"{total:,.0f} arrivals in the model, {parts.scale - 1:+.1%} on the data's own figure, "
            f"as {'--growth' if options.volume is None else '--volume'} says"
        )
    found |= _durations(demand, parts.whole, parts, options)
    for queue, part in zip(parts.classes, demand.classes.values(), strict=True):
        texts = [
            f"{part.grid.counts.sum():,.0f} arrivals",
            f"service {_law(queue.service.distribution)}",
        ]
        texts += [f"patience {_law(queue.patience)}"] if queue.patience else []
        found[f"class {queue.name}"] = "; ".join(texts)
    found["servers"] = str(options.servers or "by the square-root rule (--servers)")
    return found


def dates_covered(parts: ModelParts) -> str:
    """Say which dates the model stands for; empty if the data has none."""
    if parts.forecast is not None:
        ends = np.unique(parts.forecast.days[[0, -1]])
        names = (f"{format_day(day, 'weekdays')[:3]} {format_day(day)}" for day in ends)
        return "forecast for " + " to ".join(names)
    if parts.history.calendar != "dates":
        return ""
    return "fitted to " + " to ".join(map(format_day, np.unique(parts.history.days[[0, -1]])))


def _law(distribution: Distribution) -> str:
    return f"{distribution.name}, mean {format_duration(distribution.mean)}"


def _durations(demand: Demand, queue: Queue, parts: ModelParts, options: Options) -> dict[str, str]:
    service, waits = queue.service, demand.waits
    found = {"service": _law(service.distribution)}
    if parts.discrete:
        found["service"] = f"geometric, mean {service.distribution.mean / DAY:.4g} days"
    if service.measured_scv is not None and demand.services is not None:
        served = len(demand.services.seconds)
        found["service"] += f"; squared CV {service.measured_scv:.2f} over {served:,} served"
    if service.means is not None:
        changes = np.flatnonzero(np.diff(service.means, prepend=0))
        steps = (
            f"{format_duration(service.means[at], digits=4)} from "
            + format_clock(demand.grid.starts[at])
            for at in changes
        )
        found["service through the day"] = f"mean {listing(steps, 8)} (--constant-service)"
    if queue.patience is None:
        found["patience"] = "unlimited" if parts.discrete else "unlimited (--patience)"
    elif options.patience is not None:
        found["patience"] = f"{_law(queue.patience)}, as given"
    else:
        found["patience"] = (
            f"exponential, mean {waits.total / waits.abandonments:,.1f} s: all {waits.total:,.0f} "
            f"s of waiting over the {waits.abandonments:,} who gave up in the queue"
        )
        if not queue.patience.is_exponential:
            found["patience"] = "if " + found["patience"]
            found["patience in the model"] = (
                f"{_law(queue.patience)}, squared CV {queue.patience.scv:.3g}, by maximum "
                "likelihood (--patience-distribution)"
            )
    return found


def _calendar(parts: ModelParts) -> dict[str, str]:
    """Describe the holidays, the differences between weekdays and the trend."""
    found, grid, patterns = {}, parts.history, parts.patterns
    if parts.holidays:
        days = (
            f"{format_day(day)} with {actual:,.0f} against a usual {usual:,.0f}"
            for day, (actual, usual) in parts.holidays.items()
        )
        found["holidays"] = (
            f"{len(parts.holidays):,} left out of the model: {listing(days, 4)} (--keep-holidays)"
        )
    if patterns.level.chance < SIGNIFICANT:
        found["weekday levels"] = f"differ: {_extreme_weekdays(grid)}"
    if shape := _odd_shape(grid, patterns):
        found["weekday shapes"] = f"differ: {shape}"
    if patterns.trend:
        weeks = (grid.days[-1] - grid.days[0]) / 7
        rate = (
            f"{patterns.trend:+.1%} a week" if weeks < 52 else f"{52 * patterns.trend:+.1%} a year"
        )
        found["trend"] = f"demand {'rises' if patterns.trend > 0 else 'falls'}, by {rate}"
    return found


def _extreme_weekdays(grid: Grid) -> str:
    volumes = pd.Series(day_volumes(grid))
    levels = volumes.groupby(weekday_of(grid.days)).mean() / volumes.mean()
    high, low = (vocabulary.WEEKDAYS[int(day)] for day in (levels.idxmax(), levels.idxmin()))
    return f"{high}s have {levels.max():.0%} of the mean demand and {low}s {levels.min():.0%}"


def _odd_shape(grid: Grid, patterns: Patterns) -> str:
    """Describe the weekday whose arrivals are spread over the hours least like the others'."""
    if patterns.shape.chance >= SIGNIFICANT:
        return ""
    counts = np.nan_to_num(mean_rates(grid, True)) * grid.widths
    days = np.flatnonzero(counts.any(axis=1))
    shares = (counts[days] / counts[days].sum(axis=1, keepdims=True)).cumsum(axis=1)
    usual = np.median(shares, axis=0)
    day, slot = np.unravel_index(np.abs(shares - usual).argmax(), shares.shape)
    if abs(shares[day, slot] - usual[slot]) < _SLIGHT_SHAPE:
        return ""
    return (
        f"{vocabulary.WEEKDAYS[days[day]]}s have {shares[day, slot]:.1%} of their arrivals before "
        f"{format_clock(float(grid.ends[slot]))}, against a usual {usual[slot]:.1%}"
    )


def _forecast(ahead: Forecast, parts: ModelParts, options: Options) -> dict[str, str]:
    total = np.nansum(ahead.rates * parts.history.widths)
    when = dates_covered(parts).removeprefix("forecast ")
    found = {"forecast": f"{total:,.0f} arrivals {when}, from {ahead.method.text}"}
    if parts.history.calendar == "dates":
        found["forecast"] += f" (data to {format_day(parts.history.days[-1])})"
    if len(closed := ahead.days[np.isnan(ahead.rates).all(axis=1)]):
        found["closed"] = f"{listing(map(format_day, closed), 4)}: the data has no such weekdays"
    if (errors := ahead.errors) is not None:
        text = f"{errors.between_days**0.5:.1%}, from the spread of the few past days"
        if errors.days:
            text = (
                f"{errors.between_days**0.5:.1%} between days and {errors.within_day**0.5:.1%} "
                f"within a day, beyond Poisson noise, on {errors.days:,} past days forecast up to "
                f"{errors.lead} days ahead"
            )
        use = f"so the demand level varies by {parts.level_scv**0.5:.1%} (--no-demand-level)"
        found["forecast error"] = f"{text}; {use if options.demand_level else 'not in the model'}"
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
    if not (profile := parts.whole.profile).weekly and not profile.repeats:
        opens, closes = profile.origin, profile.origin + profile.length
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


def _variation(dispersion: Dispersion, parts: ModelParts, options: Options) -> str:
    text = f"variance over mean is {dispersion.ratio:.2f} over all slots"
    if dispersion.level_scv == 0:
        return text + ", not clearly above Poisson's 1"
    if not options.demand_level or (parts.discrete and parts.whole.profile.weekly):
        return text + ", where Poisson has 1; left out of the model"
    if parts.discrete:
        return text + ", so arrivals are negative binomial (--no-demand-level)"
    return (
        text
        + f", so the demand level varies by {dispersion.level_scv**0.5:.1%} (--no-demand-level)"
    )


def advise(demand: Demand, parts: ModelParts, options: Options, notes: Notes) -> None:
    """Add the outliers, warnings and hints that follow from the model."""
    grid, queue = parts.history, parts.whole
    profile, warn = queue.profile, notes.warnings.append
    by_weekday = profile.weekly or parts.patterns.level.chance < SIGNIFICANT
    notes.outliers += unusual_days(grid, by_weekday) + unusual_slots(grid, "arrivals")
    if demand.hang_ups is not None:
        notes.outliers += unusual_slots(demand.hang_ups, "abandoned in the hour")
    if profile.closed and not parts.forecast:
        warn(
            f"The model has no arrivals for {format_duration(profile.closed)} between its start "
            "and its end, for which there is no data."
        )
    if grid.interval == DAY and not parts.discrete:
        warn(
            "Daily counts do not show the peaks within a day, so the arrival rate is flat and the "
            "model will understate waiting."
        )
    if queue.patience and options.patience is None and demand.waits.abandonments < _FEW:
        warn(f"The patience is estimated from only {demand.waits.abandonments} who gave up.")
    if queue.service.measured_scv is not None and demand.services is not None:
        seconds = demand.services.seconds
        long = seconds[
            seconds > _VERY_LONG * np.quantile(seconds[:: len(seconds) // 20_000 + 1], 0.95)
        ]
        if len(seconds) < _FEW:
            warn(f"The service is estimated from only {len(seconds)} served.")
        elif long.sum() > 0.1 * seconds.sum():
            warn(
                f"{len(long):,} very long services, of up to {format_duration(long.max())}, make "
                f"up {long.sum() / seconds.sum():.0%} of all service time. If they are "
                "errors, remove them or give --service-time."
            )
    if options.servers is not None and (peak := queue.load.max()) > options.servers:
        warn(f"The offered load reaches {peak:,.1f}, above --servers {options.servers}.")
    if parts.forecast is not None:
        _doubt_forecast(parts.forecast, grid, notes)
    laws = [law for q in parts.queues for law in (q.service.distribution, q.patience) if law]
    if not (parts.discrete or all(law.is_exponential for law in laws)):
        notes.hints.append(
            "--service-distribution exponential keeps the mean and makes the model Markovian, as "
            "uniformization and exact need."
        )
    if not profile.weekly and (difference := _weekday_difference(parts)):
        notes.hints.append(
            f"{difference}. --profile weekly or --for FIRST:LAST models that, and --weekdays fits "
            "like days alone."
        )
    if parts.patterns.trend and not parts.forecast:
        notes.hints.append("The model is the mean of past days. --for DATE follows the trend.")


def _doubt_forecast(ahead: Forecast, grid: Grid, notes: Notes) -> None:
    lead = ahead.days[-1] - grid.days[-1]
    if ahead.errors is None or not ahead.errors.days:
        notes.warnings.append(
            "The data is too short to try the forecast on past days, which takes three weeks, so "
            "the model may understate its uncertainty."
        )
    elif lead > 1.5 * ahead.errors.lead:
        notes.warnings.append(
            f"The forecast reaches {lead:,.0f} days ahead, but could be tried only "
            f"{ahead.errors.lead} days ahead, so the model may understate its uncertainty."
        )
    if grid.calendar == "dates" and ahead.days[0] <= grid.days[-1]:
        notes.warnings.append(
            "Under a week of data comes before the days asked for, so later days were used too."
        )


def _weekday_difference(parts: ModelParts) -> str:
    grid, patterns = parts.history, parts.patterns
    if patterns.level.chance < SIGNIFICANT:
        return "Weekdays differ in level"
    if _odd_shape(grid, patterns):
        return "Weekdays differ in shape"
    volumes = day_volumes(grid)
    untested = patterns.level.chance == 1 and patterns.level.weight > 0.5 and len(volumes) >= 5
    return (
        _extreme_weekdays(grid) if untested and np.nanmax(volumes) > 2 * np.nanmin(volumes) else ""
    )
