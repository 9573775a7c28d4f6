"""The `qsim` command: its subcommands, and how errors become messages and exit statuses."""

import importlib.metadata
import io
import os
import sys
import warnings
from typing import Annotated, NoReturn

import typer

from qsim import terminal
from qsim.cli import closures, examples, fit, run, staff, sweep
from qsim.core.errors import InputError, QsimError, QsimWarning, interruptible
from qsim.core.version import __version__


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


def build() -> typer.Typer:
    app = typer.Typer(
        callback=_root,
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    )
    for command in (run.run, sweep.sweep, fit.fit, staff.staff):
        app.command()(command)
    for point in importlib.metadata.entry_points(group="qsim.commands"):
        try:
            app.command(point.name)(point.load())
        except Exception as error:
            terminal.warn(f"the command {point.name} failed to load: {error!r}")
    app.add_typer(closures.app, name="closures")
    app.add_typer(examples.app, name="examples")
    return app


def main() -> None:
    """Exit with 0 when done, 1 when a check or a method failed, and 2 for bad input."""
    os.environ.setdefault("MPLBACKEND", "agg")
    warnings.simplefilter("ignore", QsimWarning)  # commands print a result's warnings themselves
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with interruptible():
            build()(prog_name="qsim")
    except QsimError as error:
        _fail(str(error), 2 if isinstance(error, InputError) else 1)
    except MemoryError:
        _fail("there is not enough memory for this study; ask for fewer points or states", 1)
    except KeyboardInterrupt:
        sys.exit(130)


def _fail(message: str, status: int) -> NoReturn:
    terminal.warn(message, label="error")
    sys.exit(status)
