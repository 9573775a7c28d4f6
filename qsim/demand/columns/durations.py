"""Read from a log how long each customer waited and was served, from durations or from times."""

from __future__ import annotations

import re
from dataclasses import dataclass
from itertools import permutations

import numpy as np

from qsim.core.arrays import Bools, Floats
from qsim.demand import vocabulary
from qsim.demand.columns.arrival_times import ArrivalTimes, clock_seconds, is_duration
from qsim.demand.files.dates import DAY, Stamps
from qsim.demand.files.numbers import durations, holds_durations
from qsim.demand.files.table import Column, Table
from qsim.demand.notes import listing

_CLOCK_SLACK = 600  # a time this little before the arrival is a clock's error, not the next day


@dataclass(frozen=True)
class Visits:
    """Each row's seconds of waiting and of service, NaN where unknown; None if no column says."""

    wait: Floats | None
    service: Floats | None
    abandoned: Bools | None


@dataclass(frozen=True)
class _Event:
    """Something that happened `after` so many seconds from the arrival."""

    column: Column
    after: Floats


def read_visits(
    table: Table, arrivals: ArrivalTimes, temporal: list[Stamps], abandoned: Bools | None
) -> Visits:
    """Find the waits and services. With no outcome column, those never served abandoned."""
    events = _events(arrivals, temporal)
    taken = [*arrivals.columns, *(event.column for event in events)]
    lengths = [
        column
        for column in table.columns
        if column not in taken
        and holds_durations(column)
        and not column.named(vocabulary.NOT_DURATION)
    ]
    afters = [np.zeros(len(table.rows)), *(event.after for event in events[:8])]
    spans = [later[:5000] - earlier[:5000] for earlier, later in permutations(afters, 2)]
    start, end = _service_start(events), _last(events)

    wait = _lengths(table, "wait", _named(lengths, vocabulary.WAIT), spans)
    if wait is None and start is not None:
        wait = start.after
        table.notes.used["wait"] = f"from the arrival to {start.column} (--wait-column)"
    work = [column for column in lengths if not column.named(vocabulary.WAIT)]
    names = (vocabulary.HANDLING, vocabulary.SERVICE, vocabulary.DURATION)
    service = _lengths(table, "service", _named(work, *names), spans)
    if service is not None:
        service = _without_wait(table, service, wait, abandoned)
        _mention_extra_work(table, work)
    elif end is not None:
        service = _service_from_times(table, start, end, wait)

    if abandoned is None and wait is not None and service is not None:
        abandoned = ~(service > 0) & (np.isnan(wait) if start else wait > 0)
        abandoned |= ~(service > 0) & (wait > 0) & (np.isnan(start.after) if start else True)
        if (abandoned & table.kept).any():
            table.notes.used["outcome"] = "those never served abandoned (--outcome-column)"
    if abandoned is not None and wait is not None and not (wait[abandoned] > 0).any():
        wait = np.where(abandoned, _time_to_abandon(table, lengths, events, spans), wait)
    return Visits(wait, service, abandoned)


def _events(arrivals: ArrivalTimes, temporal: list[Stamps]) -> list[_Event]:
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
        if _is_event(stamps, after, arrivals):
            events.append((stamps.seconds is None, _Event(stamps.column, after)))
    coarse = all(date_only for date_only, _ in events)
    return [event for date_only, event in events if coarse or not date_only]


def _stem(column: Column) -> str:
    return re.sub(r"date|time|\s", "", column.words)


def _is_event(stamps: Stamps, after: Floats, arrivals: ArrivalTimes) -> bool:
    """Tell a time of day from a duration such as 0:02:14 by whether it follows the arrival."""
    known = ~np.isnan(after)
    if not known.any():
        return False
    if stamps.days is not None or stamps.seconds is None:
        vague = stamps.calendar == "numbers" and is_duration(stamps.column)
        return not vague and bool(np.median(after[known]) >= 0)
    return arrivals.has_clock and bool(
        np.median(after[known]) < np.median(stamps.seconds[known]) / 2
        and (stamps.column.kind == "clock" or not is_duration(stamps.column))
    )


