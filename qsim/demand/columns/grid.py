"""Arrivals by day and by slot of the day, and the choice of days to fit."""

from __future__ import annotations

import re
from dataclasses import dataclass, field, replace

import numpy as np

from qsim.core import limits
from qsim.core.arrays import Bools, Floats, Ints
from qsim.core.errors import InputError
from qsim.demand.files import parsing
from qsim.demand.files.dates import DAY, FIRST_MONDAY, day_number, format_day
from qsim.demand.notes import format_duration, quote
from qsim.demand.options import Options


@dataclass(frozen=True)
class Grid:
    """`counts[day, slot]` came in `observed[day, slot]` seconds; 0 seconds means "not observed".

    A slot runs from `starts` to `ends`, in seconds since midnight. Days are numbered since 1970.
    """

    days: Floats
    starts: Floats
    ends: Floats
    counts: Floats
    observed: Floats
    interval: float
    calendar: str

    @property
    def widths(self) -> Floats:
        """The seconds in each slot."""
        return self.ends - self.starts

    def slots_at(self, clock: Floats) -> Ints:
        """Return the last slot to start by each time of day, or else the first slot."""
        slots = np.searchsorted(self.starts, np.arange(DAY + 1), side="right").clip(min=1) - 1
        return slots[clock.astype(np.int64)]

    def only_slots(self, keep: Ints) -> Grid:
        """Return the grid with some of its slots."""
        edges = replace(self, starts=self.starts[keep], ends=self.ends[keep])
        return replace(edges, counts=self.counts[:, keep], observed=self.observed[:, keep])

    def only_days(self, keep: Bools) -> Grid:
        """Return the grid with some of its days."""
        return replace(
            self, days=self.days[keep], counts=self.counts[keep], observed=self.observed[keep]
        )

    def with_counts(self, times: Floats, weights: Floats) -> Grid:
        """Return the grid with other arrivals, in the slots that it has observed."""
        day = np.searchsorted(self.days, times // DAY).clip(max=len(self.days) - 1)
        slot = np.searchsorted(self.starts, times % DAY, side="right") - 1
        inside = (self.days[day] == times // DAY) & (slot >= 0) & (times % DAY < self.ends[slot])
        cells = (day * len(self.starts) + slot)[inside]
        counts = np.bincount(cells, weights[inside], self.counts.size).reshape(self.counts.shape)
        return replace(self, counts=np.where(self.observed > 0, counts, 0.0))

    def coarsened(self, interval: float) -> Grid:
        """Merge slots into longer ones. One that is only partly open keeps its true length."""
        if interval % self.interval:
            raise InputError(
                f"--interval must be a multiple of the data's {format_duration(self.interval)}"
            )
        first = np.unique(self.starts // interval, return_index=True)[1]
        return Grid(
            self.days,
            self.starts[first],
            np.maximum.reduceat(self.ends, first),
            np.add.reduceat(self.counts, first, axis=1),
            np.add.reduceat(self.observed, first, axis=1),
            interval,
            self.calendar,
        )


@dataclass(frozen=True)
class Services:
    """Service times, each with the time of day at which its customer arrived.

    From a table of counts they are averages, each over `customers` services.
    """

    seconds: Floats
    clock: Floats
    customers: Floats | None = None


@dataclass(frozen=True)
class Waits:
    """The `total` time spent waiting, and the `abandonments` that ended it.

    A log also gives each positive wait in `seconds`, and whether it ended in `gave_up`.
    """

    total: float = 0.0
    abandonments: int = 0
    seconds: Floats | None = None
    gave_up: Bools | None = None


@dataclass(frozen=True)
class Demand:
    """All that was read from `rows` rows of data. Durations are in seconds.

    `hang_ups` counts, by hour, all who gave up, whether or not they had joined the queue.
    `classes` has the same for each value of the `by` column, on the same days and slots.
    """

    grid: Grid
    rows: int
    services: Services | None = None
    waits: Waits = Waits()
    hang_ups: Grid | None = None
    classes: dict[str, Demand] = field(default_factory=dict)


def check_interval(interval: float, source: str) -> None:
    """Refuse an interval that does not divide a day."""
    if interval % 1 or DAY % interval:
        raise InputError(
            f"{source} is {format_duration(interval)}, which does not divide a day; qsim needs "
            'counts per day or per part of one, such as "15 min" or "1 h"'
        )


def tally(times: Floats, weights: Floats, days: Floats, interval: float) -> Floats:
    """Add up weights by day, of the sorted `days`, and by slot."""
    slots = int(DAY // interval)
    limits.check("rows", len(days) * slots, "slots of all days", "give a longer --interval")
    positions = np.searchsorted(days, np.arange(days[0], days[-1] + 1))
    elapsed = ((times - DAY * days[0]) / interval).astype(np.int64)
    day = elapsed // slots
    cells = elapsed + (positions[day] - day) * slots
    return np.bincount(cells, weights, len(days) * slots).astype(float).reshape(len(days), slots)


def weekday_of(days: Floats) -> Floats:
    """Return 0 for Mondays, up to 6 for Sundays."""
    return (days - FIRST_MONDAY) % 7


def wanted_days(days: Floats, present: Floats, options: Options) -> Bools:
    """Say which of `days` the options keep. Positions count along the sorted days `present`."""
    keep = np.ones(len(days), dtype=bool)
    if options.days is not None:
        text = str(options.days).strip()
        first, colon, last = (part.strip() for part in text.partition(":"))
        if not colon:
            first, last = ("" if text.isdigit() else text), text
        if first:
            keep &= days >= _day(first, present, "--days")
        if last:
            keep &= days <= _day(last, present, "--days")
    for text in options.each("skip_days"):
        for part in text.split(","):
            day = _day(part.strip(), present, "--skip-day")
            if day not in present:
                raise InputError(f"--skip-day is {quote(part)}, but the data has no such day")
            keep &= days != day
    if options.weekdays is not None:
        keep &= np.isin(weekday_of(days), _weekdays(options.weekdays))
    if not keep.any():
        raise InputError(
            "--days, --weekdays and --skip-day leave no day of the data, which runs from "
            f"{format_day(present[0])} to {format_day(present[-1])}"
        )
    return keep


def iso_day(text: str) -> float:
    """Return the day number of a date written as 2024-01-31, and NaN for any other text."""
    match = re.fullmatch(r"([0-9]{4})-([0-9]{2})-([0-9]{2})", text.strip())
    return day_number(*map(int, match.groups())) if match else np.nan


def _day(text: str, present: Floats, flag: str) -> float:
    if re.fullmatch(r"[0-9]{1,6}", text) and 1 <= int(text) <= len(present):
        return float(present[int(text) - 1])
    if np.isnan(day := iso_day(text)):
        raise InputError(
            f"{flag} has {quote(text)}; give a date such as 2024-01-31 or a position from 1 to "
            f"{len(present)}, the number of days in the data"
        )
    return day


def _weekdays(text: str) -> list[int]:
    chosen = []
    for part in text.split(","):
        ends = [parsing.weekday(name) for name in part.split("-")]
        first, last = ends[0], ends[-1]
        if first is None or last is None or len(ends) > 2:
            raise InputError(f"--weekdays is {quote(text)}; write it like mon-fri or sat,sun")
        chosen += [(first + step) % 7 for step in range((last - first) % 7 + 1)]
    return chosen
