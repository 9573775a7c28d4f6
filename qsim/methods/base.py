"""The interface of a method: what it fits, its options, and for a closure, its solution."""

import inspect
from abc import ABC, abstractmethod
from collections.abc import Set
from typing import Any, ClassVar

from qsim.model.features import ERLANG_A, FEATURES
from qsim.model.study import Study
from qsim.results.estimates import Estimates


class Method:
    """Anything that answers a study.

    Its options are the keyword arguments of its constructor, each with a default and kept in an
    attribute of the same name, as a dataclass does. The first line of its docstring is its summary.
    """

    name: ClassVar[str] = ""
    fits: ClassVar[Set[str]] = ERLANG_A
    """The features it can handle, from `qsim.kit.FEATURES`. A study with any other is refused."""
    source: ClassVar[str] = ""
    """Where the method comes from, by author and year."""

    def refusal(self, study: Study) -> str | None:
        """Why it cannot take the study, as in "it does not handle routing"; None if it can."""
        unfit = [text for name, text in FEATURES.items() if name in study.features - self.fits]
        return f"it does not handle {', or '.join(unfit[:3])}" if unfit else None

    @property
    def options(self) -> dict[str, Any]:
        names = inspect.signature(type(self)).parameters
        return {name: getattr(self, name) for name in names if hasattr(self, name)}

    @classmethod
    def summary(cls) -> str:
        return inspect.cleandoc(cls.__doc__ or "").partition("\n")[0]


class Closure(Method, ABC):
    """A method that computes its answer without replications.

    It never sees a random demand level: qsim solves it at several levels and mixes the answers.
    """

    exact_for: ClassVar[Set[str]] = frozenset()
    """Where it claims exact means and variances: "infinite-servers" (open networks that start
    empty and never queue), "one-station", "product-form" (the steady state of a Jackson
    network). `qsim check` holds it to each claim."""

    @abstractmethod
    def solve(self, study: Study) -> Estimates:
        """The answer to a study that it fits. Raise `qsim.MethodError` if the solution fails."""
