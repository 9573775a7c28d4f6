"""The arrival profile of a grid, and how much more than Poisson its counts vary."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from qsim.core.arrays import Floats, Ints
from qsim.demand.columns.grid import Grid, weekday_of
from qsim.demand.files.dates import DAY

_SIGNIFICANT = 0.01


@dataclass(frozen=True)
class Profile:
    """Arrivals per second, in steps from `origin`, in seconds since midnight (Monday's, if weekly).

    The steps begin at `at` and end at `length`, within a `cycle` of whole days. Each lies in one of
    the grid's `slots`. `closed` seconds between them were never observed, and have no arrivals.
    """

    origin: float
    at: Floats
    rates: Floats
    slots: Ints
    length: float
    cycle: float
    weekly: bool
    closed: float

    @property
    def widths(self) -> Floats:
        """The seconds in each step."""
        return np.diff(self.at, append=self.length)

    @property
    def repeats(self) -> bool:
        """Whether the steps fill the cycle."""
        return self.length == self.cycle

    def padded(self) -> Profile:
        """Return the profile made to repeat, with no arrivals for the rest of its cycle."""
        if self.repeats:
            return self
        at, rates = np.append(self.at, self.length), np.append(self.rates, 0.0)
        slots = np.append(self.slots, self.slots[-1])
        return replace(self, at=at, rates=rates, slots=slots, length=self.cycle)

    def offered_load(self, services: Floats) -> Floats:
        """Return the mean number in service with unlimited servers, at each step's two edges.

        `services` has the mean service in each step. The load follows m' = rate - m / service,
        from empty or, if the profile repeats, periodically.
        """
        load = np.zeros(len(self.at) + 1)
        exponents = self.widths / services
        for step, decay in enumerate(np.exp(-exponents)):
            load[step + 1] = load[step] * decay + self.rates[step] * services[step] * (1 - decay)
        if self.repeats:
            elapsed = np.append(0.0, exponents.cumsum())
            load += load[-1] / -np.expm1(-elapsed[-1]) * np.exp(-elapsed)
        return load


@dataclass(frozen=True)
class Dispersion:
    """`ratio` is variance over mean, pooled over slots; `level_scv` is 0 unless it tops 1."""

    ratio: float
    level_scv: float


def _groups(grid: Grid, weekly: bool) -> Ints:
    return (weekday_of(grid.days) if weekly else 0 * grid.days).astype(np.int64)


def _by_group(values: Floats, groups: Ints, size: int) -> Floats:
    return (np.arange(size)[:, None] == groups) @ values


def mean_rates(grid: Grid, weekly: bool) -> Floats:
    """Return each slot's arrivals over its observed time, for one day or for Monday to Sunday.

    A slot that was never observed is NaN.
    """
    groups, size = _groups(grid, weekly), 7 if weekly else 1
    observed = _by_group(grid.observed, groups, size)
    return _by_group(grid.counts, groups, size) / np.where(observed > 0, observed, np.nan)


def expected_counts(grid: Grid, weekly: bool) -> Floats:
    """Return the profile's mean count for each day and slot; 0 where nothing was observed."""
    return np.nan_to_num(mean_rates(grid, weekly))[_groups(grid, weekly)] * grid.observed


def make_profile(grid: Grid, rates: Floats, weekday: int | None) -> Profile:
    """Join `rates[day, slot]` into steps. `weekday` is that of the first day, if it has one."""
    day, slot = np.nonzero(~np.isnan(rates))
    starts, ends = day * DAY + grid.starts[slot], day * DAY + grid.ends[slot]
    values, cycle = rates[day, slot], len(rates) * DAY
    gaps = np.append(starts[1:], starts[0] + cycle) - ends
    if len(rates) == 1 and gaps.max() > gaps[-1]:  # open overnight: start after the longest closure
        turn = int(gaps.argmax()) + 1
        later = cycle * (np.arange(len(starts)) < turn)
        slot = np.roll(slot, -turn)
        starts, ends, values, gaps = (
            np.roll(array, -turn) for array in (starts + later, ends + later, values, gaps)
        )
    closures = np.flatnonzero(gaps[:-1] > 0)
    return Profile(
        origin=float(starts[0]) + DAY * (weekday or 0),
        at=np.insert(starts, closures + 1, ends[closures]) - starts[0],
        rates=np.insert(values, closures + 1, 0.0),
        slots=np.insert(slot, closures + 1, slot[closures]),
        length=float(ends[-1] - starts[0]),
        cycle=cycle,
        weekly=weekday is not None,
        closed=float(gaps[:-1].sum()),
    )


def has_whole_counts(grid: Grid) -> bool:
    """Say whether the counts are of customers, as opposed to rates or averages."""
    return not (np.abs(grid.counts - np.round(grid.counts)) > 1e-6).any()


def measure_dispersion(grid: Grid, weekly: bool) -> Dispersion | None:
    """Measure the variation between days; None without whole counts on two like days.

    If a level of mean 1 and variance v multiplies the rate, a count of mean m has variance
    m + v m². This solves for v summed over the slots, so each interval gets its observed spread.
    """
    groups = _groups(grid, weekly)
    repeats = _by_group((grid.observed > 0).astype(float), groups, 7)[groups]
    expected = expected_counts(grid, weekly)
    usable = (repeats > 1) & (expected > 0)
    if not usable.any() or not has_whole_counts(grid):
        return None
    mean, share = expected[usable], 1 - 1 / repeats[usable]
    squares = (grid.counts[usable] - mean) ** 2
    excess = (squares / share - mean).sum() / (mean**2).sum()
    chance = special.chdtrc(share.sum(), (squares / mean).sum())
    return Dispersion(
        ratio=float((squares / share).sum() / mean.sum()),
        level_scv=float(excess) if chance < _SIGNIFICANT and excess > 0 else 0.0,
    )


def day_levels(grid: Grid, weekly: bool) -> Floats:
    """Return each day's arrivals over those that the profile expects in its observed slots."""
    expected = expected_counts(grid, weekly).sum(axis=1)
    levels: Floats = grid.counts.sum(axis=1) / np.where(expected > 0, expected, np.nan)
    return levels
