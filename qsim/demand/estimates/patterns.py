"""How demand differs between days: holidays, weekdays and trend."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from qsim.core.arrays import Bools, Floats, Ints
from qsim.demand.columns.grid import Grid, weekday_of
from qsim.demand.estimates.profile import expected_counts, has_whole_counts, mean_rates

SIGNIFICANT = 0.01
_FAR = 4.0  # robust standard deviations
_ORDINARY = (0.75, 1.5)  # of the usual volume; wider above, since busy days need staff
_FEWEST = 20  # arrivals in a day, below which a holiday cannot be told from chance
_MOST_HOLIDAYS = 0.2
_SLIGHT_TREND = 0.03  # change over the whole of the data


@dataclass(frozen=True)
class Effect:
    """A test of whether weekdays differ. `weight` is the share of the difference to believe."""

    chance: float = 1.0
    weight: float = 0.0


@dataclass(frozen=True)
class Patterns:
    """Whether weekdays differ in `level` and in `shape`, and the `trend`.

    The trend is the change in a week as a share of the mean, or 0 if it is not significant.
    """

    level: Effect
    shape: Effect
    trend: float


def weekdays(grid: Grid) -> Ints:
    """Return 0 for each Monday of the grid, up to 6 for Sundays."""
    return weekday_of(grid.days).astype(np.int64)


def weekday_rates(grid: Grid) -> Floats:
    """Return `mean_rates` for each weekday, completing a first or last day that has no like.

    Otherwise the part of that day which the data does not cover would seem to be closed.
    """
    rates, pooled, weekday = mean_rates(grid, True), mean_rates(grid, False)[0], weekdays(grid)
    for at, way in ((0, 1), (-1, -1)) if grid.calendar == "dates" else ():
        if np.count_nonzero(weekday == weekday[at]) == 1:
            own = rates[weekday[at]]
            outside = (np.isfinite(own)[::way].cumsum() == 0)[::way]
            level = (np.nansum(own * grid.widths) + 1) / (
                np.nansum((pooled * grid.widths)[~outside]) + 1
            )
            own[outside] = level * pooled[outside]
    return rates


def day_volumes(grid: Grid) -> Floats:
    """Return each day's arrivals, scaled up for unobserved slots; NaN if most were unobserved."""
    whole = np.nansum(weekday_rates(grid) * grid.widths, axis=1)[weekdays(grid)]
    share = (expected_counts(grid, True).sum(axis=1) + 1e-12) / (whole + 1e-12)
    return grid.counts.sum(axis=1) / np.where(share >= 0.5, share, np.nan)


def find_holidays(grid: Grid) -> tuple[Bools, Floats]:
    """Mark the days far from the same weekday in nearby weeks, and return those weeks' medians."""
    volumes, none = day_volumes(grid), np.zeros(len(grid.days), dtype=bool)
    week, weekday = np.divmod((grid.days - grid.days[0]).astype(np.int64), 7)
    table = np.full((week[-1] + 7, 7), np.nan)
    table[week + 3, weekday] = volumes
    changes = np.abs(np.diff(table, axis=0)) / (table[1:] + table[:-1] + 1) * np.sqrt(2)
    if grid.calendar != "dates" or np.isfinite(changes).sum() < 3:
        return none, volumes
    nearby = table[week[:, None] + np.arange(7), weekday[:, None]]
    even = np.isfinite(nearby).sum(axis=1) % 2 == 0  # then the overall median breaks the tie
    usual = np.nanmedian(np.c_[nearby, np.where(even, np.nanmedian(volumes), np.nan)], axis=1)
    larger = np.maximum(usual, volumes)
    spread = 0.5 * np.maximum(1.4826 * np.nanmedian(changes) * np.sqrt(larger), 1)
    far = np.abs(np.sqrt(volumes + 0.375) - np.sqrt(usual + 0.375)) > _FAR * spread
    far &= (volumes < _ORDINARY[0] * usual) | (volumes > _ORDINARY[1] * usual)
    far &= larger >= _FEWEST
    return (far if far.mean() <= _MOST_HOLIDAYS else none), usual


def weekday_factors(days: Floats, volumes: Floats) -> Floats:
    """Return each weekday's volume over the mean, allowing for a trend; NaN if it never occurs."""
    weekday = weekday_of(days).astype(np.int64)
    sizes = np.bincount(weekday, minlength=7)
    factors = np.bincount(weekday, volumes, 7) / np.where(sizes > 0, sizes, np.nan)
    if sizes[sizes > 0].min() > 1 and (live := factors[weekday] > 0).sum() > 2:
        line = np.polyfit(days[live] - days[0], volumes[live] / factors[weekday][live], 1)
        heights = np.maximum(np.polyval(line, days - days[0]), 0.1)
        factors *= sizes / np.maximum(np.bincount(weekday, heights, 7), 0.1)
    return factors / max(factors[weekday].mean(), 1e-300)


