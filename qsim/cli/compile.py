"""`qsim compile`."""

from typing import Annotated

import typer

from qsim import terminal


def compile(
    methods: Annotated[
        list[str] | None,
        typer.Argument(metavar="[METHOD]...", help="The methods to compile. Default: all."),
    ] = None,
    jobs: Annotated[
        int, typer.Option("--jobs", "-j", metavar="J", help="Processes; -1 uses every core.")
    ] = -1,
) -> None:
    """Compile the kernels now, so that no later run waits for them.

    They are kept for this processor and this install, in NUMBA_CACHE_DIR if that is set.

    Example: qsim compile events marginal
    """
    from qsim.studies import compiling

    names = compiling.chosen(methods)
    for done, (name, seconds) in enumerate(compiling.compile_methods(names, jobs), 1):
        terminal.say(f"{done}/{len(names)} {name} is ready ({seconds:.1f} s)")
