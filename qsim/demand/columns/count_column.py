"""Choose the column that counts the arrivals, by its name and by how the columns add up."""

from __future__ import annotations

import re
from enum import IntEnum
from itertools import combinations

import numpy as np

from qsim.core.arrays import Floats
from qsim.demand import vocabulary
from qsim.demand.columns.arrival_times import is_duration
from qsim.demand.files.column import Column
from qsim.demand.files.numbers import numbers
from qsim.demand.files.table import Table
from qsim.demand.notes import listing
from qsim.demand.questions import Choice, Undecided

_MOST_CHOICES = 6


class Rank(IntEnum):
    """How likely a column is to count the arrivals, the likeliest first."""

    OFFERED = 0
    COUNT = 1
    PART = 2  # those answered, say
    UNNAMED = 3


def rank_counts(table: Table, times: list[Column]) -> dict[Column, Rank]:
    """Rank the columns that could be counts."""
    ranks = {column: _rank(column, table) for column in table.columns if column not in times}
    return {column: rank for column, rank in ranks.items() if rank is not None}


def _rank(column: Column, table: Table) -> Rank | None:
    words = re.sub(r"\b(per|by|each) \w+|\b(no|nr) of\b", "", column.words).strip()
    if column.kind != "number" or vocabulary.PRESENT.search(words):
        return None
    timed = is_duration(column) or vocabulary.TIME.search(words) or vocabulary.DATE.search(words)
    if timed or vocabulary.NOT_COUNT.search(words):
        counted = vocabulary.CUSTOMERS.fullmatch(words.split()[-1]) if words else None
        if not (counted or column.unnamed) or "percent" in words:
            return None
    elif column.named(vocabulary.PART) or column.named(vocabulary.OUTFLOW):
        return None if column.named(vocabulary.RATE) else Rank.PART
    elif vocabulary.OFFERED.search(words):
        return Rank.OFFERED
    elif vocabulary.COUNT.search(words) or vocabulary.CUSTOMERS.search(words):
        return Rank.COUNT
    elif column.named(vocabulary.IDENTIFIER):
        return None
    values = numbers(column, table)[table.kept][:20_000]
    steps = np.diff(values)
    if np.mean(values < 0) > 0.05 or (len(steps) > 2 and np.mean(np.abs(steps) == 1) > 0.9):
        return None  # row numbers
    return Rank.UNNAMED


def choose_count(table: Table, ranks: dict[Column, Rank]) -> list[Column]:
    """Return the columns whose sum is the count, or ask if other columns could be as well."""
    if not ranks:
        others = [c for c in table.columns if c.kind == "number"][-_MOST_CHOICES:]
        raise Undecided(
            f"none of {table.names} looks like the count of arrivals (--count-column)",
            *(_choice(table, [column]) for column in reversed(others)),
            Choice("each row is one customer", layout="log"),
        )
    values = {
        column: np.nan_to_num(numbers(column, table)[table.kept][:20_000]) for column in ranks
    }
    best = min(ranks.values())
    found = [column for column in ranks if ranks[column] == best]
    if best == Rank.PART:
        parts = [
            [c for c in found if c.named(words)]
            for words in (vocabulary.ANSWERED, vocabulary.GAVE_UP)
        ]
        if all(parts):  # the largest of each, as opposed to "answered within 20 s"
            return [max(part, key=lambda column: values[column].sum()) for part in parts]
    whole = _sum_of_others(values, found)
    if whole is not None and best == Rank.OFFERED and whole not in found:
        whole = None  # inbound, beside a total with outbound
    if whole is not None and (whole in found or best == Rank.PART or whole.named(vocabulary.TOTAL)):
        table.notes.used["columns"] = f"{whole} is the sum of others"
        return [whole]
    rivals = [
        c for c in ranks if c not in found and (c is whole or _is_rival(c, found[0], ranks, values))
    ]
    if len(found) > 1 or rivals:
        columns = [*found, *rivals]
        if best == Rank.UNNAMED:  # whole numbers that vary most are likeliest
            columns.sort(key=lambda c: (bool((values[c] % 1).any()), -len(c.texts)))
        choices = [_choice(table, [column]) for column in columns[:_MOST_CHOICES]]
        raise Undecided(
            f"{listing(columns)} could each be the count of arrivals",
            *choices,
            *([] if rivals or len(found) > 20 else [_choice(table, found)]),
        )
    (column,) = found
    if best == Rank.UNNAMED and (values[column] % 1).any():
        raise Undecided(
            f"{column} is the only column that could count arrivals, but it has fractions",
            _choice(table, found),
        )
    if best == Rank.PART:
        table.notes.warnings.append(
            f"{column} may count only some of those who arrived; --count-column picks another."
        )
    return found


def _choice(table: Table, columns: list[Column]) -> Choice:
    label = f"{columns[0]} counts them" if len(columns) == 1 else "they add up to it"
    return Choice(label, count_column="+".join(map(table.reference, columns)))


def _is_rival(
    column: Column, best: Column, ranks: dict[Column, Rank], values: dict[Column, Floats]
) -> bool:
    """Say whether a column of lower rank may count all of those of whom the best counts some."""
    own, other = values[best], values[column]
    if (other % 1).any() or "forecast" in column.words or np.mean(other >= own) < 0.95:
        return False
    if ranks[best] == Rank.PART:
        return bool(other.sum() > own.sum())
    counted = ranks[column] == Rank.COUNT and best.named(vocabulary.STAY_START)
    return counted and bool(other.sum() > 1.02 * own.sum())


def _sum_of_others(values: dict[Column, Floats], found: list[Column]) -> Column | None:
    """Return the column that is the sum of others, among which are the rest of those found."""
    columns = sorted(values, key=lambda column: -values[column].sum())[:12]
    for whole in columns:
        rest = [column for column in found if column is not whole]
        spare = [c for c in columns if c is not whole and c not in rest]
        for extra in (group for size in range(3) for group in combinations(spare, size)):
            if len(parts := [*rest, *extra]) > 1 and all(values[c].any() for c in parts):
                total = np.sum([values[column] for column in parts], axis=0)
                if np.abs(values[whole] - total).sum() <= 0.002 * total.sum():
                    return whole
    return None
