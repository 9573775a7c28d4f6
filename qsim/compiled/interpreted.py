"""The operations of `lanes` in NumPy, which take their place under `NUMBA_DISABLE_JIT=1`."""

from typing import Any

import numpy as np

WIDTH = 16
"""Lanes in a vector. Measured: 8 waits on latency, and 32 runs out of registers."""


class _Value(np.ndarray[Any, Any]):
    """An array that `+=` and `-=` replace and do not change, as they do a compiled vector."""

    def __iadd__(self, other: Any) -> Any:  # type: ignore[misc]
        return self + other

    def __isub__(self, other: Any) -> Any:  # type: ignore[misc]
        return self - other


def align_stack() -> None:
    pass


def repeat(value: float) -> Any:
    return np.full(WIDTH, value, dtype=float).view(_Value)


def where(mask: Any, yes: Any, no: Any) -> Any:
    return np.where(mask, yes, no).view(_Value) if np.ndim(mask) else yes if mask else no


def how_many(mask: Any) -> int:
    return int(np.count_nonzero(mask))


def first_lane(mask: Any) -> int:
    return int(np.append(mask, True).argmax())


def reinterpret(value: Any) -> Any:
    bits = np.asanyarray(value)
    return bits.view(np.uint64 if bits.dtype == float else float)[()]


def load(array: Any, start: int) -> Any:
    return array.flat[start : start + WIDTH].view(_Value)


def item(array: Any, position: int) -> Any:
    return array.flat[position]


def store(array: Any, start: int, value: Any) -> None:
    array.flat[start : start + np.size(value)] = value
