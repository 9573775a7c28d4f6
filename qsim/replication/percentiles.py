"""Percentiles pooled over replications, with intervals from groups of replications.

Values within a replication are dependent, but groups of replications are not. Their spread gives
an interval for the share of values below the estimate, which the pooled distribution turns into
an interval for the percentile (Woodruff's method).
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit

from qsim.core.arrays import Floats, Ints
from qsim.replication import intervals
from qsim.replication.histograms import DurationHistogram
from qsim.results.estimates import Key, Series
from qsim.results.metrics import percentile_name
from qsim.results.selection import Grouped

_DIGITS = 10  # an atom is rounded, since a duration is the difference of two rounded times
_FEWEST_TIES = 3


def estimate(
    histogram: DurationHistogram, members: Mapping[Key, Sequence[int]], levels: Sequence[float]
) -> Iterator[tuple[Key, Series, Grouped]]:
    """Each percentile of each set of rows, with its interval and its errors by group."""
    pooled = histogram.pooled(list(members.values()))
    law, rows = _Distribution(pooled), np.arange(len(members))
    sizes = pooled.counts.sum(axis=2)
    total = np.maximum(sizes.sum(axis=0), 1)
    up_to = pooled.counts.cumsum(axis=2)
    weights = sizes / total
    scale, degrees = intervals.group_scale(weights)
    t = intervals.critical(degrees + 1)
    for level in levels:
        p = level / 100
        found = law.quantile(np.full(len(rows), p))
        inside = pooled.counts[:, rows, found.cell]
        below = up_to[:, rows, found.cell] - (1 - found.fraction) * inside
        errors = (below / total - p * weights) * scale
        spread = np.sqrt((errors**2).sum(axis=0))
        half = np.nan_to_num(t * spread) / (p * (1 - p))
        # The wider of the intervals on the plain scale and on the logit scale, at each end.
        low = law.quantile(np.minimum(p - half * p * (1 - p), expit(logit(p) - half))).value
        high = law.quantile(np.maximum(p + half * p * (1 - p), expit(logit(p) + half))).value
        sampling = (high - low) / (2 * t)
        errors *= np.where(spread > 0, -sampling / spread, 0.0)
        stderr = np.hypot(sampling, found.resolution / 2)
        low = np.maximum(found.value - np.hypot(found.value - low, found.resolution), 0)
        high = found.value + np.hypot(high - found.value, found.resolution)
        table = np.array([found.value, stderr, low, high])
        table[1:, ~(degrees > 0) | np.isinf(found.value)] = np.nan
        table[:, ~sizes.any(axis=0)] = np.nan
        for row, key in enumerate(members):
            grouped = Grouped(
                table[0, row], errors[:, row], degrees[row], found.resolution[row] / 2
            )
            name = percentile_name(key.metric, level)
            yield key._replace(metric=name), Series(*table[:, row, None]), grouped


class _Quantiles(NamedTuple):
    value: Floats
    cell: Ints
    fraction: Floats
    """The share of the cell's count that lies below the value."""
    resolution: Floats
    """A bound on the error of interpolating within the cell."""


class _Distribution:
    """Each row's distribution: in each cell, perhaps an atom, and a linear density for the rest."""

    def __init__(self, histogram: DurationHistogram) -> None:
        self.counts = histogram.counts.sum(axis=0)
        self.up_to, self.edges = self.counts.cumsum(axis=1), histogram.edges()
        self.values, hits = np.moveaxis(histogram.atoms, 2, 0)
        self.atoms = np.where((hits >= _FEWEST_TIES) | (hits == self.counts), hits, 0.0)
        self.widths = np.diff(self.edges, axis=1)
        self.widths[:, 0] = 0.0
        self.density = np.where(self.widths > 0, (self.counts - self.atoms) / self.widths, np.nan)

    def quantile(self, probabilities: Floats) -> _Quantiles:
        """The least value, in each row, at or below which lies this share of the row's values."""
        total, rows = self.up_to[:, -1], np.arange(len(self.counts))
        rank = np.clip(probabilities * total * (1 - 1e-15), 1e-9, total)
        cell = (self.up_to < rank[:, None]).sum(axis=1)
        here, last = (rows, cell), self.counts.shape[1] - 1
        count, atom, start, width = (
            table[here] for table in (self.counts, self.atoms, self.edges, self.widths)
        )
        rank, rest = rank - (self.up_to[here] - count), count - atom
        slope, roughness = self._shape(rows, cell)
        at = np.clip(np.nan_to_num((self.values[here] - start) / width), 0, 1)
        before_atom = rest * at * (1 + slope * (at - 1) / 2)
        on_atom = (before_atom <= rank) & (rank <= before_atom + atom) & (atom > 0)
        share = np.where(rank < before_atom, rank, rank - atom) / rest
        at_start = 1 - slope / 2
        place = 2 * share / (at_start + np.sqrt(np.maximum(at_start**2 + 2 * slope * share, 0)))
        value = np.where(on_atom, _rounded(self.values[here]), start + width * np.nan_to_num(place))
        value = np.where(cell == 0, 0.0, np.where(cell == last, np.inf, value))
        # Beside one atom there may be others, whose places are unknown. One is surely hit if it
        # spans the rank wherever the rest of the cell lies.
        surely = (rest < rank) & (rank <= atom)
        doubt = np.where(atom > 0, 1.0 * ~surely, roughness * (0.15 + 2 * roughness))
        return _Quantiles(value, cell, rank / np.maximum(count, 1), width * np.minimum(doubt, 1))

    def _shape(self, rows: Ints, cell: Ints) -> tuple[Floats, Floats]:
        """The density's relative change across a cell, and how far it is from linear there."""
        own, width = self.density[rows, cell], self.widths[rows, cell]
        slopes = []
        for step in (-1, 1):
            beside = rows, np.clip(cell + step, 0, self.counts.shape[1] - 1)
            distance = step * (width + self.widths[beside]) / 2
            slopes.append((self.density[beside] / own - 1) * width / distance)
        left, right = np.nan_to_num(np.where(np.isnan(slopes), slopes[::-1], slopes))
        slope, noise = (left + right) / 2, 3 / np.sqrt(np.maximum(self.counts[rows, cell], 1))
        roughness = np.maximum(np.abs(right - left), np.minimum(slope**2, 4)) / 2 - noise
        return np.clip(slope, -2, 2), np.clip(roughness, 0, 1)


def _rounded(values: Floats) -> Floats:
    return np.array([float(f"{value:.{_DIGITS}g}") for value in values.tolist()])
