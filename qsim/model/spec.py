"""The tables of a model file as immutable objects, checked for shape by pydantic."""

from collections.abc import Mapping, Sequence
from typing import Annotated, Any, Literal, TypeAlias

import pydantic
from pydantic import BaseModel, ConfigDict, Field, SkipValidation

from qsim.core.errors import LimitError, ModelError, brief, suggest
from qsim.model.curve import CurveLike
from qsim.model.distribution import Distribution
from qsim.model.keys import Table, are_numbers, check_keys, dotted, freeze
from qsim.model.laws import from_scipy

_SYNONYMS = {"fifo": "fcfs", "lcfs": "lifo", "ps": "processor-sharing"}


def _no_booleans(value: object) -> object:
    if isinstance(value, bool):
        raise ModelError(f"expected a whole number, not {value}")
    return value


Discipline: TypeAlias = Literal[
    "fcfs", "priority", "preemptive-priority", "lifo", "processor-sharing"
]
WhenFull: TypeAlias = Literal["leave", "stay", "block", "push-out"]
WhenServersDrop: TypeAlias = Literal["resume", "restart", "finish"]
Whole: TypeAlias = Annotated[int, Field(ge=0, le=10**12), pydantic.BeforeValidator(_no_booleans)]

# These are checked when the study is built, since "3 min" needs the study's time unit.
CurveSpec: TypeAlias = SkipValidation[CurveLike]
Duration: TypeAlias = SkipValidation[float | str]
DistributionSpec: TypeAlias = Any  # a Distribution, its table, or a SciPy distribution


class Spec(BaseModel):
    """An immutable table that raises ModelError, with the key at fault, for bad input."""

    model_config = ConfigDict(frozen=True, extra="forbid", arbitrary_types_allowed=True)

    def __init__(self, /, **keys: Any) -> None:
        check_keys(keys, optional=type(self).model_fields)
        try:
            super().__init__(**{k: freeze(v) for k, v in keys.items() if v is not None})
        except pydantic.ValidationError as error:
            raise _translated(error.errors()[0]) from None

    @pydantic.field_validator("*")
    @classmethod
    def _keep_frozen(cls, value: Any) -> Any:
        return Table(value) if type(value) is dict else value

    def to_dict(self) -> dict[str, Any]:
        """The keys that were given, as plain dictionaries and lists."""
        given = [key for key in type(self).model_fields if key in self.model_fields_set]
        return {key: _plain(getattr(self, key)) for key in given}

    def __repr__(self) -> str:
        keys = ", ".join(f"{key}={brief(value)}" for key, value in self.to_dict().items())
        return f"{type(self).__name__}({keys})"

    def __str__(self) -> str:
        return repr(self)


class QueueSpec(Spec):
    """The queue keys: what arrives, how it is served, how long it waits and where it goes."""

    arrival_rate: CurveSpec | None = None
    interarrival: DistributionSpec = None
    arrival_times: Sequence[Duration] | None = None
    arrivals: DistributionSpec = None
    service_rate: CurveSpec | None = None
    service: DistributionSpec = None
    departure_probability: CurveSpec | None = None
    abandon_rate: CurveSpec | None = None
    patience: DistributionSpec = None
    after_service: Mapping[str, CurveSpec] = Table()
    after_abandon: Mapping[str, CurveSpec] = Table()
    initial: Whole = 0
    balk: SkipValidation[Sequence[float]] | None = None
    batch: DistributionSpec = None
    turnaround: DistributionSpec = None
    keeps_server: pydantic.StrictBool = False
    releases: Sequence[str] = ()


class CustomerClass(QueueSpec):
    """One class of customers at a station. Priority 1 is served first."""

    priority: Annotated[Whole, Field(ge=1)] | None = None


class Breakdowns(Spec):
    """Each server works for a time drawn from `up`, then is repaired for one from `down`."""

    up: DistributionSpec
    down: DistributionSpec


class Pool(Spec):
    """Servers that several stations share. Each of them names the pool in `served_by`."""

    servers: CurveSpec
    when_servers_drop: WhenServersDrop = "resume"
    breakdowns: Breakdowns | None = None


class Station(QueueSpec):
    """A line and its servers. It takes the queue keys itself unless it has classes."""

    servers: CurveSpec | None = None
    served_by: Sequence[str] | None = None
    waiting_room: CurveSpec = float("inf")
    discipline: Discipline = "fcfs"
    priority: Annotated[Whole, Field(ge=1)] | None = None
    when_full: WhenFull = "leave"
    when_servers_drop: WhenServersDrop = "resume"
    breakdowns: Breakdowns | None = None
    classes: Mapping[str, CustomerClass] = Table()

    def __init__(self, /, **keys: Any) -> None:
        super().__init__(**keys)
        if self.servers is None and self.served_by is None:
            raise ModelError("this key is missing; add it, or served_by", "servers")
        if self.servers is not None and self.served_by is not None:
            raise ModelError("servers is given too; keep only one of them", "served_by")

    def to_dict(self) -> dict[str, Any]:
        keys = super().to_dict()
        first = "served_by" if self.servers is None else "servers"
        return {first: keys.pop(first), **keys}


def _plain(value: Any) -> Any:
    if isinstance(value, Spec | Distribution):
        value = value.to_dict()
    if from_scipy.is_scipy(value):
        return from_scipy.frozen(value)
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, tuple | list):
        return list(value if are_numbers(value) else map(_plain, value))
    return value


def _translated(error: Any) -> Exception:
    key, given, context = dotted(*error["loc"]), error["input"], error.get("ctx", {})
    if isinstance(cause := context.get("error"), ModelError):
        return cause.under(key)
    if isinstance(cause, LimitError):
        return cause
    if error["type"] == "missing":
        return ModelError("this key is missing; add it", key)
    if error["type"] == "literal_error":
        choices = context["expected"].split("'")[1::2]
        advice = suggest(_SYNONYMS.get(str(given).lower(), given), choices)
        return ModelError(f"unknown value {brief(given)}; {advice}", key)
    if error["type"] in ("sequence_str", "is_instance_of") and "Sequence" in error["msg"]:
        return ModelError(f"expected a list in square brackets, not {brief(given)}", key)
    if error["type"] == "bool_type":
        return ModelError(f"expected true or false, not {brief(given)}", key)
    if error["type"] in ("dict_type", "model_type", "mapping_type"):
        return ModelError(f"expected a table of keys, not {brief(given)}", key)
    wanted = error["msg"].removeprefix("Input should be ").replace("valid integer", "whole number")
    return ModelError(f"expected {wanted.partition(',')[0]}, not {brief(given)}", key)
