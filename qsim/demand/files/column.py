"""A column of cells as text. Each distinct text is stored, and parsed, only once."""

from __future__ import annotations

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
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
_MEASURED = re.compile(rb".{8,}:\d\d.*|-?\d{1,6}\.\d+")
_ZERO = ord("0")
_MANY = 5000  # distinct texts
_SAMPLE = 100
_BLOCK = 65_536  # texts at a time, to stay within the processor's cache


class _Packed(Sequence[str]):
    """Many texts in one array of bytes, which saves making a string of each."""

    def __init__(self, array: NDArray[np.bytes_]) -> None:
        self.array = array

    def __len__(self) -> int:
        return len(self.array)

    def __getitem__(self, at: Any) -> Any:
        if isinstance(at, slice | np.ndarray):
            return _Packed(self.array[at])
        return tidy(self.array[at].decode(errors="replace"))

    def __iter__(self) -> Iterator[str]:
        return (tidy(cell.decode(errors="replace")) for cell in self.array)


@dataclass(frozen=True, eq=False)
class Column:
    """Row i holds `texts[codes[i]]`. `parsed` keeps what has been read from the texts."""

    name: str
    texts: Sequence[str]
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

    @classmethod
    def of_bytes(cls, name: str, cells: NDArray[np.bytes_]) -> Column:
        """Build a column from raw cells in UTF-8.

        Timestamps and fractions that seldom repeat are left as they are, so equal ones may have
        different codes.
        """
        head = cells[:2000].tolist()
        measured = sum(_MEASURED.fullmatch(cell) is not None for cell in set(head))
        if len(cells) > _MANY and measured > 0.4 * (len(head) - head.count(b"")) > 100:
            return cls(name, _Packed(cells), np.arange(len(cells)))
        codes, examples = distinct_rows(_as_rows(cells))
        texts = _Packed(cells if len(examples) == len(cells) else cells[examples])
        if len(texts) > _MANY:
            return cls(name, texts, codes)
        merged = cls.of(name, texts)
        return cls(
            name, merged.texts, merged.codes[codes] if len(merged.texts) < len(texts) else codes
        )

    def __str__(self) -> str:
        return quote(self.name)

    def take(self, rows: Ints | slice, name: str | None = None) -> Column:
        """Return some of the rows as a column, perhaps under another name."""
        codes = self.codes[rows]
        used = np.zeros(len(self.texts), dtype=bool)
        used[codes] = True
        texts = self.texts
        if not used.all():
            first, size = int(used.argmax()), int(np.count_nonzero(used))
            if used[first : first + size].all():
                texts, codes = texts[first : first + size], codes - first
            else:
                kept = used.nonzero()[0]
                texts = (
                    texts[kept]
                    if isinstance(texts, _Packed)
                    else [texts[at] for at in kept.tolist()]
                )
                codes = (used.cumsum() - 1)[codes]
        return Column(self.name if name is None else name, texts, codes)

    def cell(self, position: int) -> str:
        """Return the text at a position."""
        return self.texts[int(self.codes[position])]

    def holding(self, text: str) -> Bools:
        """Return, for each row, whether it holds exactly this text."""
        if isinstance(self.texts, _Packed):
            array, wanted = self.texts.array, text.encode(errors="replace")
            same = _as_rows(array)[:, 0] == (wanted or b"\0")[0]
            same[same] = array[same] == wanted
            return same[self.codes] if same.any() else np.zeros(len(self.codes), dtype=bool)
        if text not in self.texts:
            return np.zeros(len(self.codes), dtype=bool)
        return self.codes == self.texts.index(text)

    def test(self, holds: Callable[[str], object]) -> Bools:
        """Return, for each row, whether its text passes a test."""
        return np.array([bool(holds(text)) for text in self.texts], dtype=bool)[self.codes]

    def test_words(self, holds: Callable[[str], object]) -> Bools:
        """Do as `test` does, more quickly, for a test that no text with a digit passes."""
        passed = np.zeros(len(self.texts), dtype=bool)
        for text, at in self._without_digits.items():
            passed[at] = bool(holds(text))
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
        """Some filled cells from all through the column."""
        filled = self.codes[~self.empty] if self.empty.any() else self.codes
        if len(filled) > _SAMPLE:  # at random, since a regular stride could follow the daily cycle
            filled = filled[np.sort(np.random.default_rng(0).integers(len(filled), size=_SAMPLE))]
        return [self.texts[code] for code in filled.tolist()]

    @cached_property
    def kind(self) -> str:
        """What most filled cells hold."""
        return usual(map(parsing.kind, self.sample))

    def by_shape(self) -> Iterator[tuple[Ints, Bytes]]:
        """Yield groups of texts that differ only in digits, as positions and rows of bytes.

        The rows are the caller's to change. They end in zeros, and long texts are cut short.
        """
        cells = self._bytes()
        for start in range(0, len(cells), _BLOCK):
            rows = _as_rows(cells[start : start + _BLOCK])
            digits = rows - np.uint8(_ZERO)
            shapes = distinct_rows(rows - digits * (digits < 10))[0]
            if not shapes.any():
                yield start + np.arange(len(rows)), rows.copy()
                continue
            order = shapes.astype(np.uint16).argsort(kind="stable")
            for alike in np.split(order, np.bincount(shapes).cumsum()[:-1]):
                yield start + alike, rows.take(alike, axis=0)

    def with_marks(self, marks: bytes) -> Iterator[str]:
        """Yield the texts that hold any of some characters."""
        cells = self._bytes()
        for start in range(0, len(cells), _BLOCK):
            rows = _as_rows(cells[start : start + _BLOCK])
            found = np.any([rows == mark for mark in marks], axis=0).ravel().nonzero()[0]
            yield from (self.texts[start + at] for at in pd.unique(found // rows.shape[1]))

    def _bytes(self) -> NDArray[np.bytes_]:
        if isinstance(self.texts, _Packed):
            return self.texts.array
        width = min(max(map(len, self.texts)) // 8 * 8 + 8, parsing.LONGEST_CELL + 8)
        try:
            return np.array(self.texts, dtype=f"S{width}")
        except UnicodeError:
            return np.array([text.encode(errors="replace") for text in self.texts], f"S{width}")

    @cached_property
    def _without_digits(self) -> dict[str, list[int] | int]:
        """The texts that may have no digit, with their positions."""
        if not isinstance(self.texts, _Packed):
            return {text: at for at, text in enumerate(self.texts) if not "0" <= text < ":"}
        rows = _as_rows(self.texts.array)
        at = np.flatnonzero(rows[:, 0] - np.uint8(_ZERO) >= 10)
        blank, at = at[rows[at, 0] == 0], at[rows[at, 0] != 0]
        for position in range(1, rows.shape[1]):
            at = at[rows[at, position] - np.uint8(_ZERO) >= 10]
        found: dict[str, Any] = {"": blank.tolist()}
        for position in at.tolist():
            found.setdefault(self.texts[position], []).append(position)
        return found


def is_verbatim(row: Bytes, text: str) -> bool:
    """Say whether a row of bytes is the whole of its text, with a byte for each character."""
    return text.isascii() and row.tobytes().rstrip(b"\0") == text.encode()


def _as_rows(cells: NDArray[np.bytes_]) -> Bytes:
    """View texts, whose width is a multiple of 8, as a row of bytes each."""
    return np.ascontiguousarray(cells).view(np.uint8).reshape(len(cells), -1)


def distinct_rows(rows: Bytes) -> tuple[Ints, Ints]:
    """Number the distinct rows from 0. Return each row's number, and an example of each.

    Rows of more than 8 bytes are told apart by a 64-bit hash.
    """
    words = rows.view(np.uint64)
    if (words[1:] == words[:-1]).all():
        return np.zeros(len(rows), dtype=np.int64), np.zeros(1, dtype=np.int64)
    key = words[:, 0].copy()
    for position in range(1, words.shape[1]):
        for _ in range(2):
            key *= np.uint64(0x9E3779B97F4A7C15)
            key ^= key >> np.uint64(32)
        key += words[:, position]
    many = len(pd.unique(key[:2000])) > 1900
    if many and np.diff(np.sort(key)).all():
        return np.arange(len(key)), np.arange(len(key))
    codes, values = pd.factorize(key, size_hint=len(key) if many else 2000)
    examples = np.zeros(len(values), dtype=np.int64)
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
