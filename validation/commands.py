"""`qsim compare`, `qsim validate` and `qsim check`. Heavy modules are imported inside each."""

import contextlib
import math
import shutil
import textwrap
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import qsim
import validation
from qsim import terminal
from validation import defaults

if TYPE_CHECKING:
    from validation.comparison import Comparison
    from validation.scoreboard import Scoreboard

_MOST_LINES = 12
_TOLERANCE = f"{defaults.TOLERANCE:.0%}"

Closures = Annotated[
    list[str] | None,
    typer.Option(
        "--closure",
        "-c",
        metavar="NAME[:KEY=VALUE,...]",
        help="A closure to score, with its options. Repeatable. Default: all that fit.",
    ),
]
Report = Annotated[Path | None, typer.Option(metavar="FILE.html", help="Write a page with plots.")]
Metrics = Annotated[
    list[str] | None,
    typer.Option(
        "--metric",
        metavar="NAME",
        help="A metric to judge by. Repeatable. Default: mean, variance.",
    ),
]
TimeLimit = Annotated[
    float, typer.Option(metavar="SECONDS", help="Stop a closure after this long.")
]
Tolerance = Annotated[
    str,
    typer.Option(
        metavar="ERROR", help="Trust a closure if its error at every queue is surely within this."
    ),
]
FailAbove = Annotated[
    str | None,
    typer.Option(
        metavar="ERROR",
        help="Exit with 1 if an error is above this (0.05 or 5%), or a closure fails.",
    ),
]


def compare(
    model: terminal.Model,
    closure: Closures = None,
    reference: Annotated[
        str,
        typer.Option(
            metavar="METHOD",
            help="exact, a simulator (auto is the fastest), or a saved result (.json).",
        ),
    ] = "auto",
    replications: terminal.Replications = None,
    seed: terminal.Seed = None,
    jobs: terminal.Jobs = None,
    out: terminal.Out = None,
    report: Report = None,
    metric: Metrics = None,
    settings: terminal.Settings = None,
    plugin: terminal.Plugins = None,
    time_limit: TimeLimit = defaults.TIME_LIMIT,
    fail_above: FailAbove = None,
    tolerance: Tolerance = _TOLERANCE,
) -> None:
    """Score every closure that fits a model, and say which to trust.

    Example: qsim compare network --seed 1 --out scores.csv --report report.html
    """
    from qsim import kit
    from validation.display import comparison_page

    limit = None if fail_above is None else _fraction(fail_above, "--fail-above")
    study = terminal.load_study(model, settings)
    kit.check_writable(out, report, reading=model)
    found = validation.compare(
        study,
        _split(closure),
        qsim.load_result(reference) if reference.lower().endswith(".json") else reference,
        replications=replications,
        seed=seed,
        jobs=jobs,
        metrics=metric,
        tolerance=_tolerance(tolerance),
        time_limit=time_limit,
        plugins=plugin or (),
    )
    terminal.say(_wrapped(study.name or model))
    terminal.say(f"{comparison_page.describe_reference(found)}\n")
    comparison_page.print_ranking(found)
    terminal.say(f"\n{_wrapped(found.advice)}")
    _finish(found, out, report, limit, scored=bool(found.results))


