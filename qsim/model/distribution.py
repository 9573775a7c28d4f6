"""Distributions of durations and of counts."""

import math
import re
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qsim.core.arrays import Floats
from qsim.core.errors import ModelError, brief
from qsim.model.curve import Curve, Scaled, make_curve
from qsim.model.keys import Table, check_keys, located
from qsim.model.laws import basic, derived, families, from_scipy
from qsim.model.laws.families import DURATIONS, FAMILIES, MODIFIERS
from qsim.model.units import duration, durations, number

_SCIPY = "scipy"
_COUNTS = ("poisson", "negative-binomial")


class Distribution:
    """A distribution on the non-negative numbers: `Distribution("erlang", mean=2, k=3)`.

    The names and parameters are those of the model file. A `scipy.stats` distribution may stand
    in place of the name. `shift` is added to each value, and then `low` and `high` truncate;
    `mean` and `scv` describe the result.
    """

    def __init__(self, /, dist: Any, **parameters: Any) -> None:
        if isinstance(dist, Distribution | Mapping):
            check_keys(parameters, optional=MODIFIERS)
            dist, parameters = "mixture", {"parts": [dist], **parameters}
        if from_scipy.is_scipy(dist):
            check_keys(parameters, optional=MODIFIERS)
            self._family, self._own = _SCIPY, {"law": from_scipy.frozen(dist)}
        else:
            families.check_name(dist)
            self._family, self._own = dist, families.family_parameters(dist, parameters)
        if "parts" in self._own:
            self._own["parts"] = _read_parts(self._own["parts"], None)
        self._modifiers = families.modifiers(parameters, self._own)
        if self._family != _SCIPY and self._modifiers.get("shift", 0) >= 0:
            self._modifiers = {k: v for k, v in self._modifiers.items() if v != MODIFIERS[k]}
        self._mean, self._scv = self._summary()
        if "mean" in parameters and "mean" not in self._own:
            with located("mean"):
                implied = float(self._unmodified.mean())
                if not math.isclose(number(parameters["mean"]), implied, rel_tol=1e-3):
                    raise ModelError(f"the other keys give a mean of {implied:g}; remove this one")

    @property
    def name(self) -> str:
        """The family, or "scipy", after any of the words "truncated", "shifted" and "weighted"."""
        words = {
            "truncated": self._modifiers.keys() - {"shift"},
            "shifted": "shift" in self._modifiers,
            "weighted": self._family == "empirical" and "weights" in self._own,
        }
        return " ".join([*(word for word, applies in words.items() if applies), self._family])

    @cached_property
    def parameters(self) -> Mapping[str, Any]:
        """The family's keys, with `scv` for `sd`. A uniform one always has `low` and `high`."""
        return Table(self._own | self._modifiers)

    @property
    def mean(self) -> float:
        return self._mean

    @property
    def scv(self) -> float:
        """The squared coefficient of variation: variance over squared mean. It may be infinite."""
        return self._scv

    @property
    def variance(self) -> float:
        return self.scv * self.mean**2

    @property
    def is_exponential(self) -> bool:
        """Whether it is exponential under any name, such as Erlang with k = 1."""
        if self.name == _SCIPY:
            law = self._own["law"]
            return bool(law.dist.name == "expon" and law.support()[0] == 0)
        names = ("exponential", "erlang", "hyperexponential", "gamma", "weibull")
        return self.name in names and self.scv == 1

    @property
    def is_count(self) -> bool:
        """Whether it takes whole values only."""
        if self.name in _COUNTS or not self._is_discrete:
            return self.name in _COUNTS
        return not isinstance(self._law, basic.Atoms) or not (self._law.values % 1).any()

    @property
    def has_atoms(self) -> bool:
        """Whether any single value has a positive probability."""
        if self._family in ("mixture", _SCIPY):
            return derived.has_atoms(self._law)
        return self._family in ("deterministic", "empirical", *_COUNTS)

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
        return basic.gauss_rule(*_points(self._law), count)

    def to_dict(self) -> Any:
        """The distribution as a model file writes it; a SciPy one is returned frozen."""
        if self._family == _SCIPY:
            law = self._own["law"]
            return {"dist": law, **self._modifiers} if self._modifiers else law
        table = {"dist": self._family, **self.parameters}
        if "parts" in table:
            table["parts"] = [part.to_dict() for part in table["parts"]]
        return table

    @property
    def _is_discrete(self) -> bool:
        return self.has_atoms and from_scipy.is_discrete(self._law)

    @cached_property
    def _unmodified(self) -> Any:
        if self._family == _SCIPY:
            return from_scipy.checked(self._own["law"])
        own = dict(self._own)
        if "parts" in own:
            own["parts"] = [part._law for part in own["parts"]]
        return FAMILIES[self._family].law(*own.values())

    @cached_property
    def _law(self) -> Any:
        law, changes = self._unmodified, self._modifiers
        if "shift" in changes:
            law = derived.shift(law, changes["shift"])
        if self._family != "normal" and "low" not in changes and law.support()[0] < 0:
            key = "shift" if changes.get("shift", 0) < 0 else ""
            how = "low = 0" if key or changes else "{'dist': ..., 'low': 0}"
            advice = "raise it" if "low" in self._own else f"truncate it with {how}"
            raise ModelError(f"the distribution can give values below 0; {advice}", key)
        if self._family == "normal" or changes.keys() - {"shift"}:
            law = derived.truncate(law, changes.get("low", 0.0), changes.get("high", math.inf))
        return law

    def _summary(self) -> tuple[float, float]:
        """The mean and the scv."""
        own = self._own
        if self.name in FAMILIES and (scv := FAMILIES[self.name].scv):
            mean = own["mean"] if "mean" in own else (own["low"] + own["high"]) / 2
            return mean, float(scv(*own.values()))
        mean, variance = from_scipy.mean_and_variance(self._law)
        if mean == math.inf:
            raise ModelError("the mean is infinite; truncate it with high, or change its shape")
        if mean < families.SMALLEST:
            raise ModelError("the mean must be above 0; give at least one positive value")
        return mean, variance / mean**2

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Distribution) and self.to_dict() == other.to_dict()

    def __hash__(self) -> int:
        return hash((self.name, self.mean, self.scv))

    def __repr__(self) -> str:
        return f"Distribution({self.name!r}, mean={self.mean:g}, scv={self.scv:g})"


