"""Read from a log how long each customer waited and was served, from durations or from times."""

from __future__ import annotations

import re
from dataclasses import dataclass
from itertools import permutations

import numpy as np

from qsim.core.arrays import Bools, Floats
from qsim.demand import vocabulary
from qsim.demand.columns.arrival_times import ArrivalTimes
from qsim.demand.columns.later_times import (
    HEAD,
    LaterTime,
    later_times,
    mean_after,
    service_end,
    service_start,
)
from qsim.demand.columns.outcomes import Outcomes, outcomes_of, read_outcomes
from qsim.demand.files.column import Column
from qsim.demand.files.dates import Stamps
from qsim.demand.files.numbers import durations, holds_durations
from qsim.demand.files.table import Table
from qsim.demand.notes import listing, quote
from qsim.demand.questions import Choice, Undecided

_MOST_UNKNOWN = 0.1


@dataclass(frozen=True)
class Visits:
    """Each row's seconds of waiting and of service, NaN where unknown; None if no column says.

    Those who are `unserved` left without giving up, as when the lines are busy.
    """

    wait: Floats | None
    service: Floats | None
    abandoned: Bools | None
    unserved: Bools | None = None


def read_visits(table: Table, arrivals: ArrivalTimes, temporal: list[Stamps]) -> Visits:
    """Find the waits and services. With no outcome column, those never served abandoned."""
    options, outcomes = table.options, read_outcomes(table)
    abandoned = None if outcomes is None else outcomes.abandoned
    events = later_times(
        arrivals, temporal, [table.chosen("start_column"), table.chosen("end_column")]
    )
    taken = [*arrivals.columns, *(event.column for event in events)]
    lengths = [
        column
        for column in table.columns
        if column not in taken
        and (column.named(vocabulary.LENGTH) or column.named(vocabulary.ABANDONED))
        and not column.named(vocabulary.NOT_DURATION)
        and holds_durations(column)
        and set(column.texts[:4]) - {"0", "1", ""}
        and 5 * sum(text.startswith("-") for text in column.sample) < len(column.sample)
    ]
    afters = [np.zeros(len(table.rows))[:HEAD], *(event.after[:HEAD] for event in events[:8])]
    spans = [later - earlier for earlier, later in permutations(afters, 2)]
    work = [column for column in lengths if not column.named(vocabulary.WAIT)]
    work_named = _named(work, vocabulary.HANDLING, vocabulary.SERVICE, vocabulary.DURATION)
    by_times = options.end_column or options.start_column
    needs_end = not (
        options.service_time or options.service_column or (work_named and not by_times)
    )
    waits = _named(lengths, vocabulary.WAIT)
    start = service_start(table, events, needed=needs_end or not (waits or options.service_time))
    end = service_end(table, events, start, needed=needs_end)

    wait = service = None
    gave_up = end is not None if abandoned is None else abandoned.any()
    if options.wait_column or (not options.start_column and (gave_up or not options.service_time)):
        wait = _lengths(table, "wait", waits, spans)
    if wait is None and start is not None:
        wait = start.after
        table.notes.used["wait"] = f"from the arrival to {start.column} (--wait-column)"
    if options.service_column or not (options.service_time or (by_times and end)):
        service = _lengths(table, "service", work_named, spans)
    if service is not None:
        service = _without_wait(table, service, wait, abandoned, end)
        _mention_extra_work(table, work)
    elif end is not None:
        service = _service_from_times(table, start, end, wait)

    if outcomes is not None:
        _check_unknown(table, outcomes, wait, service)
    elif wait is not None and service is not None:
        abandoned = ~(service > 0) & (np.isnan(wait) if start else wait > 0)
        abandoned |= ~(service > 0) & (wait > 0) & (np.isnan(start.after) if start else True)
        if (abandoned & table.kept).any():
            table.notes.used["outcome"] = "those never served abandoned (--outcome-column)"
    if (
        abandoned is not None
        and abandoned.any()
        and wait is not None
        and not (wait[abandoned] > 0).any()
    ):
        wait = np.where(abandoned, _time_to_abandon(table, lengths, events, spans, abandoned), wait)
    return Visits(wait, service, abandoned, outcomes.unserved if outcomes else None)


def _check_unknown(
    table: Table, outcomes: Outcomes, wait: Floats | None, service: Floats | None
) -> None:
    """Rows with an unknown outcome count as served. Ask if many may have given up instead."""
    column, unknown = outcomes.column, outcomes.unknown
    if not unknown.any():
        return
    table.notes.used["other outcomes"] = (
        f"{listing(map(quote, outcomes_of(column, unknown)), 5)} count as arrivals who did not "
        "give up (--served, --abandoned)"
    )
    if wait is None or table.options.patience or table.options.abandoned or table.options.served:
        return
    doubtful = unknown & (wait > 0)
    if service is not None:
        shares = np.bincount(column.codes, service > 0) / np.bincount(column.codes)
        doubtful &= shares[column.codes] < 0.5
    values = outcomes_of(column, doubtful)
    if doubtful.sum() > _MOST_UNKNOWN * table.kept.sum():
        choices = [
            Choice("they gave up", abandoned=values),
            Choice("nobody gave up", served=values),
        ]
        if service is None:
            choices = [choices[1], *(Choice("these gave up", abandoned=[v]) for v in values[:5])]
        raise Undecided(
            f"{column} has outcomes that qsim does not know: {listing(map(quote, values))}",
            *choices,
        )
    if values:
        table.notes.warnings.append(
            f"{doubtful.sum():,} with the outcome {listing(map(quote, values), 5)} were not taken "
            "to have given up; if they did, name it with --abandoned."
        )


