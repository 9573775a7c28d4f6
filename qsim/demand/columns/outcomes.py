"""Tell from a log who was served and who gave up."""

from __future__ import annotations

import re
from dataclasses import dataclass

import numpy as np

from qsim.core.arrays import Bools
from qsim.core.errors import InputError
from qsim.demand import vocabulary
from qsim.demand.files.column import Column
from qsim.demand.files.table import Table
from qsim.demand.notes import listing, quote

_SERVED, _ABANDONED, _UNSERVED, _OTHER = "served", "abandoned", "turned away", "other"


@dataclass(frozen=True)
class Outcomes:
    """The rows of those who `abandoned`, were `unserved` for another reason, or are `unknown`."""

    column: Column
    abandoned: Bools
    unserved: Bools
    unknown: Bools


def read_outcomes(table: Table) -> Outcomes | None:
    """Sort the outcomes, and drop rows that are not customers; None if no column has outcomes."""
    column = table.chosen("outcome_column") or _find(table)
    served, abandoned = table.options.each("served"), table.options.each("abandoned")
    if column is None:
        if served or abandoned:
            raise InputError("no column holds those outcomes; name it with --outcome-column")
        return None
    meanings = _meanings(column, table)
    unknown = (meanings == _OTHER)[column.codes] & table.kept
    false = column.test(lambda text: vocabulary.NOT_A_CUSTOMER.search(text.lower()))
    false = (
        unknown | (meanings == _UNSERVED)[column.codes] if served and abandoned else unknown & false
    )
    if (false := false & table.kept).any():
        values = listing(map(quote, outcomes_of(column, false)))
        table.drop(false, f"with the outcome {values}, neither --served nor --abandoned")
    described = [
        f"{listing(sorted(quote(column.texts[code]) for code in codes), 5)} {meaning}"
        for meaning in (_SERVED, _ABANDONED, _UNSERVED)
        if len(codes := np.flatnonzero(meanings == meaning).tolist())
    ]
    table.notes.used["outcome"] = (
        f"{column}: {'; '.join(described) or 'none known'} (--outcome-column)"
    )
    marks = ((meanings == meaning)[column.codes] for meaning in (_ABANDONED, _UNSERVED))
    return Outcomes(column, next(marks), next(marks), unknown & table.kept)


def outcomes_of(column: Column, rows: Bools) -> list[str]:
    """Return the distinct outcomes of some rows."""
    return [column.texts[code] for code in np.unique(column.codes[rows]).tolist()]


def _find(table: Table) -> Column | None:
    """Prefer the column that knows of abandoning, then the one that is named as an outcome."""
    scores = {}
    for column in table.columns:
        if column.kind not in ("text", "number"):
            continue
        many = 200 if column.named(vocabulary.OUTCOME) else 30 if column.kind == "text" else 3
        if (
            len(column.texts) > many and not (table.options.served or table.options.abandoned)
        ) or len(column.texts) > 200:
            continue
        meanings = _meanings(column, table)
        known = float(np.mean((meanings != _OTHER)[column.codes]))
        named = column.named(vocabulary.OUTCOME) and (known > 0 or "state" not in column.words)
        abandons = _ABANDONED in meanings and known > 0.5
        if named or abandons:  # "answered" before "resolved", which need not mean "served"
            direct = column.named(vocabulary.ANSWERED) or column.named(vocabulary.GAVE_UP)
            scores[column] = (abandons, named or direct, known)
    return max(scores, key=lambda column: scores[column], default=None)


def _meanings(column: Column, table: Table) -> np.ndarray[tuple[int], np.dtype[np.str_]]:
    told = {
        vocabulary.plain(part): meaning
        for meaning in (_SERVED, _ABANDONED)
        for value in table.options.each(meaning)
        for part in (value, *value.split(","))
    }
    words = [vocabulary.plain(text[:100]) for text in column.texts]
    if set(words) <= vocabulary.YES | vocabulary.NO and not column.named(vocabulary.TIME):
        direct = any(
            map(column.named, (vocabulary.ANSWERED, vocabulary.ABANDONED, vocabulary.ANSWER))
        )
        direct = direct and not re.search(r"\b(within|in|sla|standard|target)\b", column.words)
        yes = _meaning(column.words) if direct or table.options.outcome_column else _OTHER
        no = {_SERVED: _ABANDONED, _ABANDONED: _SERVED}.get(yes, _OTHER)
        return np.array([told.get(word, yes if word in vocabulary.YES else no) for word in words])
    return np.array([told.get(word) or _meaning(word) for word in words])


def _meaning(words: str) -> str:
    if vocabulary.ABANDONED.search(words):
        return _ABANDONED
    if vocabulary.UNSERVED.search(words):
        return _UNSERVED
    return _SERVED if vocabulary.SERVED.search(words) else _OTHER
