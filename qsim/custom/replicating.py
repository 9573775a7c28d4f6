"""Running one replication of a `CustomModel`, and reporting an exception in the user's terms."""

import contextlib
import linecache
import math
import sysconfig
import traceback
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from qsim.core.errors import MethodError, ModelError, QsimError, brief
from qsim.custom import returned
from qsim.custom.model import CustomModel
from qsim.custom.resources import History
from qsim.custom.run import Run
from qsim.measures.records import TIE
from qsim.results.estimates import Key

_SEEDS = 2**31
_MOST_FRAMES = 4
_PATIENCE = 200  # with the growing steps of `_follow`, about a thousand events
_ADVICE = 'set at_horizon="stop" to count only what has ended by the horizon'
_LIBRARIES = (*map(sysconfig.get_path, ("stdlib", "purelib", "platlib")), "<frozen")


class Replication(NamedTuple):
    values: dict[Key, float | returned.Path]
    """What the function returned."""
    resources: dict[str, History]
    end: float
    """The horizon, or else the time at which the function stopped."""
    is_seeded: bool
    warnings: list[str]


class ReplicationError(MethodError):
    """An exception in a user's function. Its arguments: the cause, the frames, and advice."""

    def __str__(self) -> str:
        # The lines are read here, since a worker process cannot see the cells of a notebook.
        cause, frames, advice = self.args
        lines = [cause]
        for file, number, function in frames:
            text = linecache.getline(file, number).strip()
            lines += [
                f'  File "{file}", line {number}, in {function}',
                *[f"    {text}"] * bool(text),
            ]
        return "\n".join([*lines, advice])


def seeds(seed: int, first: int, count: int) -> list[int]:
    """`run.seed` for some replications. It permutes their numbers, so that no two are equal."""
    words = np.arange(first, first + count, dtype=np.uint64)
    for key in np.random.SeedSequence(seed).generate_state(3).tolist():
        words = (words + key) * 0x2C1B3C6D % _SEEDS
        words ^= words >> 15
    return [int(word) for word in words]


def replicate(model: CustomModel, number: int, seed: int) -> Replication:
    """The replication with this number, counted from 1."""
    study, run = model.study, Run(model.study, seed)
    where = f"in replication {number:,} (run.seed = {seed})"
    with _reporting(model, where, seed):
        answer = model.function(run, **model.parameters)
    try:
        values = returned.read(answer, study.time_unit)
    except ModelError as error:
        raise ModelError(f"{where}, {error}") from None
    end, warnings, waits_end = study.horizon or run.env.now, [], True
    if run.resources:
        if end <= run.warm_up:
            raise ModelError(
                f"{where}, the function stopped at t = {end:g}, which leaves no time to measure "
                "after any warm-up; call run.env.run(...), or give the model a horizon"
            )
        if run.env.peek() < end * (1 - TIE):
            if not run.env.now and any(each.requests for each in run.resources.values()):
                warnings.append(
                    "the function used its resources without running run.env, so their measures "
                    "may be wrong; use run.env in place of an Environment of your own"
                )
            elif run.env.now or values:
                warnings.append(
                    f"the function stopped before the horizon (at t = {run.env.now:g}); "
                    "qsim ran the resources on to it, but any numbers returned end there"
                )
            with _reporting(model, where, seed):
                run.env.run(end)
        if study.at_horizon == "follow":
            waits_end = _follow(run, end, warnings)
    histories = {}
    for name, resource in run.resources.items():
        histories[name] = resource.history(waits_end)
        if resource.was_bypassed(histories[name]):
            warnings.append(
                f"the measures of {name} are wrong, since the function changed its queue, users or "
                "capacity directly; use request, cancel and release, and a schedule of `servers`"
            )
    return Replication(values, histories, end, run.is_seeded, warnings)


def _follow(run: Run, end: float, warnings: list[str]) -> bool:
    """Run on until those present at the end have left.

    It gives up if none leaves for as long as the run lasted, and for a thousand events. Returns
    False if the model has nothing more to do, so that those still waiting wait for ever.
    """
    env, cause, failed = run.env, "", False
    fewest, deadline, steps = math.inf, 0.0, 0
    while not cause:
        left = {name: n for name, each in run.resources.items() if (n := each.remaining(end))}
        if not left:
            return True
        if (count := sum(left.values())) < fewest:
            fewest, deadline, steps = count, env.now + end, 4 + count
        if env.peek() == math.inf:
            cause = "the model had no more events"
        elif env.now > deadline and steps > _PATIENCE:
            cause = f"they were still there at t = {env.now:g}"
        else:
            try:
                for _ in range(steps := steps + steps // 4):
                    if env.peek() == math.inf:
                        break
                    env.step()
            except Exception as error:  # the function was not written to run past its horizon
                cause, failed = f"the model then raised {_named(error)}", True
    warnings += [
        f"some visits to {name} could not be followed to their end ({cause}), so its waits and "
        f"flow times may be wrong; release each request, or {_ADVICE}"
        for name in left
    ]
    return env.peek() < math.inf or failed


@contextlib.contextmanager
def _reporting(model: CustomModel, where: str, seed: int) -> Iterator[None]:
    try:
        yield
    except (Exception, SystemExit) as error:
        given = ", ".join(f"{key}={brief(value)}" for key, value in model.parameters.items())
        name = model.study.function + f" with {given}" * bool(given)
        advice = f"To repeat it in Python, call replicate(seed={seed}) on the CustomModel."
        frames = _own_frames(error)
        raise ReplicationError(f"{name} failed {where}: {_named(error)}", frames, advice) from error


def _named(error: BaseException) -> str:
    if isinstance(error, QsimError):
        return str(error)
    return f"{type(error).__name__}: {error}".removesuffix(": ")


def _own_frames(error: BaseException) -> list[tuple[str, int, str]]:
    """The innermost frames outside libraries, or if there are none, outside qsim and SimPy.

    SimPy raises a copy of the exception in a process, with the original as its cause.
    """
    frames: list[tuple[str, int, str]] = []
    cause: BaseException | None = error
    while cause and len(frames) < 10_000:
        for frame, line in traceback.walk_tb(cause.__traceback__):
            package = str(frame.f_globals.get("__name__")).partition(".")[0]
            if package not in ("qsim", "simpy", "contextlib"):
                frames.append((frame.f_code.co_filename, line, frame.f_code.co_name))
        cause = cause.__cause__
    return ([frame for frame in frames if not is_library(frame[0])] or frames)[-_MOST_FRAMES:]


def is_library(file: str) -> bool:
    """Whether a source file belongs to Python or to an installed package."""
    return file.startswith(_LIBRARIES) or "site-packages" in file