def _named(columns: list[Column], *names: re.Pattern[str]) -> list[Column]:
    """Return the columns that match the first of `names` that any column matches."""
    plain = [
        c
        for c in columns
        if not c.named(vocabulary.EXTRA_WORK) and not c.named(vocabulary.ABANDONED)
    ]
    return next((found for words in names if (found := [c for c in plain if c.named(words)])), [])


def _qualifiers(column: Column) -> int:
    """Count the words that narrow a duration's name, as "intensive" does that of a stay."""
    words = vocabulary.LENGTH.sub("", column.words).split()
    return sum(w not in vocabulary.FILLERS and w not in vocabulary.UNITS for w in words) + (
        "ring" in column.words
    )


def _lengths(table: Table, role: str, found: list[Column], spans: list[Floats]) -> Floats | None:
    """Read the columns chosen for a role, or else the one found whose name is the most general."""
    columns = table.summed(f"{role}_column")
    if not columns and len(found) > 1:
        found.sort(key=_qualifiers)
        if _qualifiers(found[0]) == _qualifiers(found[1]) or _qualifiers(found[0]):
            names = [table.reference(column) for column in found[:5]]
            raise Undecided(
                f"{listing(found)} could each be the {role}",
                *(Choice(f"it is {quote(name)}", **{f"{role}_column": name}) for name in names),
                Choice("they add up to it", **{f"{role}_column": "+".join(names)}),
            )
        table.notes.warnings.append(
            f"{found[0]} was taken as the {role}, and not {listing(found[1:])} (--{role}-column)."
        )
    parts = []
    for column in columns or found[:1]:
        seconds, unit = durations(column, table, spans)
        unread = ~(seconds >= 0) & ~column.empty
        table.check_cells(unread, column, "a duration", f"give --{role}-column")
        parts.append(np.where(unread, np.nan, seconds))
        added = " + ".join(map(str, columns or found[:1]))
        table.notes.used[role] = f"{added}, {unit} (--{role}-column, --duration-unit)"
    if len(parts) < 2:
        return parts[0] if parts else None
    return np.where(np.isnan(parts).all(axis=0), np.nan, np.nansum(parts, axis=0))


def _without_wait(
    table: Table,
    service: Floats,
    wait: Floats | None,
    abandoned: Bools | None,
    end: LaterTime | None,
) -> Floats:
    """Take the wait off a duration that includes it.

    It does if it spans the whole visit, if those who gave up have one, or if it is never shorter
    than the wait where by chance it often would be.
    """
    if wait is None:
        return service
    both = np.flatnonzero((wait > 0) & (service > 0))[:HEAD]
    if not len(both) or np.mean(service[both] < wait[both]) > 0.01:
        return service
    includes = np.sum(service[both] < np.roll(wait[both], len(both) // 2)) >= max(
        8, 0.05 * len(both)
    )
    if abandoned is not None and (left := abandoned & (wait > 0)).any():
        includes |= np.mean(service[left] >= wait[left]) >= 0.9
    if end is not None:
        misses = np.abs(end.after[both] - service[both])
        includes |= np.mean(misses < np.abs(end.after - wait - service)[both]) > 0.9
    if not includes:
        return service
    table.notes.used["service"] += ", less the wait, which it includes"
    return service - np.nan_to_num(wait)


def _mention_extra_work(table: Table, columns: list[Column]) -> None:
    extra = [column for column in columns if column.named(vocabulary.EXTRA_WORK)]
    handled = any(column.named(vocabulary.HANDLING) for column in columns)
    if extra and not handled and table.options.service_column is None:
        table.notes.warnings.append(
            f"The service leaves out {listing(extra)}. If servers are busy for that time too, "
            "add it with --service-column A+B."
        )


def _service_from_times(
    table: Table, start: LaterTime | None, end: LaterTime, wait: Floats | None
) -> Floats:
    since = "the arrival" if wait is None else "the end of the wait"
    table.notes.used["service"] = (
        f"from {start.column if start else since} to {end.column} (--start-column, --end-column)"
    )
    if start is not None:
        return end.after - start.after
    if (
        wait is None
        and not table.options.service_time
        and not end.column.named(vocabulary.STAY_END)
    ):
        table.notes.warnings.append(
            "The file does not say when service began, so the service time includes any wait."
        )
    return end.after if wait is None else end.after - np.nan_to_num(wait)


def _time_to_abandon(
    table: Table,
    lengths: list[Column],
    events: list[LaterTime],
    spans: list[Floats],
    abandoned: Bools,
) -> Floats:
    """Find the waits of those who gave up, where the wait column covers only the served."""
    left = next((event for event in events if event.column.named(vocabulary.ABANDONED)), None)
    length = next((c for c in lengths if c.named(vocabulary.ABANDONED) and len(c.texts) > 3), None)
    if length is not None and left is None:
        seconds, unit = durations(length, table, spans)
        table.notes.used["wait to abandon"] = f"{length}, {unit}"
        return seconds
    ends = [e for e in events if e.column.named(vocabulary.END) or e.column.unnamed]
    known = [event for event in ends if (event.after[abandoned] > 0).any()]
    if (
        event := left or min(known, key=lambda e: mean_after(e.after[abandoned]), default=None)
    ) is None:
        return np.full(len(table.rows), np.nan)
    table.notes.used["wait to abandon"] = f"from the arrival to {event.column}"
    return event.after
