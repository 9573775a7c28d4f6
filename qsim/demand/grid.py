"""Arrivals by day and by slot of the day, with how long each was watched."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from qsim.core import limits
from qsim.core.arrays import Floats, Ints
from qsim.core.errors import InputError
from qsim.demand.account import spell_duration
from qsim.demand.stamps import DAY


@dataclass(frozen=True)
class Grid:
    """`counts[day, slot]` came in `watched[day, slot]` seconds; 0 seconds means "not observed".

    A slot runs from `starts` to `ends`, in seconds since midnight. Days are numbered since 1970.
    """

    days: Floats
    starts: Floats
    ends: Floats
    counts: Floats
    watched: Floats
    interval: float
    calendar: str

    def only_slots(self, keep: Ints) -> Grid:
        """Return the grid with some of its slots."""
        return Grid(
            self.days,
            self.starts[keep],
            self.ends[keep],
            self.counts[:, keep],
            self.watched[:, keep],
            self.interval,
            self.calendar,
        )

    def coarsened(self, interval: float) -> Grid:
        """Merge slots into longer ones. One that is only partly open keeps its true length."""
        if interval % self.interval:
            raise InputError(
                f"--interval must be a multiple of the data's {spell_duration(self.interval)}"
            )
        first = np.unique(self.starts // interval, return_index=True)[1]
        return Grid(
            self.days,
            self.starts[first],
            np.maximum.reduceat(self.ends, first),
            np.add.reduceat(self.counts, first, axis=1),
            np.add.reduceat(self.watched, first, axis=1),
            interval,
            self.calendar,
        )


@dataclass(frozen=True)
class Demand:
    """All that was read from `rows` rows of data. Durations are in seconds.

    `hang_ups` counts, by hour, all who gave up, whether or not they had joined the queue.
    """

    grid: Grid
    rows: int
    services: Floats | None = None
    average_service: float | None = None
    time_waited: float = 0.0
    abandonments: int = 0
    hang_ups: Grid | None = None


def check_interval(interval: float, source: str) -> None:
    """Refuse slots that do not make up a day."""
    if interval % 1 or DAY % interval:
        raise InputError(
            f"{source} is {spell_duration(interval)}, which does not divide a day; qsim needs "
            'counts per day or per part of one, such as "15 min" or "1 h"'
        )


def tally(times: Floats, weights: Floats, days: Floats, interval: float) -> Floats:
    """Add up weights by day, of the sorted `days`, and by slot."""
    slots = int(DAY // interval)
    limits.check("rows", len(days) * slots, "slots of all days", "give a longer --interval")
    cells = np.searchsorted(days, times // DAY) * slots + (times % DAY // interval).astype(np.int64)
    return np.bincount(cells, weights, len(days) * slots).astype(float).reshape(len(days), slots)
