"""Histograms of counts and of durations, which add up over blocks in bounded memory."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from qsim.core.arrays import Floats, Ints
from qsim.core.compile import kernel
from qsim.replication.simulator import GROUPS, Block, Durations, Numbers

MOST_CELLS = 20_000_000
"""The largest table of counts that is kept."""

_ALL_BUCKETS, _FEWEST_BUCKETS, _MOST_BUCKETS = 16384, 256, 2048
_FINEST = 26  # a bucket spans at least 2^26 floats, or about 1e-8 of its values
_NUDGE = 1 << 24  # keeps a round number and its rounding errors in one bucket
_SAME = 1e-9


class CountHistogram(NamedTuple):
    """How often each whole number was seen, in each row. Without cells, it grew too large."""

    low: Ints
    """Each row's least number."""
    widths: Ints
    cells: Ints
    """The frequencies of each row in turn, from its least number to its greatest."""

    @classmethod
    def of(cls, counts: Floats) -> "CountHistogram":
        """The histogram of each row of `counts[row, replication]`."""
        low = counts.min(axis=1)
        new = cls._blank(low, counts.max(axis=1) - low + 1)
        if len(new.cells):
            _count(counts, new._starts() - new.low, new.cells)
        return new

    def plus(self, other: "CountHistogram") -> "CountHistogram":
        low = np.minimum(self.low, other.low)
        high = np.maximum(self.low + self.widths, other.low + other.widths)
        if not (len(self.cells) and len(other.cells)):
            return self._replace(cells=self.cells[:0])
        new = self._blank(low, high - low)
        for part in (self, other) if len(new.cells) else ():
            _add_rows(new.cells, new._starts() + part.low - low, part.cells, part.widths)
        return new

    def shares(self, rows: slice) -> tuple[Floats, int]:
        """Some rows as relative frequencies `[row, number]`, and the first column's number."""
        low, widths, starts = self.low[rows], self.widths[rows], self._starts()[rows]
        columns = np.arange(low.min(), (low + widths).max())
        table = np.zeros((len(low), len(columns)))
        seen = (low[:, None] <= columns) & (columns < (low + widths)[:, None])
        table[seen] = self.cells[starts[0] : starts[-1] + widths[-1]]
        return table / table.sum(axis=1, keepdims=True), int(columns[0])

    @classmethod
    def _blank(cls, low: Any, widths: Any) -> "CountHistogram":
        size = int(total) if (total := widths.sum()) <= MOST_CELLS else 0
        return cls(low.astype(np.int64), widths.astype(np.int64), np.zeros(size, np.int64))

    def _starts(self) -> Ints:
        return self.widths.cumsum() - self.widths