def validate(
    parts: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="PART",
            help="Families or cases of the suite, or your own folders or files. Default: all.",
            show_default=False,
        ),
    ] = None,
    closure: Closures = None,
    reference: Annotated[
        str | None,
        typer.Option(
            metavar="METHOD", help="exact or simulation. Default: exact where it is cheap."
        ),
    ] = None,
    replications: terminal.Replications = None,
    seed: Annotated[int, typer.Option(metavar="S", help="Fixes the simulated references.")] = 0,
    jobs: terminal.Jobs = None,
    out: terminal.Out = None,
    report: Report = None,
    metric: Metrics = None,
    plugin: terminal.Plugins = None,
    time_limit: TimeLimit = defaults.TIME_LIMIT,
    fail_above: FailAbove = None,
    cache: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Keep references here, not in your cache folder."),
    ] = None,
    no_cache: Annotated[bool, typer.Option("--no-cache", help="Compute every reference.")] = False,
    list_cases: Annotated[bool, typer.Option("--list", help="List the cases and stop.")] = False,
    tolerance: Tolerance = _TOLERANCE,
) -> None:
    """Score closures on the standard suite, or on your own models.

    Example: qsim validate grid stress --closure gva --closure marginal --report scoreboard.html
    """
    from qsim import kit
    from validation.display import scoreboard_page

    if list_cases:
        studies = validation.load_suite(parts)
        terminal.print_table(["case", "about"], ([case, s.name] for case, s in studies.items()))
        return
    limit = None if fail_above is None else _fraction(fail_above, "--fail-above")
    for part in parts or [""]:
        kit.check_writable(out, report, reading=part)
    with _printing_warnings():
        board = validation.validate(
            _split(closure),
            parts,
            reference,
            replications=replications,
            seed=seed,
            jobs=jobs,
            metrics=metric,
            tolerance=_tolerance(tolerance),
            time_limit=time_limit,
            plugins=plugin or (),
            cache=False if no_cache else cache or True,
            progress=True,
        )
    for name in board.families:
        scoreboard_page.print_family(name, board.records[name])
        terminal.say()
    exact = sum(each.reference.replications is None for each in board.comparisons.values())
    total = len(board.comparisons)
    terminal.say(f"Cases: {exact} against an exact reference, {total - exact} simulated.")
    scored = any(each.results for each in board.comparisons.values())
    _finish(board, out, report, limit, scored=scored)


def check(
    closures: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="CLOSURE",
            help="NAME or NAME:KEY=VALUE,... Default: those in the --plugin files.",
            show_default=False,
        ),
    ] = None,
    plugin: terminal.Plugins = None,
    time_limit: TimeLimit = defaults.TIME_LIMIT,
) -> None:
    """Check that a closure follows the plug-in interface and does what it declares.

    Example: qsim check gva
    """
    loaded = terminal.load_plugins(plugin)
    if not (closures or loaded):
        raise qsim.InputError("name a closure to check; `qsim closures list` shows them")
    passed = True
    for name in closures or loaded:
        found = validation.check(name, on_fail="return", time_limit=time_limit)
        terminal.print_table(["check", "result"], (row[:2] for row in found.rows()))
        for failed, problem in found.failed.items():
            terminal.say(f"\n{_wrapped(f'{failed}: {problem}')}")
        terminal.say(f"\n{found.summary}.")
        passed &= found.passed
    if not passed:
        raise typer.Exit(1)


def _wrapped(text: str) -> str:
    width = min(shutil.get_terminal_size().columns, defaults.WIDTH)
    return textwrap.fill(text, width, break_on_hyphens=False)


def _split(closures: Sequence[str] | None) -> list[str] | None:
    """Names without options may also be given together, as in `--closure gva,gck`."""
    names = [
        name for text in closures or () for name in ([text] if ":" in text else text.split(","))
    ]
    return names or None


def _fraction(text: str, flag: str) -> float:
    with contextlib.suppress(ValueError):
        value = float(text.removesuffix("%")) / (100 if text.endswith("%") else 1)
        if 0 <= value < math.inf:
            return value
    raise qsim.InputError(f"{flag} is {text!r}; give an error such as 0.05 or 5%")


def _tolerance(text: str) -> float:
    value = _fraction(text, "--tolerance")
    if value > 1 and not text.endswith("%"):
        raise qsim.InputError(f"--tolerance {text} would be {value:.0%}; did you mean {text}%?")
    return value


@contextlib.contextmanager
def _printing_warnings() -> Iterator[None]:
    """Show the warnings that belong to no result, such as those of the cache."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", qsim.QsimWarning)
        yield
    _warn([str(warning.message) for warning in caught], "warning")


def _warn(lines: Sequence[str], label: str) -> None:
    for line in lines[:_MOST_LINES]:
        terminal.warn(line, label)
    if len(lines) > _MOST_LINES:
        terminal.warn(f"and {len(lines) - _MOST_LINES} more; see --out or --report", label)


def _finish(
    found: "Comparison | Scoreboard",
    out: Path | None,
    report: Path | None,
    limit: float | None,
    *,
    scored: bool,
) -> None:
    """Print the warnings, apply --fail-above, and write the files."""
    _warn(found.warnings, "warning")
    breaches = [] if limit is None else found.breaches(limit)
    _warn(breaches, "gate failed")
    terminal.write_outputs((out, found.to_csv), (report, found.to_html))
    if breaches or not scored:
        raise typer.Exit(1)
