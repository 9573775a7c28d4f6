"""Distributions of durations and of counts."""

import math
import re
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from qsim.core import limits
from qsim.core.arrays import Floats
from qsim.core.errors import ModelError, brief, suggest
from qsim.model.curve import Curve, make_curve
from qsim.model.keys import Table, check_keys, located
from qsim.model.laws import basic as laws
from qsim.model.units import duration, number


class _Family(NamedTuple):
    keys: tuple[str, ...]
    scv: Callable[..., float]
    law: Callable[..., Any]


def _gamma(mean: float, scv: float) -> Any:
    return laws.scipy_law("gamma", 1 / scv, scale=mean * scv)


def _given_scv(law: Callable[[float, float], Any]) -> _Family:
    return _Family(("mean", "scv"), lambda mean, scv: scv, law)


_FAMILIES = {
    "exponential": _Family(("mean",), lambda mean: 1, lambda m: laws.scipy_law("expon", scale=m)),
    "erlang": _Family(("mean", "k"), lambda mean, k: 1 / k, lambda mean, k: _gamma(mean, 1 / k)),
    "hyperexponential": _given_scv(laws.Hyperexponential),
    "gamma": _given_scv(_gamma),
    "lognormal": _given_scv(laws.lognormal),
    "weibull": _given_scv(laws.weibull),
    "uniform": _Family(
        ("low", "high"),
        lambda low, high: ((high - low) / (high + low)) ** 2 / 3,
        lambda low, high: laws.scipy_law("uniform", loc=low, scale=high - low),
    ),
    "deterministic": _Family(("mean",), lambda mean: 0, lambda mean: laws.Atoms([mean])),
    "empirical": _Family(("values",), lambda v: np.var(np.divide(v, np.mean(v))), laws.Atoms),
    "poisson": _Family(("mean",), lambda mean: 1 / mean, lambda m: laws.scipy_law("poisson", m)),
    "negative-binomial": _Family(
        ("mean", "variance"), lambda mean, variance: variance / mean**2, laws.negative_binomial
    ),
}
_SCIPY = "scipy"
_TAIL = 1e-15
_SMALLEST, _LARGEST = 1e-15, 1e15


