"""`qsim staff`."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from qsim import terminal
from qsim.cli import flags
from qsim.core.errors import InputError, brief

if TYPE_CHECKING:
    from qsim.staffing import Schedule
    from qsim.staffing.output.columns import Column

_MOST_ROWS, _WIDTH = 48, 100
_TARGETS, _SERVERS = "Targets", "Servers and shifts"


def _option(panel: str, metavar: str | None, text: str, *names: str) -> Any:
    return typer.Option(*names, metavar=metavar, help=text, rich_help_panel=panel)


def _target(metavar: str, meaning: str) -> Any:
    return _option(_TARGETS, metavar, f"{meaning} Or STATION={metavar}, repeated.")


def staff(
    model: terminal.Model,
    service_level: Annotated[
        list[str] | None, _target("P", "At least this share are answered in time.")
    ] = None,
    answer_within: Annotated[
        str | None, _option(_TARGETS, "D", 'The service level\'s time, such as "20 s".')
    ] = None,
    abandon_probability: Annotated[
        list[str] | None, _target("P", "At most this share abandon.")
    ] = None,
    delay_probability: Annotated[
        list[str] | None, _target("P", "At most this share must wait.")
    ] = None,
    wait_mean: Annotated[list[str] | None, _target("D", "The longest mean wait.")] = None,
    wait_percentile: Annotated[
        list[str] | None, _target("N:D", 'A percentile and its longest wait: "90:2 min".')
    ] = None,
    max_occupancy: Annotated[
        str | None, _option(_TARGETS, "P", "The most busy time over staffed time in any interval.")
    ] = None,
    overall: Annotated[
        bool, _option(_TARGETS, None, "Hold the targets over the whole horizon.", "--overall")
    ] = False,
    floor: Annotated[
        list[str] | None,
        _option(_TARGETS, "P", "With --overall, the worst value in one interval. Or TARGET=P."),
    ] = None,
    interval: Annotated[
        str | None, _option(_SERVERS, "D", 'How long staffing stays fixed: "30 min".')
    ] = None,
    shifts: Annotated[
        Path | None, _option(_SERVERS, "FILE.toml", "Put people on these shifts.")
    ] = None,
    evaluate: Annotated[
        Path | None, _option(_SERVERS, "FILE", "Simulate this schedule or roster; plan none.")
    ] = None,
    pool: Annotated[
        list[str] | None,
        _option(_SERVERS, "NAME[=COST]", "Staff only these shared pools. Repeatable."),
    ] = None,
    minimum: Annotated[int, _option(_SERVERS, "N", "The fewest servers on duty.")] = 0,
    maximum: Annotated[int | None, _option(_SERVERS, "N", "The most on duty.")] = None,
    shrinkage: Annotated[
        list[str] | None,
        _option(
            _SERVERS, "P", "The share of rostered time not spent serving. Or 12:00=P, repeated."
        ),
    ] = None,
    repeat: Annotated[
        bool | None,
        typer.Option(help="Plan for a horizon that repeats. Default: if it runs round the clock."),
    ] = None,
    time_limit: Annotated[
        str, typer.Option(metavar="SECONDS", help="When the integer program stops.")
    ] = "600",
    method: Annotated[
        str | None,
        typer.Option(
            "--method",
            "-m",
            metavar="M",
            help="What evaluates trial schedules. Default: marginal, exact or a simulator.",
        ),
    ] = None,
    out: terminal.Out = None,
    shifts_out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write the roster (.csv or .xlsx).")
    ] = None,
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
    """Find a schedule or a roster that holds a target, and verify it by simulation.

    Exits with status 1 if a target cannot be met.

    Example: qsim staff call-centre --service-level 0.8 --interval "30 min" --out schedule.csv
    """
    from qsim import staffing
    from qsim.core import files
    from qsim.model.keys import located
    from qsim.model.units import duration
    from qsim.results import plotting

    within = [] if answer_within is None else [f"answer_within={answer_within}"]
    study = terminal.load_study(model, [*(settings or ()), *within])
    if shifts_out and not shifts:
        raise InputError("--shifts-out writes the roster that --shifts plans; give --shifts too")
    if shifts_out and shifts_out.suffix.lower() in (".xls", ".ods", ".toml", ".json", ".html"):
        raise InputError(
            f"--shifts-out writes CSV or .xlsx; name it {shifts_out.with_suffix('.csv')}"
        )
    for source in (Path(model), shifts, evaluate):
        files.check_writable(out, shifts_out, plot, report, model_out, reading=source)
    plotting.check_picture(plot)
    terminal.load_plugins(plugin)
    with located("--time-limit"):
        seconds = duration(time_limit, "second")
    schedule = staffing.staff(
        study,
        delay_probability=_by_name(delay_probability, _fraction),
        abandon_probability=_by_name(abandon_probability, _fraction),
        service_level=_by_name(service_level, _fraction),
        wait_mean=_by_name(wait_mean, str),
        wait_percentile=_by_name(wait_percentile, _percentile),
        max_occupancy=None if max_occupancy is None else _fraction(max_occupancy),
        overall=overall,
        floor=_by_name(floor, _fraction_or_text),
        interval=interval,
        shifts=shifts,
        evaluate=evaluate,
        pools=_by_name([t if "=" in t else f"{t}=1" for t in pool or ()], terminal.parse_value),
        repeat=repeat,
        method=method,
        minimum=minimum,
        maximum=maximum,
        shrinkage=_shrinkage(shrinkage or ["0"]),
        time_limit=seconds,
        replications=replications,
        seed=seed,
        jobs=jobs,
        options=flags.options(option),
    )
    _print(schedule, saved=out is not None, roster_saved=shifts_out is not None)
    terminal.write_outputs(
        (out, schedule.to_csv),
        (shifts_out, schedule.shifts_to_csv),
        (model_out, schedule.study.save),
        (plot, lambda path: plotting.save_figure(schedule.figure(), path)),
        (report, schedule.to_html),
    )
    raise typer.Exit(1 if schedule.unmet else 0)


def _fraction(text: str) -> float:
    if isinstance(value := _fraction_or_text(text), str):
        raise InputError(f"{brief(text)} is not a share; write 0.8 or 80%")
    return value


def _fraction_or_text(text: str) -> float | str:
    try:
        return float(text.strip().removesuffix("%")) / (100 if text.strip().endswith("%") else 1)
    except ValueError:
        return text


def _percentile(text: str) -> tuple[float, str]:
    level, colon, wait = text.partition(":")
    if not colon or isinstance(level := _fraction_or_text(level.strip("pP% ")), str):  # type: ignore[assignment]
        raise InputError(f'{brief(text)} is not a percentile and a wait; write "90:2 min"')
    return float(level), wait


def _by_name(texts: Sequence[str] | None, read: Callable[[str], Any]) -> Any:
    """One value, or a dictionary from NAME=VALUE pairs."""
    if not texts:
        return None
    parts = [text.rpartition("=") for text in texts]
    if all(name for name, _, _ in parts):
        return {name.strip(): read(value) for name, _, value in parts}
    if len(texts) > 1:
        raise InputError("give one target for every station, or STATION=P for each; not both")
    return read(texts[0])


def _shrinkage(texts: Sequence[str]) -> Any:
    """One share, a curve as in a model file, or TIME=P pairs beside a share from midnight."""
    if len(texts) == 1 and not (":" in texts[0] and "=" in texts[0]):
        value = _fraction_or_text(texts[0])
        return terminal.parse_value(value) if isinstance(value, str) else value
    if sum("=" not in text for text in texts) > 1:
        raise InputError("give one shrinkage, or each with the time at which it begins: 12:00=35%")
    return _by_name([text if "=" in text else f"00:00={text}" for text in texts], _fraction)


def _print(schedule: "Schedule", saved: bool, roster_saved: bool) -> None:
    from qsim.staffing.output import columns

    for term in ("Model", "Evaluated", "Period", "Target"):
        if term in schedule.assumptions:
            terminal.say(f"{term}: " * (term != "Model") + schedule.assumptions[term])
    terminal.say(f"{columns.method_line(schedule)}; {schedule.seconds:.3g} s\n")
    if schedule.study.over == "time":
        _print_columns(columns.interval_columns(schedule), saved, "--out")
    if schedule.shifts is not None and "Evaluated" not in schedule.assumptions:
        _print_columns(
            columns.shift_columns(schedule, schedule.shifts), roster_saved, "--shifts-out"
        )
    _print_columns(columns.summary_columns(schedule), False, "--report")
    for line in columns.target_lines(schedule):
        terminal.say(line)
    if verdict := columns.verdict_line(schedule):
        terminal.say(f"{verdict} More --replications narrow it.")
    for message in schedule.warnings:
        terminal.warn(message)


def _print_columns(shown: Sequence["Column"], saved: bool, flag: str) -> None:
    """A long table is cut short, or left out if it is being written to a file."""
    from qsim.staffing.output.columns import text_rows

    width = sum(2 + max(map(len, (column.heading, *column.texts()))) for column in shown) - 2
    shown = [column for column in shown if width <= _WIDTH or column.heading != "Erlang C"]
    rows = text_rows(shown)
    if (more := max(len(rows) - _MOST_ROWS, 0)) and saved:
        return
    terminal.print_table([column.heading for column in shown], rows[:_MOST_ROWS])
    terminal.say(f"... and {more} more; see {flag}\n" * bool(more))
