"""Find, among the other times in a row of a log, the start and the end of service."""

from __future__ import annotations

import re
from dataclasses import dataclass

import numpy as np

from qsim.core.arrays import Floats
from qsim.core.errors import InputError
from qsim.demand import vocabulary
from qsim.demand.columns.arrival_times import ArrivalTimes, clock_seconds, is_duration
from qsim.demand.files.column import Column
from qsim.demand.files.dates import DAY, Stamps
from qsim.demand.files.table import Table
from qsim.demand.notes import listing
from qsim.demand.questions import Choice, Undecided

_CLOCK_SLACK = 600  # a time this little before the arrival is a clock's error, not the next day
HEAD = 5000  # rows, from which to judge what a column is


@dataclass(frozen=True)
class LaterTime:
    """Something that happened `after` so many seconds from the arrival."""

    column: Column
    after: Floats


def later_times(
    arrivals: ArrivalTimes, temporal: list[Stamps], chosen: list[Column | None]
) -> list[LaterTime]:
    """Return the log's other times, joining a date to a time where their names pair them."""
    calendars = ("dates", arrivals.calendar)
    others = [s for s in temporal if s.column not in arrivals.columns and s.calendar in calendars]
    dates = {_stem(s.column): s.days for s in others if s.seconds is None}
    events = []
    for stamps in others:
        days = dates.get(_stem(stamps.column)) if stamps.days is None else stamps.days
        seconds = 0.0 if stamps.seconds is None else clock_seconds(stamps)
        if days is not None:
            after = days * DAY + seconds - arrivals.written
            if stamps.offsets is not None and arrivals.offsets is not None:
                after = after - stamps.offsets + arrivals.offsets
            if stamps.seconds is None and arrivals.has_clock:
                after = (days - arrivals.written // DAY) * DAY
        else:
            after = (seconds - arrivals.written + _CLOCK_SLACK) % DAY - _CLOCK_SLACK
        if stamps.column in chosen or _is_event(stamps, after, arrivals):
            events.append(
                (
                    stamps.seconds is None and stamps.column not in chosen,
                    LaterTime(stamps.column, after),
                )
            )
    coarse = all(date_only for date_only, _ in events)
    return [event for date_only, event in events if coarse or not date_only]


def _stem(column: Column) -> str:
    return re.sub(r"date|time|\s", "", column.words)


def _is_event(stamps: Stamps, after: Floats, arrivals: ArrivalTimes) -> bool:
    """Tell a time of day from a duration such as 0:02:14 by whether it follows the arrival."""
    known = np.flatnonzero(~np.isnan(after))[:HEAD]
    if not len(known):
        return False
    if stamps.days is not None or stamps.seconds is None:
        vague = stamps.calendar == "numbers" and is_duration(stamps.column)
        return not vague and bool(np.median(after[known]) >= 0 and after[known].any())
    return arrivals.has_clock and bool(
        np.median(after[known]) < np.median(stamps.seconds[known]) / 2
        and np.mean(after[known] >= 0) > 0.6
        and (stamps.column.kind == "clock" or not is_duration(stamps.column))
    )


def service_start(table: Table, events: list[LaterTime], *, needed: bool) -> LaterTime | None:
    """Return the start of service. If it is `needed`, ask when several columns could be it."""
    if (chosen := table.chosen("start_column")) is not None:
        return _event_of(chosen, events, "start")
    if len(events) == 2 and all(event.column.unnamed for event in events):
        return min(events, key=lambda event: mean_after(event.after))
    others = (vocabulary.END, vocabulary.WAIT, vocabulary.EXTRA_WORK)
    possible = [event for event in events if not any(map(event.column.named, others))]
    for words in (vocabulary.ANSWER, vocabulary.SERVICE, vocabulary.START):
        if found := [event for event in possible if event.column.named(words)]:
            return _one_of(table, found, "start", needed=needed)
    return None


def service_end(
    table: Table, events: list[LaterTime], start: LaterTime | None, *, needed: bool
) -> LaterTime | None:
    """Return the end of service: the one named like its start, or else named as service."""
    if (chosen := table.chosen("end_column")) is not None:
        return _event_of(chosen, events, "end")
    later = [
        event
        for event in events
        if event is not start and (start is None or mean_after(event.after - start.after) > 0)
    ]
    ends = [
        e for e in later if e.column.named(vocabulary.END) and not e.column.named(vocabulary.WAIT)
    ]
    ends = [event for event in ends if not event.column.named(vocabulary.GAVE_UP)]
    ends = [event for event in ends if "updated" not in event.column.words] or ends
    if not ends and len(events) <= 2 and later and all(e.column.unnamed for e in events):
        ends = [max(later, key=lambda event: mean_after(event.after))]
    paired = [event for event in ends if start and _subject(event.column) & _subject(start.column)]
    ends = paired or [event for event in ends if event.column.named(vocabulary.SERVICE)] or ends
    if not ends and later and needed:
        raise Undecided(
            "the data does not say which time ends the service",
            *(
                Choice(f"it ends at {e.column}", end_column=table.reference(e.column))
                for e in later[::-1][:5]
            ),
            Choice("none does; give your own mean", service_time="3 min"),
        )
    return _one_of(table, ends, "end", needed=needed) if ends else None


def _subject(column: Column) -> set[str]:
    """Return the words of a name that say what starts or ends, such as "triage"."""
    words = vocabulary.END.sub("", vocabulary.START.sub("", column.words))
    return {word for word in words.split() if not vocabulary.TIME.match(word)} - vocabulary.FILLERS


def mean_after(after: Floats) -> float:
    known = after[~np.isnan(after)][:HEAD]
    return float(known.mean()) if len(known) else 0.0


def _event_of(column: Column, events: list[LaterTime], role: str) -> LaterTime:
    for event in events:
        if event.column is column:
            return event
    raise InputError(f"--{role}-column names {column}, which holds the arrivals; give another")


def _one_of(table: Table, found: list[LaterTime], role: str, *, needed: bool) -> LaterTime:
    if len(found) > 1 and needed:
        raise Undecided(
            f"{listing(event.column for event in found)} could each be the {role} of service",
            *(
                Choice(f"it {role}s at {e.column}", **{f"{role}_column": table.reference(e.column)})
                for e in found[:6]
            ),
        )
    return found[0]
