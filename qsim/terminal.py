"""What commands share, those of plug-ins too: common flags, reading the model, and printing.

A command is a function with typer annotations, registered in the entry-point group
`qsim.commands`. This module imports nothing heavy, so that `qsim --help` stays quick.
"""

import itertools
import sys
import tomllib
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from qsim.core.errors import InputError, ModelError, brief

if TYPE_CHECKING:
    from qsim.model.study import Study

__all__ = [
    "Jobs",
    "Model",
    "Out",
    "Plugins",
    "Replications",
    "Scheduler",
    "Seed",
    "Settings",
    "load_plugins",
    "load_study",
    "print_table",
    "say",
    "warn",
    "write_outputs",
]

Model = Annotated[
    str,
    typer.Argument(
        metavar="MODEL", help="A model file, or the name of a bundled example.", show_default=False
    ),
]
Settings = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Change a key of the model. Repeatable."),
]
Replications = Annotated[
    int | None, typer.Option("--replications", "-n", metavar="N", help="How many to simulate.")
]
Seed = Annotated[
    int | None, typer.Option(metavar="S", help="Fixes the numbers. If left out, one is drawn.")
]
Jobs = Annotated[
    int | None,
    typer.Option("--jobs", "-j", metavar="J", help="Cores to use; -1 for all. Default: 1."),
]
Scheduler = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Run the blocks on this Dask scheduler.")
]
Plugins = Annotated[
    list[Path] | None,
    typer.Option("--plugin", metavar="FILE.py", help="Load closures from a file. Repeatable."),
]


def _check_table_name(path: Path | None) -> Path | None:
    """A table under the name of another format would not open."""
    if path and path.suffix.lower() in (".xls", ".ods", ".parquet", ".json", ".html"):
        raise InputError(f"--out writes CSV or .xlsx; name the file {path.with_suffix('.csv')}")
    return path


Out = Annotated[
    Path | None,
    typer.Option(
        "--out",
        "-o",
        metavar="FILE",
        help="Write the table (.csv or .xlsx).",
        callback=_check_table_name,
    ),
]


def load_study(model: str, settings: Sequence[str] | None = None) -> "Study":
    """The study in a file or a bundled example, with each `KEY=VALUE` applied."""
    from qsim import examples
    from qsim.model.study import load

    bundled = not Path(model).is_file() and model in examples.model_names()
    study = examples.example(model) if bundled else load(model)
    changes = {
        key: parse_value(text) for key, text in (split_pair(s, "--set") for s in settings or ())
    }
    try:
        return study.replace(changes) if changes else study
    except ModelError as error:
        raise ModelError(error.problem, error.key, f"{model} with --set") from None


def load_plugins(paths: Iterable[Path] | None) -> list[str]:
    """Load each `--plugin` file. Returns the names of their closures."""
    from qsim.methods.registry import load_plugin

    return [name for path in paths or () for name in load_plugin(path)]


def split_pair(text: str, flag: str) -> tuple[str, str]:
    key, equals, value = text.partition("=")
    if not (equals and key.strip() and value.strip()):
        raise InputError(f"{flag} takes KEY=VALUE, not {brief(text)}; try {flag} servers=12")
    return key.strip(), value.strip()


def parse_value(text: str) -> Any:
    """A value written as in a model file; bare text needs no quotes, and "none" removes a key."""
    try:
        return None if text == "none" else tomllib.loads(f"value = {text}")["value"]
    except (ValueError, RecursionError):
        return text


def say(text: str = "") -> None:
    """Print a line of a command's answer."""
    print(_printable(text))


def warn(text: str, label: str = "warning") -> None:
    """Print a warning on standard error."""
    sys.stdout.flush()
    print(f"{label}: {_printable(text)}", file=sys.stderr)


def write_outputs(*outputs: tuple[Path | None, Callable[[Path], object]]) -> None:
    """Call each `write(path)` whose path was given, and say which files were written.

    One that fails does not stop the others: the failures are raised together at the end. So a
    command prints its answer first, and calls this last.
    """
    written, failures = [], []
    for path, write in outputs:
        if path is not None:
            try:
                write(path)
                written.append(str(path))
            except InputError as error:
                failures.append(str(error))
            except OSError as error:
                failures.append(f"cannot write {path}: {error.strerror or error}")
    if written:
        say(f"\nWrote {', '.join(written)}")
    if failures:
        raise InputError("\n".join(failures))


def print_table(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print aligned plain text, which reads the same in a terminal and through a pipe.

    Floats get four significant digits and None is blank. Columns of numbers align right.
    """
    from rich.cells import cell_len

    lines = [list(headings), *([_cell(value) for value in row] for row in rows)]
    columns = []
    for column in itertools.zip_longest(*lines, fillvalue=""):
        width = max(map(cell_len, column))
        figures = sum(text[:1] in "0123456789-+<>" for text in column[1:] if text)
        right = 2 * figures > sum(map(bool, column[1:]))
        gaps = (" " * (width - cell_len(text)) for text in column)
        columns.append([g + t if right else t + g for t, g in zip(column, gaps, strict=True)])
    for number, cells in enumerate(zip(*columns, strict=True)):
        typer.secho("  ".join(cells).rstrip(), bold=number == 0)


def _cell(value: object) -> str:
    if isinstance(value, float):
        if value != value:
            return ""
        return f"{value:,.0f}" if 1e4 <= abs(value) < 1e12 else f"{value:.4g}"
    return "" if value is None else _printable(str(value))


def _printable(text: str) -> str:
    """Text in which a control character cannot drive the terminal."""
    controls = {code: f"\\x{code:02x}" for code in (*range(32), *range(127, 160)) if code != 10}
    return text.translate(controls)
