"""Figures, names and tables as text, the same in a terminal and on a page."""

import bisect
import math
from collections.abc import Sequence
from typing import NamedTuple

import qsim
from qsim import terminal
from validation.scoring.band import Key


def percent(fraction: float) -> str:
    if not math.isfinite(fraction):
        return "" if math.isnan(fraction) else "infinite"
    if 0 < fraction < 1e-5:
        return "<0.001%"
    return f"{_rounded(100 * fraction)}%"


def duration(seconds: float) -> str:
    if math.isnan(seconds):
        return ""
    return f"{_rounded(1000 * seconds)} ms" if seconds < 0.995 else f"{_rounded(seconds)} s"


def amount(value: float, *, at_least: bool = False, unit: str = "") -> str:
    """A count or a ratio to two digits, marked with > if it is only a lower bound."""
    return "" if math.isnan(value) else f"{'>' * at_least}{_rounded(value, 2)}{unit}"


def listed(names: Sequence[str]) -> str:
    return f"{', '.join(names[:-1])} and {names[-1]}" if len(names) > 1 else "".join(names)


def subject(key: Key, study: qsim.Study) -> str:
    """The queue or queues of a series."""
    queue, _, other = key
    if queue == "all" and study.over == "customers":
        return "end to end"
    return f"{queue} × {other}" if other else queue


def place(at: float, study: qsim.Study) -> str:
    return {"time": f"t = {at:g}", "customers": f"customer {at:.0f}"}.get(study.over, "")


def provenance(result: qsim.Result) -> str:
    """How a reference was made."""
    runs = f"{result.replications:,} replications by " if result.replications else ""
    seed = "" if result.seed is None else f", seed {result.seed}"
    return f"{runs}{result.method}{seed}, {duration(result.seconds)}"


def _rounded(value: float, digits: int = 0) -> str:
    """Two significant digits, or three from 10 up, without an exponent until it is huge."""
    value = float(f"{value:.{digits or (3 if value >= 10 else 2)}g}")
    if value >= 1e10:
        return f"{value:.2g}"
    return f"{value:,.0f}" if value >= 100 else f"{value:.6f}".rstrip("0").rstrip(".")


SHADES = (0.001, 0.01, 0.05, 0.2)
"""The errors at which a cell takes the next colour."""


class Cell(NamedTuple):
    text: str
    style: str = ""
    hint: str = ""
    link: str = ""


class Grid(NamedTuple):
    headings: Sequence[str]
    rows: Sequence[Sequence[Cell]]

    def print(self) -> None:
        terminal.print_table(self.headings, ([cell.text for cell in row] for row in self.rows))


def words(text: str, link: str = "") -> Cell:
    return Cell(text, "words", link=link)


def error_cell(error: float, *, agrees: bool = False, hint: str = "", link: str = "") -> Cell:
    """An error, shaded by its size unless it cannot be told from the reference."""
    shade = "" if math.isnan(error) else f"shade-{bisect.bisect(SHADES, error)}"
    return Cell(percent(error) or "–", "agrees" if agrees else shade, hint, link)
