"""The shifts file: which shifts there are, when they may start, and their breaks."""

import math
import os
from collections.abc import Mapping, Sequence
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from qsim.core import files, limits
from qsim.core.arrays import Floats
from qsim.core.errors import InputError, ModelError, brief, suggest
from qsim.model import document
from qsim.model.keys import check_keys, dotted, located
from qsim.model.units import duration, number
from qsim.staffing.clock import WEEKDAYS, Clock, clock_time, weekday

_OPTIONAL = ("every", "earliest", "latest", "days", "breaks", "cost", "most", "queues")
_MOST_INTERVALS = 4100  # a fortnight in steps of five minutes
_SLACK = 1e-9


class Break(NamedTuple):
    """`earliest` and `latest` bound its start, and count from the start of the shift."""

    earliest: float
    latest: float
    length: float


class Shift(NamedTuple):
    name: str
    length: float
    starts: Floats
    breaks: tuple[Break, ...]
    """In the order in which they are taken."""
    cost: float
    most: float
    """The most people who work it on any one day."""
    pools: tuple[str, ...]


def read_shifts(
    source: files.PathLike | Mapping[str, Any],
    clock: Clock,
    pools: Sequence[str],
    interval: float,
    wraps: bool,
) -> list[Shift]:
    """The shifts in a file, or in dictionaries laid out like it.

    Args:
        interval: the gap between starts, for a shift that gives none.
        wraps: whether a shift that runs past the horizon goes on at its start.
    """
    if clock.study.over != "time":
        raise InputError('shifts need a study over "time"; give the model a horizon')
    if not isinstance(source, Mapping | str | os.PathLike):
        raise InputError(f"the shifts are {brief(source)}; give a file's name or a dictionary")
    try:
        if isinstance(source, Mapping):
            tables = source if "shifts" in source else {"shifts": source}
        else:
            tables = document.parse(files.read_text(source, "model_bytes"))
        if (version := tables.get("format", 1)) != 1 or version is True:
            raise ModelError(f"this qsim reads format 1, not {brief(version)}", "format")
        check_keys(tables, optional=["format", "shifts"])
        if not isinstance(tables.get("shifts"), Mapping) or not tables["shifts"]:
            raise ModelError('there are no shifts; add a table [shifts.full] with length = "8 h"')
        shifts = []
        for name, keys in tables["shifts"].items():
            with located(dotted("shifts", name)):
                shifts.append(_shift(str(name), keys, clock, pools, interval, wraps))
        if not any(len(shift.starts) for shift in shifts):
            raise ModelError(
                f"no shift can start between {clock.label(0)} and {clock.label(clock.study.end)}; "
                "change earliest, latest or days"
            )
    except ModelError as error:
        file = "" if isinstance(source, Mapping) else str(source)
        raise ModelError(error.problem, error.key, file) from None
    return shifts


def changes_of(shifts: Sequence[Shift]) -> list[float]:
    """The times and lengths that the intervals must divide."""
    used = [shift for shift in shifts if len(shift.starts)]
    pauses = [x for shift in used for b in shift.breaks for x in (b.earliest, b.length)]
    return [*pauses, *(x for shift in used for x in (shift.length, *shift.starts))]


def common_step(interval: float, times: Sequence[float], clock: Clock) -> float:
    """The longest interval that divides `interval` and all these times."""
    parts = 1
    for ratio in np.unique(np.abs(times)) / interval:
        fraction = Fraction(ratio).limit_denominator(_MOST_INTERVALS)
        parts = math.lcm(parts, fraction.denominator)
        many = parts > 1 and parts * clock.study.end / interval > _MOST_INTERVALS
        if many or abs(fraction - ratio) > 1e-7:
            raise InputError(
                f"shifts and breaks that change after {clock.spell(ratio * interval)} would need "
                f"over {_MOST_INTERVALS:,} intervals; round their times, to five minutes say"
            )
    return interval / parts


def _shift(
    name: str, keys: Any, clock: Clock, pools: Sequence[str], interval: float, wraps: bool
) -> Shift:
    if not isinstance(keys, Mapping):
        raise ModelError(f"expected a table of keys such as length, not {brief(keys)}")
    check_keys(keys, ["length"], _OPTIONAL)
    length, end = _length(keys, "length", clock), clock.study.end
    if wraps and length > end * (1 + _SLACK):
        raise ModelError(f"it is longer than the horizon, {clock.spell(end)}; shorten it", "length")
    with located("cost"):
        cost = number(keys.get("cost", length * clock.hours))
        if not 1e-6 <= cost <= 1e12:
            raise ModelError(f"it is {cost:g}; give a cost above 0, and at most 1e12")
    with located("most"):
        most = number(keys.get("most", math.inf), infinite=True)
        if most < 0 or (most < math.inf and most % 1):
            raise ModelError(f"it is {most:g}; give a whole number of people, 0 or more")
    with located("queues"):
        own = _names(keys.get("queues", pools))
        for pool in (pool for pool in own if pool not in pools):
            raise ModelError(f"{brief(pool)} is not being staffed; {suggest(pool, pools)}")
    with located("breaks"):
        breaks = _breaks(keys.get("breaks", ()), length, clock)
    every = _length(keys, "every", clock) if "every" in keys else interval
    limits.check("points", (end + length) / every, "possible starts", "lengthen `every`")
    starts = _starts(keys, every, length, clock)
    if wraps:
        starts = starts[starts >= 0]
    else:  # it may overhang only as far as it must, to reach the first or the last moment
        first = starts[starts <= 0].max(initial=-math.inf)
        last = starts[starts + length >= end * (1 - _SLACK)].min(initial=math.inf)
        starts = starts[(starts >= min(first, last)) & (starts <= max(first, last))]
    return Shift(name, length, starts if most else starts[:0], breaks, cost, most, own)


