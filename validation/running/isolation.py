"""Running tasks in a child process, so that a crash or a hang loses only that task."""

import contextlib
import gc
import inspect
import multiprocessing
import os
import signal
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

from numba.core import event

import qsim

FAILED, TIMED_OUT = "failed", "timed out"

_PAUSE, _RESUME, _ANSWER, _DONE = range(4)
_LONGEST_PAUSE = 900.0
_LONGEST_POLL = 3600.0


class Failure(NamedTuple):
    """Why there is no answer."""

    verdict: str
    message: str


def check_time_limit(seconds: float) -> None:
    if not (isinstance(seconds, int | float) and seconds > 0):
        raise qsim.InputError(f"the time limit is {seconds!r}; give a positive number of seconds")


def explain(error: BaseException) -> Failure:
    if isinstance(error, SystemExit):
        return Failure(FAILED, f"it called exit({error.code!r})")
    known = isinstance(error, qsim.QsimError)
    return Failure(FAILED, str(error) if known else f"it raised {error!r}")


def can_fork() -> bool:
    """Whether a child starts at once, as a copy of this process, and not as a new interpreter."""
    chosen = multiprocessing.get_start_method(allow_none=True)
    return sys.platform == "linux" and chosen in (None, "fork")


def run_isolated(tasks: Sequence[Callable[[], Any]], time_limit: float) -> Iterator[Any]:
    """Each task's answer or `Failure` in turn, from one child that is replaced whenever it ends.

    The limit holds for each task. Starting the child and compiling kernels do not count. A task
    that is a generator has the limit anew for each value, and its answer is the last value that it
    yielded, even if it then failed.
    """
    done = 0
    while done < len(tasks):
        with _child(tasks[done:]) as (process, pipe):
            alive = True
            while alive and done < len(tasks):
                answers: list[Any] = []
                try:
                    failure = _receive(pipe, time_limit, answers)
                except TimeoutError:
                    stopped = f"it was stopped at the time limit of {time_limit:g} s"
                    failure, alive = Failure(TIMED_OUT, stopped), False
                except (EOFError, OSError):  # Windows reports a dead child as a broken pipe
                    process.join(5)
                    failure, alive = Failure(FAILED, _exit_message(process.exitcode)), False
                done += 1
                yield answers[-1] if answers else failure or Failure(FAILED, "it gave no answer")


@contextlib.contextmanager
def _child(tasks: Sequence[Callable[[], Any]]) -> Iterator[tuple[Any, Any]]:
    context: Any
    if can_fork():
        context = multiprocessing.get_context("fork")
    else:  # unlike multiprocessing's spawn, loky does not run the main script again
        from joblib.externals import loky

        from validation.running.pickling import loaders

        context, tasks = loky.backend.get_context("loky"), loaders(tasks)
    ours, theirs = multiprocessing.Pipe()
    process = context.Process(target=_serve, args=(tasks, theirs, os.getpid(), can_fork()))
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        process.start()
    theirs.close()
    try:
        yield process, ours
    finally:
        with contextlib.suppress(AttributeError, OSError):  # whatever the child started, too
            os.killpg(process.pid, signal.SIGKILL)
        process.terminate()
        process.join()
        ours.close()


def _receive(pipe: Any, time_limit: float, answers: list[Any]) -> Failure | None:
    """Collect one task's answers. The clock starts paused, and the child says when it runs."""
    left, paused = time_limit, True
    while True:
        start = time.monotonic()
        ready = pipe.poll(_LONGEST_PAUSE if paused else min(max(left, 0), _LONGEST_POLL))
        left -= 0 if paused else time.monotonic() - start
        if ready:
            kind, content = pipe.recv()
            if kind == _DONE:
                return content
            if kind == _ANSWER:
                answers.append(content)
                left = time_limit
            paused = kind == _PAUSE
        elif paused or left <= 0:
            raise TimeoutError


def _exit_message(status: int | None) -> str:
    if status is not None and status < 0:
        return f"it crashed its process ({signal.strsignal(-status)})"
    return f"it ended its process with status {status}"


def _serve(tasks: Sequence[Callable[[], Any]], pipe: Any, parent: int, forked: bool) -> None:
    _ = qsim.run  # imported before the clock starts
    gc.freeze()  # a collection of the parent's objects would be timed as part of a closure
    if hasattr(os, "setsid"):
        os.setsid()  # Ctrl-C goes to the parent alone, which then stops this process
        threading.Thread(target=_exit_with_parent, args=(parent,), daemon=True).start()
    sys.stdout = sys.stderr  # a plug-in's prints stay out of the command's answer
    warnings.simplefilter("ignore", qsim.QsimWarning)  # results carry their own
    event.register("numba:compiler_lock", _Compiling(pipe))
    for task in tasks:
        try:
            if not forked:
                task = task()  # unpickled, with the imports that this takes, off the clock
            pipe.send((_RESUME, None))
            answer = task()
            for each in answer if inspect.isgenerator(answer) else [answer]:
                pipe.send((_ANSWER, each))
            pipe.send((_DONE, None))
        except BaseException as error:
            pipe.send((_DONE, explain(error)))


def _exit_with_parent(parent: int) -> None:
    """End this process if its parent is killed."""
    while os.getppid() == parent:
        time.sleep(0.5)
    os._exit(1)


class _Compiling(event.Listener):  # type: ignore[misc]
    """Stops the parent's clock while numba compiles a kernel or loads one from its cache."""

    def __init__(self, pipe: Any) -> None:
        self.pipe, self.depth = pipe, 0

    def on_start(self, _: object) -> None:
        self.depth += 1
        if self.depth == 1:
            self.pipe.send((_PAUSE, None))

    def on_end(self, _: object) -> None:
        self.depth -= 1
        if self.depth == 0:
            self.pipe.send((_RESUME, None))
