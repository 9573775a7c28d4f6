"""A column of cells as text. Each distinct text is stored, and parsed, only once."""

from __future__ import annotations

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from qsim.core.arrays import Bools, Ints
from qsim.demand import vocabulary
from qsim.demand.files import parsing
from qsim.demand.notes import quote

Bytes = NDArray[np.uint8]

_COLOUR = re.compile(r"\x1b\[[\d;]*m")
_ZERO = ord("0")


@dataclass(frozen=True, eq=False)
class Column:
    """Row i holds `texts[codes[i]]`. `parsed` keeps what has been read from the texts."""

    name: str
    texts: list[str]
    codes: Ints
    parsed: dict[object, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, name: str, cells: Iterable[str]) -> Column:
        """Build a column from raw cells."""
        array = cells if isinstance(cells, np.ndarray) else np.fromiter(cells, dtype=object)
        codes, distinct = pd.factorize(array)
        texts = distinct.tolist()
        joined = "\0".join(["", *texts, ""])
        if joined.isascii() and not any(s in joined for s in ("\0 ", " \0", "\n", "\t", "\x1b")):
            return cls(name, texts, codes)
        merged, distinct = pd.factorize(np.fromiter(map(tidy, texts), dtype=object))
        return cls(name, distinct.tolist(), merged[codes])

    def __str__(self) -> str:
        return quote(self.name)

    def take(self, rows: Ints | slice, name: str | None = None) -> Column:
        """Return some of the rows as a column, perhaps under another name."""
        codes = self.codes[rows]
        used = np.zeros(len(self.texts), dtype=bool)
        used[codes] = True
        texts = self.texts
        if not used.all():
            first = int(used.argmax())
            texts = texts[first:] if used[first:].all() else [texts[at] for at in used.nonzero()[0]]
            codes = (used.cumsum() - 1)[codes]
        return Column(self.name if name is None else name, texts, codes)

    def cell(self, position: int) -> str:
        """Return the text at a position."""
        return self.texts[int(self.codes[position])]

    def test(self, holds: Callable[[str], object]) -> Bools:
        """Return, for each row, whether its text passes a test."""
        return np.array([bool(holds(text)) for text in self.texts], dtype=bool)[self.codes]

    def test_words(self, holds: Callable[[str], object]) -> Bools:
        """Do as `test` does, more quickly, for a test that no text with a digit passes."""
        passed = np.zeros(len(self.texts), dtype=bool)
        passed[[at for at in self._without_digits if holds(self.texts[at])]] = True
        return passed[self.codes] if passed.any() else np.zeros(len(self.codes), dtype=bool)

    def named(self, words: re.Pattern[str]) -> bool:
        """Say whether the name holds one of the words."""
        return words.search(self.words) is not None

    @cached_property
    def words(self) -> str:
        """The name in plain words."""
        return vocabulary.plain(self.name[:200])

    @property
    def unnamed(self) -> bool:
        """Whether the file gives the column no name."""
        return re.fullmatch(r"(column|unnamed:?) \d+|[vx]\d+", self.name.lower()) is not None

    @cached_property
    def empty(self) -> Bools:
        """Rows that are blank or say that the value is missing."""
        return self.test_words(lambda text: text.lower() in vocabulary.MISSING)

    @cached_property
    def sample(self) -> list[str]:
        """Up to 200 filled cells from all through the column."""
        filled = np.flatnonzero(~self.empty)
        if len(filled) > 200:  # at random, since a regular stride could follow the daily cycle
            filled = filled[np.sort(np.random.default_rng(0).integers(len(filled), size=200))]
        return [self.texts[code] for code in self.codes[filled].tolist()]

    @cached_property
    def kind(self) -> str:
        """What most filled cells hold."""
        return usual(map(parsing.kind, self.sample))

    def by_shape(self) -> Iterator[tuple[Ints, Bytes]]:
        """Yield groups of texts that differ only in digits, as positions and rows of bytes."""
        data, starts = self._encoded()
        lengths = np.diff(starts) - 1
        for length in np.flatnonzero(np.bincount(lengths)):
            at = np.flatnonzero(lengths == length)
            rows = np.lib.stride_tricks.sliding_window_view(data, length)[starts[at]]
            digits = rows - np.uint8(_ZERO)
            shapes = distinct_rows(rows - digits * (digits < 10))[0]
            if not shapes.any():
                yield at, rows
                continue
            order = shapes.argsort(kind="stable")
            for alike in np.split(order, np.bincount(shapes).cumsum()[:-1]):
                yield at[alike], rows[alike]

    @cached_property
    def _without_digits(self) -> list[int]:
        data, starts = self._encoded()
        doubtful = np.flatnonzero(data[starts[:-1]] - np.uint8(_ZERO) >= 10)
        if len(doubtful) > 1000:
            digits = np.logical_or.reduceat(data - np.uint8(_ZERO) < 10, starts[:-1])
            doubtful = np.flatnonzero(~digits)
        return doubtful.tolist()

    def _encoded(self) -> tuple[Bytes, Ints]:
        """Return the texts as bytes, each ended by a line feed, and where each one starts."""
        if "bytes" not in self.parsed:
            data = np.frombuffer("\n".join([*self.texts, ""]).encode(errors="replace"), np.uint8)
            self.parsed["bytes"] = data, np.append(0, np.flatnonzero(data == ord("\n")) + 1)
        return self.parsed["bytes"]


def distinct_rows(rows: Bytes) -> tuple[Ints, Ints]:
    """Number the distinct rows from 0. Return each row's number, and an example of each."""
    padded = np.zeros((len(rows), -(-rows.shape[1] // 8) * 8), dtype=np.uint8)
    padded[:, : rows.shape[1]] = rows
    codes = np.zeros(len(rows), dtype=np.int64)
    for word in padded.view(np.uint64).T:
        if (word != word[0]).any():
            own, values = pd.factorize(word)
            codes = pd.factorize(codes * len(values) + own)[0] if codes.any() else own
    examples = np.zeros(codes.max() + 1, dtype=np.int64)
    examples[codes] = np.arange(len(codes))
    return codes, examples


def tidy(text: str) -> str:
    """Return a cell on one line, in ordinary characters, without the spaces round it."""
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).replace("\u2212", "-").replace("\u2019", "'")
        text = text.strip("\ufeff\u200b\u200e\u200f")
    return (_COLOUR.sub("", text) if "\x1b" in text else text).replace("\n", " ").strip()


def usual(kinds: Iterable[str]) -> str:
    """Return the commonest kind other than "empty". Dates among stamps are stamps at midnight."""
    counted = Counter(kind for kind in kinds if kind != "empty")
    if counted["stamp"] > 0.05 * counted["date"]:
        counted["stamp"] += counted.pop("date", 0)
    return counted.most_common(1)[0][0] if counted else "empty"
