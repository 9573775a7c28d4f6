"""Tell from a log who was served and who gave up."""

from __future__ import annotations

import numpy as np

from qsim.core.arrays import Bools
from qsim.core.errors import InputError
from qsim.demand import vocabulary
from qsim.demand.files.table import Column, Table
from qsim.demand.notes import listing, quote

_SERVED, _ABANDONED, _OTHER = "served", "abandoned", "other"
_MOST_UNKNOWN = 0.1


def read_outcomes(table: Table) -> Bools | None:
    """Return who abandoned, having dropped rows with other outcomes; None if no column says."""
    column = table.chosen("outcome_column") or _find(table)
    if column is None:
        if table.options.each("served") or table.options.each("abandoned"):
            raise InputError("no column holds those outcomes; name it with --outcome-column")
        return None
    meanings = _meanings(column, table)
    meant = meanings[column.codes]
    unknown = (meant == _OTHER) & table.kept
    told = table.options.each("served") and table.options.each("abandoned")
    if unknown.sum() > _MOST_UNKNOWN * table.kept.sum() and not told:
        values = listing(quote(column.texts[code]) for code in np.unique(column.codes[unknown]))
        raise InputError(
            f"{column} has outcomes that qsim does not know: {values}; sort them with --served "
            "VALUE and --abandoned VALUE (given both, rows with any other outcome are dropped)"
        )
    if unknown.any():
        values = listing(quote(column.texts[code]) for code in np.unique(column.codes[unknown]))
        table.drop(unknown, f"with the outcome {values}, neither --served nor --abandoned")
    described = [
        f"{listing(sorted(quote(column.texts[code]) for code in codes), 5)} {meaning}"
        for meaning in (_SERVED, _ABANDONED)
        if len(codes := np.flatnonzero(meanings == meaning))
    ]
    table.notes.used["outcome"] = f"{column}: {'; '.join(described)} (--outcome-column)"
    abandoned: Bools = meant == _ABANDONED
    return abandoned


def _find(table: Table) -> Column | None:
    """Prefer the column that knows of abandoning, then the one that is named as an outcome."""
    scores = {}
    for column in table.columns:
        if len(column.texts) > 200 or column.kind not in ("text", "number"):
            continue
        meanings = _meanings(column, table)
        known = float(np.mean(meanings[column.codes] != _OTHER))
        named = column.named(vocabulary.OUTCOME) and (known > 0 or "state" not in column.words)
        abandons = _ABANDONED in meanings and known > 0.5
        if named or abandons:
            scores[column] = (abandons, named, known)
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
        yes = _meaning(column.words.replace("agent", ""))
        no = {_SERVED: _ABANDONED, _ABANDONED: _SERVED}.get(yes, _OTHER)
        return np.array([told.get(word, yes if word in vocabulary.YES else no) for word in words])
    return np.array([told.get(word) or _meaning(word) for word in words])


def _meaning(words: str) -> str:
    if vocabulary.ABANDONED.search(words):
        return _ABANDONED
    return _SERVED if vocabulary.SERVED.search(words) else _OTHER
