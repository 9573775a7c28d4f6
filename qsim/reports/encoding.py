"""Charts as the JSON that the page's script reads, with each distinct array stored once."""

import base64
import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qsim.core.arrays import Ints
from qsim.model.units import SECONDS, unit_name
from qsim.model.wall_clock import wall_clock
from qsim.reports.charts import PALETTE, Axis, Chart, Trace

_MOST_NUMBERS = 2_500_000
"""In a page, which is then about 18 MB. Beyond this, lines are thinned."""
_FEWEST_POINTS, _MOST_POINTS = 40, 20_000
_WEEKDAYS = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")


def encode(charts: Sequence[Chart]) -> dict[str, Any]:
    """The charts, and the arrays that they refer to by index."""
    encoder = _Encoder(_points_allowed(charts))
    encoded = [encoder.chart(chart) for chart in charts]
    return {"charts": encoded, "arrays": list(encoder.arrays)}


class _Encoder:
    def __init__(self, most_points: int) -> None:
        self.most_points = most_points
        self.arrays: dict[str, int] = {}
        self.colours: dict[str, str] = {}

    def chart(self, chart: Chart) -> dict[str, Any]:
        kept: dict[int, Ints] = {}  # lines of one length keep the same points
        traces, colours = [], self.chart_colours(chart)
        for trace in chart.traces:
            if _can_thin(trace) and (size := np.size(trace.y)) > self.most_points:
                if size not in kept:
                    kept[size] = _extremes(trace.y, self.most_points)
                trace = _subset(trace, kept[size])
            traces.append(self.trace(trace, trace.colour or colours.get(trace.name)))
        return vars(chart) | {
            "traces": traces,
            "x": _axis(chart.x),
            "y": _axis(chart.y),
            "thinned": bool(kept),
        }

    def chart_colours(self, chart: Chart) -> dict[str, str]:
        """Each name keeps the colour that it first had, unless another in this chart has it."""
        names = [t.name for t in chart.traces if t.style in ("plain", "dashed") and not t.colour]
        taken = [trace.colour for trace in chart.traces if trace.colour]
        chosen = {}
        for name in sorted(dict.fromkeys(names), key=lambda name: name not in self.colours):
            chosen[name] = min([self.colours.get(name, PALETTE[0]), *PALETTE], key=taken.count)
            self.colours.setdefault(name, chosen[name])
            taken.append(chosen[name])
        return chosen

    def trace(self, trace: Trace, colour: str | None) -> dict[str, Any]:
        x, y = np.asarray(trace.x), np.asarray(trace.y)
        if len(x) - y.shape[-1] not in ((0, 1) if trace.kind in ("steps", "bars") else (0,)):
            raise ValueError(f"{trace.name!r} has {len(x)} values of x, and {y.shape[-1]} of y")
        fields = {"name": trace.name, "kind": trace.kind, "style": trace.style, "colour": colour}
        fields = {key: value for key, value in fields.items() if value}
        encoded: dict[str, Any] = {"name": "", **fields, "x": self.array(x, 8), "y": self.array(y)}
        for key, bound in (("low", trace.low), ("high", trace.high)):
            if bound is not None:
                encoded[key] = self.array(bound, 8 if trace.kind == "spans" else 4)
        if y.ndim == 2:
            encoded["curves"] = len(y)
        if trace.notes is not None:
            encoded["notes"] = list(map(str, trace.notes))
        return encoded

    def array(self, values: ArrayLike, size: int = 4) -> int | list[str]:
        """Names as they are; else the index of a type letter followed by the bytes in base64."""
        array = np.asarray(values)
        if array.dtype.kind in "UO" and any(isinstance(value, str) for value in array.flat):
            return list(map(str, array.flat))
        if array.dtype.kind == "M":
            letter, numbers = "t", (array - np.datetime64(0, "ms")) / np.timedelta64(1, "ms")
        else:
            numbers = array.astype(float)
            numbers[~np.isfinite(numbers)] = np.nan
            letter = "d" if size == 8 or (np.abs(numbers) > 1e6).any() else "f"
        data = numbers.astype("<f4" if letter == "f" else "<f8").tobytes()
        return self.arrays.setdefault(letter + base64.b64encode(data).decode(), len(self.arrays))


def _axis(axis: Axis | str) -> dict[str, Any]:
    if isinstance(axis, str):
        return {"label": axis}
    encoded = {key: value for key, value in vars(axis).items() if value}
    if axis.starts_at and axis.time_unit:
        day, _, time = wall_clock(axis.starts_at, axis.time_unit, 0).rpartition(" ")
        start = sum(int(part) * 60 ** (2 - place) for place, part in enumerate(time.split(":")))
        encoded["clock"] = {
            "start": start + SECONDS["day"] * (_WEEKDAYS.index(day) if day else 0),
            "unit": SECONDS[unit_name(axis.time_unit)],
            "weekdays": bool(day),
        }
    return encoded


def _can_thin(trace: Trace) -> bool:
    return trace.kind == "line" and np.ndim(trace.y) == 1 and trace.notes is None


def _points_allowed(charts: Sequence[Chart]) -> int:
    """The most points that a line may have if the page is to hold `_MOST_NUMBERS`."""
    lines = {id(t.y): t for chart in charts for t in chart.traces if _can_thin(t)}.values()
    sizes = np.array([np.size(line.y) for line in lines])
    arrays = np.array([1 if line.low is None else 3 for line in lines])
    allowed = _MOST_POINTS
    while allowed > _FEWEST_POINTS and arrays @ np.minimum(sizes, allowed) > _MOST_NUMBERS:
        allowed = allowed * 4 // 5
    return allowed


def _extremes(values: ArrayLike, count: int) -> Ints:
    """About `count` indices: the two ends, and the least and greatest value of each stretch."""
    y = np.nan_to_num(np.asarray(values, dtype=float))
    stride = math.ceil(2 * len(y) / count)
    stretches = np.pad(y, (0, -len(y) % stride), "edge").reshape(-1, stride)
    starts = stride * np.arange(len(stretches))
    chosen = [starts + stretches.argmin(axis=1), starts + stretches.argmax(axis=1), [0, len(y) - 1]]
    return np.unique(np.concatenate(chosen))


def _subset(trace: Trace, points: Ints) -> Trace:
    arrays = {key: getattr(trace, key) for key in ("x", "y", "low", "high")}
    chosen: dict[str, Any] = {k: np.asarray(v)[points] for k, v in arrays.items() if v is not None}
    return dataclasses.replace(trace, **chosen)
