"""A user's Python function of numbers, evaluated at many points at once."""

import contextlib
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from qsim.core.arrays import Floats


class Elementwise:
    """Gives at each point what the function gives for that point alone.

    One call with arrays is far quicker than a call for each point, but some code means another
    thing there: `np.min([a, b])` runs over all the points. So a few points of each such call are
    computed singly too, and once they differ the function is only ever called point by point.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function, self.takes_arrays = function, True

    def __call__(self, *arguments: Any, checks: int = 0) -> Floats:
        """Each argument is one number or an array of the common shape. `checks` adds points."""
        arrays = [np.array(argument) for argument in arguments]  # the function may change these
        shape = max((array.shape for array in arrays), key=len)
        with np.errstate(all="ignore"):
            if not shape:
                return np.array(self._at([array.item() for array in arrays]))
            if self.takes_arrays and (values := self._at_once(arrays, shape)) is not None:
                if not values.ndim:
                    return np.full(shape, values)
                if self._agrees(values, list(map(np.asarray, arguments)), checks):
                    return values
            columns = [np.broadcast_to(argument, shape).ravel().tolist() for argument in arguments]
            return np.reshape([self._at(point) for point in zip(*columns, strict=True)], shape)

    def _at_once(self, arrays: list[Floats], shape: tuple[int, ...]) -> Floats | None:
        try:
            values = np.asarray(self.function(*(a.view(_Numbers) for a in arrays)), dtype=float)
            if not values.ndim:  # one value for many points is right only if it ignores them
                self.function(*(_Unread() if a.ndim else a for a in arrays))
        except Exception:  # it may only take one point at a time
            return None
        return values if values.shape in ((), shape) else None

    def _agrees(self, values: Floats, arrays: list[Floats], checks: int) -> bool:
        last, gaps = values.size - 1, 1 + checks + min(values.size // 2048, 30)
        spread = (last * k // gaps for k in range(gaps + 1))
        for place in {int(values.argmax()), *spread} if values.size else ():
            point = [array.item(place if array.ndim else 0) for array in arrays]
            value = values.item(place)
            with contextlib.suppress(Exception):  # it may only take arrays
                if not (_same(self._at(point), value) or _same(self._as_numpy(point), value)):
                    self.takes_arrays = False
        return self.takes_arrays

    def _at(self, point: Any) -> float:
        """With Python's numbers, or with NumPy's where those fail, as on 1/0 or `~(x > 0)`."""
        try:
            value = float(self.function(*point))
        except Exception:
            value = math.nan
        return value if value >= 0 else self._as_numpy(point)

    def _as_numpy(self, point: Any) -> float:
        return float(self.function(*(np.float64(x) if type(x) is float else x for x in point)))


class _Numbers(np.ndarray[Any, Any]):
    """An array in which True + True is 2, as in Python. In NumPy it is True."""

    def __add__(self, other: Any) -> Any:
        return np.add(self.astype(int) if self.dtype == bool else self, other)

    def __iadd__(self, other: Any) -> Any:
        return self + other if self.dtype == bool else np.add(self, other, out=self)

    __radd__ = __add__


class _Unread:
    """An argument that raises TypeError if it is used at all."""

    __eq__ = __ne__ = __bool__ = None  # type: ignore[assignment]


def _same(a: float, b: float) -> bool:
    return math.isclose(a, b, rel_tol=1e-9, abs_tol=1e-13) or (math.isnan(a) and math.isnan(b))
