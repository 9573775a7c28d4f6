"""Handle rows of counts that share a time: groups to add up, duplicates or conflicts."""

from __future__ import annotations

import numpy as np
import pandas as pd

from qsim.core.arrays import Floats
from qsim.core.errors import InputError
from qsim.demand import vocabulary
from qsim.demand.columns.arrival_times import ArrivalTimes
from qsim.demand.files.dates import DAY
from qsim.demand.files.table import Column, Table
from qsim.demand.notes import listing, quote


def combine_groups(
    table: Table, arrivals: ArrivalTimes, counted: list[Column], values: Floats
) -> None:
    """Allow rows to share a time if labels tell them apart; drop copies; refuse contradictions."""
    offsets = 0 if arrivals.offsets is None else np.nan_to_num(arrivals.offsets)
    key = pd.DataFrame({"time": arrivals.written - offsets})[table.kept]
    if not key.duplicated().any():
        return
    labels: list[Column] = []
    for column in sorted(table.columns, key=lambda column: len(column.texts)):
        label = column.kind == "text" or column.named(vocabulary.GROUP)
        if (
            label
            and column not in (*arrivals.columns, *counted)
            and 2 * len(column.texts) <= len(key)
        ):
            finer = key.assign(**{f"label {len(labels)}": column.codes[table.kept]})
            if finer.duplicated().sum() < key.duplicated().sum():
                key = finer
                labels.append(column)
    copies, clashes = np.zeros((2, len(values)), dtype=bool)
    copies[table.kept] = key.assign(value=values[table.kept]).duplicated()
    clashes[table.kept] = key.duplicated()
    if 2 * copies.sum() <= len(key):  # more copies than that are not an export pasted twice
        table.drop(copies, "that repeat an earlier row")
    days = np.unique(arrivals.written[clashes & table.kept] // DAY)
    if arrivals.has_clock and arrivals.calendar == "dates" and (np.diff(days) > 300).all():
        night = arrivals.written % DAY < 4 * 3600
        table.drop(clashes & night, "in an hour that came twice, as when clocks go back")
    if (clashes := clashes & table.kept).any():
        first = int(clashes.argmax())
        when = " ".join(column.cell(first) for column in arrivals.columns)
        raise InputError(
            f"row {table.rows[first]} gives a second, different count for {quote(when)}; remove "
            "one, or give --where, --date-column, --time-column or --layout log"
        )
    for column in labels:
        _check_parts(table, column, values)
    if labels:
        table.notes.used["groups"] = (
            f"added up over {listing(labels)}; --where {quote(labels[0].name + '=VALUE')} picks one"
        )


def _check_parts(table: Table, column: Column, values: Floats) -> None:
    """Make sure that adding up the groups counts nobody twice."""
    words = [vocabulary.plain(text[:100]) for text in column.texts]
    totals = np.bincount(column.codes[table.kept], values[table.kept], len(words))
    largest, groups = int(totals.argmax()), np.count_nonzero(totals)
    named = words[largest] == "all" or vocabulary.TOTAL.search(words[largest])
    if groups > 1 and (named or (groups > 2 and 2 * totals[largest] == totals.sum())):
        table.drop(column.codes == largest, f"of {quote(column.texts[largest])}, the others' sum")
    elif any(vocabulary.OFFERED.search(word) for word in words) and any(
        vocabulary.PART.search(word) for word in words
    ):
        raise InputError(
            f"{column} names different measures ({listing(map(quote, column.texts))}), which do "
            f"not add up; pick the arrivals with --where {quote(column.name + '=VALUE')}"
        )
