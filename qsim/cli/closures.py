"""`qsim closures`."""

import inspect
import shutil
import textwrap
import typing
from typing import TYPE_CHECKING, Annotated

import typer

from qsim import terminal

if TYPE_CHECKING:
    from qsim.methods.base import Closure

app = typer.Typer(
    no_args_is_help=True,
    help="List the registered closures, or start a new one.\n\nExample: qsim closures list",
)


@app.command("list")
def list_closures(plugin: terminal.Plugins = None) -> None:
    """List every registered closure, with what it fits and its options.

    Example: qsim closures list --plugin mine.py
    """
    from qsim.methods import registry

    terminal.load_plugins(plugin)
    entries = registry.list_closures()
    margin = max((len(entry.name) for entry in entries), default=0) + 2
    width = max(min(shutil.get_terminal_size((100, 24)).columns, 120), margin + 40)
    for entry in entries:
        closure = entry.closure
        about = (closure.summary() or "-") if closure else f"UNUSABLE: {entry.problem}"
        facts = {"fits": _fits(closure), "options": _options(closure)} if closure else {}
        source = f"; source: {closure.source}" if closure and closure.source else ""
        lines = {entry.name.ljust(margin): about}
        for label, text in (facts | {"from": entry.origin + source}).items():
            lines[" " * margin + label.ljust(9)] = text
        for start, text in lines.items():
            indents = {"initial_indent": start, "subsequent_indent": " " * len(start)}
            for line in textwrap.wrap(text, width, break_on_hyphens=False, **indents):  # type: ignore[arg-type]
                terminal.say(line)
        terminal.say()
    terminal.say("Set options after the name: --method sampled:surrogate=gamma,samples=4096")


@app.command()
def new(
    name: Annotated[str, typer.Argument(metavar="NAME", help="The closure's name, and folder.")],
) -> None:
    """Write an installable package with a working closure, a test and a README.

    Example: qsim closures new my-closure
    """
    from qsim.cli.scaffold import write_package

    module = write_package(name)
    terminal.say(f"Wrote the package {name}/. The closure to edit is {module}. Next:")
    terminal.say(f"  pip install -e ./{name}    # in the environment that holds qsim")
    terminal.say(f"  qsim check {name}")
    terminal.say(f"  qsim compare network --closure {name} --closure gva")


def _fits(closure: "type[Closure]") -> str:
    """The widest family of models that it takes whole, and then its other features."""
    from qsim.model import features

    families = {
        "Markovian networks over time, with waiting rooms and pre-emption": features.MARKOVIAN,
        "Jackson networks with abandonment, over time": features.JACKSON,
        "one Erlang-A station over time": features.ERLANG_A,
        "": frozenset[str](),
    }
    family = next(text for text, needs in families.items() if needs <= closure.fits)
    others = [name for name in features.FEATURES if name in closure.fits - families[family]]
    return "; also ".join(filter(None, (family, ", ".join(others))))


def _options(closure: "type[Closure]") -> str:
    """Each option with its default, and its other choices if it has a list of them."""
    options = []
    for name, parameter in inspect.signature(closure).parameters.items():
        if parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
            continue
        default, listed = parameter.default, typing.get_origin(parameter.annotation)
        choices = typing.get_args(parameter.annotation) if listed is typing.Literal else ()
        others = ", ".join(str(choice) for choice in choices if choice != default)
        shown = str(default).lower() if isinstance(default, bool) else default
        text = name if default is None or default is parameter.empty else f"{name}={shown}"
        options.append(f"{text} (or {others})" if others else text)
    return ", ".join(options)
