"""A hash of a `CustomModel`, by which a checkpoint notices that its code or parameters changed."""

import contextlib
import dis
import functools
import hashlib
import inspect
import re
import sys
import types
from collections.abc import Iterator, Mapping, Set
from typing import Any

import numpy as np

from qsim.custom.model import CustomModel
from qsim.custom.replicating import is_library

_CODE = (types.FunctionType, types.MethodType, types.ModuleType, functools.partial, type)
_PLAIN = (int, float, complex, str, bytes, range, type(None))
_METHODS = (types.FunctionType, staticmethod, classmethod, property)
_STORES = ("STORE_GLOBAL", "STORE_DEREF", "STORE_ATTR")
_MOST_DEPTH = 40


def model_fingerprint(model: CustomModel) -> str:
    """It covers the study, the parameters, the function, and the user's code and constants that
    the function names. Other global variables may be its working state, and are left out."""
    study = model.study.to_dict()["study"]
    source = ""
    with contextlib.suppress(OSError, TypeError):
        source = inspect.getsource(model.function)
    parts = study, model.study.time_unit, source, model.function, sorted(model.parameters.items())
    digest = hashlib.sha256()
    for text in _described(parts, set(), 0):
        digest.update(text.encode(errors="replace") + b"\0")
    return digest.hexdigest()


def _described(value: Any, seen: set[int], depth: int) -> Iterator[str]:
    """Text that depends on a value, and not on the process or on where its source stands."""
    if isinstance(value, _PLAIN) or depth > _MOST_DEPTH:
        yield repr(value) if isinstance(value, _PLAIN) else ""
        return
    yield type(value).__name__
    if isinstance(value, Set):
        yield from sorted(" ".join(_described(item, set(seen), depth + 1)) for item in value)
        return
    if isinstance(value, _CODE) or hasattr(value, "__dict__"):
        if id(value) in seen:
            return
        seen.add(id(value))
    for part in _parts(value):
        yield from _described(part, seen, depth + 1)
    yield "end"


def _parts(value: Any) -> Any:
    if isinstance(value, Mapping):
        return value.items()
    if isinstance(value, list | tuple):
        return value
    if isinstance(value, np.ndarray):
        plain = value.dtype.hasobject
        return value.shape, value.tolist() if plain else hashlib.sha256(value.tobytes()).digest()
    if hasattr(value, "to_numpy") and hasattr(value, "axes"):  # a pandas table or series
        return *map(np.asarray, value.axes), value.to_numpy()
    if isinstance(value, types.CodeType):
        return value.co_code, value.co_consts, value.co_names
    if isinstance(value, functools.partial):
        return value.func, value.args, value.keywords
    if isinstance(value, types.MethodType):
        return value.__func__, value.__self__
    if isinstance(value, staticmethod | classmethod | property):
        return (value.fget if isinstance(value, property) else value.__func__,)
    if isinstance(value, _CODE):
        return _code_parts(value)
    if hasattr(value, "__dict__") and not isinstance(value, np.ufunc):
        return type(value), vars(value)
    return (re.sub(r"0x[0-9a-fA-F]+", "", repr(value)),)


def _code_parts(value: Any) -> Any:
    """What a function, class or module consists of. One from a library is known by its name."""
    if isinstance(value, types.FunctionType):
        if is_library(value.__code__.co_filename) or str(value.__module__).startswith("qsim."):
            return value.__qualname__, getattr(value, "__wrapped__", None)
        return value.__code__, value.__defaults__, value.__kwdefaults__, _named_by(value)
    is_module = isinstance(value, types.ModuleType)
    name = value.__name__ if is_module else value.__module__
    package = name.partition(".")[0]
    file = getattr(sys.modules.get(name), "__file__", None) or ""
    if package in sys.stdlib_module_names - {"__main__"} or package == "qsim" or is_library(file):
        return (value.__name__,)
    functions = {k: v for k, v in vars(value).items() if isinstance(v, _METHODS)}
    plain = (each for each in functions.values() if isinstance(each, types.FunctionType))
    changing = {step.argval for each in plain for step in _steps(each) if step.opname in _STORES}
    constants = {
        key: member
        for key, member in vars(value).items()
        if _is_fixed(member) and not key.startswith("_") and key not in changing
    }
    return sorted((constants | functions).items()), () if is_module else value.__bases__


def _steps(function: types.FunctionType) -> list[dis.Instruction]:
    """The instructions of a function and of those nested in it."""
    codes = [function.__code__]
    for code in codes:
        codes += [each for each in code.co_consts if isinstance(each, types.CodeType)]
    return [step for code in codes for step in dis.get_instructions(code)]


def _named_by(function: types.FunctionType) -> list[tuple[str, Any]]:
    """The code and constants that a function reads from its module or from enclosing functions."""
    outside, steps = {}, _steps(function)
    for step in steps:
        if step.opname in ("LOAD_GLOBAL", "LOAD_NAME") and step.argval in function.__globals__:
            outside[step.argval] = function.__globals__[step.argval]
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):
            outside[name] = cell.cell_contents
    assigned = {step.argval for step in steps if step.opname in _STORES[:2]}
    return sorted(
        (name, value)
        for name, value in outside.items()
        if name not in assigned and _is_fixed(value)
    )


def _is_fixed(value: object) -> bool:
    if isinstance(value, tuple | frozenset):
        return all(map(_is_fixed, value))
    return isinstance(value, _PLAIN + _CODE)
