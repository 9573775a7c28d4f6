"""Interval arithmetic: each function bounds its result, given bounds on its arguments."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

Bounds = tuple[Any, Any]


def rising(function: Callable[..., Any], *arguments: Bounds) -> Bounds:
    """Bounds for a function that never falls in any argument."""
    return function(*(a[0] for a in arguments)), function(*(a[1] for a in arguments))


def negative(a: Bounds) -> Bounds:
    return -a[1], -a[0]


def subtract(a: Bounds, b: Bounds) -> Bounds:
    return a[0] - b[1], a[1] - b[0]


def absolute(a: Bounds) -> Bounds:
    return np.maximum(np.maximum(a[0], -a[1]), 0.0), np.maximum(-a[0], a[1])


def multiply(a: Bounds, b: Bounds) -> Bounds:
    return _corners(np.multiply, a, b)


def divide(a: Bounds, b: Bounds) -> Bounds:
    return _unbounded_where((b[0] <= 0) & (b[1] >= 0), _corners(np.divide, a, b))


def floor_divide(a: Bounds, b: Bounds) -> Bounds:
    return rising(np.floor, divide(a, b))


def modulo(a: Bounds, b: Bounds) -> Bounds:
    first, last = floor_divide(a, b)
    low, high = subtract(a, multiply((first, first), b))
    wraps = first != last
    return np.where(wraps, np.minimum(b[0], 0), low), np.where(wraps, np.maximum(b[1], 0), high)


def power(a: Bounds, b: Bounds) -> Bounds:
    low, high = _corners(np.power, a, b)
    through_zero = (a[0] < 0) & (a[1] > 0)
    low = np.where(through_zero, np.minimum(low, 0.0), low)
    return _unbounded_where(through_zero & (b[0] < 0), (low, high))


def cosine(a: Bounds) -> Bounds:
    ends = np.cos(a[0]), np.cos(a[1])
    first, last = a[0] / (2 * np.pi), a[1] / (2 * np.pi)
    has_peak = np.floor(last) >= first
    has_trough = np.floor(last - 0.5) >= first - 0.5
    return np.where(has_trough, -1.0, np.minimum(*ends)), np.where(has_peak, 1.0, np.maximum(*ends))


def sine(a: Bounds) -> Bounds:
    return cosine((a[0] - np.pi / 2, a[1] - np.pi / 2))


def below(less: Callable[..., Any], a: Bounds, b: Bounds) -> Bounds:
    return less(a[1], b[0]) * 1.0, less(a[0], b[1]) * 1.0


def equal(a: Bounds, b: Bounds) -> Bounds:
    return both(below(np.less_equal, a, b), below(np.less_equal, b, a))


def both(a: Bounds, b: Bounds) -> Bounds:
    return rising(np.minimum, _truth(a), _truth(b))


def either(a: Bounds, b: Bounds) -> Bounds:
    return rising(np.maximum, _truth(a), _truth(b))


def where(test: Bounds, a: Bounds, b: Bounds) -> Bounds:
    surely, possibly = _truth(test)
    return (
        np.where(surely, a[0], np.where(possibly, np.minimum(a[0], b[0]), b[0])),
        np.where(surely, a[1], np.where(possibly, np.maximum(a[1], b[1]), b[1])),
    )


def _truth(a: Bounds) -> Bounds:
    low, high = absolute(a)
    return (low > 0) * 1.0, (high > 0) * 1.0


def _corners(function: Callable[..., Any], a: Bounds, b: Bounds) -> Bounds:
    values = [function(x, y) for x in a for y in b]
    return functools.reduce(np.fmin, values), functools.reduce(np.fmax, values)


def _unbounded_where(condition: Any, bounds: Bounds) -> Bounds:
    return np.where(condition, -np.inf, bounds[0]), np.where(condition, np.inf, bounds[1])
