"""The decorator for compiled kernels, and the notice that a first run is compiling."""

import sys
from collections.abc import Callable
from typing import Any, TypeVar, cast, overload

import numba
from numba.core import event

from qsim.core import stopwatch

Function = TypeVar("Function", bound=Callable[..., Any])

_KERNEL_MODULES: set[str] = set()


@overload
def kernel(function: Function, /) -> Function: ...
@overload
def kernel(**options: Any) -> Callable[[Function], Function]: ...
def kernel(function: Any = None, /, **options: Any) -> Any:
    """Compile with numba on first use: cached on disk, free of the GIL, with NumPy's arithmetic.

    Use it bare, or with options for `numba.njit`. From a read-only install numba caches in the
    user's cache folder; where nothing is writable, the kernel is compiled on every run.
    """

    def decorate(function: Function) -> Function:
        _KERNEL_MODULES.add(function.__module__)
        settings = {"nogil": True, "error_model": "numpy", "cache": True} | options
        try:
            return cast(Function, numba.njit(**settings)(function))
        except RuntimeError:
            return cast(Function, numba.njit(**settings | {"cache": False})(function))

    return decorate if function is None else decorate(function)


class _Notice(event.Listener):  # type: ignore[misc]
    """Says once that kernels are being compiled, and keeps that time off the stopwatch."""

    said = False

    def on_start(self, compiling: Any) -> None:
        stopwatch.pause()
        if not self.said and compiling.data["dispatcher"].py_func.__module__ in _KERNEL_MODULES:
            self.said = True
            print("qsim: compiling kernels for this machine (first use only)", file=sys.stderr)

    def on_end(self, compiling: Any) -> None:
        stopwatch.resume()


event.register("numba:compile", _Notice())
