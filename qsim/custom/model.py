"""`CustomModel`: a function that simulates one replication, and the question asked of it."""

import inspect
import numbers
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal

from qsim.core.errors import ModelError, brief, suggest
from qsim.custom.run import Run
from qsim.results.custom_study import CustomStudy

_BY_NAME = (inspect.Parameter.POSITIONAL_OR_KEYWORD, inspect.Parameter.KEYWORD_ONLY)


class CustomModel:
    """Your own simulation, for `qsim.run` and `qsim.sweep`.

    Args:
        function: called as `function(run, **parameters)` for each replication, with a `qsim.Run`.
            It may return a dictionary of numbers, which become totals, and of pandas Series
            indexed by time, which become series.
        horizon: the time up to which resources are measured, the warm-up included. Without one
            there are totals only, up to the time at which the function stopped.
        parameters: the function's further arguments. A sweep can vary them.
        block_size: the replications that a worker runs, and a checkpoint saves, at a time.

    The other arguments are the keys of those names in a model file.
    """

    function: Callable[..., Any]
    parameters: dict[str, Any]
    block_size: int
    study: CustomStudy
    """The question, with its durations as numbers."""
    _arguments: dict[str, inspect.Parameter]
    _takes_any: bool

    def __init__(
        self,
        function: Callable[..., Any],
        horizon: float | str | None = None,
        *,
        step: float | str | None = None,
        times: Sequence[float | str] | None = None,
        warm_up: float | str | None = None,
        parameters: Mapping[str, Any] | None = None,
        name: str | None = None,
        time_unit: str | None = None,
        starts_at: str | None = None,
        answer_within: float | str | None = None,
        percentiles: Sequence[float] | None = None,
        at_horizon: Literal["follow", "stop"] | None = None,
        block_size: int = 10,
    ) -> None:
        if not isinstance(parameters, Mapping | None):
            raise ModelError(f"expected a dictionary, not {brief(parameters)}", "parameters")
        if not isinstance(block_size, numbers.Integral) or block_size < 1:
            raise ModelError(f"is {brief(block_size)}; give a whole number above 0", "block_size")
        if times is not None and horizon is None:
            raise ModelError("it needs a horizon; give one", "times")
        self.function, self.parameters = function, dict(parameters or {})
        self.block_size = int(block_size)
        self._keys: dict[str, Any] = {"horizon": horizon, "step": step, "times": times}
        self._keys |= {"warm_up": warm_up, "name": name, "time_unit": time_unit}
        self._keys |= {"starts_at": starts_at, "answer_within": answer_within}
        self._keys |= {"percentiles": percentiles, "at_horizon": at_horizon}
        self._arguments, self._takes_any = _arguments_of(function)
        for key in self.parameters:
            if key not in self._arguments and not (self._takes_any and isinstance(key, str)):
                advice = suggest(key, self._arguments)
                raise ModelError(f"the function has no parameter {brief(key)}; {advice}")
        self.study = self.describe()

    def replace(self, changes: Mapping[str, Any] | None = None, /, **keys: Any) -> "CustomModel":
        """A copy with other parameters, or with another horizon, warm-up and so on.

        If the function has a parameter named like such a key, write "study.horizon" for the key.
        """
        own: dict[str, Any] = self._keys | {"block_size": self.block_size}
        parameters = dict(self.parameters)
        for key, value in {**(changes or {}), **keys}.items():
            is_parameter = key in self._arguments or key in parameters
            if (name := str(key).removeprefix("study.")) in own and not is_parameter:
                own[name] = value
                if name in ("step", "times"):
                    own["times" if name == "step" else "step"] = None
            elif is_parameter or self._takes_any or str(key).startswith("parameters."):
                parameters[str(key).removeprefix("parameters.")] = value
            else:
                advice = suggest(key, [*self._arguments, *own])
                raise ModelError(f"there is no parameter or key {brief(key)}; {advice}")
        return CustomModel(self.function, parameters=parameters, **own)

    def replicate(self, seed: int) -> Any:
        """What the function returns when `run.seed` is this, as in a replication that failed."""
        return self.function(Run(self.study, seed), **self.parameters)

    def describe(self, **found: Any) -> CustomStudy:
        """The study that a result records, with what was `found` by running the function."""
        function = getattr(self.function, "func", self.function)  # a functools.partial has one
        name = getattr(function, "__name__", type(function).__name__)
        shown = {
            key: value if isinstance(value, int | float | str) else brief(value)
            for key, value in self.parameters.items()
        }
        keys: dict[str, Any] = self._keys | {"name": self._keys["name"] or name} | found
        return CustomStudy(function=name, parameters=shown, **keys)

    def check_parameters(self) -> None:
        """Refuse a model that lacks an argument. A sweep may supply it, so this comes late."""
        for name, parameter in self._arguments.items():
            if parameter.default is parameter.empty and name not in self.parameters:
                raise ModelError(
                    f"{self.study.function} needs a value for {name}; give it in `parameters`, "
                    f"or with --set {name}=VALUE"
                )

    def __repr__(self) -> str:
        return repr(self.study)


def _arguments_of(function: Any) -> tuple[dict[str, inspect.Parameter], bool]:
    """The parameters that follow `run`, and whether the function takes any other keyword."""
    example = "write def model(run): ..., and give that function without calling it"
    try:
        first, *rest = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        problem = "takes no arguments" if callable(function) else "is not a function"
        raise ModelError(f"{brief(function)} {problem}; {example}") from None
    if first.kind in (first.KEYWORD_ONLY, first.VAR_KEYWORD):
        raise ModelError(f"the function's first argument must be the run; {example}")
    if inspect.isgeneratorfunction(function):
        raise ModelError(
            "the function is a generator, like a SimPy process; give one that starts it with "
            "run.env.process(...) and then calls run.env.run(...)"
        )
    named = {parameter.name: parameter for parameter in rest if parameter.kind in _BY_NAME}
    return named, any(parameter.kind == parameter.VAR_KEYWORD for parameter in rest)
