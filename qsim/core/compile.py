"""The decorator for compiled kernels, and the notice that a first run is compiling."""

import functools
import hashlib
import inspect
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast, overload

import numba
import numpy as np
from numba.core import event

from qsim.core import cache, stopwatch

Function = TypeVar("Function", bound=Callable[..., Any])

_KERNEL_MODULES: set[str] = set()
_PURPOSES = {
    "methods": "the moment equations",
    "measures": "the measures",
    "replication": "the statistics",
    "theory": "the waiting times",
}
_SETTINGS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "cache": True}

# The quicker pipeline uses numba's internals, so an untested release uses the default one.
_QUICKER = numba.version_info.short <= (0, 68)
if _QUICKER:
    from qsim.core.pipeline import COMPACT_PART, PART, Compiler, InnerKernel, Part

    _SETTINGS["pipeline_class"] = Compiler


@overload
def kernel(function: Function, /) -> Function: ...
@overload
def kernel(
    *, inner: bool = False, compact: bool = False, **options: Any
) -> Callable[[Function], Function]: ...
def kernel(
    function: Any = None, /, *, inner: bool = False, compact: bool = False, **options: Any
) -> Any:
    """Compile with numba on first use: cached on disk, free of the GIL, with NumPy's arithmetic.

    Use it bare, or with options for `numba.njit`. From a read-only install numba caches in the
    user's cache folder; where nothing is writable, and in a plug-in file, the kernel is compiled on
    every run. With NUMBA_DISABLE_JIT=1 it runs as Python.

    Mark a kernel `inner` if other kernels call it, and it is not recursive. It is then optimised
    only as a part of the outermost, which saves much of the time to compile them. One that is
    also `compact` is never inlined, and its loops are not unrolled, which saves more.
    """

    def decorate(function: Function) -> Function:
        if numba.config.DISABLE_JIT:
            return np.errstate(all="ignore")(function)
        settings, importable = _SETTINGS | options, _is_importable(function.__module__)
        if importable:
            _KERNEL_MODULES.add(function.__module__)
        else:  # numba imports a kernel's module by name to load it from the cache
            settings["cache"] = False
        try:
            compiled = numba.njit(**settings)(function)
        except RuntimeError:
            compiled = numba.njit(**settings | {"cache": False})(function)
        if inner and importable and _QUICKER:
            compiled.__class__ = InnerKernel
            compiled.part = numba.njit(**settings | (COMPACT_PART if compact else PART))(function)
            compiled.part.__class__ = Part
        cache.protect(compiled, _source_hashes(function.__module__) if importable else ())
        return cast(Function, compiled)

    return decorate if function is None else decorate(function)


def _is_importable(module: str) -> bool:
    return module == "__main__" or getattr(sys.modules.get(module), "__spec__", None) is not None


@functools.cache
def _source_hashes(module: str) -> tuple[str, ...]:
    """Hashes of a module's folder, and of those in its package from which it takes names."""
    homes = {module}
    for value in vars(sys.modules[module]).values() if module in sys.modules else ():
        homes.add(getattr(value, "__name__" if inspect.ismodule(value) else "__module__", module))
    package = module.partition(".")[0]
    mine = (home for home in homes if str(home).partition(".")[0] == package)
    paths = (getattr(sys.modules.get(home), "__file__", None) for home in mine)
    return tuple(sorted({_hash_folder(Path(path).parent) for path in paths if path}))


@functools.cache
def _hash_folder(folder: Path) -> str:
    sources = (path.read_bytes() for path in sorted(folder.glob("[_a-zA-Z]*.py")))
    return hashlib.sha256(b"".join(sources)).hexdigest()


def _purpose(module: str) -> str:
    """What a module's kernels are for: a method's name, as a rule."""
    package, first, second = [*module.split("."), "", ""][:3]
    if package == "qsim":
        return (
            second.replace("general", "events")
            if first == "engines"
            else _PURPOSES.get(first, first)
        )
    return (first or package).strip("_").replace("_", " ")


class _Notice(event.Listener):  # type: ignore[misc]
    """Says what is being compiled, once for each purpose, and keeps that time off the stopwatch."""

    def __init__(self) -> None:
        self.said: set[str] = set()
        self.depth = 0

    def on_start(self, compiling: Any) -> None:
        stopwatch.pause()
        self.depth += 1
        module = compiling.data["dispatcher"].py_func.__module__
        if self.depth == 1 and module in _KERNEL_MODULES and _purpose(module) not in self.said:
            self.said.add(_purpose(module))
            print(f"qsim: compiling {_purpose(module)} (first use only)", file=sys.stderr)

    def on_end(self, compiling: Any) -> None:
        self.depth -= 1
        stopwatch.resume()


event.register("numba:compile", _Notice())
