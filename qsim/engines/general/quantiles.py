"""Any distribution's quantile function as piecewise cubics, for drawing by inversion.

A draw picks the lower or the upper half of the distribution, and a tail probability v below 1/2.
Each halving of v has 16 cells, down to 2^-54, so a far tail is as accurate as the middle. A cell
is cut into more pieces where one cubic does not fit, and at the steps of a discrete distribution.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from qsim.core.arrays import Floats, Ints
from qsim.measures.records import Rows, blank, row_type
from qsim.model.distribution import Distribution, atoms

PIECE = row_type("start c0 c1 c2 c3")
"""A cubic in the distance from `start`."""

CELL_BITS, LEAST_EXPONENT = 4, -54
_EDGES = np.append(np.outer(2.0 ** np.arange(LEAST_EXPONENT, -1), 1 + np.arange(16) / 16), 0.5)
CELLS = len(_EDGES) - 1
"""In each half."""

_FITTED, _CHECKED = np.array([0, 0.25, 0.75, 1]), np.array([0.1, 0.5, 0.9])
_FIT = np.linalg.inv(np.vander(_FITTED, increasing=True))
_TOLERANCE = 1e-7
_NEGLIGIBLE = 1e-15  # a piece's probability times its relative error
_MOST_PIECES = 200_000


class Quantiles(NamedTuple):
    pieces: Rows
    guide: Ints
    """The first piece of each cell: the lower half's, the upper half's, and then the end."""


@functools.lru_cache(maxsize=256)
def tabulate(law: Distribution | None) -> Quantiles:
    """The table of a distribution, or without one of the unit exponential."""
    if law is None:
        halves = [_cubics(lambda v: -np.log1p(-v), 1.0), _cubics(lambda v: -np.log(v), 1.0)]
    elif len((points := atoms(law))[0]):
        halves = [_steps(points[0][::way], points[1][::way]) for way in (1, -1)]
    else:
        halves = [_cubics(law.ppf, law.mean), _cubics(law.isf, law.mean)]
    lower, upper = (half[:, 0].searchsorted(_EDGES) for half in halves)
    numbers = np.concatenate(halves)
    pieces = blank(len(numbers), PIECE)
    np.asarray(pieces).view(float)[:] = numbers.ravel()
    return Quantiles(pieces, np.append(lower[:-1], len(halves[0]) + upper))


def _steps(values: Floats, masses: Floats) -> Floats:
    """Constant pieces for point masses, listed from the tail inwards."""
    reached = np.cumsum(masses)
    starts = np.union1d(_EDGES[:-1], reached[(reached > _EDGES[0]) & (reached < 0.5)])
    pieces = np.zeros((len(starts), 5))
    pieces[:, 0], pieces[:, 1] = starts, values[reached.searchsorted(starts, "right")]
    return pieces


def _cubics(quantile: Callable[[Floats], Floats], mean: float) -> Floats:
    starts, widths = _EDGES[:-1], np.diff(_EDGES)
    done: list[Floats] = []
    largest = 0.0
    while len(starts):
        with np.errstate(all="ignore"):
            values = quantile(starts[:, None] + widths[:, None] * np.append(_FITTED, _CHECKED))
        # A SciPy law that finds its upper tail from 1 − v gives infinity below 1e-16.
        largest = max(largest, values[np.isfinite(values)].max(initial=0.0))
        values = np.where(np.isfinite(values), values, largest)
        cubics = (values[:, :4] - values[:, :1]) @ _FIT.T
        cubics[:, 0] = values[:, 0]
        misfit = np.abs(cubics @ np.vander(_CHECKED, 4, increasing=True).T - values[:, 4:])
        error = misfit.max(axis=1) / np.maximum(values.min(axis=1), 1e-4 * mean)
        rough = (error > _TOLERANCE) & (widths * np.minimum(error, 1) > _NEGLIGIBLE)
        rough &= sum(map(len, done)) + 2 * len(starts) < _MOST_PIECES
        cubics[~rough & (error > 1e-3), 1:] = 0.0  # a cubic would overshoot a step
        done.append(np.column_stack([starts, cubics / widths[:, None] ** np.arange(4)])[~rough])
        starts, widths = starts[rough], widths[rough] / 2
        starts, widths = np.append(starts, starts + widths), np.tile(widths, 2)
    pieces = np.concatenate(done)
    return pieces[np.argsort(pieces[:, 0])]
