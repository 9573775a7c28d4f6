"""The `qsim fit` command."""

import sys
import textwrap
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from qsim import terminal
from qsim.core.errors import InputError
from qsim.core.files import check_writable

if TYPE_CHECKING:
    from qsim.demand.questions import Question


def _option(metavar: str, text: str, *names: str) -> Any:
    return typer.Option(*names, metavar=metavar, help=text, show_default=False)


def fit(
    data: Annotated[
        Path,
        typer.Argument(
            metavar="DATA", help="A CSV or TSV file, gzipped or not, a workbook, or Parquet."
        ),
    ],
    out: Annotated[
        Path | None, typer.Option(metavar="MODEL", help="The model file to write.")
    ] = None,
    report: Annotated[
        Path | None, _option("FILE.html", "Write a page that shows the fit over the data.")
    ] = None,
    service_time: Annotated[
        str | None, _option("DURATION", 'The mean service, such as "3 min".')
    ] = None,
    service_distribution: Annotated[
        str | None,
        _option(
            "NAME",
            "exponential, gamma, lognormal, weibull, hyperexponential, deterministic or empirical.",
        ),
    ] = None,
    service_scv: Annotated[
        float | None, _option("X", "The service's variance over its squared mean.")
    ] = None,
    constant_service: Annotated[
        bool, typer.Option("--constant-service", help="Use one mean service for the whole day.")
    ] = False,
    patience_distribution: Annotated[
        str | None, _option("NAME", "exponential, weibull, gamma or lognormal.")
    ] = None,
    patience: Annotated[
        str | None, _option("DURATION", "The mean wait before giving up, or none.")
    ] = None,
    servers: Annotated[
        int | None, _option("N", "A fixed number, in place of the square-root rule.")
    ] = None,
    answer_within: Annotated[
        str | None, _option("DURATION", 'For the service level, such as "20 s".')
    ] = None,
    demand_level: Annotated[
        bool,
        typer.Option(help="Model variation beyond Poisson's, if any."),
    ] = True,
    profile: Annotated[str | None, _option("KIND", "daily or weekly.")] = None,
    interval: Annotated[
        str | None, _option("DURATION", "The length of the profile's steps.")
    ] = None,
    name: Annotated[str | None, _option("TEXT", "The model's name.")] = None,
    by: Annotated[str | None, _option("COLUMN", "Make a class for each of its values.")] = None,
    for_days: Annotated[
        str | None, _option("DATE[:DATE]", "Forecast this day, or these days.", "--for")
    ] = None,
    volume: Annotated[
        float | None, _option("N", "Your own figure for all the arrivals in the model.")
    ] = None,
    growth: Annotated[str | None, _option("P", "Change the demand, such as by 5%.")] = None,
    keep_holidays: Annotated[
        bool, typer.Option("--keep-holidays", help="Fit days that are far from the usual too.")
    ] = False,
    days: Annotated[
        str | None,
        _option("FIRST:LAST", "Dates or positions: 1:120, 121: or 2024-01-01:2024-03-31."),
    ] = None,
    weekdays: Annotated[str | None, _option("DAYS", "Such as mon-fri or sat,sun.")] = None,
    skip_days: Annotated[
        list[str] | None, _option("DATE", "Leave out a day. Repeatable.", "--skip-day")
    ] = None,
    where: Annotated[
        list[str] | None, _option("COLUMN=VALUE", "Keep only such rows; != drops them. Repeatable.")
    ] = None,
    layout: Annotated[str | None, _option("KIND", "counts, wide, log or events.")] = None,
    time_column: Annotated[
        str | None, _option("NAME", "The time of the interval or the arrival.")
    ] = None,
    date_column: Annotated[str | None, _option("NAME", "Its date, if that stands apart.")] = None,
    count_column: Annotated[
        str | None, _option("NAME", "The count of arrivals; A+B adds two.")
    ] = None,
    service_column: Annotated[
        str | None, _option("NAME", "The length of service; A+B adds two.")
    ] = None,
    wait_column: Annotated[str | None, _option("NAME", "The length of the wait.")] = None,
    start_column: Annotated[str | None, _option("NAME", "The time when service starts.")] = None,
    end_column: Annotated[str | None, _option("NAME", "The time when service ends.")] = None,
    abandoned_column: Annotated[
        str | None, _option("NAME", "The count of those who gave up in each interval.")
    ] = None,
    outcome_column: Annotated[
        str | None, _option("NAME", "Whether the customer was served.")
    ] = None,
    served: Annotated[
        list[str] | None, _option("VALUE", "An outcome that means served. Repeatable.")
    ] = None,
    abandoned: Annotated[
        list[str] | None, _option("VALUE", "An outcome or event that means gave up. Repeatable.")
    ] = None,
    case_column: Annotated[
        str | None, _option("NAME", "The identifier that one customer's rows share.")
    ] = None,
    activity_column: Annotated[str | None, _option("NAME", "The name of each event.")] = None,
    arrival_event: Annotated[
        list[str] | None, _option("VALUE", "An event that is the arrival. Repeatable.")
    ] = None,
    start_event: Annotated[
        list[str] | None, _option("VALUE", "An event that starts service. Repeatable.")
    ] = None,
    end_event: Annotated[
        list[str] | None, _option("VALUE", "An event that ends service. Repeatable.")
    ] = None,
    same_time: Annotated[
        str | None, _option("KIND", "add or once: how to take counts that share a time.")
    ] = None,
    durations: Annotated[
        str | None, _option("KIND", "averages or totals: what the durations beside counts are.")
    ] = None,
    cumulative: Annotated[
        bool | None, typer.Option(help="The counts are a running total.", show_default=False)
    ] = None,
    period: Annotated[
        str | None, _option("DURATION", "The length of a row, in a file without times.")
    ] = None,
    starts_at: Annotated[
        str | None, _option("TIME", "The time of its first row, with or without a date.")
    ] = None,
    clock: Annotated[str | None, _option("HOURS", "12 or 24, for times without AM or PM.")] = None,
    time_zone: Annotated[
        str | None, _option("ZONE", "Such as Europe/London, or as-written.")
    ] = None,
    date_order: Annotated[str | None, _option("ORDER", "dmy, mdy or ymd.")] = None,
    stamps: Annotated[
        str | None, _option("EDGE", "start or end: which edge of an interval is written.")
    ] = None,
    duration_unit: Annotated[
        str | None, _option("UNIT", "ms, s, min, h or day, for bare durations.")
    ] = None,
    rate_per: Annotated[
        str | None, _option("UNIT", "Values are per s, min, h, day or interval.")
    ] = None,
    gaps: Annotated[
        str | None, _option("KIND", "zero or unknown: what a missing count means.")
    ] = None,
    decimal: Annotated[str | None, _option("MARK", "A point or a comma.")] = None,
    delimiter: Annotated[str | None, _option("MARK", "One character, or tab.")] = None,
    encoding: Annotated[str | None, _option("NAME", "Such as cp1251.")] = None,
    sheet: Annotated[str | None, _option("NAME", "The sheet of a workbook.")] = None,
    header_row: Annotated[
        int | None, _option("N", "The row of column names; 0 if there is none.")
    ] = None,
) -> None:
    """Make a model file from counts per interval, a rate profile or a log of customers.

    It says what it read and what it dropped, and asks where the file can be read in two ways.

    Example: qsim fit calls.csv --service-time "3 min" --patience "5 min" --out calls.toml
    """
    outputs = {"out": out, "report": report}
    options = {k: v for k, v in locals().items() if k not in ("data", "outputs", *outputs)}
    if out is not None and out.exists() and data.exists() and out.samefile(data):
        raise InputError(f"--out would replace the data in {data}; give another file name")
    check_writable(out, report, reading=data)

    from qsim import demand
    from qsim.demand.questions import QuestionsError, command

    fitted, asked = None, False
    while fitted is None:
        try:
            fitted = demand.fit(data, **options)
        except QuestionsError as error:
            if not _at_terminal():
                raise QuestionsError(error.questions, error.path, options | outputs) from None
            options, asked = _ask(error.questions[0], options), True
    for line in fitted.summary().splitlines():
        terminal.say(textwrap.fill(line, 100, subsequent_indent="    ", break_on_hyphens=False))
    if asked:
        terminal.say(f"To do this again:\n  {command(str(data), options | outputs)}")
    if out is None:
        terminal.say("No model was written; give --out MODEL.toml for that.")
    terminal.write_outputs((out, fitted.save), (report, fitted.report))


def _at_terminal() -> bool:
    return all(stream is not None and stream.isatty() for stream in (sys.stdin, sys.stdout))


def _ask(question: "Question", options: dict[str, Any]) -> dict[str, Any]:
    """Put a question at the terminal, and return the options with its answer."""
    from qsim.demand.options import Options, flag

    terminal.say(textwrap.fill(f"{question.problem[0].upper()}{question.problem[1:]}.", 100))
    choices = {str(number): choice for number, choice in enumerate(question.choices, 1)}
    while question.value is not None:
        example = question.choices[0].options[question.value]
        answer = typer.prompt(f"{flag(question.value)}, such as {example}").strip("\"' ")
        try:
            Options(**{question.value: answer})
        except InputError as error:
            terminal.say(str(error))
        else:
            return options | {question.value: answer}
    for number, choice in choices.items():
        terminal.say(f"  {number}. {choice}")
    while (answer := typer.prompt(f"Which, from 1 to {len(choices)}").strip()) not in choices:
        terminal.say("Type one of the numbers.")
    chosen = choices[answer]
    if "service_time" in chosen.options:  # only an example
        return _ask(replace(question, choices=(chosen,), value="service_time"), options)
    return chosen.applied(options)
