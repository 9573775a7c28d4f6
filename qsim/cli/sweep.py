"""`qsim sweep`."""

import re
from pathlib import Path
from typing import Annotated, Any

import typer

from qsim import terminal
from qsim.cli import flags
from qsim.core import limits
from qsim.core.errors import InputError


def sweep(
    model: flags.Model,
    vary: Annotated[
        list[str],
        typer.Option(
            metavar="KEY=A,B,C",
            help="A key of the model and its values; 10..14 is a range. Repeat for a grid. "
            "The first combination is the baseline.",
        ),
    ],
    method: flags.Method = "auto",
    replications: terminal.Replications = None,
    seed: terminal.Seed = None,
    jobs: terminal.Jobs = None,
    out: terminal.Out = None,
    totals: flags.Totals = None,
    best: Annotated[
        str | None,
        typer.Option(
            metavar="METRIC",
            help="Name the scenarios that cannot be told from the one with the lowest METRIC, "
            "or with -METRIC the highest.",
        ),
    ] = None,
    report: flags.Report = None,
    plot: flags.Plot = None,
    metric: flags.Metric = None,
    queue: flags.Queue = None,
    settings: terminal.Settings = None,
    option: flags.Options = None,
    precision: flags.Precision = None,
    precision_metric: flags.PrecisionMetrics = None,
    checkpoint: flags.Checkpoint = None,
    scheduler: terminal.Scheduler = None,
    plugin: terminal.Plugins = None,
) -> None:
    """Run a grid of scenarios on common random numbers.

    Example: qsim sweep erlang-a --vary servers=10,11,12 --seed 1 --out sweep.csv --plot sweep.png
    """
    from qsim.cli import summary
    from qsim.core import files
    from qsim.studies import sweeping

    study = flags.load_model(model, settings)
    files.check_writable(out, totals, report, plot, reading=flags.file_of(model))
    metrics = flags.check_choices(
        study, queue, totals, plot, metric, best and best.removeprefix("-")
    )
    terminal.load_plugins(plugin)
    flags.check_metrics(study, method, metrics)
    pairs = [terminal.split_pair(text, "--vary") for text in vary]
    if len(dict(pairs)) < len(pairs):
        raise InputError("a key is varied twice; give all its values in one --vary")
    swept = sweeping.sweep(
        study,
        {key: _values(text) for key, text in pairs},
        method,
        replications=replications,
        seed=seed,
        jobs=jobs,
        precision=precision,
        precision_metrics=precision_metric or (),
        checkpoint=checkpoint,
        scheduler=scheduler,
        options=flags.options(option),
        totals=metrics,
    )
    summary.warn_if_empty(swept.results[0], out, totals)
    judged = None

    def write_report(path: Path) -> None:
        from qsim.studies.reporting import sweep_page

        sweep_page(swept, judged, queue).save(path)

    try:  # a metric that turns out not to exist must not cost the files
        summary.print_sweep(swept, metric, queue, best)
        if best:
            summary.print_best(swept, best, queue)
            judged = best
    finally:
        terminal.write_outputs(
            (out, swept.to_csv),
            (totals, lambda path: files.write_csv(path, swept.totals)),
            (report, write_report),
            (plot, lambda path: _draw(swept, next(iter(metrics), None), queue, path)),
        )


def _values(text: str) -> list[Any]:
    """The values between commas, where a comma inside brackets belongs to its value."""
    if bounds := re.fullmatch(r"(\d{1,12})\.\.(\d{1,12})", text):
        first, last = map(int, bounds.groups())
        limits.check("scenarios", abs(last - first) + 1, "scenarios")
        step = 1 if last >= first else -1
        return list(range(first, last + step, step))
    parts, depth = [""], 0
    for character in text:
        depth += (character in "([{") - (character in ")]}")
        if character == "," and depth == 0:
            parts.append("")
        else:
            parts[-1] += character
    return [terminal.parse_value(part.strip()) for part in parts if part.strip()]


def _draw(swept: Any, metric: str | None, queue: str | None, path: Path) -> None:
    from matplotlib import pyplot

    from qsim.results import plotting

    first = swept.results[0]
    bars = first.study.over == "steady-state" or first.is_total(metric or first.main_metric())
    height = min(max(7, 0.5 * len(swept.scenarios) * bars), 40)
    figure, (above, below) = pyplot.subplots(
        2, figsize=(8, height), sharex=not bars, layout="constrained"
    )
    swept.plot(metric, queue, ax=plotting.styled(above))
    if not bars:
        above.set_xlabel("")
    swept.plot(metric, queue, difference=True, ax=plotting.styled(below)).set_title("", loc="left")
    if legend := below.get_legend():
        legend.remove()
    plotting.save_figure(figure, path)
