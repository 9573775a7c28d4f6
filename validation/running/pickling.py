"""Sending tasks to a new interpreter, also those defined in a notebook, a plug-in or a test."""

import contextlib
import functools
import pickle
import sys
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import cloudpickle

import qsim

_OURS = ("qsim", "closures", "validation")


def loaders(tasks: Sequence[Callable[[], Any]]) -> list[Callable[[], Any]]:
    """For each task, a function that gives it back in another interpreter.

    Each is pickled on its own, so that one that cannot be sent stops no other, and twice. The
    second copy holds the user's own modules by value, for an interpreter that cannot import them.
    """
    by_name = [_pickled(task) for task in tasks]
    with _users_modules_by_value():
        by_value = [_pickled(task) for task in tasks]
    return [functools.partial(_load_either, *both) for both in zip(by_name, by_value, strict=True)]


def _pickled(task: Callable[[], Any]) -> bytes | str:
    """The pickle, or why there is none."""
    try:
        return bytes(cloudpickle.dumps(task))
    except Exception as error:
        return f"it cannot be sent to another process: {error}"


def _load_either(by_name: bytes | str, by_value: bytes | str) -> Any:
    try:
        return _loaded(by_name)
    except ImportError:
        return _loaded(by_value)


def _loaded(pickled: bytes | str) -> Any:
    if isinstance(pickled, str):
        raise qsim.MethodError(pickled)
    return pickle.loads(pickled)


@contextlib.contextmanager
def _users_modules_by_value() -> Iterator[None]:
    installed, registered = (
        (sys.prefix, sys.base_prefix),
        cloudpickle.list_registry_pickle_by_value(),
    )
    with contextlib.ExitStack() as stack:
        for name, module in list(sys.modules.items()):
            about = getattr(module, "__dict__", {})
            file = about.get("__file__")
            if (
                isinstance(file, str)
                and not (file.startswith(installed) or "-packages" in file)
                and about.get("__name__") == name
                and name.partition(".")[0] not in _OURS
                and name not in registered
            ):
                cloudpickle.register_pickle_by_value(module)
                stack.callback(cloudpickle.unregister_pickle_by_value, module)
        yield
