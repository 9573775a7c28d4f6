"""The named families of distributions: their keys, the checks on those, and their laws."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from qsim.core.errors import ModelError, brief, suggest
from qsim.model.keys import check_keys, dotted, located
from qsim.model.laws import basic
from qsim.model.laws.derived import mix
from qsim.model.units import number

SMALLEST, LARGEST = 1e-15, 1e15
SPREADS = ("scv", "sd", "variance")
"""A family that takes one of these takes any of them."""
MODIFIERS = {"shift": 0.0, "low": 0.0, "high": math.inf}
"""Keys that any distribution takes, with the values that change nothing."""
DURATIONS = ("mean", "sd", "mode", *MODIFIERS)

_SYNONYMS = {"constant": "deterministic", "fixed": "deterministic", "gaussian": "normal"}


class Family(NamedTuple):
    keys: tuple[str, ...]
    law: Callable[..., Any]
    scv: Callable[..., float] | None = None
    """Given where the mean is a key, since building a law imports SciPy's slow `stats`."""


def _given_scv(law: Callable[[float, float], Any]) -> Family:
    return Family(("mean", "scv"), law, lambda mean, scv: scv)


FAMILIES = {
    "exponential": Family(("mean",), lambda m: basic.scipy_law("expon", scale=m), lambda m: 1),
    "erlang": Family(("mean", "k"), lambda m, k: basic.gamma(m, 1 / k), lambda m, k: 1 / k),
    "hyperexponential": _given_scv(basic.Hyperexponential),
    "gamma": _given_scv(basic.gamma),
    "lognormal": _given_scv(basic.lognormal),
    "weibull": _given_scv(basic.weibull),
    "normal": Family(("mean", "scv"), basic.normal),
    "uniform": Family(
        ("low", "high"),
        lambda low, high: basic.scipy_law("uniform", loc=low, scale=high - low),
        lambda low, high: ((high - low) / (high + low)) ** 2 / 3,
    ),
    "triangular": Family(("low", "mode", "high"), basic.triangular),
    "deterministic": Family(("mean",), lambda mean: basic.Atoms([mean]), lambda mean: 0),
    "empirical": Family(("values", "weights"), basic.Atoms),
    "mixture": Family(
        ("parts", "weights"), lambda parts, weights=None: mix(parts, weights or [1] * len(parts))
    ),
    "poisson": Family(("mean",), lambda m: basic.scipy_law("poisson", m), lambda m: 1 / m),
    "negative-binomial": Family(
        ("mean", "variance"), basic.negative_binomial, lambda m, variance: variance / m**2
    ),
}


def check_name(name: object) -> None:
    if not (isinstance(name, str) and name in FAMILIES):
        near = suggest(_SYNONYMS.get(str(name).lower(), name), FAMILIES)
        every = f" The distributions are {', '.join(FAMILIES)}" * near.endswith("?")
        raise ModelError(f"unknown distribution {brief(name)}; {near}{every}", "dist")


def family_parameters(name: str, given: Mapping[str, Any]) -> dict[str, Any]:
    """The family's own parameters in its own order, each within its range."""
    given, keys = dict(given), FAMILIES[name].keys
    if name == "uniform" and "mean" in given and given.keys().isdisjoint(keys):
        with located("mean"):
            given |= {"low": 0.0, "high": 2 * _in_range(given["mean"], SMALLEST, LARGEST / 2)}
    spread = next((key for key in keys if key in SPREADS), None)
    known = list(dict.fromkeys([*keys, *SPREADS * bool(spread), "mean", *MODIFIERS]))
    for key in given:
        if key not in known and (key in SPREADS or any(key in f.keys for f in FAMILIES.values())):
            raise ModelError(
                f"{name} does not take this key; it takes {', '.join(keys)}", dotted(key)
            )
    check_keys(given, [key for key in keys if key not in (spread, "weights")], known)
    parameters: dict[str, Any] = {}
    for key in keys:
        if key == spread:
            parameters[key] = _spread(name, key, parameters["mean"], given)
        elif key in given:
            with located(key):
                parameters[key] = _parameter(name, key, given[key])
    _check_together(name, parameters)
    return parameters


