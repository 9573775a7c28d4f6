"""Running blocks through joblib, on threads, processes or a Dask cluster, with a progress bar."""

import contextlib
import itertools
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from qsim.core.errors import InputError


def in_order(
    task: Callable[..., Any], arguments: Iterable[tuple[int, ...]], jobs: int | None, threads: bool
) -> Iterator[Any]:
    """The task's result for each tuple of arguments, in order, as they finish.

    A back end chosen with `joblib.parallel_config` takes the place of the threads or processes.
    """
    if jobs in (None, 1) and "joblib" not in sys.modules:  # so no back end can have been chosen
        yield from itertools.starmap(task, arguments)
        return
    import joblib

    options = {"n_jobs": jobs, "prefer": "threads" if threads else "processes"}
    calls = (joblib.delayed(_run_task)(task, *values) for values in arguments)
    try:
        runner = joblib.Parallel(return_as="generator", batch_size=1, **options)
    except ValueError:  # the back end can only return lists, so it gets a few blocks at a time
        with joblib.Parallel(**options) as runner:
            width = 8 * joblib.effective_n_jobs(jobs)
            while batch := [call for _, call in zip(range(width), calls, strict=False)]:
                yield from runner(batch)
        return
    results = runner(calls)
    try:
        yield from results
    finally:
        with warnings.catch_warnings(action="ignore"):  # joblib warns of the blocks it cancels
            results.close()


def _run_task(task: Callable[..., Any], *values: int) -> Any:
    """Run a task. A worker process leaves Ctrl-C to its parent, which stops it."""
    import multiprocessing

    process = multiprocessing.current_process()
    if process.name.startswith("Loky") and threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGINT, signal.SIG_IGN)
    return task(*values)


@contextlib.contextmanager
def cluster(address: str | None) -> Iterator[None]:
    """Send blocks to the Dask scheduler at `address`, if one is given."""
    if address is None:
        yield
        return
    import joblib

    try:
        from distributed import Client
    except ImportError:
        raise InputError('a scheduler needs Dask; install qsim with its extra: ".[dask]"') from None
    try:
        client = Client(address, timeout=10)
    except (OSError, ValueError) as error:
        raise InputError(
            f"cannot reach a Dask scheduler at {address} ({error}); start one with "
            "`dask scheduler` and give the address that it prints"
        ) from None
    with client:
        try:
            client.wait_for_workers(1, timeout=60)
        except TimeoutError:
            raise InputError(
                f"the scheduler at {address} has no workers; start one with `dask worker {address}`"
            ) from None
        with joblib.parallel_config(backend="dask", n_jobs=-1):
            yield


@contextlib.contextmanager
def progress_bar(
    label: str, shown: bool | None, unit: str = "replications"
) -> Iterator[Callable[[int, int | None], None]]:
    """A function that takes the number done and the number wanted, if that is known.

    By default only a terminal shows the bar.
    """
    if not (sys.stderr.isatty() if shown is None else shown):
        yield lambda done, total: None
        return
    from rich import console, progress

    columns = (
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.TextColumn(f"{{task.completed:,}} {unit}"),
        progress.TaskProgressColumn(),
        progress.TimeRemainingColumn(),
    )
    with progress.Progress(*columns, console=console.Console(stderr=True), transient=True) as bar:
        row = bar.add_task(label, total=None)
        yield lambda done, total: bar.update(row, completed=done, total=total)
