"""Arrivals and numbers of servers that follow a curve, for as long as a run goes on."""

import bisect
import functools
import math
import types
from collections.abc import Hashable, Iterator
from typing import Any

import numpy as np

from qsim.core.arrays import Floats
from qsim.core.errors import InputError
from qsim.measures.records import TIE
from qsim.measures.system import Schedule
from qsim.model.curve import Curve, Kind, Steps, make_curve
from qsim.model.timeline import Timeline

_LONGEST = 1e15
_MOST_AT_ONCE = 4096
_MOST_KEPT = 256
_curves: dict[Hashable, Curve] = {}


def curve_of(given: Any, kind: Kind, time_unit: str | None) -> Curve:
    """The curve. Each replication writes its curves anew, so equal ones share one fit."""
    if (values := _depends_on(given)) is None:
        return make_curve(given, kind, time_unit)
    if (curve := _curves.get(key := (values, kind, time_unit))) is None:
        if len(_curves) >= _MOST_KEPT:
            _curves.clear()
        own = _detached(given) if callable(given) else given
        curve = _curves[key] = make_curve(own, kind, time_unit)
    return curve


def gaps(rate: Curve, rng: np.random.Generator, start: float, until: float) -> Iterator[float]:
    """Gaps between Poisson arrivals, by inverting the integral of the rate."""
    previous = start
    last = rate.values[-1] if isinstance(rate, Steps) else rate.constant
    while start < min(until, _LONGEST) and not (start >= _settles(rate) and last == 0):
        end = until if until < math.inf else _next_end(start)
        timeline, areas = _timeline(rate, end)
        level = float(timeline.integral(start)[0]) if start else 0.0
        while level < areas[-1]:
            count = int(min(1.1 * (areas[-1] - level) + 16, _MOST_AT_ONCE))
            levels = level + rng.standard_exponential(count).cumsum()
            times = _times_at(timeline, areas, levels[levels < areas[-1]])
            times = np.maximum.accumulate(np.concatenate([[previous], times]))
            previous, level = times[-1], levels[-1]
            yield from (times[1:] - times[:-1]).tolist()
        start = end


class Servers:
    """A whole-number curve, laid out further whenever the clock reaches the end of what is known.

    One that is not valid past the horizon keeps its last value.
    """

    _known: float

    def __init__(self, curve: Curve, horizon: float | None) -> None:
        self.curve, self._horizon = curve, horizon or math.inf
        settles = _settles(curve)
        self._lay_out(settles if settles < math.inf else horizon or 1.0)

    def at(self, time: float) -> tuple[float, float]:
        """The number at this time, and the time at which to ask again."""
        time *= 1 + TIE
        while self._known <= time < math.inf:
            try:
                self._lay_out(_next_end(self._known))
            except InputError:
                if self._known < self._horizon:
                    raise
                self._known = math.inf
        place = bisect.bisect_right(self._times, time)
        number = self._values[place - 1]
        again = self._times[place] if place < len(self._times) else self._known
        return number if number == math.inf else int(number), again

    def until(self, end: float) -> Schedule:
        self.at(end)
        count = bisect.bisect_right(self._times, end * (1 + TIE))
        return Schedule(np.array(self._times[:count]), np.array(self._values[:count]))

    def _lay_out(self, end: float) -> None:
        timeline = _timeline(self.curve, end)[0]
        self._times, self._values = (
            timeline.breaks.tolist(),
            timeline.coefficients[:, 0, 0].tolist(),
        )
        self._known = math.inf if end >= min(_settles(self.curve), _LONGEST) else end


def _next_end(time: float) -> float:
    """The next power of two, so that all replications share their timelines."""
    return 2.0 ** max(math.frexp(time)[1], 0)


def _settles(curve: Curve) -> float:
    """The time from which a curve is known to be constant."""
    if isinstance(curve, Steps) and curve.period is None:
        return curve.at[-1]
    return math.inf if curve.constant is None else 0.0


@functools.lru_cache(_MOST_KEPT)
def _timeline(curve: Curve, end: float) -> tuple[Timeline, Floats]:
    """The curve up to `end`, and a rate's integral up to each break."""
    timeline = curve.timeline(end)
    areas = timeline.integral(timeline.breaks)[:, 0] if curve.kind == "rate" else np.empty(0)
    return timeline, areas


def _times_at(timeline: Timeline, areas: Floats, levels: Floats) -> Floats:
    """When the integral reaches each level: Newton's method in its cell, guarded by bisection."""
    if len(areas) == 2 and not timeline.coefficients[0, 0, 1:].any():
        return levels / timeline.coefficients[0, 0, 0]  # type: ignore[no-any-return]
    cell = areas.searchsorted(levels, "right") - 1
    start, wanted, area = timeline.breaks[cell], levels - areas[cell], areas[cell + 1] - areas[cell]
    low, high = np.zeros(len(cell)), timeline.breaks[cell + 1] - start
    x = high * wanted / area
    a, b, c, d = timeline.coefficients[cell, 0].T
    for _ in range(60 if timeline.coefficients[..., 1:].any() else 0):
        excess = x * (a + x * (b / 2 + x * (c / 3 + x * d / 4))) - wanted
        if (done := np.abs(excess) <= 1e-12 * area).all():
            break
        low, high = np.where(excess < 0, x, low), np.where(excess < 0, high, x)
        step = x - excess / np.maximum(a + x * (b + x * (c + x * d)), 1e-100)
        x = np.where(done, x, np.where((low < step) & (step < high), step, (low + high) / 2))
    return start + x


def _depends_on(given: Any) -> Hashable | None:
    """All that decides a curve, if that is only code and immutable values."""
    if type(given) in (int, float, str):
        return given  # type: ignore[no-any-return]
    if type(given) is dict:
        keys = tuple((k, tuple(v) if type(v) is list else v) for k, v in given.items())
        return keys if _is_fixed(keys) else None
    if not isinstance(function := given, types.FunctionType) or function.__kwdefaults__:
        return None
    code = function.__code__
    if any(isinstance(constant, types.CodeType) for constant in code.co_consts):
        return None
    values = (
        *(cell.cell_contents for cell in function.__closure__ or ()),
        *(function.__globals__.get(name) for name in code.co_names),
        *(function.__defaults__ or ()),
    )
    return (code, values) if all(map(_is_fixed, values)) else None


def _is_fixed(value: object) -> bool:
    if isinstance(value, tuple):
        return all(map(_is_fixed, value))
    if isinstance(value, types.BuiltinFunctionType):
        return value.__self__ is math
    return value is math or value is np or isinstance(value, int | float | str | np.ufunc | None)


def _detached(function: Any) -> types.FunctionType:
    """A copy of a function that keeps the values which its variables have now."""
    cells = tuple(types.CellType(cell.cell_contents) for cell in function.__closure__ or ())
    scope = dict(function.__globals__)
    return types.FunctionType(function.__code__, scope, None, function.__defaults__, cells)
