"""The one representation of whatever varies in time: piecewise cubics, with their jumps located."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qsim.core import limits
from qsim.core.arrays import Bools, Floats, Ints


def tidy(times: ArrayLike) -> Floats:
    """Times rounded to 13 significant digits, so that 3 × 0.1 and 0.3 are the same instant."""
    times = np.asarray(times, dtype=float)
    digits = 12 - np.floor(np.log10(np.where(times > 0, times, 1.0)))
    scale = 10.0 ** np.clip(digits, 0, 22)
    return np.where((digits < 0) | (digits > 22), times, np.round(times * scale) / scale)


def check_size(cells: int, curves: int) -> None:
    limits.check("curve_values", cells * curves, "pieces of all the curves", "smooth them")


@dataclass(frozen=True, eq=False)
class Timeline:
    """Curves on common cells, as arrays that compiled code can read.

    From `breaks[i]` until the next break, curve `k` is the cubic with `coefficients[i, k]`
    (constant term first) in `t - breaks[i]`. The last row is constant and holds for ever, so
    there are as many rows as breaks. `jumps[i]` says whether any curve is discontinuous at
    `breaks[i]`, where the new value applies. A cubic may dip below zero by about 1e-7 of its
    peak: clip it.
    """

    breaks: Floats
    coefficients: Floats
    jumps: Bools

    @classmethod
    def of_steps(cls, breaks: ArrayLike, values: ArrayLike) -> "Timeline":
        """One curve that takes `values[i]` from `breaks[i]`. The last break is the end."""
        breaks, values = np.asarray(breaks, dtype=float), np.asarray(values, dtype=float)
        jumps = np.append(False, values[1:] != values[:-1])
        keep = jumps.copy()
        keep[[0, -1]] = True
        coefficients = np.zeros((keep.sum(), 1, 4))
        coefficients[:, 0, 0] = values[keep]
        return cls(breaks[keep], coefficients, jumps[keep])

    @classmethod
    def stack(cls, parts: Sequence["Timeline"], extra_breaks: ArrayLike = ()) -> "Timeline":
        """The curves of all the parts, in order, on the union of their cells."""
        breaks = np.unique(np.concatenate([*(p.breaks for p in parts), np.ravel(extra_breaks)]))
        check_size(len(breaks), sum(part.coefficients.shape[1] for part in parts))
        jumps = np.isin(breaks, np.concatenate([part.breaks[part.jumps] for part in parts]))
        return cls(breaks, np.concatenate([p._expanded_at(breaks) for p in parts], axis=1), jumps)

    @classmethod
    def sum_of_steps(cls, parts: Sequence["Timeline"]) -> "Timeline":
        """One curve that adds up step functions."""
        stacked = cls.stack(parts)
        return cls.of_steps(stacked.breaks, stacked.coefficients[..., 0].sum(axis=1))

    def split(self, times: ArrayLike) -> "Timeline":
        """The same curves, with a break at each of `times` as well."""
        return Timeline.stack([self], times)

    def cell(self, t: ArrayLike) -> Ints:
        """The row that applies at each time."""
        return np.maximum(np.searchsorted(self.breaks, t, side="right") - 1, 0)

    def at(self, t: ArrayLike) -> Floats:
        """Every curve's value, with shape `(*t.shape, curves)`."""
        t = np.asarray(t, dtype=float)
        cell = self.cell(t)
        return _horner(self.coefficients[cell], (t - self.breaks[cell])[..., None])

    def integral(self, t: ArrayLike) -> Floats:
        """Every curve's integral from 0 to `t`, with shape `(*t.shape, curves)`."""
        t = np.asarray(t, dtype=float)
        cell = self.cell(t)
        return self._areas[cell] + self._area(cell, t - self.breaks[cell])

    def samples(self) -> tuple[Floats, Floats]:
        """Times spread over each cell, ends included, and the values there: `(cells, 5, ...)`."""
        offsets = np.diff(self.breaks, append=self.breaks[-1])[:, None] * np.linspace(0, 1, 5)
        values = _horner(self.coefficients[:, None], offsets[..., None])
        return self.breaks[:, None] + offsets, values

    def bounds(self) -> tuple[Floats, Floats]:
        """Lower and upper bounds on each curve in each cell, from its Bernstein coefficients."""
        width = np.diff(self.breaks, append=self.breaks[-1])[:, None]
        a, b, c, d = (self.coefficients[..., k] * width**k for k in range(4))
        hull = np.stack([a, a + b / 3, a + (2 * b + c) / 3, a + b + c + d])
        return np.maximum(hull.min(axis=0), 0.0), np.maximum(hull.max(axis=0), 0.0)

    @cached_property
    def _areas(self) -> Floats:
        areas = self._area(np.arange(len(self.breaks) - 1), np.diff(self.breaks))
        return np.concatenate([np.zeros((1, areas.shape[1])), np.cumsum(areas, axis=0)])

    def _area(self, cell: Ints, width: Any) -> Floats:
        width = np.asarray(width)[..., None]
        height = _horner(self.coefficients[cell] / [1, 2, 3, 4], width)
        return np.where(width > 0, height, 0.0) * width

    def _expanded_at(self, times: Floats) -> Floats:
        """The coefficients of the cubics that start at `times`."""
        cell = self.cell(times)
        x = (times - self.breaks[cell])[:, None]
        a, b, c, d = np.moveaxis(self.coefficients[cell], -1, 0)
        terms = a + x * (b + x * (c + x * d)), b + x * (2 * c + 3 * x * d), c + 3 * x * d, d
        return np.stack(terms, axis=-1)


def _horner(c: Floats, x: Any) -> Floats:
    return np.maximum(c[..., 0] + x * (c[..., 1] + x * (c[..., 2] + x * c[..., 3])), 0.0)
