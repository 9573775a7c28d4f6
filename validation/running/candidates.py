"""The closures to be scored: finding them, naming them, and getting their answers."""

import contextlib
import dataclasses
import functools
import inspect
import io
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np

import qsim
from qsim import kit
from validation.running import timing
from validation.running.isolation import FAILED, Failure, explain, run_isolated

ClosureLike: TypeAlias = str | qsim.Closure | type[qsim.Closure]
Closures: TypeAlias = ClosureLike | Iterable[ClosureLike] | None
Outcome: TypeAlias = qsim.Result | Failure

DOES_NOT_FIT = "does not fit"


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

    def outcomes(
        self, studies: Sequence[qsim.Study], seed: int, time_limit: float
    ) -> Iterator[Outcome]:
        """Its timed answer to each study, from a process of its own."""
        budgets = [timing.FIRST_BUDGET, *[timing.LATER_BUDGET] * len(studies)]
        tasks = [
            functools.partial(_answer, self.closure, study, seed, min(budget, time_limit / 5))
            for study, budget in zip(studies, budgets, strict=False)
        ]
        for answer, study in zip(run_isolated(tasks, time_limit), studies, strict=True):
            yield answer if isinstance(answer, Failure) else qsim.Result(study, **answer)


def gather(closures: Closures, plugins: Iterable[str | Path], time_limit: float) -> list[Candidate]:
    """The closures asked for, or all that are registered, after loading the plug-in files.

    A misspelt name or option raises an error. A faulty plug-in becomes a `Failure`.
    """
    broken = [found for path in plugins if (found := _load(Path(path), time_limit))]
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


def _load(path: Path, time_limit: float) -> Candidate | None:
    """Load a plug-in file, once a trial in another process has shown that it is safe to."""
    if path.is_file():
        (trial,) = run_isolated([functools.partial(qsim.load_plugin, path)], time_limit)
        if isinstance(trial, Failure):
            return Candidate(path.name, trial)
    with contextlib.redirect_stdout(io.StringIO()):  # the trial has shown what it prints
        qsim.load_plugin(path)
    return None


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


def _answer(closure: Any, study: qsim.Study, seed: int, budget: float) -> dict[str, Any]:
    """The fields of the result that can be sent to the parent process."""
    try:
        result = timing.timed(functools.partial(run_checked, closure, study, seed), budget)
    except qsim.MethodError as error:  # the row already names the closure
        name = closure.name or type(closure).__name__
        raise qsim.MethodError(str(error).removeprefix(f"{name} failed: ")) from None
    fields = {field.name: getattr(result, field.name) for field in dataclasses.fields(result)}
    del fields["study"]
    for name in ("options", "details"):
        fields[name] = {key: _plain(value) for key, value in fields[name].items()}
    return fields


def _plain(value: object) -> object:
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    simple = str | int | float | np.ndarray | np.generic | None
    return value if isinstance(value, simple) else repr(value)
