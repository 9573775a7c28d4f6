"""Curves: numbers, expressions, steps and Python functions, behind one interface."""

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from qsim.core import limits
from qsim.core.arrays import Floats
from qsim.core.errors import ModelError, QsimError, brief
from qsim.model.expressions import intervals
from qsim.model.expressions.formula import Formula
from qsim.model.expressions.functions import Elementwise
from qsim.model.expressions.tracing import Bounder, trace
from qsim.model.keys import check_keys, located
from qsim.model.timeline import Timeline, tidy
from qsim.model.units import duration, durations, number

CurveLike: TypeAlias = float | str | Mapping[str, Any] | Callable[[Any], Any]
Kind: TypeAlias = Literal["rate", "count", "probability", "duration"]


@dataclass(frozen=True)
class Curve(ABC):
    """A quantity that may vary in time. Call it with a time or an array of times."""

    kind: Kind

    def __call__(self, t: ArrayLike) -> Floats:
        """The values at `t`, checked against what the curve stands for."""
        t = np.asarray(t, dtype=float)
        return _checked(self._values(t), self.kind, t)

    @property
    def constant(self) -> float | None:
        """The value, if it never changes."""
        return None

    @property
    def period(self) -> float | None:
        """The period, for steps that repeat."""
        return None

    @abstractmethod
    def _values(self, t: Floats) -> Floats: ...

    @abstractmethod
    def timeline(self, end: float) -> Timeline:
        """This curve alone on [0, `end`]."""


@dataclass(frozen=True)
class Constant(Curve):
    value: float

    @property
    def constant(self) -> float:
        return self.value

    def _values(self, t: Floats) -> Floats:
        return np.full(t.shape, self.value)

    def timeline(self, end: float) -> Timeline:
        breaks = sorted({0.0, end})
        return Timeline.of_steps(breaks, [self.value] * len(breaks))


