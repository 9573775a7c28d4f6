"""A user's SciPy distribution, of any of SciPy's kinds, as a law with the frozen interface."""

import functools
import math
import warnings
from typing import Any

import numpy as np

from qsim.core import limits
from qsim.core.errors import ModelError
from qsim.model.laws.basic import Atoms

_TAIL = 1e-15


class RandomVariable:
    """One of SciPy's newer random variables, such as `stats.Uniform(a=1, b=2)`."""

    name = "random variable"

    def __init__(self, variable: Any) -> None:
        self.variable = variable
        self.cdf, self.sf = variable.cdf, variable.ccdf
        self.ppf, self.isf = variable.icdf, variable.iccdf
        self.mean, self.var = variable.mean, variable.variance
        self.moment, self.support = variable.moment, variable.support

    @property
    def dist(self) -> "RandomVariable":
        return self

    def rvs(self, size: Any, random_state: np.random.Generator) -> Any:
        return self.variable.sample(size, rng=random_state)


def is_scipy(value: object) -> bool:
    return hasattr(value, "rvs") or hasattr(value, "icdf")


@functools.lru_cache(maxsize=4096)  # one object each time, so that a study equals itself
def frozen(given: Any) -> Any:
    """The distribution with the methods of a frozen one."""
    if isinstance(given, type) or getattr(given, "numargs", None):
        name = getattr(given, "__name__", None) or given.name
        shapes = getattr(given, "shapes", None) or "..."
        raise ModelError(f"the SciPy distribution has no parameters yet; write {name}({shapes})")
    if hasattr(given, "icdf"):
        return RandomVariable(given)
    law = given() if hasattr(given, "freeze") else given
    if not hasattr(law, "dist"):
        raise ModelError("expected a univariate SciPy distribution, such as stats.gamma(2)")
    return law


def checked(law: Any) -> Any:
    """The frozen distribution, or its list of values if it is discrete but not a plain count."""
    least = law.support()[0]
    if np.ndim(least):
        raise ModelError("the SciPy distribution has arrays for parameters; give one value each")
    if math.isnan(least):
        raise ModelError("SciPy rejects this distribution's parameters; correct them")
    if hasattr(law.dist, "xk"):
        return Atoms(law.dist.xk + (least - law.dist.xk[0]), law.dist.pk)
    # SciPy rounds the draws of a shifted count, and its newer counts interpolate between values.
    if is_discrete(law) and (isinstance(law, RandomVariable) or law.ppf(0.5) % 1):
        return as_atoms(law)
    return law


def mean_and_variance(law: Any) -> tuple[float, float]:
    """SciPy writes a moment that diverges as NaN, as infinity or as a negative number."""
    with warnings.catch_warnings(action="ignore"):
        mean, variance = float(law.mean()), float(law.var())
    return math.inf if math.isnan(mean) else mean, variance if variance >= 0 else math.inf


def is_discrete(law: Any) -> bool:
    if isinstance(law, RandomVariable):
        return any("Discrete" in kind.__name__ for kind in type(law.variable).__mro__)
    return isinstance(law, Atoms) or hasattr(getattr(law, "dist", None), "pmf")


def as_atoms(law: Any) -> Atoms:
    """A discrete law as a list of values, without tails of probability below 1e-15."""
    if isinstance(law, Atoms):
        return law
    what, advice = "values of a count", "use a continuous distribution"
    mean, variance = mean_and_variance(law)
    # SciPy's search for a far quantile of a very long tail may not end.
    if variance > 1e4 * mean and law.sf(mean + limits.limit("states")) > _TAIL:
        limits.check("states", limits.limit("states") + 1, f"or more {what}", advice)
    least, most = law.ppf(np.array([_TAIL, 1 - _TAIL]))
    limits.check("states", most - least, what, advice)
    steps = np.arange(round(most - least) + 1)
    # Half a step keeps values that are not whole clear of rounding; whole ones need no help.
    cuts = least + steps + (0.5 if least % 1 else 0)
    below, above = law.cdf(cuts), law.sf(cuts)
    masses = np.where(below < 0.5, np.diff(below, prepend=0), -np.diff(above, prepend=1))
    return Atoms(least + steps, np.maximum(masses, 0))
