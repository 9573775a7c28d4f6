"""`qsim staff`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from qsim import terminal
from qsim.cli import flags
from qsim.core.errors import InputError, brief

if TYPE_CHECKING:
    from qsim.staffing import Schedule

_MOST_ROWS = 48


def _target(meaning: str) -> Any:
    text = f"{meaning} Write STATION=P, repeated, to staff only some stations."
    return typer.Option(metavar="P", help=text)


def staff(
    model: terminal.Model,
    delay_probability: Annotated[list[str] | None, _target("At most this share must wait.")] = None,
    abandon_probability: Annotated[list[str] | None, _target("At most this share abandon.")] = None,
    service_level: Annotated[
        list[str] | None, _target("At least this share are answered in time.")
    ] = None,
    answer_within: Annotated[
        str | None, typer.Option(metavar="D", help='The service level\'s time, such as "20 s".')
    ] = None,
    interval: Annotated[
        str | None, typer.Option(metavar="D", help='How long staffing stays fixed: "30 min".')
    ] = None,
    method: Annotated[
        str | None,
        typer.Option(
            "--method",
            "-m",
            metavar="M",
            help="What evaluates trial schedules. Default: marginal, exact or a simulator.",
        ),
    ] = None,
    minimum: Annotated[int, typer.Option(metavar="N", help="The fewest servers on duty.")] = 0,
    maximum: Annotated[int | None, typer.Option(metavar="N", help="The most on duty.")] = None,
    shrinkage: Annotated[
        str, typer.Option(metavar="P", help="The share of rostered time not spent serving.")
    ] = "0",
    out: terminal.Out = None,
    plot: flags.Plot = None,
    report: Annotated[
        Path | None, typer.Option(metavar="FILE.html", help="Write a self-contained report.")
    ] = None,
    model_out: Annotated[
        Path | None, typer.Option(metavar="FILE.toml", help="Write the staffed model.")
    ] = None,
    replications: terminal.Replications = None,
    seed: terminal.Seed = None,
    jobs: terminal.Jobs = None,
    settings: terminal.Settings = None,
    option: flags.Options = None,
    plugin: terminal.Plugins = None,
) -> None:
    """Find a schedule that holds a target, and verify it by simulation.

    Exits with status 1 if a target cannot be met.

    Example: qsim staff call-centre --service-level 0.8 --interval "30 min" --out schedule.csv
    """
    from qsim import staffing
    from qsim.cli import summary
    from qsim.core import files
    from qsim.results import plotting

    within = [] if answer_within is None else [f"answer_within={answer_within}"]
    study = terminal.load_study(model, [*(settings or ()), *within])
    files.check_writable(out, plot, report, model_out, reading=model)
    plotting.check_picture(plot)
    terminal.load_plugins(plugin)
    schedule = staffing.staff(
        study,
        delay_probability=_targets(delay_probability),
        abandon_probability=_targets(abandon_probability),
        service_level=_targets(service_level),
        interval=interval,
        method=method,
        minimum=minimum,
        maximum=maximum,
        shrinkage=_fraction(shrinkage),
        replications=replications,
        seed=seed,
        jobs=jobs,
        options=flags.options(option),
    )
    if out:
        schedule.to_csv(out)
    if model_out:
        schedule.study.save(model_out)
    if plot:
        plotting.save_figure(schedule.figure(), plot)
    if report:
        schedule.to_html(report)
    _print(schedule, saved=out is not None)
    summary.print_written(out, model_out, plot, report)
    raise typer.Exit(1 if schedule.unmet else 0)


def _fraction(text: str) -> float:
    try:
        return float(text.strip().removesuffix("%")) / (100 if text.strip().endswith("%") else 1)
    except ValueError:
        raise InputError(f"{brief(text)} is not a share; write 0.8 or 80%") from None


def _targets(texts: list[str] | None) -> float | dict[str, float] | None:
    if not texts:
        return None
    parts = [text.rpartition("=") for text in texts]
    if all(station for station, _, _ in parts):
        return {station.strip(): _fraction(value) for station, _, value in parts}
    if len(texts) > 1:
        raise InputError("give one target for every station, or STATION=P for each; not both")
    return _fraction(texts[0])


def _print(schedule: "Schedule", saved: bool) -> None:
    study, table = schedule.study, schedule.table
    if study.name:
        terminal.say(study.name)
    terminal.say(
        f"planned with {schedule.method}; verified by {schedule.replications:,} replications of "
        f"{schedule.simulator}, seed {schedule.seed}; {schedule.seconds:.3g} s\n"
    )
    hidden = set() if schedule.shrinkage else {"rostered", "peak_rostered", "rostered_hours"}
    if study.over == "steady-state":
        hidden |= {"server_hours", "rostered_hours", "worst", "intervals_missed"}
    elif len(table) <= _MOST_ROWS or not saved:
        when = ["clock"] if study.starts_at else ["start", "end"]
        columns = ["queue", *when, "servers", "rostered", "achieved"]
        _print_frame(
            table[[*columns, "erlang_c_servers", "erlang_c_achieved"]][:_MOST_ROWS], hidden
        )
        terminal.say(
            f"... and {len(table) - _MOST_ROWS} more; see --out\n" * (len(table) > _MOST_ROWS)
        )
    hidden |= {"peak_rostered"} if study.over == "time" else set()
    _print_frame(schedule.summary, hidden)
    if table["holds"].all():
        what = "interval" if study.over == "time" else "station"
        noise = (table["achieved_ci_high"] - table["achieved_ci_low"]).fillna(0).max() / 2
        terminal.say(
            f"\nIn simulation, every {what} holds its target to within sampling error, which is "
            f"up to ±{noise:.2g} at 95%. More --replications narrow it."
        )
    for message in schedule.warnings:
        terminal.warn(message)


def _print_frame(frame: Any, hidden: set[str]) -> None:
    shown = [column for column in frame.columns if column not in hidden]
    headings = [name.replace("erlang_c", "Erlang C").replace("_", " ") for name in shown]
    terminal.print_table(headings, frame[shown].itertuples(index=False))
