"""Figures, names and tables as text, the same in a terminal and on a page."""

import bisect
import math
from collections.abc import Sequence
from typing import NamedTuple

from rich.cells import cell_len

import qsim
from qsim import terminal
from qsim.reports import Cell
from validation.defaults import WIDTH
from validation.scoring.band import Key

_LONG_NAME, _SHORT_NAME = 28, 11
_SHADES = (0.001, 0.01, 0.05, 0.2)
"""The errors at which a cell takes the next colour."""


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
    if at_least and 0 < value < math.inf:  # a lower bound is rounded down
        step = 10.0 ** (math.floor(math.log10(value)) - 1)
        value = step * math.floor(value / step + 1e-9)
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
    method = "your own model" if result.method == "custom" else result.method
    return f"{runs}{method}{seed}, {duration(result.seconds)}"


def _rounded(value: float, digits: int = 0) -> str:
    """Two significant digits, or three from 10 up, without an exponent until it is huge."""
    value = float(f"{value:.{digits or (3 if value >= 10 else 2)}g}")
    if value >= 1e10:
        return f"{value:.2g}"
    return f"{value:,.0f}" if value >= 100 else f"{value:.6f}".rstrip("0").rstrip(".")


class Grid(NamedTuple):
    """A table, for `terminal.print_table` or `Page.table`."""

    headings: Sequence[str]
    rows: Sequence[Sequence[Cell | str]]

    def print(self, names: Sequence[int] = (), optional: Sequence[str] = ()) -> None:
        """Print it within `WIDTH` columns.

        To fit, it leaves out the columns whose headings are `optional`, in that order, and
        shortens the text in those whose indices are `names`.
        """
        cells = ([c if isinstance(c, str) else c.text for c in row] for row in self.rows)
        texts = (["-" if text == "–" else text for text in row] for row in cells)
        columns = dict(enumerate(map(list, zip(self.headings, *texts, strict=True))))
        widths = {index: max(map(cell_len, column)) for index, column in columns.items()}

        def excess() -> int:
            return sum(widths.values()) + 2 * (len(widths) - 1) - WIDTH

        spare = [self.headings.index(name) for name in optional if name in self.headings]
        while excess() > 0:
            longest = max(names, key=widths.__getitem__, default=None)
            if longest is not None and widths[longest] > (_LONG_NAME if spare else _SHORT_NAME):
                widths[longest] -= 1
            elif spare:
                del widths[spare.pop(0)]
            else:
                break
        kept = ([_shortened(text, width) for text in columns[i]] for i, width in widths.items())
        headings, *rows = zip(*kept, strict=True)
        terminal.print_table(headings, rows)


def error_cell(error: float, *, agrees: bool = False, hint: str = "", link: str = "") -> Cell:
    """An error, shaded by its size unless it cannot be told from the reference."""
    plain = agrees or math.isnan(error)
    style = "quiet" if plain else f"shade-{bisect.bisect(_SHADES, error)}"
    return Cell(percent(error) or "–", style, hint, link)


def _shortened(text: str, width: int) -> str:
    """The text without its middle, since names often differ only at the end."""
    short, keep = text, width - 1
    while cell_len(short) > width:
        short, keep = f"{text[: keep - keep // 2]}…{text[len(text) - keep // 2 :]}", keep - 1
    return short
