"""Find an identifier that repeats, which means that several rows belong to one customer."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from qsim.core.arrays import Bools, Floats, Ints
from qsim.core.errors import InputError
from qsim.demand import vocabulary
from qsim.demand.files.column import Column
from qsim.demand.files.table import Table
from qsim.demand.questions import Choice, Undecided

_SAMPLE = 20_000  # rows
_FEW = 0.02  # share of the rows that repeat an identifier
_MOST_ROWS = 200  # for a case, on average
_MOST_ACTIVITIES = 1000


@dataclass(frozen=True)
class Cases:
    """The column that identifies a customer and, in a log of events, the one that names them."""

    identifier: Column
    activity: Column | None


@dataclass(frozen=True)
class _Repeats:
    """Some whole cases: `rows` in order of case and time, and which come `first` in theirs.

    A case's rows are `near` if they are nearer in time than chance would put them, and `close`
    if they are far nearer.
    """

    rows: Ints
    first: Bools
    near: bool
    close: bool
    simultaneous: bool

    @property
    def share(self) -> float:
        return float(1 - self.first.mean())


def names_customers(column: Column) -> bool:
    """Say whether a column's name is that of an identifier of visits or of people."""
    words = column.words.split()
    if not words or column.kind not in ("number", "text") or words[0] in ("no", "num", "number"):
        return False
    kinds = (vocabulary.CASE, vocabulary.PERSON)
    if vocabulary.IDENTIFIER.fullmatch(words[-1]) or words[-1] == "name":
        return any(map(column.named, kinds))
    return len(words) == 1 and words[0][-1] != "s" and any(map(column.named, kinds))


def find_cases(table: Table, times: Floats, taken: list[Column]) -> Cases | None:
    """Return what groups the rows into customers; None if each row is one."""
    options = table.options
    identifier, activity = table.chosen("case_column"), table.chosen("activity_column")
    events = options.layout == "events" or bool(
        activity or options.start_event or options.end_event
    )
    if options.layout == "log" and not (identifier or events):
        return None
    others = [column for column in table.columns if column not in taken]
    candidates = [identifier] if identifier else [c for c in others if _may_identify(c)]
    candidates.sort(key=lambda c: (not _names_visits(c), not names_customers(c), -len(c.texts)))
    for column in candidates[:6]:
        repeats = _repeats(column, table, times)
        if identifier is None and repeats.share < _FEW:
            if _names_visits(column) and repeats.close:
                table.notes.warnings.append(
                    f"A few rows repeat a value of {column}, and were each taken as a customer; "
                    "--case-column counts them once."
                )
            continue
        steps = activity or _find_activity(column, others, repeats)
        if identifier or (events and (names_customers(column) or repeats.close)):
            if events and steps is None:
                break
            return Cases(column, None if options.layout == "log" else steps)
        if (cases := _weigh(table, column, steps, repeats)) is not None:
            return cases
    if events:
        raise InputError(
            "a log of events needs a column that identifies the customer and one that names the "
            f"event; give --case-column and --activity-column from {table.names}"
        )
    return None


def _weigh(table: Table, column: Column, steps: Column | None, repeats: _Repeats) -> Cases | None:
    """Take the identifier if the evidence is clear, ask if it is not, or else pass it over."""
    visits, people = _names_visits(column), names_customers(column)
    identifies = _identifies(column)
    if steps is not None and (visits or repeats.close):
        if (visits and repeats.share > 0.2) or (identifies and steps.named(vocabulary.ACTIVITY)):
            return Cases(column, steps)
    elif not (repeats.close and (people or column.words in ("id", "number", "ref", "key"))):
        if visits and repeats.share > 0.2 and repeats.near:
            table.notes.warnings.append(
                f"{repeats.share:.0%} of the rows repeat a value of {column}, "
                "and were each taken as a customer; --case-column counts them once."
            )
        return None
    elif visits and repeats.simultaneous:
        table.notes.warnings.append(
            f"Rows with the same {column} have the same time, and were taken as one customer; "
            "--layout log counts each row."
        )
        return Cases(column, None)
    if not visits and repeats.share < 0.3:
        return None  # people who come back soon, such as callers who try again
    one = {"case_column": table.reference(column)}
    if steps is not None and repeats.share > 0.2:
        one["activity_column"] = table.reference(steps)
    else:
        one["layout"] = "log"
    raise Undecided(
        f"{repeats.share:.0%} of the rows repeat a value of {column}",
        Choice(f"each {column} is one customer", **one),
        Choice("each row is one customer", layout="log"),
    )