def find_patterns(grid: Grid) -> Patterns:
    """Test for differences between weekdays, and for a trend."""
    volumes = day_volumes(grid)
    known = ~np.isnan(volumes)
    if grid.calendar not in ("dates", "weekdays") or known.sum() < 2:
        return Patterns(Effect(), Effect(), 0.0)
    grid, volumes = grid.only_days(known), volumes[known]
    weekday = weekdays(grid)
    factors = weekday_factors(grid.days, volumes)[weekday]
    live = factors > 0
    trend, levels = 0.0, np.ones(len(volumes))
    if live.sum() >= 10 and grid.days[-1] - grid.days[0] >= 13:
        adjusted = volumes[live] / factors[live]
        trend = _trend(grid.days[live], adjusted, fitted=len(set(weekday)))
        around = pd.Series(adjusted).rolling(29, center=True, min_periods=1).mean()
        levels = np.maximum(np.interp(grid.days, grid.days[live], around) / adjusted.mean(), 0.01)
    pooled = expected_counts(grid, False)
    pooled *= (grid.counts.sum(axis=1) / np.maximum(pooled.sum(axis=1), 1e-300))[:, None]
    shapes = (grid.counts - pooled) / np.sqrt(pooled + 0.25)
    noise = float(has_whole_counts(grid) and grid.calendar == "dates")
    return Patterns(
        _compare(2 * np.sqrt(volumes / levels)[:, None], weekday, noise),
        _compare(shapes, weekday, noise * np.mean(pooled / (pooled + 0.25))),
        trend,
    )


def _compare(values: Floats, weekday: Ints, noise: float) -> Effect:
    """Analyse the variance of `values[day, column]`, whose Poisson variance is `noise`.

    Like days are never taken to vary less than that. The degrees of freedom allow for correlated
    columns (Box 1954). With one day of each weekday there is nothing to test against, and all that
    the noise does not explain is believed.
    """
    present, groups, sizes = np.unique(weekday, return_inverse=True, return_counts=True)
    if len(present) < 2:
        return Effect()
    means = (np.arange(len(present))[:, None] == groups) @ values / sizes[:, None]
    between = float(((means[groups] - values.mean(axis=0)) ** 2).sum()) / (len(present) - 1)
    if between < 1e-12:
        return Effect()
    least = noise * max(values.shape[1] - 1, 1)
    if (freedom := len(values) - len(present)) < 2:
        return Effect(1.0, max(1 - least / between, 0.0))
    errors = values - means[groups]
    squares, columns = float((errors**2).sum()), 1.0
    if squares > 1e-12:
        products = errors.T @ errors if len(errors) > errors.shape[1] else errors @ errors.T
        columns = squares**2 / (products**2).sum()
    ratio = between / max(squares / freedom, least, 1e-12)
    chance = float(special.fdtrc(columns * (len(present) - 1), columns * freedom, ratio))
    return Effect(chance, max(1 - 1 / ratio, 0.0) if chance < SIGNIFICANT else 0.0)


def _trend(days: Floats, volumes: Floats, fitted: int) -> float:
    """Regress on time, by week if there are enough, allowing for correlated errors."""
    span = days[-1] - days[0]
    if span >= 56:
        weeks = pd.DataFrame({"day": days, "volume": volumes}).groupby((days - days[0]) // 7).mean()
        days, volumes, fitted = weeks["day"].to_numpy(), weeks["volume"].to_numpy(), 1
    times = days - days.mean()
    slope = float(times @ volumes / (times @ times))
    errors = volumes - volumes.mean() - slope * times
    if (freedom := len(days) - 1 - fitted) < 2:
        return 0.0
    squares = max(float(errors @ errors), 1e-300)
    memory = np.clip(errors[1:] @ errors[:-1] / squares + 2 / len(days), 0, 0.95)
    stderr = np.sqrt(squares / freedom / (times @ times) * (1 + memory) / (1 - memory))
    clear = 2 * special.stdtr(freedom, -abs(slope) / stderr) < SIGNIFICANT
    large = abs(slope) * span > _SLIGHT_TREND * volumes.mean()
    return 7 * slope / float(volumes.mean()) if clear and large else 0.0