class DurationHistogram(NamedTuple):
    """Durations counted by row and by group of replications, in buckets fitted to each row.

    A bucket holds the floats that share their leading bits, so buckets are evenly spaced within
    each power of two, and those of two blocks nest. A row keeps as many bits as its range allows,
    so a narrow distribution gets narrow buckets. The first cell counts zeros, the second counts
    values below the first bucket, and the last counts infinities.
    """

    counts: Ints
    """`[group, row, cell]`."""
    groups: Ints
    """The group of replications that each table in `counts` belongs to."""
    atoms: Floats
    """`[row, cell, 2]`: a value in the cell, one that repeats if any does, and its frequency."""
    extent: Floats
    """`[row, 2]`: the least and the greatest value that is positive and finite."""
    grid: Ints
    """`[row, 2]`: the number of trailing bits dropped, and the leading bits of the first bucket."""
    scale: Floats

    @classmethod
    def of(cls, durations: Durations, block: Block) -> "DurationHistogram":
        count = 1 + max(max(rows, default=0) for rows in durations.keys.values())
        values = np.ascontiguousarray(durations.values, dtype=float)
        rows = np.ascontiguousarray(durations.rows, dtype=np.int32)
        extent = np.tile([math.inf, 0.0], (count, 1))
        _find_extent(values, rows, extent)
        groups, places = np.unique(block.groups(), return_inverse=True)
        buckets = int(np.clip(_ALL_BUCKETS // count, _FEWEST_BUCKETS, _MOST_BUCKETS))
        scale = np.array(float(durations.scale))
        new = cls._blank(groups, extent, np.full(count, _FINEST), buckets, scale)
        ends = np.ascontiguousarray(durations.ends, dtype=np.int64)
        _fill(values, values.view(np.int64), rows, ends, places, new.grid, new.counts, new.atoms)
        return new

    def plus(self, other: "DurationHistogram") -> "DurationHistogram":
        """The sum of two histograms. This one must not be used afterwards."""
        low = np.minimum(self.extent[:, 0], other.extent[:, 0])
        extent = np.column_stack([low, np.maximum(self.extent[:, 1], other.extent[:, 1])])
        shifts, rows = np.maximum(self.grid[:, 0], other.grid[:, 0]), np.arange(len(extent))
        grid = _grid(extent, shifts, self.buckets, self.scale)
        if len(self.groups) == GROUPS:
            new = self._replace(extent=extent, grid=grid)
            moved = np.flatnonzero((grid != self.grid).any(axis=1))
            old = self._replace(
                counts=self.counts.take(moved, axis=1),
                atoms=self.atoms[moved],
                grid=self.grid[moved],
            )
            new.counts[:, moved], new.atoms[moved] = 0, 0
            new._add(old, np.arange(len(moved)), moved)
        else:
            new = self._blank(np.arange(GROUPS), extent, shifts, self.buckets, self.scale)
            new._add(self, rows, rows)
        new._add(other, rows, rows)
        return new

    def pooled(self, members: Sequence[Sequence[int]]) -> "DurationHistogram":
        """A histogram with one row for each set of this one's rows."""
        sources = np.concatenate([np.array(rows, dtype=np.int64) for rows in members])
        targets = np.repeat(np.arange(len(members)), [len(rows) for rows in members])
        extent, shifts = np.tile([math.inf, 0.0], (len(members), 1)), np.full(len(members), _FINEST)
        np.minimum.at(extent[:, 0], targets, self.extent[sources, 0])
        np.maximum.at(extent[:, 1], targets, self.extent[sources, 1])
        np.maximum.at(shifts, targets, self.grid[sources, 0])
        new = self._blank(np.arange(GROUPS), extent, shifts, self.buckets, self.scale)
        new._add(self, sources, targets)
        return new

    def edges(self) -> Floats:
        """`[row, cell + 1]`: the bounds of the cells, kept within each row's extent."""
        shift, first = self.grid.T[..., None]
        greatest = self.extent[:, 1:]
        beyond = (_bits(greatest) >> shift) + 1
        inner = (np.minimum(first + np.arange(self.buckets + 1), beyond) << shift) - _NUDGE
        least = np.minimum(self.extent[:, :1], greatest)
        inner = np.clip(np.maximum(inner, 0).view(float), least, greatest)
        return np.hstack([0 * least, least, inner, greatest])

    @property
    def buckets(self) -> int:
        return self.counts.shape[2] - 3

    @classmethod
    def _blank(
        cls, groups: Ints, extent: Floats, shifts: Ints, buckets: int, scale: Floats
    ) -> "DurationHistogram":
        counts = np.zeros((len(groups), len(extent), buckets + 3), np.int64)
        atoms, grid = np.zeros((len(extent), buckets + 3, 2)), _grid(extent, shifts, buckets, scale)
        return cls(counts, groups, atoms, extent, grid, scale)

    def _add(self, other: "DurationHistogram", sources: Ints, targets: Ints) -> None:
        """Add rows of another histogram to rows of this one, which has every group."""
        theirs = other.counts, other.atoms, other.grid
        _pour(self.counts, self.atoms, self.grid, *theirs, other.groups, sources, targets)


def _bits(values: Floats) -> Ints:
    return np.ascontiguousarray(values).view(np.int64) + _NUDGE


def _grid(extent: Floats, shifts: Ints, buckets: int, scale: Floats) -> Ints:
    """The finest grid that covers each row's extent and drops at least `shifts` bits.

    Buckets reach down to 2^-12 of the greatest value, or further under a heavy tail.
    """
    greatest = extent[:, 1]
    floor = np.clip(np.nan_to_num(scale) / 64, greatest / 2**24, greatest / 2**12)
    floor = (floor.view(np.int64) >> 52 << 52).view(float)  # a power of two is on every grid
    low, high = _bits(np.clip(extent[:, 0], floor, greatest)), _bits(greatest)
    choices = np.arange(63)[:, None]
    shifts = np.maximum(shifts, ((high >> choices) - (low >> choices) >= buckets).sum(axis=0))
    return np.column_stack([shifts, low >> shifts])


@kernel
def _count(counts: Floats, origins: Ints, cells: Ints) -> None:
    for row in range(counts.shape[0]):
        origin = origins[row]
        for replication in range(counts.shape[1]):
            cells[np.uint64(origin + np.int64(counts[row, replication]))] += 1


@kernel
def _add_rows(total: Ints, starts: Ints, cells: Ints, widths: Ints) -> None:
    read = 0
    for row in range(len(widths)):
        for k in range(widths[row]):
            total[np.uint64(starts[row] + k)] += cells[np.uint64(read + k)]
        read += widths[row]


@kernel
def _find_extent(values: Floats, rows: Numbers, extent: Floats) -> None:
    for k in range(len(values)):
        x, row = values[k], np.uint32(rows[k])
        if row < len(extent):
            positive = x if x > 0 else math.inf
            if positive < extent[row, 0]:
                extent[row, 0] = positive
            if extent[row, 1] < x < math.inf:
                extent[row, 1] = x


@kernel
def _fill(
    values: Floats,
    bits: Ints,
    rows: Numbers,
    ends: Ints,
    places: Ints,
    grid: Ints,
    counts: Ints,
    atoms: Floats,
) -> None:
    last, start = counts.shape[2] - 1, 0
    for replication in range(len(ends)):
        group = np.uint64(places[replication])
        for k in range(np.uint64(start), np.uint64(ends[replication])):
            x, row = values[k], np.uint32(rows[k])
            if row >= len(grid) or x != x:
                continue
            bucket = ((bits[k] + _NUDGE) >> (grid[row, 0] & 63)) - grid[row, 1] + 2
            cell = np.uint64((last if x == math.inf else max(bucket, 1)) * (x > 0))
            counts[group, row, cell] += 1
            # A cell remembers its latest value until one comes twice running, and then counts it.
            known, hits = atoms[row, cell, 0], atoms[row, cell, 1]
            same = abs(x - known) <= _SAME * x
            atoms[row, cell, 0] = known if hits > 1 else x
            atoms[row, cell, 1] = max(hits + same, 1.0)
        start = ends[replication]


@kernel
def _pour(
    counts: Ints,
    atoms: Floats,
    grid: Ints,
    their_counts: Ints,
    their_atoms: Floats,
    their_grid: Ints,
    groups: Ints,
    sources: Ints,
    targets: Ints,
) -> None:
    last = counts.shape[2] - 1
    for pair in range(len(sources)):
        source, row = sources[pair], targets[pair]
        coarser = grid[row, 0] - their_grid[source, 0]
        for theirs in range(last + 1):
            value, hits = their_atoms[source, theirs, 0], their_atoms[source, theirs, 1]
            if hits == 0:
                continue
            cell = theirs
            if 1 < theirs < last:
                bucket = (their_grid[source, 1] + theirs - 2) >> coarser
                cell = max(bucket - grid[row, 1] + 2, 1)
            for place in range(len(groups)):
                counts[groups[place], row, cell] += their_counts[place, source, theirs]
            if abs(value - atoms[row, cell, 0]) <= _SAME * value:
                atoms[row, cell, 1] += hits
            elif hits > atoms[row, cell, 1]:
                atoms[row, cell, 0], atoms[row, cell, 1] = value, hits
