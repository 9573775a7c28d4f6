"""The `qsim fit` command."""

import textwrap
from pathlib import Path
from typing import Annotated, Any

import typer

from qsim import terminal
from qsim.core.errors import InputError
from qsim.core.files import check_writable


def _option(metavar: str, text: str, *names: str) -> Any:
    return typer.Option(*names, metavar=metavar, help=text, show_default=False)


def fit(
    data: Annotated[Path, typer.Argument(metavar="DATA", help="A CSV, TSV or xlsx file.")],
    out: Annotated[
        Path | None, typer.Option(metavar="MODEL", help="The model file to write.")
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
        list[str] | None, _option("COLUMN=VALUE", "Keep only such rows. Repeatable.")
    ] = None,
    layout: Annotated[str | None, _option("KIND", "counts, wide or log.")] = None,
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
    outcome_column: Annotated[
        str | None, _option("NAME", "Whether the customer was served.")
    ] = None,
    served: Annotated[
        list[str] | None, _option("VALUE", "An outcome that means served. Repeatable.")
    ] = None,
    abandoned: Annotated[
        list[str] | None, _option("VALUE", "An outcome that means gave up. Repeatable.")
    ] = None,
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

    It says what it read and what it dropped, and a flag overrides each guess.

    Example: qsim fit calls.csv --service-time "3 min" --patience "5 min" --out calls.toml
    """
    options = {key: value for key, value in locals().items() if key not in ("data", "out")}
    check_writable(out)
    if out is not None and out.exists() and data.exists() and out.samefile(data):
        raise InputError(f"--out would replace the data in {data}; give another file name")

    from qsim import demand

    fitted = demand.fit(data, **options)
    if out is not None:
        fitted.save(out)
    for line in fitted.summary().splitlines():
        terminal.say(textwrap.fill(line, 100, subsequent_indent="    ", break_on_hyphens=False))
    terminal.say(f"Wrote {out}" if out else "No model was written; give --out MODEL.toml for that.")
