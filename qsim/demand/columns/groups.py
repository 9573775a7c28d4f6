"""Handle rows of counts that share a time, so that adding them up counts nobody twice."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd
from scipy import special

from qsim.core.arrays import Bools, Floats, Ints
from qsim.core.errors import InputError
from qsim.demand import vocabulary
from qsim.demand.columns.arrival_times import ArrivalTimes
from qsim.demand.files import parsing
from qsim.demand.files.column import Column
from qsim.demand.files.dates import DAY
from qsim.demand.files.table import Table
from qsim.demand.notes import listing, printable, quote
from qsim.demand.questions import Choice, Undecided

_ADD = "add"
_ALL = re.compile(
    r"all|all .*|.* all|overall|combined|(.* )?(total\w*|subtotal|sum|gesamt\w*)( .*)?"
)
_KINDS_OF_DAY = re.compile(r"\b(week ?days?|weekends?|holidays?|work ?days?|summer|winter)\b")
_MOST_CELLS = 5_000_000
_MOST_CHOICES = 6
_MOST_CLASSES = 50


def combine_groups(
    table: Table, arrivals: ArrivalTimes, counted: list[Column], values: Floats
) -> list[Column]:
    """Drop the rows that repeat or add up others, and return the labels that part the rest."""
    offsets = 0 if arrivals.offsets is None else np.nan_to_num(arrivals.offsets)
    times = pd.factorize(arrivals.written - offsets, use_na_sentinel=False)[0]
    if not (later := _repeats(times, table.kept)).any():
        return []
    if table.options.same_time == "once":
        table.drop(later, "with the time of an earlier row (--same-time)")
        return []
    labels, key = _labels(table, times, [*arrivals.columns, *counted])
    if table.options.same_time != _ADD:
        for column in labels:
            _check_meaning(table, arrivals, column)
        if labels and _is_one_count_repeated(table, times, values, labels):
            table.drop(later, f"that repeat a count under another {labels[0]}; see --same-time")
            return []
        _drop_copies(table, arrivals, key, values)
        for column in labels:
            _drop_sums(table, column, times, values)
    for column in labels:
        _mention_absent(table, column, times, values)
    names = listing(
        f"{column} ({listing(map(quote, _values(column, table)), 5)})" for column in labels
    )
    table.notes.used["groups"] = (
        f"added up over {names or 'the rows of each time'}; --where picks some, --by makes classes"
    )
    return labels


def class_rows(table: Table) -> dict[str, Bools]:
    """Return the kept rows with each value of the --by column, under a name fit for a class."""
    if (column := table.chosen("by")) is None:
        return {}
    codes = np.flatnonzero(np.bincount(column.codes[table.kept]))
    if len(codes) > _MOST_CLASSES:
        raise InputError(
            f"--by names {column}, which has {len(codes):,} values; give a column with at most "
            f"{_MOST_CLASSES}, or pick some with --where"
        )
    classes: dict[str, Bools] = {}
    for code in sorted(codes.tolist(), key=lambda code: column.texts[code]):
        name = re.sub(r"[/.=\s]+", " ", printable(column.texts[code][:60])).strip() or "blank"
        name = next((other for other in classes if other.casefold() == name.casefold()), name)
        classes[name] = classes.get(name, False) | (table.kept & (column.codes == code))
    table.notes.used["classes"] = f"one for each value of {column} (--by)"
    return classes


def _repeats(key: Ints, kept: Bools) -> Bools:
    later = np.zeros(len(key), dtype=bool)
    later[kept] = pd.Index(key[kept]).duplicated()
    return later


def _values(column: Column, table: Table) -> list[str]:
    return [column.texts[code] for code in pd.unique(column.codes[table.kept])]


def _labels(table: Table, times: Ints, taken: list[Column]) -> tuple[list[Column], Ints]:
    """Return the columns that tell apart the rows of one time, and a code for time and labels."""
    labels, key, rows = [], times, int(table.kept.sum())
    shared, distinct = _repeats(times, table.kept).sum(), len(np.unique(times[table.kept]))
    names = (vocabulary.GROUP, vocabulary.IDENTIFIER, vocabulary.HOUR, vocabulary.LONG_PERIOD)
    for column in sorted(table.columns, key=lambda c: (c.kind == "number", len(c.texts))):
        label = column.kind != "number" or any(map(column.named, names))
        label = label or len(column.texts) * distinct <= 1.05 * rows
        if shared and label and column not in taken and 2 * len(column.texts) <= max(rows, 6):
            finer = pd.factorize(key * len(column.texts) + column.codes)[0]
            if (left := _repeats(finer, table.kept).sum()) < shared:
                key, shared = finer, left
                labels.append(column)
    return labels, key


def _is_one_count_repeated(table: Table, times: Ints, values: Floats, labels: list[Column]) -> bool:
    """Say whether rows of one time have the same count, more often than chance would give."""
    groups = pd.Series(values[table.kept]).groupby(times[table.kept]).agg(["min", "max", "size"])
    shared = groups[(groups["size"] > 1) & (groups["max"] > 0)]
    same = shared["min"] == shared["max"]
    surprise = 0.5 * np.log(4 * np.pi * np.maximum(shared["max"][same], 1)).sum()
    if not len(shared) or same.mean() < 0.9 or surprise < 3:
        return False
    if surprise < 7 or len(shared) > 0.9 * len(groups) or shared["max"].max() == 1:
        raise Undecided(
            f"rows with the same time have the same count, under different values of {labels[0]}",
            Choice("one count is repeated", same_time="once"),
            Choice("they are separate groups", same_time=_ADD),
        )
    return True


def _drop_copies(table: Table, arrivals: ArrivalTimes, key: Ints, values: Floats) -> None:
    """Drop exact copies and the hour that comes twice in autumn; ask about other clashes."""
    own, distinct = pd.factorize(values, use_na_sentinel=False)
    copies = _repeats(key * len(distinct) + own, table.kept)
    clashes = _repeats(key, table.kept)
    differing = arrivals.written[clashes & ~copies]
    clocks_go_back = (
        arrivals.has_clock
        and arrivals.calendar == "dates"
        and (differing % DAY < 4 * 3600).all()
        and (np.diff(np.unique(differing // DAY)) > 300).all()
    )
    pasted_twice = 2 * copies.sum() <= table.kept.sum()
    if pasted_twice and (clocks_go_back or not len(differing)):
        table.drop(copies, "that repeat an earlier row")
        table.drop(clashes, "in an hour that came twice, as when clocks go back")
    if (clashes := clashes & table.kept).any():
        first = int((clashes & ~copies).argmax() or clashes.argmax())
        when = quote(" ".join(column.cell(first) for column in arrivals.columns))
        raise Undecided(
            f"row {table.rows[first]} gives a second{'' if copies[first] else ', different'} count "
            f"for {when}, and {clashes.sum():,} of the rows share a time like that",
            Choice("the counts add up", same_time=_ADD),
            Choice("the first count of each time is right", same_time="once"),
            Choice("each row is one customer", layout="log"),
        )


def _check_meaning(table: Table, arrivals: ArrivalTimes, column: Column) -> None:
    """Ask which value to keep, if the values name different measures or different days."""
    texts = _values(column, table)
    words = [vocabulary.plain(text[:100]) for text in texts[:200]]
    inward = [
        bool(vocabulary.OFFERED.search(word) or word in ("in", "opened", "created"))
        for word in words
    ]
    others = (vocabulary.PART, vocabulary.OUTFLOW, vocabulary.PRESENT, vocabulary.LENGTH)
    measures = any(inward) and any(
        kind.search(word)
        for word, own in zip(words, inward, strict=True)
        for kind in others
        if not own
    )
    summaries = any(
        vocabulary.AVERAGE.search(w) or re.search("percent|forecast|actual", w) for w in words
    )
    days = arrivals.calendar != "dates" and (
        column.named(vocabulary.LONG_PERIOD)
        or column.named(vocabulary.DATE)
        or all(
            _KINDS_OF_DAY.search(word) or parsing.month(word) or parsing.weekday(word) is not None
            for word in words
        )
    )
    if len(texts) > 1 and (measures or summaries or days or column.named(vocabulary.MEASURE)):
        order = sorted(range(len(words)), key=lambda at: not inward[at])[:_MOST_CHOICES]
        raise Undecided(
            f"{column} seems to name different {'days' if days else 'measures'} "
            f"({listing(map(quote, texts), 8)}), which do not add up",
            *(
                Choice(f"only {quote(texts[at])}", where=[f"{table.reference(column)}={texts[at]}"])
                for at in order
            ),
            Choice("they do add up", same_time=_ADD),
        )
    if not arrivals.has_clock and any(map(column.named, (vocabulary.HOUR, vocabulary.TIME))):
        table.notes.warnings.append(
            f"{column} could not be read as times of day, such as 07:30, so its rows were added up."
        )


def _drop_sums(table: Table, column: Column, times: Ints, values: Floats) -> None:
    """Drop the groups that are named as totals or that add up others; ask about near misses."""
    kept = table.kept.copy()
    totals = np.bincount(column.codes[kept], values[kept], len(column.texts))
    groups = [int(code) for code in np.argsort(totals, kind="stable") if totals[code] > 0]
    for code in groups[1:]:
        words = vocabulary.plain(column.texts[code][:100])
        if _ALL.fullmatch(words) and (code == groups[-1] or "total" in words):
            table.drop(column.codes == code, f"of {quote(column.texts[code])}, a total")
            groups.remove(code)
    if len(groups) < 2:
        return
    kept &= times < max(_MOST_CELLS // len(totals), 1) + times[kept].min()
    rows = times[kept] - times[kept].min()
    cells = np.bincount(
        rows * len(totals) + column.codes[kept], values[kept], (rows.max() + 1) * len(totals)
    )
    counts, parts = cells.astype(float).reshape(-1, len(totals)), groups[:1]
    rest = counts[:, groups[0]].copy()
    for code in groups[1:]:
        own, name = counts[:, code], quote(column.texts[code])
        members = len(parts) if _is_sum(own, rest) else _members(own, counts[:, parts[:41]])
        if members > 1:
            table.drop(column.codes == code, f"of {name}, the sum of {members} others")
            table.notes.warnings.append(
                f"{name} in {column} adds up other groups, and was left out; if it is a group of "
                "its own, give --same-time add."
            )
        elif members or (code == groups[-1] and len(parts) > 1 and _is_near_sum(own, rest)):
            left_out = [f"{table.reference(column)}!={column.texts[code]}"]
            finding = "repeats another group" if members else "is close to the sum of the others"
            raise Undecided(
                f"{name} in {column} {finding}",
                Choice("it counts the same customers", where=left_out),
                Choice("it is the only group wanted", where=[left_out[0].replace("!=", "=", 1)]),
                Choice("it is a group of its own", same_time=_ADD),
            )
        else:
            parts.append(code)
            rest += own


def _is_sum(own: Floats, total: Floats) -> bool:
    """Say whether counts agree far more closely than independent ones could, at most times."""
    seen = own > 0
    if not seen.any() or not 0.9 < total[seen].sum() / own.sum() < 1.1:
        return False
    squares = np.sort((own - total)[seen] ** 2 / (own + total)[seen])
    squares = squares[: len(squares) - len(squares) // 10]
    if own.sum() < 3 * seen.sum():  # small counts often agree by chance
        return bool(len(squares) >= 20 and np.array_equal(own, total))
    chance = special.chdtr(len(squares), squares.sum() + (0.25 / own[seen]).mean() * len(squares))
    return bool(squares.mean() < 0.1 and chance < 1e-3)


def _members(own: Floats, others: Floats) -> int:
    """Return how many of the other groups add up to this one; 0 if none do."""
    if others.shape[1] > 40 or len(own) < others.shape[1] + 3:
        return 0
    members = np.linalg.lstsq(others[:2000], own[:2000])[0] > 0.5
    return int(members.sum()) if _is_sum(own, others[:, members].sum(axis=1)) else 0


def _is_near_sum(own: Floats, total: Floats) -> bool:
    seen = total > 0
    ratios = own[seen] / total[seen]
    close = np.mean((ratios > 0.95) & (ratios < 1.1)) >= 0.8
    above = len(ratios) >= 7 and np.mean(ratios >= 1) > 0.98 and own.sum() < 1.25 * total.sum()
    return bool(close or above)


def _mention_absent(table: Table, column: Column, times: Ints, values: Floats) -> None:
    """Warn if large groups have no rows for much of the time, which lowers the sum."""
    frame = pd.DataFrame({"time": times, "value": values})[table.kept]
    groups = frame.groupby(column.codes[table.kept]).agg(
        times=("time", "nunique"), total=("value", "sum")
    )
    usual = groups["total"] / groups["times"]
    missing = (usual * (frame["time"].nunique() - groups["times"]))[usual >= 10]
    if missing.sum() > 0.1 * groups["total"].sum():
        table.notes.warnings.append(
            f"Some groups of {column}, such as {quote(column.texts[missing.idxmax()])}, have no "
            "row for much of the time, and count as zero then. See --where and --days."
        )
