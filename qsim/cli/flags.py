"""Flags that `run` and `sweep` share."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from qsim import terminal
from qsim.core.errors import InputError, brief, suggest

if TYPE_CHECKING:
    from qsim.model.study import Study

Method = Annotated[
    str,
    typer.Option(
        "--method",
        "-m",
        metavar="M",
        help="A simulator, exact, or a closure. auto is the fastest simulator that fits.",
    ),
]
Options = Annotated[
    list[str] | None,
    typer.Option("--option", metavar="KEY=VALUE", help="An option of the method. Repeatable."),
]
Precision = Annotated[
    float | None,
    typer.Option(
        metavar="FRACTION",
        help="Run until each 95% half-width is this fraction of its value. "
        "--replications is then the cap.",
    ),
]
PrecisionMetrics = Annotated[
    list[str] | None,
    typer.Option(
        "--precision-metric",
        metavar="METRIC",
        help="What --precision applies to. Repeatable. Default: the means.",
    ),
]
Checkpoint = Annotated[
    Path | None,
    typer.Option(metavar="DIR", help="Keep finished blocks here, and resume from them."),
]
Plot = Annotated[
    Path | None, typer.Option(metavar="FILE.png", help="Draw it (.png, .svg or .pdf).")
]
Metric = Annotated[
    str | None, typer.Option("--metric", metavar="METRIC", help="What to draw. Default: the mean.")
]
Queue = Annotated[
    str | None, typer.Option("--queue", metavar="QUEUE", help="Whose metric to draw.")
]
Totals = Annotated[
    Path | None, typer.Option(metavar="FILE.csv", help="Write the totals over the horizon.")
]


def options(pairs: Sequence[str] | None) -> dict[str, str]:
    return dict(terminal.split_pair(pair, "--option") for pair in pairs or ())


def check_choices(study: "Study", queue: str | None, totals: Path | None) -> None:
    """Fail before a run, rather than after it, if the study has no such queue or no totals."""
    names = [*study.queue_names, *["all"] * (study.over == "customers")]
    if queue is not None and queue not in names:
        raise InputError(f"there is no queue {brief(queue)}; {suggest(queue, names)}")
    if totals and study.over != "time":
        raise InputError(f'only a study over "time" has totals; write {totals} with --out instead')
