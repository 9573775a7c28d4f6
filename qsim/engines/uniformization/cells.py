"""Cutting time into the cells at whose ends the replications of a vector synchronise."""

from typing import NamedTuple

import numpy as np

from qsim.compiled.draws import Words
from qsim.core.arrays import Floats, Ints
from qsim.model.timeline import Timeline, tidy

_FEWEST_RESETS = 64
_TOLERANCE = 5e-7
"""How far a refitted curve may stray, as a share of its value at that very time."""
_NODES = (1 - np.cos(np.pi * np.arange(1, 8, 2) / 8)) / 2
_INTERPOLATE = np.linalg.inv(np.vander(_NODES, increasing=True))


class Cells(NamedTuple):
    """Curves on cells that start at every output point, and when to report and reset the clocks."""

    timeline: Timeline
    output: Ints
    salt: Words


def cut(timeline: Timeline, points: Floats, outputs: Floats) -> Cells:
    """Cut time into cells, to report at `outputs`, which include the study's `points`.

    Clocks are reset at the points, and between them if there are few. These times depend
    only on the output times, so scenarios that differ in any model key draw the same numbers.
    """
    edges = np.union1d(points, timeline.breaks[[0, -1]])
    parts = -(-_FEWEST_RESETS // max(len(edges) - 1, 1))
    between = edges[:-1, None] + np.diff(edges)[:, None] * np.arange(1, parts) / parts
    resets = np.union1d(edges, np.minimum(tidy(between), edges[-1]))
    timeline = _recut(timeline, np.append(resets, outputs))
    output = np.full(len(timeline.breaks), -1)
    output[timeline.cell(outputs)] = np.arange(len(outputs))
    salt = np.zeros(len(output), np.uint64)
    salt[timeline.cell(resets)] = np.abs(resets).view(np.uint64) + np.uint64(1)
    return Cells(timeline, output, salt)


def _recut(timeline: Timeline, times: Floats) -> Timeline:
    """The curves with a break at each of `times` and each jump, and as few others as will do.

    Lanes idle at every break, so the pieces between two needed breaks are replaced by one cubic
    through Chebyshev points, wherever that is accurate enough.
    """
    fine = timeline.split(times)
    needed = np.isin(fine.breaks, times) | fine.jumps
    edges, stretch = fine.breaks[needed], np.cumsum(needed) - 1
    varying = fine.coefficients[..., 1:].any(axis=(0, 2))
    width = np.diff(edges)[:, None]
    values = fine.at(edges[:-1, None] + width * _NODES)[..., varying]
    cubics = fine.coefficients[needed]
    cubics[:-1, varying] = (_INTERPOLATE @ values).swapaxes(1, 2) / (width ** np.arange(4))[:, None]
    coarse = Timeline(edges, cubics, fine.jumps[needed]).split(fine.breaks)
    true, refitted = (line.samples()[1][..., varying] for line in (fine, coarse))
    strays = ~(np.abs(refitted - true) <= _TOLERANCE * true).all(axis=(1, 2))
    merged = ((np.bincount(stretch, strays) == 0) & (np.bincount(stretch) > 1))[stretch]
    keep = needed | ~merged
    coefficients = np.where(merged[:, None, None], coarse.coefficients, fine.coefficients)
    return Timeline(fine.breaks[keep], coefficients[keep], fine.jumps[keep])