def modifiers(given: Mapping[str, Any], own: Mapping[str, Any]) -> dict[str, float]:
    """The `shift`, `low` and `high` that are not parameters of the family itself."""
    found = {}
    for key in MODIFIERS:
        if key in given and key not in own and (key, given[key]) != ("high", math.inf):
            with located(key):
                found[key] = _in_range(given[key], -LARGEST if key == "shift" else 0, LARGEST)
    if found.get("high", math.inf) <= (low := found.get("low", 0)):
        raise ModelError(f"it must be above low, which is {low:g}", "high")
    return found


def _spread(name: str, wanted: str, mean: float, given: Mapping[str, Any]) -> float:
    """The scv or the variance, from whichever measure of spread was given."""
    keys = [key for key in given if key in SPREADS]
    if not keys:
        others = " or ".join(key for key in SPREADS if key != wanted)
        raise ModelError(f"this key is missing; add it, or {others}", wanted)
    if len(keys) > 1:
        raise ModelError(f"{keys[0]} is given too; keep only one of them", keys[1])

    def as_given(scv: float) -> float:
        return {"scv": scv, "sd": mean * math.sqrt(scv), "variance": mean**2 * scv}[keys[0]]

    with located(keys[0]):
        if (value := number(given[keys[0]])) == 0:
            raise ModelError('it must be positive; for a fixed value use dist = "deterministic"')
        if name == "negative-binomial":
            if not as_given(1 / mean) < _in_range(value, SMALLEST, LARGEST):
                raise ModelError(
                    "the variance must be above the mean; where they are equal use poisson"
                )
            return {"scv": value * mean**2, "sd": value**2, "variance": value}[keys[0]]
        if name == "hyperexponential" and value < as_given(1):
            raise ModelError(
                f"it must be {as_given(1):g} or more; for less variable times use gamma"
            )
        _in_range(value, as_given(1e-9), as_given(1e6))
    return {"scv": value, "sd": (value / mean) ** 2, "variance": value / mean**2}[keys[0]]


def _parameter(name: str, key: str, value: Any) -> Any:
    if key in ("values", "weights", "parts"):
        items = value.tolist() if hasattr(value, "tolist") else value
        if not isinstance(items, list | tuple | range) or len(items) == 0:
            what = "distributions" if key == "parts" else "numbers"
            raise ModelError(f"expected a list of {what}, not {brief(value)}")
        return tuple(items if key == "parts" else (_in_range(x, 0, LARGEST) for x in items))
    may_be_zero = key in ("low", "mode") or name == "deterministic"
    return _in_range(value, 0 if may_be_zero else SMALLEST, LARGEST)


def _in_range(value: object, least: float, most: float) -> float:
    if not least <= (result := number(value)) <= most:
        sign = "positive, " if least > 0 else ""
        raise ModelError(f"is {result:g}, but it must be {sign}between {least:g} and {most:g}")
    return result


def _check_together(name: str, given: Mapping[str, Any]) -> None:
    if given.get("k", 0) % 1:
        raise ModelError("it must be a whole number; for other shapes use gamma", "k")
    if "high" in given and given["high"] <= given["low"]:
        raise ModelError(f"it must be above low, which is {given['low']:g}", "high")
    if "mode" in given and not given["low"] <= given["mode"] <= given["high"]:
        bounds = f"{given['low']:g} and {given['high']:g}"
        raise ModelError(f"it must lie between low and high, which are {bounds}", "mode")
    if (weights := given.get("weights")) is not None:
        key = FAMILIES[name].keys[0]
        if len(weights) != len(given[key]):
            counts = f"{len(weights)} weights for {len(given[key])} {key}"
            raise ModelError(f"{counts}; give one for each", "weights")
        if np.max(weights) < SMALLEST:
            raise ModelError("they are all 0; give at least one above 0", "weights")