class Distribution:
    """A distribution on the non-negative numbers: `Distribution("erlang", mean=2, k=3)`.

    The names and parameters are those of the model file. A frozen `scipy.stats` distribution
    may stand in place of the name; its `name` is then "scipy".
    """

    def __init__(self, dist: Any, **parameters: Any) -> None:
        if hasattr(dist, "rvs") and hasattr(dist, "dist"):
            check_keys(parameters)
            name, given = _SCIPY, {"law": dist}
            mean, scv = _scipy_summary(dist)
        elif isinstance(dist, str) and dist in _FAMILIES:
            name, given = dist, _checked(dist, parameters)
            mean = float(given.get("mean") or np.mean(given.get("values", [*given.values()])))
            if mean < _SMALLEST and dist != "deterministic":
                raise ModelError("the mean must be above 0; give at least one positive value")
            scv = float(_FAMILIES[name].scv(*given.values()))
        else:
            raise ModelError(
                f"unknown distribution {brief(dist)}; {suggest(dist, _FAMILIES)}", "dist"
            )
        self._fields = name, Table(given), mean, scv

    @property
    def name(self) -> str:
        return self._fields[0]

    @property
    def parameters(self) -> Mapping[str, Any]:
        """The family's keys. A uniform distribution always has `low` and `high`."""
        return self._fields[1]

    @property
    def mean(self) -> float:
        return self._fields[2]

    @property
    def scv(self) -> float:
        """The squared coefficient of variation: variance over squared mean."""
        return self._fields[3]

    @property
    def variance(self) -> float:
        return self.scv * self.mean**2

    @property
    def is_exponential(self) -> bool:
        """Whether it is exponential under any name, such as Erlang with k = 1."""
        if self.name == _SCIPY:
            return bool(self._law.dist.name == "expon" and self._law.support()[0] == 0)
        families = ("exponential", "erlang", "hyperexponential", "gamma", "weibull")
        return self.name in families and self.scv == 1

    @property
    def is_count(self) -> bool:
        """Whether it takes whole values only."""
        if self.name in ("deterministic", "empirical"):
            return bool((self._law.values % 1 == 0).all())
        return hasattr(self._law, "pmf") and hasattr(self._law.dist, "pmf")

    def sample(self, rng: np.random.Generator, size: int | tuple[int, ...]) -> Floats:
        return np.asarray(self._law.rvs(size=size, random_state=rng), dtype=float)

    def cdf(self, x: ArrayLike) -> Floats:
        return np.asarray(self._law.cdf(np.asarray(x, dtype=float)), dtype=float)

    def ppf(self, q: ArrayLike) -> Floats:
        """The quantile function."""
        return np.maximum(np.asarray(self._law.ppf(np.asarray(q, dtype=float)), dtype=float), 0)

    def sf(self, x: ArrayLike) -> Floats:
        """The probability of a value above `x`, accurate far into the upper tail."""
        return np.asarray(self._law.sf(np.asarray(x, dtype=float)), dtype=float)

    def isf(self, q: ArrayLike) -> Floats:
        """The value that is exceeded with probability `q`: the inverse of `sf`."""
        return np.maximum(np.asarray(self._law.isf(np.asarray(q, dtype=float)), dtype=float), 0)

    def moment(self, order: int) -> float:
        """The raw moment E[X^order]."""
        return float(self._law.moment(order))

    def quadrature(self, count: int) -> tuple[Floats, Floats]:
        """Nodes and weights of the Gauss rule, with fewer nodes if there are fewer values."""
        points, masses = atoms(self)
        if len(points):
            return laws.gauss_rule(points, masses, count)
        logits = np.linspace(-34, 34, 681)  # the trapezoid rule converges fast on this scale
        levels = 1 / (1 + np.exp(-logits))
        return laws.gauss_rule(self.ppf(levels), levels * levels[::-1], count)

    def to_dict(self) -> Any:
        """The distribution as a model file writes it; a SciPy one is returned as it came."""
        return self._law if self.name == _SCIPY else {"dist": self.name, **self.parameters}

    @cached_property
    def _law(self) -> Any:
        if self.name == _SCIPY:
            return self.parameters["law"]
        return _FAMILIES[self.name].law(*self.parameters.values())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Distribution) and self._fields == other._fields

    def __hash__(self) -> int:
        return hash((self.name, self.mean, self.scv))

    def __repr__(self) -> str:
        return f"Distribution({self.name!r}, mean={self.mean:g}, scv={self.scv:g})"


def atoms(law: Distribution) -> tuple[Floats, Floats]:
    """Increasing values and their probabilities. Both are empty if the law has a density."""
    if law.name in ("deterministic", "empirical"):
        values, repeats = np.unique(law.parameters.get("values", [law.mean]), return_counts=True)
        return values.astype(float), repeats / repeats.sum()
    if not law.is_count:
        return np.zeros(0), np.zeros(0)
    least, most = law.ppf([_TAIL, 1 - _TAIL])
    limits.check("states", most - least, "values of a count", "use a continuous distribution")
    values = np.arange(least, most + 1)
    masses = np.diff(law.cdf(values), prepend=0)
    return values[masses > 0], masses[masses > 0] / masses.sum()


def make_distribution(
    spec: object, time_unit: str | None = None, *, positive: bool = False
) -> Distribution:
    """The distribution that a model file or a caller wrote. `positive` refuses a mean of 0."""
    law = _read(spec, time_unit)
    if positive and not law.mean:
        raise ModelError("the mean must be above 0 here")
    return law


