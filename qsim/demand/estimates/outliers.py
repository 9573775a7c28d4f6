"""Name the days and slots whose counts are far from the rest."""

from __future__ import annotations

import numpy as np
import pandas as pd

from qsim.core.arrays import Floats
from qsim.demand.columns.grid import Grid
from qsim.demand.estimates.profile import day_levels, expected_counts
from qsim.demand.files.dates import format_day
from qsim.demand.notes import format_clock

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