def atoms(law: Distribution) -> tuple[Floats, Floats]:
    """Increasing values and their probabilities. Both are empty unless the law is discrete."""
    if not law._is_discrete:
        return np.zeros(0), np.zeros(0)
    listed = from_scipy.as_atoms(law._law)
    values, places = np.unique(listed.values, return_inverse=True)
    return values, np.bincount(places, listed.masses).astype(float)


def _points(law: Any) -> tuple[Floats, Floats]:
    """Point masses with the moments of a law."""
    if isinstance(law, derived.Mixture):
        values, masses = zip(*map(_points, law.parts), strict=True)
        return np.concatenate(values), np.concatenate(list(map(np.multiply, masses, law.weights)))
    if from_scipy.is_discrete(law):
        listed = from_scipy.as_atoms(law)
        return listed.values, listed.masses
    logits = np.linspace(-34, 34, 681)  # the trapezoid rule converges fast on this scale
    levels = 1 / (1 + np.exp(-logits))
    masses = levels * levels[::-1]
    return np.maximum(law.ppf(levels), 0), masses / masses.sum()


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
    shape = {key: value for key, value in spec.items() if key != "mean"}
    if not shape.keys().isdisjoint(("values", "parts", "mode")) or (
        shape.get("dist") == "uniform" and "high" in shape
    ):
        law = _read(shape, time_unit)
        law = _scaled(law, (mean.constant or 1) / law.mean)
        return law, None if mean.constant else mean
    if mean.constant is not None:
        return _read({**shape, "mean": mean.constant}, time_unit), None
    for key in shape:
        if key in (*DURATIONS, "variance"):
            advice = "give scv in its place" if key in families.SPREADS else "remove it"
            raise ModelError(f"a mean that varies scales the whole distribution; {advice}", key)
    law = _read({**shape, "mean": 1}, time_unit)
    # Truncating a normal distribution at 0 raises its mean.
    return _scaled(law, 1 / law.mean), mean if law.mean == 1 else Scaled("duration", mean, law.mean)


def _scaled(law: Distribution, factor: float) -> Distribution:
    if law._family in (_SCIPY, *_COUNTS):
        raise ModelError(f"the mean of a {law._family} distribution cannot vary in time", "mean")
    keys = dict(law.parameters)
    for key, value in keys.items():
        if key == "parts":
            keys[key] = [_scaled(part, factor) for part in value]
        elif key in (*DURATIONS, "values"):
            keys[key] = np.multiply(value, factor).tolist()
    return Distribution(law._family, **keys)


def _is_curve(mean: object) -> bool:
    if isinstance(mean, str):
        return bool(re.search(r"\bt\b|[*/(]", mean))
    return isinstance(mean, Mapping) or callable(mean)


def _read(spec: object, time_unit: str | None) -> Distribution:
    if isinstance(spec, Distribution):
        return spec
    if from_scipy.is_scipy(spec):
        return Distribution(spec)
    if not isinstance(spec, Mapping) or "dist" not in spec:
        fixed = isinstance(spec, int | float) or (isinstance(spec, str) and spec[:1].isdigit())
        mean = brief(spec).replace("'", '"') if fixed else 3
        raise ModelError(
            f'{brief(spec)} is not a distribution; write {{ dist = "exponential", mean = {mean} }}'
            + ', or "deterministic" for a fixed value' * fixed
        )
    parameters = {str(key): value for key, value in spec.items()}
    if isinstance(parameters["dist"], str):
        families.check_name(parameters["dist"])
    for key, value in parameters.items():
        if key == "parts" and isinstance(value, list | tuple):
            parameters[key] = _read_parts(value, time_unit)
        with located(key):
            if key == "mean" and _is_curve(value):
                raise ModelError("only the mean of service itself may be a curve; give a number")
            if key in DURATIONS and (key, value) != ("high", math.inf):
                parameters[key] = duration(value, time_unit)
            elif key == "values" and isinstance(value, list | tuple):
                parameters[key] = durations(value, time_unit)
    return Distribution(**parameters)


def _read_parts(parts: Any, time_unit: str | None) -> tuple[Distribution, ...]:
    read = []
    for place, part in enumerate(parts):
        with located(f"parts[{place}]"):
            read.append(_read(part, time_unit))
    return tuple(read)