def _service_start(events: list[_Event]) -> _Event | None:
    begins = (vocabulary.ANSWER, vocabulary.SERVICE, vocabulary.START)
    for words in begins:
        for event in events:
            column = event.column
            ended = column.named(vocabulary.END) or column.named(vocabulary.WAIT)
            if column.named(words) and not ended and "disconnect" not in column.words:
                return event
    return None


def _last(events: list[_Event]) -> _Event | None:
    ends = [
        event
        for event in events
        if event.column.named(vocabulary.END) and not event.column.named(vocabulary.WAIT)
    ]
    return max(ends, key=lambda event: float(np.nansum(event.after)), default=None)


def _named(columns: list[Column], *names: re.Pattern[str]) -> list[Column]:
    """Return the columns that match the first of `names` that any column matches."""
    plain = [
        c
        for c in columns
        if not c.named(vocabulary.EXTRA_WORK) and not c.named(vocabulary.ABANDONED)
    ]
    return next((found for words in names if (found := [c for c in plain if c.named(words)])), [])


def _lengths(table: Table, role: str, found: list[Column], spans: list[Floats]) -> Floats | None:
    """Read the columns chosen for a role, or else the one of those found with the most in it."""
    if role == "service" and table.options.service_time and not table.options.service_column:
        return None
    columns = table.summed(f"{role}_column")
    if not columns and len(found) > 1:
        found.sort(key=lambda column: ("ring" in column.words, column.words))
        table.notes.warnings.append(
            f"{listing(found)} could each be the {role}; the first was used (--{role}-column)."
        )
    parts = []
    for column in columns or found[:1]:
        seconds, unit = durations(column, table, spans)
        unread = ~(seconds >= 0) & ~column.empty
        table.check_cells(unread, column, "a duration", f"give --{role}-column")
        parts.append(np.where(unread, np.nan, seconds))
        names = " + ".join(map(str, columns or found[:1]))
        table.notes.used[role] = f"{names}, {unit} (--{role}-column, --duration-unit)"
    if not parts:
        return None
    return np.where(np.isnan(parts).all(axis=0), np.nan, np.nansum(parts, axis=0))


def _without_wait(
    table: Table, service: Floats, wait: Floats | None, abandoned: Bools | None
) -> Floats:
    """Take the wait off a duration that includes it, as it must if those who gave up have one."""
    if wait is None or abandoned is None or not (left := abandoned & (wait > 0)).any():
        return service
    if np.mean(service[left] >= wait[left]) < 0.9 or np.mean(service < wait) > 0.01:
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
    table: Table, start: _Event | None, end: _Event, wait: Floats | None
) -> Floats:
    since = "the arrival" if wait is None else "the end of the wait"
    table.notes.used["service"] = (
        f"from {start.column if start else since} to {end.column} (--service-column)"
    )
    if start is not None:
        return end.after - start.after
    if wait is None:
        table.notes.warnings.append(
            "The file does not say when service began, so the service time includes any wait."
        )
        return end.after
    return end.after - np.nan_to_num(wait)


def _time_to_abandon(
    table: Table, lengths: list[Column], events: list[_Event], spans: list[Floats]
) -> Floats:
    """Find the waits of those who gave up, where the wait column covers only the served."""
    left = next((event for event in events if event.column.named(vocabulary.ABANDONED)), None)
    length = next((c for c in lengths if c.named(vocabulary.ABANDONED) and len(c.texts) > 3), None)
    if length is not None and left is None:
        seconds, unit = durations(length, table, spans)
        table.notes.used["wait to abandon"] = f"{length}, {unit}"
        return seconds
    if (event := left or _last(events)) is None:
        return np.full(len(table.rows), np.nan)
    table.notes.used["wait to abandon"] = f"from the arrival to {event.column}"
    return event.after
