"""`qsim examples`."""

import tomllib
from pathlib import Path
from typing import Annotated

import typer

from qsim import examples, terminal
from qsim.core import files
from qsim.core.errors import InputError, brief, suggest

app = typer.Typer(
    no_args_is_help=True,
    help="List the bundled examples, or copy one out.\n\nExample: qsim examples copy call-centre",
)


@app.command("list")
def list_examples() -> None:
    """List the bundled examples.

    Example: qsim examples list
    """
    rows = [[name, path.name, _about(path)] for name, path in examples.paths().items()]
    terminal.print_table(["example", "file", "about"], rows)


@app.command()
def copy(
    name: Annotated[str, typer.Argument(metavar="NAME", help="From `qsim examples list`.")],
    out: Annotated[
        Path | None, typer.Option("--out", "-o", metavar="FILE", help="Default: its own name.")
    ] = None,
) -> None:
    """Copy an example into this folder, to change as you like.

    Example: qsim examples copy ward
    """
    known = examples.paths()
    if (source := known.get(Path(name).stem)) is None:
        raise InputError(f"there is no example {brief(name)}; {suggest(name, known)}")
    target, text = out or Path(source.name), source.read_text(encoding="utf-8")
    if target.is_file() and target.read_bytes() != text.encode():
        raise InputError(f"{target} already exists; remove it, or name another file with --out")
    files.write_text(target, text)
    terminal.say(f"Wrote {target}")


def _about(path: Path) -> str:
    text = path.read_text(encoding="utf-8")
    if path.suffix == ".toml":
        return str(tomllib.loads(text)["name"])
    if path.suffix == ".py":
        return text.partition("\n")[0].strip('".')
    return "Generated call counts, for qsim fit"
