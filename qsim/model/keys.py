"""Errors that name the key at fault, and the frozen tables that specifications are made of."""

import contextlib
import json
import re
from collections.abc import Collection, Iterable, Iterator, Mapping
from typing import Any, NoReturn

import numpy as np

from qsim.core.errors import LimitError, ModelError, brief, suggest

_DEEPEST = 16  # a class with a mixture of mixtures nests about ten deep


def dotted(*parts: object) -> str:
    """A key path as TOML writes it, with quotes where a part needs them."""
    texts = [str(part)[:80] for part in parts]
    return ".".join(
        text if re.fullmatch(r"[\w-]+", text) else json.dumps(text, ensure_ascii=False)
        for text in texts
    )


@contextlib.contextmanager
def located(key: str) -> Iterator[None]:
    """Put `key` in front of the key of any error raised inside."""
    try:
        yield
    except ModelError as error:
        raise error.under(key) from error.__cause__
    except LimitError as error:
        raise LimitError(f"{key}: {error}" if key else str(error)) from None


def check_keys(
    table: Mapping[str, Any], required: Collection[str] = (), optional: Collection[str] = ()
) -> None:
    """Refuse an unknown key, with the nearest right one, and then a missing key."""
    known = [*required, *optional]
    for key in table:
        if key not in known:
            raise ModelError(f"unknown key; {suggest(key, known)}", dotted(key))
    for key in required:
        if key not in table:
            raise ModelError("this key is missing; add it", key)


class Table(dict[str, Any]):
    """A dictionary that cannot be changed."""

    def _refuse(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise TypeError("a model cannot be changed; make a new one with Study.replace")

    __setitem__ = __delitem__ = __ior__ = clear = pop = popitem = setdefault = update = _refuse

    def __reduce__(self) -> tuple[type, tuple[dict[str, Any]]]:
        return Table, (dict(self),)


def freeze(value: Any, depth: int = 0) -> Any:
    """A private, immutable copy of nested dictionaries, lists and arrays."""
    if isinstance(value, str | int | float) and not isinstance(value, np.generic):
        return value
    if depth > _DEEPEST:
        raise ModelError(f"{brief(value)} is nested more deeply than any model needs; flatten it")
    if isinstance(value, Mapping):
        return Table({key: freeze(item, depth + 1) for key, item in value.items()})
    if hasattr(value, "tolist"):
        return freeze(value.tolist(), depth + 1)
    if isinstance(value, list | tuple | range):
        return tuple(value if are_numbers(value) else (freeze(x, depth + 1) for x in value))
    return value


def are_numbers(values: Iterable[object]) -> bool:
    """Whether all are Python's own numbers. Long lists of those are handled at once."""
    return set(map(type, values)) <= {int, float}
