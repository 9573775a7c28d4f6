"""The closures to be scored: finding them, naming them, and getting their answers."""

import contextlib
import dataclasses
import functools
import inspect
import io
import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np

import qsim
from qsim import kit
from validation.running import timing
from validation.running.isolation import FAILED, Failure, can_fork, explain, run_isolated

ClosureLike: TypeAlias = str | qsim.Closure | type[qsim.Closure]
Closures: TypeAlias = ClosureLike | Iterable[ClosureLike] | None
Outcome: TypeAlias = qsim.Result | Failure

DOES_NOT_FIT = "does not fit"

_COLD_WITHIN = 30.0
"""Seconds beyond which imports and loading kernels add little to a closure's time."""


class Candidate(NamedTuple):
    """A closure with its options, or what kept it from being built."""

    label: str
    closure: qsim.Closure | Failure

    def refusal(self, study: qsim.Study) -> Failure | None:
        """Why it will not be run on this study."""
        if isinstance(self.closure, Failure):
            return self.closure
        try:
            reason = self.closure.refusal(study)
        except (Exception, SystemExit) as error:
            return Failure(FAILED, f"in refusal(), {explain(error).message}")
        return Failure(DOES_NOT_FIT, str(reason)) if reason else None

    @property
    def is_built_in(self) -> bool:
        return type(self.closure).__module__.partition(".")[0] in ("closures", "qsim")


def compiling_ahead(
    work: Iterable[tuple[Candidate, qsim.Study]],
) -> contextlib.AbstractContextManager[None]:
    """Within this, a first run compiles the built-in closures' kernels on the spare cores."""
    known: list[Any] = [(each.closure, study) for each, study in work if each.is_built_in]
    return kit.compiling_ahead([functools.partial(qsim.run, s, closure) for closure, s in known])


def answers(
    work: Sequence[tuple[Candidate, qsim.Study]], seed: int, time_limit: float
) -> Iterator[Outcome]:
    """Each closure's timed answer to the study beside it, computed in a child process.

    Closures share a child, and so its imports and kernels. Where a child starts at once, each
    plug-in has its own, so that whatever it changes there affects no other.
    """

    def child(job: tuple[Candidate, qsim.Study]) -> str:
        return job[0].label if can_fork() and not job[0].is_built_in else ""

    warm: set[str] = set()
    for _, group in itertools.groupby(work, child):
        tasks, studies = [], []
        for candidate, study in group:
            # Nothing shows how much a plug-in does only on its first call.
            repeat = not (candidate.is_built_in or candidate.label in warm)
            tasks.append(functools.partial(_answer, candidate.closure, study, seed, repeat))
            studies.append(study)
            warm.add(candidate.label)
        for answer, study in zip(run_isolated(tasks, time_limit), studies, strict=True):
            yield answer if isinstance(answer, Failure) else qsim.Result(study, **answer)


def gather(closures: Closures, plugins: Iterable[str | Path], time_limit: float) -> list[Candidate]:
    """The closures asked for, or all that are registered, after loading the plug-in files.

    A misspelt name or option raises an error. A faulty plug-in becomes a `Failure`.
    """
    broken = _load([Path(path) for path in plugins], time_limit)
    if closures is None:
        return _distinct([*map(_registered, kit.list_closures()), *broken])
    single = isinstance(closures, str) or not isinstance(closures, Iterable)
    asked: list[Any] = [closures] if single else list(closures)  # type: ignore[arg-type]
    if not asked:
        raise qsim.InputError("the list of closures is empty; name one, or leave it out for all")
    built = []
    for closure in asked:
        try:
            built.append(_build(closure))
        except qsim.InputError as error:
            if not broken:  # otherwise the name may be that of the plug-in which did not load
                raise
            built.append(Candidate(str(closure), explain(error)))
    names = {str(closure).partition(":")[0] for closure in asked} & {c.label for c in built}
    clashes = [e for e in kit.list_closures() if e.name in names and "already in use" in e.problem]
    return _distinct([*built, *map(_registered, clashes), *broken])


