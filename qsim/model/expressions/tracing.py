"""Turn any function of time into a Timeline: find its surges, locate its jumps, fit the rest."""

from collections.abc import Callable

import numpy as np

from qsim.core import limits
from qsim.core.arrays import Floats
from qsim.model.timeline import Timeline, tidy

Function = Callable[[Floats], Floats]
Bounder = Callable[[Floats, Floats], tuple[Floats, Floats]]

TOLERANCE = 2e-7  # of the peak
_RESOLUTION = 2.0**-46  # of the span: a cell this narrow that still fits no cubic holds a jump
_MARGIN = 2.0**-39  # of the span: values are read this far inside a cell, clear of its jumps
_BLIND_PROBES = 50_000  # for a Python function, which offers no bounds
_NODES = np.array([0.0, 0.25, 0.75, 1.0])
_CHECKS = np.array([0.067, 0.146, 0.382, 0.5, 0.618, 0.854, 0.933])
_FIT = np.linalg.inv(np.vander(_NODES, increasing=True))
_FINITE = 1e12  # stands in for infinity while a whole-number curve is traced


def trace(
    function: Function, end: float, bounder: Bounder | None, operations: int, *, whole: bool
) -> Timeline:
    """A one-curve Timeline for `function` on [0, `end`]; a step function if `whole`."""
    if end == 0:
        return Timeline.of_steps([0.0], function(np.zeros(1)))

    spent = 0

    def finite(t: Floats) -> Floats:
        nonlocal spent
        spent += operations * t.size
        limits.check("curve_operations", spent, "operations to trace a curve", "smooth it")
        values = function(t.ravel()).reshape(t.shape)
        return np.minimum(values, _FINITE) if whole else values

    probes = _probe(finite, end, bounder)
    fitter = _Fitter(finite, probes, whole)
    starts, cubics, found = fitter.fit(np.array([0.0, end]), margin=0.0)
    margin = _MARGIN * end
    jumps = np.unique(tidy(np.round(found, 12 - int(np.ceil(np.log10(end))))))
    jumps = jumps[(np.diff(jumps, prepend=0.0) > 4 * margin) & (jumps < end - 4 * margin)]
    if len(found):
        starts, cubics, _ = fitter.fit(np.concatenate([[0.0], jumps, [end]]), margin)
    breaks = np.append(starts, end)
    coefficients = np.vstack([cubics, [finite(breaks[-1:])[0], 0, 0, 0]])
    if whole:
        values = np.round(coefficients[:, 0])
        return Timeline.of_steps(breaks, np.where(values >= _FINITE, np.inf, values))
    is_jump = np.isin(breaks, jumps)
    is_jump[-1] = len(found) > 0 and found.max() >= end - 4 * margin
    return Timeline(breaks, coefficients[:, None, :], is_jump)


def _probe(function: Function, end: float, bounder: Bounder | None) -> Floats:
    """Sorted times that between them see every feature of the function."""
    if bounder is None:
        return np.linspace(0, end, _BLIND_PROBES + 1)
    grid = np.linspace(0, end, 1025)
    probes, start, stop = [grid], grid[:-1], grid[1:]
    peak = 0.0
    while 0 < len(start) <= limits.limit("curve_pieces") and stop[0] - start[0] > _RESOLUTION * end:
        first, last = function(np.stack([start, stop]))
        peak = max(peak, first.max(), last.max())
        low, high = bounder(start, stop)
        with np.errstate(invalid="ignore"):
            spread = np.minimum(high, 1e300) - np.minimum(low, 1e300)
            hides = (spread - np.abs(last - first) > 1e-3 * peak) | (spread > 0.05 * peak)
        middle = (start + stop)[hides] / 2
        probes.append(middle)
        start, stop = np.append(start[hides], middle), np.append(middle, stop[hides])
    return np.unique(np.concatenate(probes))


class _Fitter:
    """Halves cells until a cubic in each agrees with the function at every probe."""

    def __init__(self, function: Function, probes: Floats, whole: bool) -> None:
        self.function, self.probes, self.whole = function, probes, whole
        self.values = function(probes)
        self.tolerance = 0.25 if whole else TOLERANCE * self.values.max()

    def fit(self, edges: Floats, margin: float) -> tuple[Floats, Floats, Floats]:
        """The cells' starts, their cubics, and the times of any jumps inside the `edges`."""
        start, stop = edges[:-1], edges[1:]
        starts, cubics, jumps = [], [], []
        pieces = 0
        while len(start):
            cubic, error = self._try(start, stop, margin)
            failed = error > self.tolerance
            narrow = stop - start <= max(_RESOLUTION * edges[-1], 4 * margin)
            cubic[failed & narrow, 1:] = 0.0
            jumps.append(stop[failed & narrow])
            halve = failed & ~narrow
            starts.append(start[~halve])
            cubics.append(cubic[~halve])
            # The cells that close in on a jump are thrown away once it is found.
            pieces = pieces + (~halve).sum() if margin or not self.whole else 0
            limits.check("curve_pieces", pieces + 2 * halve.sum(), "pieces in a curve", "smooth it")
            middle = (start + stop)[halve] / 2
            start = np.stack([start[halve], middle], axis=1).ravel()
            stop = np.stack([middle, stop[halve]], axis=1).ravel()
        order = np.argsort(np.concatenate(starts))
        return np.concatenate(starts)[order], np.concatenate(cubics)[order], np.concatenate(jumps)

    def _try(self, start: Floats, stop: Floats, margin: float) -> tuple[Floats, Floats]:
        """A cubic for each cell, and its worst error."""
        width = (stop - start)[:, None]
        times = start[:, None] + width * np.append(_NODES, _CHECKS)
        values = self.function(np.clip(times, start[:, None] + margin, stop[:, None] - margin))
        cubic = (values[:, :4] - values[:, :1]) @ _FIT.T * (not self.whole)
        cubic[:, 0] = values[:, 0]
        powers = np.vander(np.append(_NODES, _CHECKS), 4, increasing=True)
        error = np.abs(cubic @ powers.T - values).max(axis=1)

        cell = np.maximum(np.searchsorted(start, self.probes, side="right") - 1, 0)
        inside = (self.probes > start[cell] + margin) & (self.probes < stop[cell] - margin)
        cell = cell[inside]
        x = (self.probes[inside] - start[cell]) / width[cell, 0]
        fitted = np.polynomial.polynomial.polyval(x, cubic[cell].T, tensor=False)
        np.maximum.at(error, cell, np.abs(fitted - self.values[inside]))
        return cubic / width ** np.arange(4), error
