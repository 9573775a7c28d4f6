"""`qsim run`."""

from pathlib import Path
from typing import Annotated

import typer

from qsim import terminal
from qsim.cli import flags


def run(
    model: terminal.Model,
    method: flags.Method = "auto",
    replications: terminal.Replications = None,
    seed: terminal.Seed = None,
    jobs: terminal.Jobs = None,
    out: terminal.Out = None,
    totals: flags.Totals = None,
    save: Annotated[
        Path | None, typer.Option(metavar="FILE.json", help="Save the result with its provenance.")
    ] = None,
    log: Annotated[
        Path | None,
        typer.Option(metavar="FILE.csv", help="Write a row per customer and visit (simpy)."),
    ] = None,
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
    """Run one method on a model.

    Example: qsim run call-centre --replications 10000 --seed 1 --out day.csv --plot day.png
    """
    from qsim.cli import summary
    from qsim.core import files
    from qsim.results import plotting
    from qsim.studies import running

    study = terminal.load_study(model, settings)
    files.check_writable(out, totals, save, log, plot, reading=model)
    plotting.check_picture(plot, metric)
    flags.check_choices(study, queue, totals)
    terminal.load_plugins(plugin)
    result = running.run(
        study,
        method,
        replications=replications,
        seed=seed,
        jobs=jobs,
        precision=precision,
        precision_metrics=precision_metric or (),
        checkpoint=checkpoint,
        scheduler=scheduler,
        log=log is not None,
        options=flags.options(option),
    )
    if out:
        result.to_csv(out)
    if totals:
        files.write_csv(totals, result.totals)
    if log:
        files.write_csv(log, result.log)
    if save:
        result.save(save)
    summary.print_result(result)
    if plot:
        plotting.save_figure(result.plot(metric, queue).figure, plot)
    summary.print_written(out, totals, log, save, plot)
