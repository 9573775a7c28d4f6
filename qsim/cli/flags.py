"""Flags that `run` and `sweep` share."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from qsim import terminal
from qsim.core.errors import InputError, brief, suggest

if TYPE_CHECKING:
    from qsim.custom.model import CustomModel
    from qsim.model.study import Study

Model = Annotated[
    str,
    typer.Argument(
        metavar="MODEL",
        help="A model file, the name of a bundled example, or FILE.py:NAME for your own "
        "CustomModel or function.",
        show_default=False,
    ),
]
Method = Annotated[
    str,
    typer.Option(
        "--method",
        "-m",
        metavar="M",
        help="A simulator, exact, or a closure. auto is the fastest simulator that fits "
        "and gives the totals asked for.",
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
        help="What --precision applies to: a series or a total, or total:METRIC for one that is "
        "both. Repeatable. Default: the means.",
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
    str | None, typer.Option("--metric", metavar="METRIC", help="What to show. Default: the mean.")
]
Queue = Annotated[
    str | None, typer.Option("--queue", metavar="QUEUE", help="Whose metric to show.")
]
Totals = Annotated[
    Path | None,
    typer.Option(metavar="FILE.csv", help="Write the totals, over the horizon or in steady state."),
]
Report = Annotated[
    Path | None, typer.Option(metavar="FILE.html", help="Write a page with tables and charts.")
]

_PYTHON = re.compile(r"(.+\.py)(?::([^:/\\]*))?", re.IGNORECASE)


def load_model(model: str, settings: Sequence[str] | None) -> "Study | CustomModel":
    """The model, with each `KEY=VALUE` applied. Only a file whose name ends in .py is run."""
    if not (match := _PYTHON.fullmatch(model)):
        return terminal.load_study(model, settings)
    from qsim.custom import loading

    pairs = [terminal.split_pair(text, "--set") for text in settings or ()]
    found = loading.load_model(Path(match[1]), match[2] or "")
    return found.replace({key: terminal.parse_value(v) for key, v in pairs}) if pairs else found


def file_of(model: str) -> str:
    return match[1] if (match := _PYTHON.fullmatch(model)) else model


def options(pairs: Sequence[str] | None) -> dict[str, str]:
    return dict(terminal.split_pair(pair, "--option") for pair in pairs or ())


def check_choices(
    study: "Study | CustomModel",
    queue: str | None,
    totals: Path | None,
    plot: Path | None,
    *metrics: str | None,
) -> list[str]:
    """Fail before a run, rather than after it, for what the study cannot give.

    Returns the metrics that were named. Only a run shows those of a CustomModel, and its queues.
    """
    from qsim.model.study import Study
    from qsim.results import plotting
    from qsim.results.metrics import split_percentile

    plotting.check_picture(plot)
    named = [metric for metric in metrics if metric]
    if not isinstance(study, Study):
        return named
    names = dict.fromkeys([*study.queue_names, *study.stations, *study.pools, "all"])
    if queue is not None and queue not in names:
        raise InputError(f"there is no queue {brief(queue)}; {suggest(queue, names)}")
    if totals and study.over == "customers":
        raise InputError(f"a study over customers has no totals; write {totals} with --out instead")
    for _, level in filter(None, map(split_percentile, named)):
        if level not in study.percentile_levels:
            raise InputError(
                f'the study lacks that percentile; add --set "percentiles=[{level:g}]"'
            )
    return named


def check_metrics(study: "Study | CustomModel", method: str, metrics: Sequence[str]) -> None:
    """Refuse an unknown metric, unless a plug-in or a CustomModel may turn out to give it."""
    from qsim.methods import registry
    from qsim.model.study import Study
    from qsim.results import plotting

    if isinstance(study, Study) and (
        method == registry.AUTO
        or type(registry.get_method(method)).__module__.startswith(("qsim.", "closures."))
    ):
        for metric in metrics:
            plotting.check_picture(None, metric)
