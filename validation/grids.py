"""Tables of text, for a terminal or a page."""

import bisect
import math
from collections.abc import Sequence
from typing import NamedTuple

from qsim import terminal
from validation import wording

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
    return Cell(wording.percent(error) or "–", "agrees" if agrees else shade, hint, link)
