"""Reading what a `CustomModel`'s function returns: numbers, and series indexed by time."""

import dataclasses
import decimal
import math
import numbers
import sys
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from qsim.core.arrays import Floats
from qsim.core.errors import ModelError, brief
from qsim.measures.records import TIE
from qsim.model.units import SECONDS, unit_name
from qsim.results.estimates import END_TO_END, Key

_UNNAMED = "value"


class Path(NamedTuple):
    """A series that keeps each value until its next time."""

    times: Floats
    values: Floats

    def at(self, points: Floats) -> Floats:
        """The value at each point, or NaN before the first time."""
        return np.append(np.nan, self.values)[self.times.searchsorted(points * (1 + TIE), "right")]


def read(returned: Any, time_unit: str | None) -> dict[Key, float | Path]:
    found: dict[Key, float | Path] = {}
    for name, value in _items(returned):
        if (key := _key(name)) in found:
            raise ModelError(f"the function returned {name!r} twice; give each value its own name")
        is_series = _is_pandas(value, "Series")
        found[key] = _path(name, value, time_unit) if is_series else _number(name, value)
    return found


def shown(key: Key) -> str:
    """A key as the function wrote it."""
    return repr(key.metric if key.queue == END_TO_END else (key.queue, key.metric))


def _items(returned: Any) -> Iterable[tuple[Any, Any]]:
    """Names and values from a dictionary or its like, one row of a table, or a lone value."""
    if returned is None:
        return ()
    if _is_pandas(returned, "DataFrame") and len(returned) == 1:
        return ((name, column.iloc[0]) for name, column in returned.items())
    if _is_pandas(returned, "Series") and returned.index.dtype.kind in "iufmM":
        return [(_UNNAMED if returned.name is None else returned.name, returned)]
    if isinstance(returned, Mapping) or _is_pandas(returned, "DataFrame", "Series"):
        return returned.items()  # type: ignore[no-any-return]
    if hasattr(returned, "_asdict"):
        return returned._asdict().items()  # type: ignore[no-any-return]
    if dataclasses.is_dataclass(returned):
        return (
            (field.name, getattr(returned, field.name)) for field in dataclasses.fields(returned)
        )
    if _is_number(returned):
        return [(_UNNAMED, returned)]
    raise ModelError(
        f"the function returned {brief(returned)}; return numbers by name, as in "
        '{"cost": 80}, or nothing'
    )


def _key(name: Any) -> Key:
    parts = name if isinstance(name, tuple) and len(name) == 2 else (END_TO_END, name)
    if not all(isinstance(part, str) and part for part in parts):
        raise ModelError(
            f"the function returned a value under {brief(name)}; name it with text, or with a "
            'pair such as ("desk", "cost")'
        )
    return Key(*map(str, parts))


def _number(name: Any, value: Any) -> float:
    if not _is_number(value):
        raise ModelError(
            f"{name!r} is {brief(value)}, which is not a number; return one number for it (NaN if "
            "there is none), or a pandas Series indexed by time"
        )
    if not abs(value) < 1e150 and value == value:
        raise ModelError(f"{name!r} is {brief(value)}; return a finite number, or NaN for none")
    return float(value)


def _path(name: Any, series: Any, time_unit: str | None) -> Path:
    index = series.index
    if index.dtype.kind == "m" and time_unit:
        index = index.total_seconds() / SECONDS[unit_name(time_unit)]
    is_numeric = index.dtype.kind in "iuf" or not len(index)
    times = np.array(index, dtype=float) if is_numeric else np.array([math.nan])
    if not ((times >= 0) & (times < math.inf)).all():
        raise ModelError(f"the series {name!r} must be indexed by time, as numbers from 0 up")
    if series.dtype.kind in "biuf":
        values = series.to_numpy(dtype=float, na_value=np.nan, copy=True)
        _number(name, np.nanmax(np.abs(values), initial=0))
    else:
        values = np.array([_number(name, value) for value in series], dtype=float)
    order = times.argsort(kind="stable")
    return Path(times[order], values[order])


def _is_number(value: object) -> bool:
    if isinstance(value, np.ndarray | np.generic):
        return value.ndim == 0 and value.dtype.kind in "biuf"
    return isinstance(value, numbers.Real | decimal.Decimal)


def _is_pandas(value: object, *classes: str) -> bool:
    pandas = sys.modules.get("pandas")
    return bool(pandas) and isinstance(value, tuple(getattr(pandas, name) for name in classes))
