"""What a fit reports: how it read the data, which rows it dropped, and its warnings."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field


@dataclass(frozen=True)
class Dropped:
    """Rows left out for one reason, numbered as in the file, from 1."""

    reason: str
    rows: tuple[int, ...] = field(repr=False)

    @property
    def count(self) -> int:
        """How many were left out."""
        return len(self.rows)

    def __str__(self) -> str:
        noun = "row" if self.count == 1 else "rows"
        return f"{self.count:,} {self.reason} ({noun} {listing(self.rows, 4)})"


@dataclass
class Notes:
    """Collects the notes of each stage of a fit, in the order they are made."""

    used: dict[str, str] = field(default_factory=dict)
    dropped: list[Dropped] = field(default_factory=list)
    outliers: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    hints: list[str] = field(default_factory=list)


def printable(text: str) -> str:
    """Return text from a file on one line, without the control codes that terminals obey."""
    return "".join(letter if letter.isprintable() else " " for letter in text)


def quote(text: str) -> str:
    """Return a cell or a column name as it stands in a message."""
    return '"' + printable(text if len(text) <= 40 else text[:37] + "...") + '"'


def listing(items: Iterable[object], most: int = 12) -> str:
    """Join the first `most` items with commas."""
    shown: list[str] = []
    for item in items:
        if len(shown) == most:
            return ", ".join([*shown, "..."])
        shown.append(str(item))
    return ", ".join(shown)


def format_duration(seconds: float, digits: int = 6) -> str:
    """Return a duration in the largest unit that keeps it short, as a model file takes it."""
    for unit, size in (("day", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 10 * size or (seconds >= size and seconds % size == 0):
            return f"{float(f'{seconds / size:.{digits}g}'):g} {unit}"
    return f"{seconds:.{min(digits, 5)}g} s"


def format_clock(seconds: float) -> str:
    """Return seconds since midnight as HH:MM, or HH:MM:SS where the seconds matter."""
    minutes, rest = divmod(round(seconds) % 86400, 60)
    return f"{minutes // 60:02d}:{minutes % 60:02d}" + (f":{rest:02d}" if rest else "")