def _identifies(column: Column) -> bool:
    return names_customers(column) or column.unnamed or column.named(vocabulary.IDENTIFIER)


def _names_visits(column: Column) -> bool:
    return names_customers(column) and column.named(vocabulary.CASE)


def _may_identify(column: Column) -> bool:
    distinct, rows = len(column.texts), len(column.codes)
    if column.kind not in ("number", "text") or not max(2, rows / _MOST_ROWS) <= distinct < rows:
        return False
    if names_customers(column):
        return column.empty.mean() < 0.5
    measures = (
        vocabulary.LENGTH,
        vocabulary.COUNT,
        vocabulary.GROUP,
        vocabulary.ACTIVITY,
        vocabulary.TIME,
        vocabulary.DATE,
    )
    fractions = column.kind == "number" and any("." in text for text in column.sample[:20])
    return distinct >= max(5, rows / (_MOST_ROWS if _identifies(column) else 30)) and not (
        fractions or any(map(column.named, measures))
    )


def _repeats(column: Column, table: Table, times: Floats) -> _Repeats:
    usable = table.kept & ~column.empty & (column.codes % (len(times) // _SAMPLE + 1) == 0)
    sizes = np.bincount(column.codes[usable], minlength=len(column.texts))
    usable &= sizes[column.codes] <= max(
        _MOST_ROWS, 20 * np.mean(sizes[sizes > 0] if sizes.any() else 0)
    )  # "0" for unknown
    rows = np.flatnonzero(usable)
    rows = rows[np.lexsort((times[rows], column.codes[rows]))]
    first = np.diff(column.codes[rows], prepend=-1) != 0
    if first.all():
        return _Repeats(rows, np.ones(1, dtype=bool), False, False, False)
    gaps = np.diff(times[rows], prepend=0)[~first]
    by_chance = np.ptp(times[rows]) / (sizes[column.codes[rows[~first]]] + 1)
    near, close = (
        bool(np.mean(gaps < part * by_chance) > 0.45 and len(gaps) >= 3) for part in (0.3, 0.1)
    )
    return _Repeats(rows, first, near, close, bool(np.mean(gaps == 0) > 0.98))


def _find_activity(identifier: Column, columns: list[Column], repeats: _Repeats) -> Column | None:
    """Return the column in which cases open with one value and go on to others."""
    opens = repeats.first & ~np.append(repeats.first[1:], True)
    scores = {}
    calendar = (vocabulary.DATE, vocabulary.TIME, vocabulary.HOUR, vocabulary.LONG_PERIOD)
    for column in columns if opens.sum() >= 2 else ():
        if column is identifier or any(map(column.named, calendar)):
            continue
        if not 1 < len(column.texts) <= _MOST_ACTIVITIES or column.kind not in ("text", "number"):
            continue
        codes = column.codes[repeats.rows]
        opening = int(np.bincount(codes[opens]).argmax())
        early, late = np.mean(codes[opens] == opening), np.mean(codes[~repeats.first] == opening)
        named = column.named(vocabulary.ACTIVITY)
        clear = early - late > max(0.3, 2.5 / np.sqrt(opens.sum()))
        varies = np.mean(np.diff(codes, prepend=0)[~repeats.first] != 0) > 0.3
        plausible = named and varies and _identifies(identifier) and not repeats.simultaneous
        if plausible or (clear and column.texts[opening]):
            lifecycle = "lifecycle" in column.words or "type" in column.words
            scores[column] = (named, not lifecycle, column.kind == "text", early - late)
    return max(scores, key=lambda column: scores[column], default=None)
