"""Running tasks in a child process, so that a crash or a hang loses only that task."""

import contextlib
import multiprocessing
import os
import signal
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

from joblib.externals import loky
from numba.core import event

import qsim

T = TypeVar("T")

FAILED, TIMED_OUT = "failed", "timed out"

# A fork starts at once, with every import made. Elsewhere forking is unsafe or absent, and loky
# sends the tasks by value. Either way, classes defined in a notebook reach the child.
_START_METHOD = "fork" if sys.platform == "linux" else "loky"
_PAUSE, _RESUME, _DONE = range(3)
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


def run_isolated(tasks: Sequence[Callable[[], T]], time_limit: float) -> Iterator[T | Failure]:
    """Each task's answer in turn, from one child that is replaced whenever it dies or is stopped.

    The limit holds for each task. Starting the child and compiling kernels do not count.
    """
    done = 0
    while done < len(tasks):
        with _child(tasks[done:]) as (process, pipe):
            alive = True
            while alive and done < len(tasks):
                try:
                    answer = _receive(pipe, time_limit)
                except TimeoutError:
                    stopped = f"it was stopped at the time limit of {time_limit:g} s"
                    answer, alive = Failure(TIMED_OUT, stopped), False
                except EOFError:
                    process.join(5)
                    answer, alive = Failure(FAILED, _exit_message(process.exitcode)), False
                done += 1
                yield answer


@contextlib.contextmanager
def _child(tasks: Sequence[Callable[[], Any]]) -> Iterator[tuple[Any, Any]]:
    context = loky.backend.get_context("loky") if _START_METHOD == "loky" else None
    start = (context or multiprocessing.get_context(_START_METHOD)).Process  # type: ignore[union-attr]
    ours, theirs = multiprocessing.Pipe()
    process = start(target=_serve, args=(tasks, theirs, os.getpid()))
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


def _receive(pipe: Any, time_limit: float) -> Any:
    """The next answer. The child says when the clock should run, and it starts out paused."""
    left, paused = time_limit, True
    while True:
        start = time.monotonic()
        ready = pipe.poll(_LONGEST_PAUSE if paused else min(max(left, 0), _LONGEST_POLL))
        left -= 0 if paused else time.monotonic() - start
        if ready:
            event_kind, answer = pipe.recv()
            if event_kind == _DONE:
                return answer
            paused = event_kind == _PAUSE
        elif paused or left <= 0:
            raise TimeoutError


def _exit_message(status: int | None) -> str:
    if status is not None and status < 0:
        return f"it crashed its process ({signal.strsignal(-status)})"
    return f"it ended its process with status {status}"


def _serve(tasks: Sequence[Callable[[], Any]], pipe: Any, parent: int) -> None:
    if hasattr(os, "setsid"):
        os.setsid()  # Ctrl-C goes to the parent alone, which then stops this process
        threading.Thread(target=_exit_with_parent, args=(parent,), daemon=True).start()
    sys.stdout = sys.stderr  # a plug-in's prints stay out of the command's answer
    warnings.simplefilter("ignore", qsim.QsimWarning)  # results carry their own
    event.register("numba:compiler_lock", _Compiling(pipe))
    for task in tasks:
        pipe.send((_RESUME, None))
        try:
            pipe.send((_DONE, task()))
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
