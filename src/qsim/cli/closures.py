"""`qsim closures`."""

import typer

from qsim import terminal

app = typer.Typer(
    no_args_is_help=True,
    help="List the registered closures, or start a new one.\n\nExample: qsim closures list",
)


@app.command("list")
def list_closures(plugin: terminal.Plugins = None) -> None:
    """List every registered closure, with its options.

    Example: qsim closures list --plugin mine.py
    """
    from qsim.methods import registry

    terminal.load_plugins(plugin)
    rows = []
    for entry in registry.list_closures():
        about = entry.closure.summary() if entry.closure else f"UNUSABLE: {entry.problem}"
        rows.append([entry.name, entry.origin, about])
    terminal.print_table(["closure", "from", "about"], rows)
