"""Compiling on the spare cores what a command is about to need.

Other processes run the same work, and so leave its kernels in the cache on disk. A kernel is
compiled by whichever process reaches it first.
"""

import contextlib
import os
import pickle
import subprocess
import sys
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from numba.core import event

Task = Callable[[], object]

_MOST_PROCESSES = 3


@contextlib.contextmanager
def compiling_ahead(tasks: Sequence[Task]) -> Iterator[None]:
    """If a kernel must be compiled within this block, start on these tasks' kernels too.

    List the tasks in the order in which the block will need them. They must be picklable and
    change nothing, and their answers are discarded. With a full cache, nothing is started.
    """
    with (
        contextlib.ExitStack() as running,
        event.install_listener("numba:compile", _OnFirstCompile(tasks, running)),
    ):
        yield


class _OnFirstCompile(event.Listener):  # type: ignore[misc]
    def __init__(self, tasks: Sequence[Task], running: contextlib.ExitStack) -> None:
        self.tasks, self.running = list(tasks), running

    def on_start(self, compiling: Any) -> None:
        if not self.tasks or compiling.data["dispatcher"].stats.cache_path is None:
            return
        from joblib import cpu_count

        tasks, self.tasks = self.tasks[::-1], []
        count = min(cpu_count() - 1, len(tasks), _MOST_PROCESSES)
        with contextlib.suppress(Exception):  # the block then compiles everything itself
            for number in range(count):
                self._start(pickle.dumps(tasks[number::count]))

    def on_end(self, compiling: Any) -> None:
        pass

    def _start(self, tasks: bytes) -> None:
        import tempfile

        with tempfile.TemporaryFile() as given:
            given.write(tasks)
            given.seek(0)
            process = subprocess.Popen(
                [sys.executable, "-P", "-m", __name__],
                stdin=given,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                env=os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))},
            )
        self.running.callback(process.wait)
        self.running.callback(process.kill)


if __name__ == "__main__":
    import gc

    gc.disable()
    for task in pickle.load(sys.stdin.buffer):
        with contextlib.suppress(Exception):
            task()
    os._exit(0)