def build_closure(closure: ClosureLike) -> qsim.Closure:
    """An instance, from a name with options, a class or an instance."""
    method = kit.get_method(closure)
    if not isinstance(method, qsim.Closure):
        name = method.name or type(method).__name__
        raise qsim.InputError(f"{name} is not a closure; a simulator can only be the reference")
    return method


def label_of(closure: qsim.Closure) -> str:
    """Its name, with any options that differ from their defaults, as the command line takes it."""
    kind = type(closure)
    defaults = inspect.signature(kind).parameters
    changed = [
        f"{key}={getattr(value, '__name__', value)}"
        for key, value in closure.options.items()
        if repr(value) != repr(defaults[key].default)
    ]
    name = closure.name or kind.__name__
    if any(e.name == name and e.closure not in (None, kind) for e in kit.list_closures()):
        name = f"{name} ({kind.__name__})"
    return f"{name}:{','.join(changed)}" if changed else name


def run_checked(closure: qsim.Closure, study: qsim.Study, seed: int) -> qsim.Result:
    """A closure's result, after checking the shape of any series that it stored directly."""
    result = qsim.run(study, closure, seed=seed)
    for key, series in result.series.items():
        if np.shape(series.value) != study.points.shape:
            raise qsim.MethodError(
                f"{key.metric} of {key.queue} has the shape {np.shape(series.value)}, "
                f"but it must have {study.points.shape}"
            )
    return result


def _load(paths: Sequence[Path], time_limit: float) -> list[Candidate]:
    """Load each plug-in file that loads safely in another process, and return the others."""
    files = [path for path in paths if path.is_file()]
    trials = [functools.partial(qsim.load_plugin, path) for path in files]
    outcomes = dict(zip(files, run_isolated(trials, time_limit), strict=True))
    broken = []
    for path in paths:
        if isinstance(failure := outcomes.get(path), Failure):
            broken.append(Candidate(path.name, failure))
        else:
            with contextlib.redirect_stdout(io.StringIO()):  # the trial has shown what it prints
                qsim.load_plugin(path)
    return broken


def _registered(entry: Any) -> Candidate:
    if entry.closure is None:
        return Candidate(f"{entry.name} ({entry.origin})", Failure(FAILED, entry.problem))
    return _build(entry.closure)


def _build(closure: ClosureLike) -> Candidate:
    label = closure if isinstance(closure, str) else getattr(closure, "name", "")
    try:
        built = build_closure(closure)
    except (qsim.MethodError, SystemExit) as error:
        return Candidate(label or getattr(closure, "__name__", "closure"), explain(error))
    return Candidate(closure.strip() if isinstance(closure, str) else label_of(built), built)


def _distinct(built: Iterable[Candidate]) -> list[Candidate]:
    """Drop a closure that is named twice, and number others that would share a label."""
    kept: dict[str, Candidate] = {}
    for label, closure in built:
        namesake = kept.get(label)
        if namesake and type(namesake.closure) is type(closure):
            continue
        unique = f"{label} #{len(kept) + 1}" if namesake else label
        kept[unique] = Candidate(unique, closure)
    return list(kept.values())


def _answer(closure: Any, study: qsim.Study, seed: int, repeat: bool) -> Iterator[dict[str, Any]]:
    """The fields of the result that can be sent to the parent process."""
    run = functools.partial(run_checked, closure, study, seed)
    try:
        for result in timing.timed(run, math.inf if repeat else 0.0, _COLD_WITHIN):
            fields = {f.name: getattr(result, f.name) for f in dataclasses.fields(result)}
            del fields["study"]
            yield fields | {name: _plain(dict(fields[name])) for name in ("options", "details")}
    except qsim.MethodError as error:  # the row already names the closure
        name = closure.name or type(closure).__name__
        raise qsim.MethodError(str(error).removeprefix(f"{name} failed: ")) from None


def _plain(value: object) -> object:
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    simple = str | int | float | np.ndarray | np.generic | None
    return value if isinstance(value, simple) else repr(value)
