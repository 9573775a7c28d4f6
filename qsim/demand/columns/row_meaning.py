"""Decide whether a row is an interval with a count, or belongs to one customer.

The times say whether counts are possible, and the other columns say whether customers are. Where
both remain possible, the user is asked.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from qsim.core.arrays import Floats
from qsim.core.errors import InputError
from qsim.demand import vocabulary
from qsim.demand.columns.arrival_times import ArrivalTimes, is_duration, too_coarse
from qsim.demand.columns.cases import names_customers
from qsim.demand.columns.count_column import Rank, choose_count, rank_counts
from qsim.demand.files.column import Column
from qsim.demand.files.dates import DAY, Stamps
from qsim.demand.files.numbers import holds_durations, numbers
from qsim.demand.files.table import Table
from qsim.demand.questions import Choice, Undecided

_HEAD = 20_000  # rows
_OF_LOGS = ("outcome", "wait", "start", "end", "case", "activity")


def _enough(times: Floats) -> Floats:
    """Return only the first of many times, if those already lie seconds apart."""
    return times[:_HEAD] if len(times) > _HEAD and (spacing(times[:_HEAD]) or 60) < 60 else times


def spacing(times: Floats) -> float | None:
    """Return the usual gap between times if nearly all lie on a grid of it, and else None."""
    times = _enough(times)
    gaps = np.diff(np.unique(np.round(times)))
    if len(gaps) == 0:
        return None
    sizes, counts = np.unique(gaps, return_counts=True)
    usual = float(sizes[counts.argmax()])
    if usual >= DAY - 3600:
        return float(DAY * round(usual / DAY)) if (gaps % 3600 == 0).all() else None
    return usual if np.mean(gaps % usual == 0) >= 0.95 else None


def without_jitter(arrivals: ArrivalTimes, table: Table) -> ArrivalTimes:
    """Round to the minute the times of a report that was written a few seconds late or early."""
    head = np.round(arrivals.written[:_HEAD][table.kept[:_HEAD]] / 60) * 60
    if len(head) > _HEAD / 2 and (spacing(head) or 300) < 300:
        return arrivals
    rounded = np.round(arrivals.written / 60) * 60
    gap = spacing(rounded[table.kept]) or 0
    gaps = np.diff(np.sort(rounded[table.kept]))
    if gap < 300 or len(gaps) < 5 or np.mean(gaps == gap) < 0.7:
        return arrivals
    return replace(arrivals, written=rounded)


def count_columns(
    table: Table, arrivals: ArrivalTimes, temporal: list[Stamps]
) -> list[Column] | None:
    """Return the columns whose sum is the count of arrivals, or None if rows are not intervals."""
    options = table.options
    if options.layout in ("log", "events"):
        return None
    _refuse_long_periods(table, arrivals)
    if options.count_column is not None:
        return table.summed("count_column")
    ranks = rank_counts(
        table,
        [
            *arrivals.columns,
            *(s.column for s in temporal if s.calendar == "dates" and s.days is not None),
        ],
    )
    if options.layout == "counts" or options.period is not None:
        return choose_count(table, ranks)
    if any(getattr(options, f"{role}_column") for role in _OF_LOGS):
        return None
    ranks = {c: rank for c, rank in ranks.items() if not (numbers(c, table)[table.kept] == 1).all()}
    best = min(ranks, key=lambda column: ranks[column], default=None)
    named = best is not None and ranks[best] < Rank.UNNAMED
    strong, weak = _signs_of_customers(table, arrivals, temporal)
    pattern = _pattern(arrivals.written[table.kept])

    if best is None:
        if pattern == "regular" and not (strong or weak):
            return choose_count(table, ranks)
        return None
    log = Choice("each row is one customer", layout="log")
    counts = Choice("each row counts the arrivals in an interval", layout="counts")
    if pattern == "regular":
        if strong and not named:
            raise Undecided(f"the times are evenly spaced, but {strong}", counts, log)
        return choose_count(table, ranks)
    if strong or (weak and not (named and pattern == "grid")):
        if named and (best.named(vocabulary.CUSTOMERS) or pattern == "grid"):
            table.notes.warnings.append(
                f"Each row was taken as one customer, since {strong or weak}. If {best} counts "
                "them, give --count-column."
            )
        return None
    if pattern == "grid":
        tabulated = _is_tabulated(table, arrivals, best)
        if named and not weak and (tabulated or vocabulary.CUSTOMERS.fullmatch(best.words)):
            return choose_count(table, ranks)
        raise Undecided(
            f"the times lie on an even grid, and {best} could be a count",
            *((counts, log) if tabulated else (log, counts)),
        )
    gaps = np.diff(np.sort(arrivals.written[table.kept][:_HEAD]))
    polled = (
        len(gaps) >= 10 and np.mean(np.abs(gaps - np.median(gaps)) < 0.25 * np.median(gaps)) > 0.7
    )
    if named or polled:
        raise Undecided(
            f"the times are uneven, as in a log, but {best} could be a count",
            log,
            Choice(
                f"each row is {best} customers", layout="log", count_column=table.reference(best)
            ),
        )
    return None


def _pattern(times: Floats) -> str:
    """Call times "regular" (a full grid with equal rows at each), on a "grid", or "uneven"."""
    times = _enough(times)
    distinct, rows = np.unique(times, return_counts=True)
    if len(distinct) == 1:
        return "regular" if len(times) == 1 else "grid"
    gap = spacing(distinct)
    full = np.mean(np.diff(distinct) == gap) if gap else 0.0
    even = np.mean(rows == np.median(rows))
    if gap is not None and full > (0.7 if gap >= 60 else 0.9) and even > 0.9:
        return "regular"
    if gap is None or gap < 60:
        return "uneven" if (distinct % 300).any() else "grid"
    return "grid" if gap >= 300 or (rows.max() == 1 and full > 0.3) else "uneven"


def _is_tabulated(table: Table, arrivals: ArrivalTimes, count: Column) -> bool:
    """Say whether nearly every row has a time of its own, or has with the help of two labels."""
    key = pd.factorize(arrivals.written[table.kept][:_HEAD])[0]
    if key.max() + 1 > 0.7 * len(key):
        return True
    labels = [c for c in table.columns if c is not count and 1 < len(c.texts) <= len(key) / 4]
    for _ in range(2):
        finer = (
            key * len(c.texts) + c.codes[table.kept][:_HEAD]
            for c in labels
            if c.kind == "text" or c.named(vocabulary.GROUP) or c.named(vocabulary.IDENTIFIER)
        )
        key = max((pd.factorize(codes)[0] for codes in finer), key=np.max, default=key)
    return bool(key.max() + 1 > 0.999 * len(key))


def _signs_of_customers(
    table: Table, arrivals: ArrivalTimes, temporal: list[Stamps]
) -> tuple[str, str]:
    """Return a strong sign and a weak sign, in words, that a row is not an interval, if any."""
    strong = weak = ""
    for stamps in temporal:
        later = any(map(stamps.column.named, (vocabulary.END, vocabulary.ANSWER)))
        if later and stamps.column not in arrivals.columns and not is_duration(stamps.column):
            if stamps.column.kind == "number" and stamps.calendar != "dates":
                continue
            days = arrivals.written // DAY if stamps.days is None else stamps.days
            after = (
                DAY * days + (0 if stamps.seconds is None else stamps.seconds) - arrivals.written
            )
            if stamps.seconds is not None and len(np.unique(after[:1000][after[:1000] > 0])) > 4:
                strong = f"{stamps.column} comes a varying time after the arrival"
            elif stamps.seconds is None and stamps.column.named(vocabulary.STAY_END):
                strong = f"{stamps.column} gives the end of a stay"
    for column in table.columns:
        if names_customers(column) and len(column.texts) > 0.1 * len(column.codes) > 0.5:
            strong = f"{column} identifies customers"
        elif column.named(vocabulary.OUTCOME) and column.kind == "text" and len(column.texts) > 1:
            weak = weak or f"{column} gives outcomes"
        elif is_duration(column) and holds_durations(column):
            summary = (vocabulary.AVERAGE, vocabulary.TOTAL, vocabulary.NOT_DURATION)
            if not any(map(column.named, summary)):
                weak = f"{column} gives durations"
    return strong, weak


def _refuse_long_periods(table: Table, arrivals: ArrivalTimes) -> None:
    if arrivals.has_clock or arrivals.calendar != "dates":
        return
    gaps = np.diff(np.unique(arrivals.written[table.kept])) / DAY
    if len(gaps) >= 2 and (gaps.min() >= 28 or not (gaps % 7).any()):
        apart = "a week" if gaps.min() < 28 else "a month" if gaps.min() <= 31 else "months"
        raise InputError(too_coarse(f"the dates in {arrivals.columns[0]} are {apart} apart"))
