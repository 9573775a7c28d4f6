"""`qsim run`."""

from pathlib import Path
from typing import Annotated

import typer

from qsim import terminal
from qsim.cli import flags
from qsim.core.errors import InputError


def run(
    model: flags.Model,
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
        typer.Option(metavar="FILE.csv", help="Write a row per customer and visit."),
    ] = None,
    distribution: Annotated[
        Path | None,
        typer.Option(metavar="FILE.csv", help="Write the distribution of the number present."),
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
    """Run one method on a model.

    Example: qsim run call-centre --replications 10000 --seed 1 --out day.csv --plot day.png
    """
    from qsim.cli import summary
    from qsim.core import files
    from qsim.results import plotting
    from qsim.studies import running

    study = flags.load_model(model, settings)
    paths = out, totals, save, log, distribution, report, plot
    files.check_writable(*paths, reading=flags.file_of(model))
    metrics = flags.check_choices(study, queue, totals, plot, metric)
    if distribution and getattr(study, "over", None) == "customers":
        raise InputError("a study over customers counts nobody present; leave out --distribution")
    terminal.load_plugins(plugin)
    flags.check_metrics(study, method, metrics)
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
        totals=metrics,
    )
    summary.print_result(result)
    summary.warn_if_empty(result, out, totals)

    def write_report(path: Path) -> None:
        from qsim.studies.reporting import result_page

        result_page(result).save(path)

    terminal.write_outputs(
        (out, result.to_csv),
        (totals, lambda path: files.write_csv(path, result.totals)),
        (log, lambda path: files.write_csv(path, result.log)),
        (distribution, lambda path: files.write_csv(path, result.distribution())),
        (save, result.save),
        (report, write_report),
        (plot, lambda path: plotting.save_figure(result.plot(metric, queue).figure, path)),
    )
