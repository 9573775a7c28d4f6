"""Forecast the arrivals on given days, and measure the forecast's errors on past days.

A day's forecast is a level, times its weekday's factor, times its weekday's shape. The ways of
projecting the level are tried from many past origins, at the same distance ahead as the days asked
for. The best is used, and its errors in each slot give the variance of the demand level.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from qsim.core.arrays import Floats
from qsim.core.errors import InputError
from qsim.demand.columns.grid import Grid, iso_day, weekday_of
from qsim.demand.estimates.patterns import Patterns, day_volumes, weekday_factors, weekday_rates
from qsim.demand.estimates.profile import has_whole_counts, mean_rates, measure_dispersion
from qsim.demand.notes import quote

_MOST_DAYS = 366
_MOST_ORIGINS = 60
_SHORTEST_HISTORY = 14  # days before the first origin
_FEWEST_ERRORS = 5  # days
_BETTER = 0.95  # of the squared error of a simpler method
_YEAR = 364  # whole weeks


@dataclass(frozen=True)
class Method:
    """A way to project the level: a weighted mean or line, perhaps with earlier years' seasons."""

    text: str
    half_life: float = np.inf
    sloped: bool = False
    seasonal: bool = False


_METHODS = (
    Method("the mean of all past days"),
    Method("a mean that favours the last 8 weeks", 56),
    Method("a mean that favours the last 2 weeks", 14),
    Method("the trend of all past days", sloped=True),
    Method("the trend of recent months", 56, sloped=True),
    Method("recent weeks, with the seasons of earlier years", 21, seasonal=True),
)


@dataclass(frozen=True)
class Errors:
    """The variances of a forecast's relative errors, beyond Poisson noise.

    They were measured on `days` past days, forecast up to `lead` days ahead. If `days` is 0 the
    history was too short for that, and they are those of the days about their own mean.
    """

    between_days: float
    within_day: float
    days: int = 0
    lead: int = 0


@dataclass(frozen=True)
class Forecast:
    """`rates[day, slot]` are the arrivals per second on `days`; NaN where there is no data."""

    days: Floats
    rates: Floats
    method: Method
    errors: Errors | None


def days_asked_for(text: str) -> Floats:
    """Return the day numbers of "2024-03-04" or "2024-03-04:2024-03-08"."""
    ends = [iso_day(part) for part in text.replace(" 00:00:00", "").split(":")]
    if len(ends) > 2 or not 0 <= ends[-1] - ends[0] < _MOST_DAYS:
        raise InputError(
            f"--for is {quote(text)}; give a date such as 2024-03-04, or the first and last of up "
            f"to {_MOST_DAYS} days, such as 2024-03-04:2024-03-10"
        )
    return np.arange(ends[0], ends[-1] + 1, dtype=float)


def forecast(grid: Grid, patterns: Patterns, days: Floats) -> Forecast:
    """Forecast `days` from the days of the grid."""
    volumes = day_volumes(grid)
    known = ~np.isnan(volumes)
    history = _History(grid.only_days(known), volumes[known], patterns)
    trials = history.trials(days) if grid.calendar == "dates" else []
    method = _best_method(history, trials)
    rates = history.rates(len(history.volumes), days, method)
    return Forecast(days, rates, method, _errors(history, trials, method))