@dataclass(frozen=True)
class Steps(Curve):
    at: tuple[float, ...]
    values: tuple[float, ...]
    repeat: float | None = None

    @property
    def period(self) -> float | None:
        return self.repeat

    def _values(self, t: Floats) -> Floats:
        if self.repeat is not None:
            t = t - self.repeat * np.floor(t / self.repeat + 1e-12) + 1e-12 * self.repeat
        return np.asarray(self.values)[np.searchsorted(self.at, t, side="right") - 1]

    def timeline(self, end: float) -> Timeline:
        at, values = np.array(self.at), np.array(self.values)
        if self.repeat is not None:
            limits.check("curve_pieces", end / self.repeat * len(at), "steps in a curve")
            cycles = np.arange(-1, end // self.repeat + 2)
            at = (cycles[:, None] * self.repeat + at).ravel()
            values = np.tile(values, len(cycles))
        at = tidy(at)
        breaks = np.unique([0.0, *at[(at > 0) & (at < end)], end])
        return Timeline.of_steps(breaks, values[np.searchsorted(at, breaks, side="right") - 1])


@dataclass(frozen=True)
class Traced(Curve):
    """An expression or a Python function. Its timelines are fitted once and kept."""

    function: Callable[[Floats], Floats]
    bounder: Bounder | None = None
    operations: int = 1

    def _values(self, t: Floats) -> Floats:
        return self.function(t)

    @functools.cached_property
    def _timelines(self) -> dict[float, Timeline]:
        return {}

    def __hash__(self) -> int:
        return id(self.function)

    def timeline(self, end: float) -> Timeline:
        if end not in self._timelines:
            whole = self.kind == "count"
            self._timelines[end] = trace(self, end, self.bounder, self.operations, whole=whole)
        return self._timelines[end]


@dataclass(frozen=True)
class Scaled(Curve):
    """A curve times a constant, such as a rate times a demand level."""

    base: Curve
    factor: float

    @property
    def period(self) -> float | None:
        return self.base.period

    def _values(self, t: Floats) -> Floats:
        return self.factor * self.base(t)

    def timeline(self, end: float) -> Timeline:
        base = self.base.timeline(end)
        return replace(base, coefficients=self.factor * base.coefficients)


@dataclass(frozen=True)
class Sum(Curve):
    """The servers of several pools together."""

    terms: tuple[Curve, ...]

    def _values(self, t: Floats) -> Floats:
        return np.asarray(sum(term(t) for term in self.terms))

    def timeline(self, end: float) -> Timeline:
        return Timeline.sum_of_steps([term.timeline(end) for term in self.terms])


def total(counts: Sequence[Curve]) -> Curve:
    """The sum of whole-number curves."""
    constants = [curve.constant for curve in counts if curve.constant is not None]
    if len(constants) == len(counts) or math.inf in constants:
        return Constant("count", sum(constants))
    return counts[0] if len(counts) == 1 else Sum("count", tuple(counts))


def reciprocal(mean: Curve) -> Curve:
    """The rate that goes with a mean duration."""
    if isinstance(mean, Steps):
        return replace(mean, kind="rate", values=tuple(1 / value for value in mean.values))
    if isinstance(mean, Scaled):
        return Scaled("rate", reciprocal(mean.base), 1 / mean.factor)
    bounder = mean.bounder if isinstance(mean, Traced) else None
    bounds = bounder and functools.partial(_reciprocal_bounds, bounder)
    return Traced("rate", functools.partial(_reciprocal, mean), bounds)


def _reciprocal(mean: Curve, t: Floats) -> Floats:
    return 1 / mean(t)


def _reciprocal_bounds(bounder: Bounder, start: Floats, end: Floats) -> tuple[Floats, Floats]:
    with np.errstate(all="ignore"):
        return intervals.divide((1.0, 1.0), bounder(start, end))


def make_curve(spec: object, kind: Kind, time_unit: str | None = None) -> Curve:
    """The curve that a model file or a Python caller wrote."""
    if isinstance(spec, str):
        limits.check("expression_length", len(spec), "characters in an expression")
        return _expression(spec, kind)
    if isinstance(spec, Mapping):
        return _steps(spec, kind, time_unit)
    if isinstance(spec, Curve) and spec.kind == kind:
        return spec
    if callable(spec):
        return Traced(kind, functools.partial(_evaluate, Elementwise(spec)))
    if isinstance(spec, Sequence):
        raise ModelError("a list is not a curve; write steps as { at = [0, 8], values = [2, 10] }")
    return Constant(kind, float(_checked(np.array(number(spec, infinite=True)), kind)))


def _evaluate(function: Elementwise, t: Floats) -> Floats:
    try:
        return function(t.ravel()).reshape(t.shape)
    except QsimError:
        raise
    except Exception as error:
        raise ModelError(
            f"the function failed with {brief(error)}; it must return a number for each time"
        ) from error


@functools.lru_cache(maxsize=256)
def _expression(text: str, kind: Kind) -> Curve:
    formula = Formula(text)
    if not formula.uses_time:
        return make_curve(float(formula(np.zeros(()))), kind)
    return Traced(kind, formula, formula.bounds, formula.operations)


def _steps(spec: Mapping[str, Any], kind: Kind, time_unit: str | None) -> Curve:
    check_keys(spec, required=("at", "values"), optional=("period",))
    for key in ("at", "values"):
        if not isinstance(spec[key], list | tuple | np.ndarray) or len(spec[key]) == 0:
            raise ModelError(f"expected a list of numbers, not {brief(spec[key])}", key)
    limits.check("curve_pieces", len(spec["at"]), "steps in a curve")
    with located("at"):
        at = np.array(durations(spec["at"], time_unit))
        if at[0] < 0 or (np.diff(at) <= 0).any():
            raise ModelError("the times must rise, from 0 or later; sort them and drop repeats")
    with located("values"):
        if len(spec["values"]) != len(at):
            raise ModelError(f"{len(spec['values'])} values for {len(at)} times; give one for each")
        if kind == "duration":
            given = durations(spec["values"], time_unit)
        else:
            given = [math.inf if v == "inf" else number(v, infinite=True) for v in spec["values"]]
        values = _checked(np.array(given), kind, at)
    period = None
    if "period" in spec:
        with located("period"):
            if (period := duration(spec["period"], time_unit)) <= at[-1]:
                raise ModelError(f"it must be longer than the last time in `at`, {at[-1]:g}")
    elif at[0] != 0:
        raise ModelError(f"no value is given before t = {at[0]:g}; start the list at 0", "at")
    if (values == values[0]).all():
        return Constant(kind, float(values[0]))
    return Steps(kind, tuple(at.tolist()), tuple(values.tolist()), period)


def _checked(values: Floats, kind: Kind, t: Floats | None = None) -> Floats:
    """The values with rounding error removed, or an error for the first that is out of range."""
    whole = np.round(values)
    with np.errstate(invalid="ignore"):
        faults = {
            "it must be a number; look for a division by zero or a root or log of a negative": (
                np.isnan(values)
            ),
            "a mean that varies must stay above 0; correct it, or use max(0.01, ...)": (
                kind == "duration" and values < 1e-14
            ),
            "it cannot be negative; correct it, or clip an expression with max(0, ...)": (
                values < -1e-9
            ),
            "it must be a whole number; correct it, or round an expression with ceil(...)": (
                kind == "count" and np.abs(values - whole) > 1e-9
            ),
            "a probability cannot be above 1; write 0.75 for 75%": (
                kind == "probability" and values > 1 + 1e-9
            ),
            "it must be below 1e15" + "; write inf for no limit" * (kind == "count"): (
                (values >= 1e15) & (kind != "count" or np.isfinite(values))
            ),
        }
    for advice, wrong in faults.items():
        if np.any(wrong):
            first = np.argmax(wrong)
            when = "" if t is None else f" at t = {t.flat[first]:g}"
            raise ModelError(f"is {values.flat[first]:g}{when}, but {advice}")
    return np.clip(whole if kind == "count" else values, 0, 1 if kind == "probability" else None)
