"""Progress on standard error: a bar on a terminal, and a line now and then elsewhere."""

import sys
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Self, TypeVar

from qsim import terminal

T = TypeVar("T")

_SECONDS_BETWEEN_LINES = 10.0


class Progress:
    """`shown` None means only on a terminal. No thread draws it, so forking under it is safe."""

    def __init__(self, shown: bool | None) -> None:
        on_terminal = sys.stderr.isatty()
        self._lines = bool(shown) and not on_terminal
        self._bar = _bar() if on_terminal and shown is not False else None

    def __enter__(self) -> Self:
        if self._bar:
            self._bar.start()
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar:
            self._bar.stop()

    def track(self, stage: str, items: Sequence[T], name: Callable[[T], str] = str) -> Iterator[T]:
        """The items, each announced as work on it starts."""
        task, due = self._bar and self._bar.add_task(stage, total=len(items), item=""), 0.0
        for done, item in enumerate(items):
            if self._bar:
                self._bar.update(task, completed=done, item=name(item), refresh=True)
            elif self._lines and time.monotonic() >= due:
                terminal.warn(f"{done + 1} of {len(items)}, {name(item)}", label=stage)
                due = time.monotonic() + _SECONDS_BETWEEN_LINES
            yield item
        if self._bar:
            self._bar.remove_task(task)


def _bar() -> Any:
    from rich import console, progress

    return progress.Progress(
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(bar_width=24),
        progress.MofNCompleteColumn(),
        progress.TextColumn("{task.fields[item]}", markup=False),
        console=console.Console(stderr=True),
        auto_refresh=False,
        transient=True,
        redirect_stdout=False,
        redirect_stderr=False,
    )