def _starts(keys: Mapping[str, Any], every: float, length: float, clock: Clock) -> Floats:
    """Every start from which the shift overlaps the horizon."""
    end, (earliest, latest) = (
        clock.study.end,
        (_bound(keys, k, clock) for k in ("earliest", "latest")),
    )
    daily = clock.day < math.inf and max(earliest or 0, latest or 0) <= clock.day
    windows = [(earliest or 0.0, end if latest is None else latest)]
    if daily and (earliest, latest) != (None, None):
        low = earliest or 0.0
        high = clock.day * (1 - 1e-6) if latest is None else latest + clock.day * (latest < low)
        midnights = clock.midnight + clock.day * np.arange(-2, math.ceil(end / clock.day) + 1)
        windows = [(midnight + low, midnight + high) for midnight in midnights]
    found = []
    for low, high in windows:
        first = low if earliest is not None else every * math.ceil(low / every - _SLACK)
        skipped = max(math.floor((-length - first) / every), 0)
        steps = np.arange(skipped, math.floor((min(high, end) - first) / every + _SLACK) + 1)
        found.append(first + every * steps)
    starts = np.unique(np.round(np.concatenate(found), 12 - math.ceil(math.log10(end))))
    starts = starts[(starts + length > end * _SLACK) & (starts < end * (1 - _SLACK))]
    if "days" not in keys:
        return starts
    with located("days"):
        if clock.start is None or clock.start.weekday is None:
            raise ModelError('the model names no weekday; give it starts_at = "Mon 08:00", say')
        days = {name: weekday(name) for name in _names(keys["days"])}
        for name in (name for name, day in days.items() if day is None):
            raise ModelError(f"{brief(name)} is not a day; {suggest(name, WEEKDAYS)}")
    on = [(clock.start.weekday + clock.day_of(start)) % 7 in days.values() for start in starts]
    return starts[np.array(on, dtype=bool)]


def _bound(keys: Mapping[str, Any], key: str, clock: Clock) -> float | None:
    """`earliest` or `latest`, as the time since midnight, or since 0 in a model with no clock."""
    if (value := keys.get(key)) is None:
        return None
    with located(key):
        if time := clock_time(value):
            if time.weekday is not None or time.days is not None:
                raise ModelError('give a time of day alone, and name the days in days = ["Mon"]')
            return clock.time_of(time, value) - clock.midnight
        if clock.midnight or ":" in str(value):
            raise ModelError(f'{brief(value)} is not a time of day; write one such as "09:00"')
        if (since := duration(value, clock.study.time_unit)) < 0:
            raise ModelError("it cannot be negative; give 0 or more")
        return since


def _breaks(given: Any, shift: float, clock: Clock) -> tuple[Break, ...]:
    given = [given] if isinstance(given, Mapping) else given
    if not isinstance(given, list | tuple) or not all(isinstance(b, Mapping) for b in given):
        raise ModelError(
            'expected a list such as [{ length = "30 min", earliest = "3.5 h", latest = "4.5 h" }]'
        )
    breaks = []
    for keys in given:
        check_keys(keys, ["length"], ["earliest", "latest"])
        if not (bounds := [_length(keys, k, clock) for k in ("earliest", "latest") if k in keys]):
            raise ModelError("say when the break may start: add earliest and latest")
        earliest, latest, length = bounds[0], bounds[-1], _length(keys, "length", clock)
        if latest < earliest:
            raise ModelError("it is before earliest; swap them", "latest")
        breaks.append(Break(earliest, min(latest, shift - length), length))
    breaks.sort()
    free = 0.0
    for pause in breaks:
        free = max(free, pause.earliest)
        if free > pause.latest + _SLACK * shift:
            raise ModelError(
                f"the break that may start {clock.spell(pause.earliest)} into the shift runs into "
                "another or past the shift's end; move or shorten it"
            )
        free += pause.length
    return tuple(breaks)


def _length(keys: Mapping[str, Any], key: str, clock: Clock) -> float:
    with located(key):
        length = duration(keys[key], clock.study.time_unit)
        if not 0 < length <= 1e4 * clock.study.end:
            raise ModelError(f"it is {length:g}; give a duration above 0 that suits the horizon")
        if clock.study.clock == "discrete" and length % 1:
            raise ModelError("the discrete clock counts whole periods; round it")
    return length


def _names(given: Any) -> tuple[str, ...]:
    names = [given] if isinstance(given, str) else given
    if not (isinstance(names, list | tuple) and names and all(isinstance(n, str) for n in names)):
        raise ModelError(f"expected a list of names in quotes, not {brief(given)}")
    return tuple(names)
