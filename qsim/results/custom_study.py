"""The study in the result of a `CustomModel`: the question asked, without the function."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, NoReturn

import numpy as np

from qsim.core.arrays import Floats
from qsim.core.errors import InputError, ModelError
from qsim.model import document
from qsim.model.keys import Table
from qsim.model.study import Study

_OWN_KEYS = ("function", "parameters", "resources")


class CustomStudy(Study):
    """A study over time that has no stations, and may have no horizon."""

    function: str = ""
    """The function's name."""
    parameters: Mapping[str, Any] = Table()
    """Its arguments: numbers and text as they are, and the start of any other's `repr`."""
    resources: Sequence[str] = ()

    @classmethod
    def from_dict(cls, tables: Mapping[str, Any]) -> "CustomStudy":
        common = {key: value for key, value in tables.items() if key != "custom"}
        return cls(**document.flatten(common), **tables["custom"])

    def to_dict(self) -> dict[str, Any]:
        own = self.function, dict(self.parameters), list(self.resources)
        return super().to_dict() | {"custom": dict(zip(_OWN_KEYS, own, strict=True))}

    def refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise InputError(
            f"this study only describes the CustomModel of {self.function}, and holds no code; "
            "use the CustomModel itself"
        )

    replace = to_toml = refuse

    @cached_property
    def queue_names(self) -> tuple[str, ...]:
        return tuple(self.resources)

    @cached_property
    def points(self) -> Floats:
        """Without a horizon: the index of the series that the function returns, or one NaN."""
        if self.horizon is None:
            return np.array(self.times or [np.nan], dtype=float)
        return super().points

    def _check_question(self) -> None:
        if self.horizon is not None:
            super()._check_question()
        elif given := [key for key in ("step", "starts_at") if key in self.model_fields_set]:
            raise ModelError("it needs a horizon; give one", given[0])

    def _check_measures(self) -> None:
        if self.horizon is not None:
            super()._check_measures()
        elif (self.warm_up or 0) < 0:
            raise ModelError("it cannot be negative; give 0 or more", "warm_up")
        else:  # the rest is checked as it would be with a long horizon
            given = {key: getattr(self, key) for key in ("warm_up", "percentiles", "answer_within")}
            try:
                CustomStudy(horizon=1e15, **given)
            except ModelError as error:
                raise ModelError(error.problem, error.key.removeprefix("study.")) from None

    def _check_model(self) -> None:
        """The model is a function, which is checked as it runs."""

    def __repr__(self) -> str:
        span = "" if self.horizon is None else f"; to t = {self.end:g}"
        return f"CustomModel({self.name or self.function!r}{span})"
