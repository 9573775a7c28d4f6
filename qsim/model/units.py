"""Plain numbers and durations, as a model may write them."""

import datetime
import math
import numbers
import re
from collections.abc import Sequence
from typing import Any

from qsim.core.errors import ModelError, brief, suggest
from qsim.model.keys import are_numbers

SECONDS = {"second": 1.0, "minute": 60.0, "hour": 3600.0, "day": 86400.0, "week": 604800.0}

_SPELLINGS = {
    spelling: unit
    for unit, short in {
        "second": "s sec secs",
        "minute": "m min mins",
        "hour": "h hr hrs",
        "day": "d",
        "week": "w wk wks",
    }.items()
    for spelling in (unit, f"{unit}s", *short.split())
}
_PART = re.compile(r"\s*((?:\d+(?:\.\d*)?|\.\d+)(?:e[+-]?\d+)?)\s*([a-z]+)\s*")
_CLOCK = re.compile(r"\d\d?(:\d\d){1,2}")


def unit_name(spelling: str) -> str:
    """The full name of a time unit: "minute" for "min"."""
    if (name := _SPELLINGS.get(spelling.strip().lower())) is None:
        raise ModelError(f"unknown time unit {brief(spelling)}; {suggest(spelling, SECONDS)}")
    return name


def number(value: object, *, infinite: bool = False) -> float:
    """`value` as a float, which must be finite unless `infinite` allows otherwise."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise ModelError(f"expected a number, not {brief(value)}")
    try:
        result = float(value)
    except OverflowError:
        raise ModelError("the number is too large; give one below 1e308") from None
    if math.isnan(result) or (math.isinf(result) and not infinite):
        raise ModelError(f"expected a finite number, not {result}")
    return result


def duration(value: object, time_unit: str | None) -> float:
    """A number, or text such as "3 min" or "1 h 30 min", in the model's time unit."""
    if isinstance(value, datetime.time) or (isinstance(value, str) and _CLOCK.fullmatch(value)):
        raise ModelError(
            f"{value} could be a time of day or a duration; write a duration, or the time from "
            'the start, as a number or as text like "1 h 30 min"'
        )
    if not isinstance(value, str):
        return number(value)
    try:
        plain = float(value)
    except ValueError:
        pass
    else:
        return number(plain)
    text = value.lower()
    if len(text) > 100 or not (parts := _PART.findall(text)) or _PART.sub("", text):
        raise ModelError(f'{brief(value)} is not a duration; write a number, or text like "3 min"')
    seconds = sum(float(amount) * SECONDS[unit_name(unit)] for amount, unit in parts)
    if time_unit is None:
        raise ModelError(
            f"{brief(value)} has a unit but the model has none; "
            'add a top-level key such as time_unit = "minute"'
        )
    return number(seconds / SECONDS[unit_name(time_unit)])


def durations(values: Sequence[Any], time_unit: str | None) -> list[float]:
    """Each of the values as a duration."""
    if are_numbers(values) and all(-1e308 < value < 1e308 for value in values):
        return list(map(float, values))
    return [duration(value, time_unit) for value in values]
