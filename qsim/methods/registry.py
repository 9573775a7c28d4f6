"""Finding methods by name: engines, installed closures, decorated classes and plug-in files."""

import functools
import importlib.metadata
import inspect
import pkgutil
import re
import runpy
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias, TypeVar, overload

from qsim.core.errors import InputError, MethodError, QsimError, brief, suggest
from qsim.core.files import PathLike
from qsim.methods import entry_points
from qsim.methods import options as option_parsing
from qsim.methods.base import Closure, Method
from qsim.model.features import FEATURES

MethodLike: TypeAlias = str | Method | type[Method]
ClosureType = TypeVar("ClosureType", bound=type[Closure])

AUTO = "auto"
SIMULATORS = {  # the fastest first, which is the order in which `auto` tries them
    "uniformization": "qsim.engines.uniformization:Uniformization",
    "recursion": "qsim.engines.recursion:Recursion",
    "discrete": "qsim.engines.discrete:Discrete",
    "events": "qsim.engines.events:Events",
    "simpy": "qsim.engines.simpy:SimPy",
}
_ENGINES = SIMULATORS | {"exact": "qsim.engines.exact:Exact"}
_GROUP = "qsim.closures"
_DISTRIBUTION = "qsim-queues"


@dataclass(frozen=True)
class Entry:
    """A registered closure: its class, or the `problem` that keeps it from being used."""

    name: str
    origin: str
    closure: type[Closure] | None = None
    problem: str = ""


_registered: dict[str, Entry] = {}


@overload
def register(closure: ClosureType, /) -> ClosureType: ...
@overload
def register(name: str, /) -> Callable[[ClosureType], ClosureType]: ...
def register(closure: Any, /) -> Any:
    """Make a closure known by its `name`: `@qsim.register`, or `@qsim.register("name")`.

    Running the same class definition again, as in a notebook, replaces the earlier one.
    """
    if isinstance(closure, str):
        return functools.partial(_register, closure)
    return _register(getattr(closure, "name", ""), closure)


def load_plugin(path: PathLike) -> list[str]:
    """Run a Python file and register the closures that it defines. Returns their names."""
    if not Path(path).is_file():
        raise InputError(f"there is no plug-in file {path}; check the path")
    # The module is never importable, so worker processes receive its classes by value.
    module = f"qsim plug-in {Path(path).resolve()}"
    try:
        for value in runpy.run_path(str(path), run_name=module).values():
            if _is_closure(value) and value.__module__ == module and "name" in vars(value):
                register(value)
    except (Exception, SystemExit) as error:
        cause = error if isinstance(error, QsimError) else repr(error)
        raise InputError(f"the plug-in {path} failed to load: {cause}") from error
    names = [entry.name for entry in _registered.values() if entry.origin == module]
    if not names:
        raise InputError(f"{path} defines no closure; add a subclass of qsim.Closure with a name")
    return names


def list_closures() -> list[Entry]:
    """Every registered closure, the built-in ones first, with any that cannot be used."""
    entries = []
    for point in _entry_points():
        taken = point.name in (AUTO, *_ENGINES) or point is not _entry_point(point.name)
        clash = Entry(point.name, _origin(point), problem=_taken(point.name)) if taken else None
        entries.append(clash or _load(point))
    return entries + list(_registered.values())


def method_names() -> list[str]:
    return list(dict.fromkeys([*_ENGINES, *(p.name for p in _entry_points()), *_registered]))


def get_method(method: MethodLike, options: Mapping[str, Any] | None = None) -> Method:
    """A method ready to run, from an instance, a class, a name, or "name:option=value,..."."""
    options = dict(options or {})
    if isinstance(method, Method):
        return option_parsing.build(type(method), method.options | options) if options else method
    if isinstance(method, type) and issubclass(method, Method):
        return option_parsing.build(method, options)
    name, inline = option_parsing.split(str(method))
    return option_parsing.build(_find(name), inline | options)


def _find(name: str) -> type[Method]:
    if name in _ENGINES:
        engine: type[Method] = pkgutil.resolve_name(_ENGINES[name])
        return engine
    entry = _load(point) if (point := _entry_point(name)) else _registered.get(name)
    if entry is None:
        raise InputError(f"unknown method {brief(name)}; {suggest(name, [AUTO, *method_names()])}")
    if entry.closure is None:
        raise MethodError(f"the closure {name} from {entry.origin} is unusable: {entry.problem}")
    return entry.closure


def _register(name: str, closure: ClosureType) -> ClosureType:
    if problem := _fault(name, closure):
        raise InputError(f"cannot register {getattr(closure, '__name__', closure)}: {problem}")
    earlier = _registered[name].closure if name in _registered else None
    if _identity(earlier or closure) != _identity(closure) or name in (AUTO, *_ENGINES):
        raise InputError(_taken(name))
    closure.name = name
    if point := _entry_point(name):
        # An installed plug-in may use the decorator as well as its entry point.
        if (point.module.partition(".")[0], point.attr) != _identity(closure):
            raise InputError(_taken(name))
    else:
        _registered[name] = Entry(name, closure.__module__, closure)
    return closure


def _identity(closure: type) -> tuple[str, str]:
    return closure.__module__.partition(".")[0], closure.__qualname__


def _taken(name: str) -> str:
    return f"the name {name!r} is already in use; give the closure another"


def _is_closure(value: object) -> bool:
    return isinstance(value, type) and issubclass(value, Closure)


def _fault(name: object, closure: Any) -> str:
    """What keeps a class from being a closure, or ""."""
    if not _is_closure(closure):
        return "it must be a subclass of qsim.Closure"
    if inspect.isabstract(closure):
        return f"it must define {' and '.join(sorted(closure.__abstractmethods__))}"
    if not isinstance(name, str) or not re.fullmatch(r"[^\W_][\w.-]*", name):
        return 'it needs a name of letters, digits and hyphens, such as name = "my-closure"'
    if not isinstance(closure.fits, set | frozenset):
        return "`fits` must be a set of features, such as qsim.kit.JACKSON"
    unknown = sorted(map(str, closure.fits - FEATURES.keys()))
    return (
        f"`fits` has no feature {unknown[0]!r}; {suggest(unknown[0], FEATURES)}" if unknown else ""
    )


@functools.cache
def _entry_points() -> list[importlib.metadata.EntryPoint]:
    points = importlib.metadata.entry_points(group=_GROUP)
    return sorted(points, key=lambda point: (_origin(point) != _DISTRIBUTION, _origin(point)))


def _entry_point(name: str) -> importlib.metadata.EntryPoint | None:
    return next((point for point in _entry_points() if point.name == name), None)


def _origin(point: importlib.metadata.EntryPoint) -> str:
    return point.dist.name if point.dist else point.module


@functools.cache
def _load(point: importlib.metadata.EntryPoint) -> Entry:
    try:
        closure = entry_points.load(point)
    except (Exception, SystemExit) as error:
        cause = error if isinstance(error, QsimError) else repr(error)
        return Entry(point.name, _origin(point), problem=f"it failed to import: {cause}")
    if problem := _fault(point.name, closure):
        return Entry(point.name, _origin(point), problem=problem)
    if vars(closure).get("name", point.name) != point.name:
        problem = f"its class is named {closure.name!r}; give the entry point the same name"
        return Entry(point.name, _origin(point), problem=problem)
    closure.name = point.name
    return Entry(point.name, _origin(point), closure)