@dataclass(frozen=True)
class _History:
    """Past days. A forecast from an `origin` uses the days before that position."""

    grid: Grid
    volumes: Floats
    patterns: Patterns

    def trials(self, days: Floats) -> list[tuple[int, slice]]:
        """Return past origins, each with the days as far ahead of it as `days` are of the last."""
        past = self.grid.days
        reach = max((past[-1] - past[0]) // 3, 7)
        last = np.clip(days[-1] - past[-1], 7, reach)
        first = np.clip(days[0] - past[-1], 1, last - 6)
        earliest = int(np.searchsorted(past, past[0] + max(_SHORTEST_HISTORY, reach)))
        found = []
        for origin in range(earliest, len(past)):
            begin, end = np.searchsorted(past, past[origin - 1] + np.array([first, last + 1]))
            if end > begin:
                found.append((origin, slice(int(begin), int(end))))
        if not found or found[-1][1].stop - found[0][1].start < _FEWEST_ERRORS:
            return []
        return found[:: len(found) // _MOST_ORIGINS + 1]

    def totals(self, origin: int, days: Floats, method: Method) -> Floats:
        """Forecast whole days."""
        past, volumes = self.grid.days[:origin], self.volumes[:origin]
        weight = self.patterns.level.weight
        factors = 1 + weight * (np.nan_to_num(weekday_factors(past, volumes), nan=1) - 1)
        sizes = np.maximum(factors[weekday_of(past).astype(int)], 1e-9)
        levels = _project(past, volumes / sizes, sizes, days, method)
        return levels * factors[weekday_of(days).astype(int)]

    def rates(self, origin: int, days: Floats, method: Method) -> Floats:
        """Forecast each slot, from the shapes of the year before the origin."""
        last = self.grid.days[origin - 1]
        grid = self.grid.only_days((self.grid.days <= last) & (self.grid.days > last - _YEAR))
        shapes = pooled = mean_rates(grid, False).repeat(7, axis=0)
        if grid.calendar in ("dates", "weekdays"):
            own, weight = weekday_rates(grid), self.patterns.shape.weight
            pooled = self._shares(np.where(np.isnan(own), np.nan, pooled))
            shapes = weight * self._shares(own) + (1 - weight) * pooled
        shares = self._shares(shapes)[weekday_of(days).astype(int)]
        return shares * self.totals(origin, days, method)[:, None]

    def _shares(self, rates: Floats) -> Floats:
        return rates / np.maximum(np.nansum(rates * self.grid.widths, axis=1), 1e-300)[:, None]


def _project(past: Floats, levels: Floats, sizes: Floats, days: Floats, method: Method) -> Floats:
    def mean_at(day: float) -> float:
        before = past <= day
        weights = sizes[before] * 0.5 ** ((past[before][-1] - past[before]) / method.half_life)
        return float(weights @ levels[before] / weights.sum())

    projected = np.full(len(days), mean_at(past[-1]))
    if method.sloped and len(past) > 2:
        weights = sizes * 0.5 ** ((past[-1] - past) / method.half_life)
        line = np.polyfit(past - past[-1], levels, 1, w=np.sqrt(weights))
        return np.maximum(np.polyval(line, days - past[-1]), 0.1 * projected)
    if method.seasonal:
        changes, years = np.zeros((2, len(days)))
        for back in np.arange(_YEAR, past[-1] - past[0] - _SHORTEST_HISTORY, _YEAR)[:5]:
            near = (np.abs(days[:, None] - back - past) <= 10) * sizes
            if (then := mean_at(past[-1] - back)) > 0:
                changes += near @ levels / np.maximum(near.sum(axis=1), 1e-300) / then
                years += near.any(axis=1)
        projected *= np.where(years > 0, changes / np.maximum(years, 1), 1)
    return projected


def _best_method(history: _History, trials: list[tuple[int, slice]]) -> Method:
    days = history.grid.days
    methods = [
        method
        for method in _METHODS
        if (history.patterns.trend or not method.sloped)
        and (days[-1] - days[0] > 1.2 * _YEAR or not method.seasonal)
    ]
    best, least = next((method for method in methods if method.sloped), methods[0]), np.inf
    for method in methods if trials else ():
        error = sum(
            float(
                ((history.totals(origin, days[ahead], method) - history.volumes[ahead]) ** 2).sum()
            )
            for origin, ahead in trials
        )
        if error < _BETTER * least:
            best, least = method, error
    return best


def _errors(history: _History, trials: list[tuple[int, slice]], method: Method) -> Errors | None:
    """Solve for the variance v at which a count of mean m has the squared error m + v m²."""
    grid = history.grid
    if not trials:
        weekly = history.patterns.level.weight > 0 and len(grid.days) > 7
        if (dispersion := measure_dispersion(grid, weekly)) is None:
            return None
        like_days = max(len(grid.days) / (7 if weekly else 1), 1)
        return Errors(dispersion.level_scv * (1 + 1 / like_days), 0.0)
    expected = np.concatenate(
        [history.rates(at, grid.days[ahead], method) * grid.observed[ahead] for at, ahead in trials]
    )
    counts = np.concatenate([grid.counts[ahead] for _, ahead in trials])
    counts, expected = np.where(expected > 0, counts, 0), np.nan_to_num(expected)
    noise = float(has_whole_counts(grid))

    def excess(actual: Floats, means: Floats) -> float:
        squares = ((actual - means) ** 2 - noise * actual).sum()
        return max(float(squares / max((means**2).sum(), 1e-300)), 0.0)

    total = excess(counts, expected)
    between = min(excess(counts.sum(axis=1), expected.sum(axis=1)), total)
    lead = max(grid.days[ahead][-1] - grid.days[origin - 1] for origin, ahead in trials)
    return Errors(between, total - between, trials[-1][1].stop - trials[0][1].start, int(lead))
