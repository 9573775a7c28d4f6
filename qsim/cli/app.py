"""The `qsim` command: its subcommands, and how errors become messages and exit statuses."""

import atexit
import contextlib
import gc
import importlib.metadata
import io
import os
import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, NoReturn, TextIO, cast

import typer

from qsim import terminal
from qsim.core.errors import InputError, QsimError, QsimWarning, interruptible
from qsim.core.version import __version__
from qsim.methods import entry_points

_COMMANDS = ("run", "show", "sweep", "fit", "staff", "compile")
_GROUPS = ("closures", "examples")


def _show_version(asked: bool) -> None:
    if asked:
        terminal.say(f"qsim {__version__}")
        raise typer.Exit


def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    """Simulate, approximate and staff queues whose demand changes over time.

    Example: qsim compare network --report report.html
    """


def build(asked: str = "") -> typer.Typer:
    """The application. If `asked` names a command, no other is imported."""
    app = typer.Typer(
        callback=_root,
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    )
    built_in = (*_COMMANDS, *_GROUPS)
    points = {} if asked in built_in else _installed_commands()
    for name in [asked] if asked in (*built_in, *points) else [*built_in, *points]:
        if name in _COMMANDS:
            app.command()(getattr(importlib.import_module(f"qsim.cli.{name}"), name))
        elif name in _GROUPS:
            app.add_typer(importlib.import_module(f"qsim.cli.{name}").app, name=name)
        else:
            try:
                app.command(name)(entry_points.load(points[name]))
            except Exception as error:
                cause = str(error) if isinstance(error, QsimError) else repr(error)
                message = f"the command {name} failed to load: {cause}"
                if name == asked:
                    _fail(message, 2 if isinstance(error, InputError) else 1)
                terminal.warn(message)
    return app


def _installed_commands() -> dict[str, importlib.metadata.EntryPoint]:
    return {point.name: point for point in importlib.metadata.entry_points(group="qsim.commands")}


class _Output:
    """Standard output that remembers a failed write, so that the command still writes its files."""

    def __init__(self, stream: TextIO) -> None:
        self.stream = stream
        self.failure: OSError | None = None

    def write(self, text: str) -> int:
        self._attempt(self.stream.write, text)
        return len(text)

    def flush(self) -> None:
        self._attempt(self.stream.flush)

    def __getattr__(self, name: str) -> Any:
        return getattr(self.stream, name)

    def _attempt(self, action: Callable[..., object], *arguments: str) -> None:
        try:
            action(*arguments)
        except OSError as error:
            self.failure = self.failure or error
            # What is left in the buffer would fail again when Python exits.
            with contextlib.suppress(OSError), Path(os.devnull).open("wb") as nowhere:
                os.dup2(nowhere.fileno(), self.stream.fileno())


def main() -> None:
    """Exit with 0 when done, 1 when a check or a method failed, and 2 for bad input or output."""
    # Imports make most of a command's objects, and searching those for garbage finds none.
    gc.set_threshold(100_000, 3, 3)
    atexit.register(gc.freeze)
    os.environ["MPLBACKEND"] = "agg"  # commands only draw to files, whatever a notebook has set
    warnings.simplefilter("ignore", QsimWarning)  # commands print a result's warnings themselves
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    output = _Output(sys.stdout or io.StringIO())
    try:
        with interruptible(), contextlib.redirect_stdout(cast(TextIO, output)):
            try:
                build("".join(sys.argv[1:2]))(prog_name="qsim")
            finally:
                output.flush()
    except SystemExit as stop:
        if stop.code or output.failure is None or isinstance(output.failure, BrokenPipeError):
            raise
        cause = output.failure.strerror
        _fail(f"cannot write to standard output: {cause}; fix that or send it elsewhere", 2)
    except QsimError as error:
        _fail(str(error), 2 if isinstance(error, InputError) else 1)
    except MemoryError:
        _fail("there is not enough memory for this study; ask for fewer points or states", 1)
    except KeyboardInterrupt:
        sys.exit(130)


def _fail(message: str, status: int) -> NoReturn:
    terminal.warn(message, label="error")
    sys.exit(status)
