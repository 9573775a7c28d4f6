"""Building a method from its options, which may come as text from the command line."""

import inspect
from collections.abc import Mapping
from typing import Any

import pydantic

from qsim.core.errors import InputError, MethodError, QsimError, brief, suggest
from qsim.methods.base import Method


def split(spec: str) -> tuple[str, dict[str, str]]:
    """The name and the options in text such as "sampled:surrogate=gamma,draws=fresh"."""
    name, _, rest = spec.partition(":")
    options = {}
    for pair in filter(str.strip, rest.split(",")):
        key, equals, value = pair.partition("=")
        if not equals:
            raise InputError(f"{brief(pair)} is not an option; write {name}:KEY=VALUE,KEY=VALUE")
        options[key.strip()] = value.strip()
    return name.strip(), options


def build(kind: type[Method], options: Mapping[str, Any]) -> Method:
    """An instance, with each option checked and converted to the type that it declares."""
    values = {}
    for given, value in options.items():
        parameters = _parameters(kind)
        if (key := given.replace("-", "_")) not in parameters:
            raise InputError(f"{kind.name} has no option {given!r}; {suggest(key, parameters)}")
        wanted, default = parameters[key].annotation, parameters[key].default
        if wanted is inspect.Parameter.empty or isinstance(wanted, str):
            wanted = type(default) if isinstance(default, int | float | str) else Any
        try:
            config = pydantic.ConfigDict(arbitrary_types_allowed=True)
            values[key] = pydantic.TypeAdapter(wanted, config=config).validate_python(value)
        except pydantic.ValidationError as error:
            wish = error.errors()[0]["msg"].removeprefix("Input ")
            raise InputError(f"option {key} of {kind.name} {wish}, not {brief(value)}") from None
    try:
        return kind(**values)
    except QsimError:
        raise
    except Exception as error:
        raise MethodError(f"{kind.name} could not be built: {error!r}") from error


def _parameters(kind: type[Method]) -> Mapping[str, inspect.Parameter]:
    try:
        return inspect.signature(kind, eval_str=True).parameters
    except NameError:  # an annotation that exists only for type checkers
        return inspect.signature(kind).parameters