def make_service(spec: object, time_unit: str | None) -> tuple[Distribution, Curve | None]:
    """The distribution and None or, if the mean varies, its shape with mean 1 and that curve."""
    if not isinstance(spec, Mapping) or not _is_curve(spec.get("mean")):
        return _read(spec, time_unit), None
    with located("mean"):
        mean = make_curve(spec["mean"], "duration", time_unit)
    if mean.constant is not None:
        return _read({**spec, "mean": mean.constant}, time_unit), None
    return _read({**spec, "mean": 1}, time_unit), mean


def _is_curve(mean: object) -> bool:
    if isinstance(mean, str):
        return bool(re.search(r"\bt\b|[*/(]", mean))
    return isinstance(mean, Mapping) or callable(mean)


def _read(spec: object, time_unit: str | None) -> Distribution:
    if isinstance(spec, Distribution):
        return spec
    if hasattr(spec, "rvs"):
        return Distribution(spec)
    if not isinstance(spec, Mapping) or "dist" not in spec:
        raise ModelError(
            f'{brief(spec)} is not a distribution; write {{ dist = "exponential", mean = 3 }}'
        )
    parameters = {str(key): value for key, value in spec.items()}
    for key, value in parameters.items():
        with located(key):
            if key in ("mean", "low", "high"):
                parameters[key] = duration(value, time_unit)
            elif key == "values" and isinstance(value, list | tuple):
                parameters[key] = [duration(item, time_unit) for item in value]
    check_keys(parameters, optional=["dist", *{k: 0 for f in _FAMILIES.values() for k in f.keys}])
    return Distribution(**parameters)


def _checked(name: str, parameters: dict[str, Any]) -> dict[str, Any]:
    """The family's parameters in its own order, each within its range."""
    if name == "uniform" and list(parameters) == ["mean"]:
        with located("mean"):
            parameters = {"low": 0.0, "high": 2 * _parameter("mean", parameters["mean"])}
    keys = _FAMILIES[name].keys
    check_keys(parameters, required=keys, optional=["mean"] * ("mean" not in keys))
    given = {}
    for key in keys:
        with located(key):
            given[key] = _parameter("low" if name == "deterministic" else key, parameters[key])
    if "mean" in parameters and "mean" not in keys:
        implied = float(np.mean(given.get("values", [*given.values()])))
        if not math.isclose(number(parameters["mean"]), implied, rel_tol=1e-3):
            raise ModelError(f"the other keys give a mean of {implied:g}; remove this one", "mean")
    if name == "erlang" and given["k"] % 1:
        raise ModelError("it must be a whole number; for other shapes use gamma", "k")
    if name == "hyperexponential" and given["scv"] < 1:
        raise ModelError("it must be 1 or more; for less variable times use gamma", "scv")
    if name == "uniform" and given["high"] <= given["low"]:
        raise ModelError(f"it must be above low, which is {given['low']:g}", "high")
    if name == "negative-binomial" and given["variance"] <= given["mean"]:
        raise ModelError("it must be above the mean; where they are equal use poisson", "variance")
    return given


def _parameter(key: str, value: Any) -> Any:
    if key == "values":
        if not isinstance(value, list | tuple | np.ndarray) or len(value) == 0:
            raise ModelError(f"expected a list of numbers, not {brief(value)}")
        return tuple(_parameter("low", item) for item in value)
    least, most = {"low": (0, _LARGEST), "scv": (1e-9, 1e6)}.get(key, (_SMALLEST, _LARGEST))
    if not least <= (result := number(value)) <= most:
        raise ModelError(f"is {result:g}, but it must be positive, between {least:g} and {most:g}")
    return result


def _scipy_summary(law: Any) -> tuple[float, float]:
    mean = float(law.mean())
    if not (law.support()[0] >= 0 and 0 < mean < math.inf):
        raise ModelError("a SciPy distribution must have a finite mean and no negative values")
    return mean, float(law.var()) / mean**2
