"""Turn a log with a row for each event into each customer's arrival, wait and service."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from qsim.core.arrays import Bools, Floats, Ints
from qsim.core.errors import InputError
from qsim.demand import vocabulary
from qsim.demand.columns.cases import Cases
from qsim.demand.columns.durations import Visits
from qsim.demand.files.column import Column
from qsim.demand.files.table import Table, rows_with
from qsim.demand.notes import listing, quote
from qsim.demand.options import flag

_ROLES = ("arrival_event", "start_event", "end_event", "abandoned")
_ASTERISK = {
    "arrival_event": ["ENTERQUEUE"],
    "start_event": ["CONNECT"],
    "end_event": [
        "COMPLETECALLER",
        "COMPLETEAGENT",
        "TRANSFER",
        "BLINDTRANSFER",
        "ATTENDEDTRANSFER",
    ],
    "abandoned": ["ABANDON", "EXITWITHKEY"],
    "unserved": ["EXITWITHTIMEOUT", "EXITEMPTY"],
}
_BEGINS = re.compile(r"\b(start|begin|began|in progress|in service)")
_MOST_KINDS = 8  # of event, for a single wait and service to be recognised by their names


def keep_first_rows(table: Table, cases: Cases, times: Floats) -> None:
    """Keep the first row of each case."""
    rows = _in_order(table, cases.identifier, times)
    later = np.zeros(len(times), dtype=bool)
    later[rows] = np.diff(cases.identifier.codes[rows], prepend=-1) == 0
    table.notes.used["layout"] = f"a log with a customer for each {cases.identifier} (--layout)"
    table.drop(later & ~cases.identifier.empty, f"with the {cases.identifier} of an earlier row")


def read_events(table: Table, cases: Cases, times: Floats) -> Visits:
    """Keep the row of each customer's arrival, and measure the time from it to the later events."""
    identifier, activity = cases.identifier, cases.activity
    assert activity is not None
    table.notes.used["layout"] = (
        f"a log with a row per event, {activity}, and a customer for each {identifier} "
        "(--layout, --case-column, --activity-column)"
    )
    table.drop(identifier.empty, f"with no {identifier}")
    rows = _in_order(table, identifier, times)
    opens = np.diff(identifier.codes[rows], prepend=-1) != 0
    names = _event_names(table, activity, rows[opens])
    marks = {role: rows_with(activity, names.get(role, []))[rows] for role in (*_ROLES, "unserved")}
    arrive = marks["arrival_event"] if names["arrival_event"] else opens
    if not identifier.named(vocabulary.CASE):  # a person may come again, after leaving
        opens |= arrive & ~np.roll(arrive, 1)
    case, moments = opens.cumsum() - 1, times[rows]

    def first(chosen: Bools, since: Floats | None = None) -> Floats:
        """Return the time of each case's first chosen event, from its time in `since` on."""
        chosen = chosen if since is None else chosen & (moments >= since[case])
        found = np.full(case[-1] + 1, np.nan)
        found[case[chosen][::-1]] = moments[chosen][::-1]
        return found

    arrival = first(arrive)
    start = first(marks["start_event"], arrival)
    end = first(marks["end_event"], start if names["start_event"] else arrival)
    left = np.where(np.isnan(start), first(marks["abandoned"], arrival), np.nan)
    turned_away = first(marks["unserved"], arrival)
    chosen = np.flatnonzero(arrive)
    chosen = chosen[np.diff(case[chosen], prepend=-1) != 0]
    is_arrival, begun = np.zeros((2, len(times)), dtype=bool)
    is_arrival[rows[chosen]], begun[rows] = True, ~np.isnan(arrival[case])
    table.drop(~begun, "of cases with no arrival event")
    table.drop(~is_arrival, "later events of a customer, not counted as arrivals")

    def by_row(values: Floats) -> Floats:
        spread = np.full(len(times), np.nan)
        spread[rows[chosen]] = values[case[chosen]]
        return spread

    described = (
        f"{flag(role)} {listing(map(quote, names[role]), 5)}" for role in _ROLES if names[role]
    )
    table.notes.used["events"] = "; ".join(described) or "the first of each case is its arrival"
    if names["end_event"] and not names["start_event"] and not table.options.service_time:
        table.notes.warnings.append(
            "No event marks the start of service, so the service time includes any wait "
            "(--start-event)."
        )
    waited = np.where(np.isnan(start), np.where(np.isnan(left), turned_away, left), start) - arrival
    service = np.where(np.isnan(left), end - (start if names["start_event"] else arrival), np.nan)
    if names["end_event"]:
        table.notes.used["service"] = "from the events"
    return Visits(
        wait=by_row(waited) if names["start_event"] else None,
        service=by_row(service) if names["end_event"] else None,
        abandoned=~np.isnan(by_row(left)),
        unserved=~np.isnan(by_row(np.where(np.isnan(start), turned_away, np.nan))),
    )


def _in_order(table: Table, identifier: Column, times: Floats) -> Ints:
    rows = np.flatnonzero(table.kept)
    return rows[np.lexsort((times[rows], identifier.codes[rows]))]


def _event_names(table: Table, activity: Column, opening: Ints) -> dict[str, list[str]]:
    """Return the events that have each role: as the options say, or as their names show."""
    present = [activity.texts[code] for code in pd.unique(activity.codes[table.kept])]
    if "ENTERQUEUE" in present:
        found = {role: [n for n in names if n in present] for role, names in _ASTERISK.items()}
    else:
        found = _by_meaning(
            present, activity.texts[int(np.bincount(activity.codes[opening]).argmax())]
        )
    for role in _ROLES:
        for name in (given := table.options.each(role)):
            if not rows_with(activity, [name]).any():
                raise InputError(
                    f"{flag(role)} is {quote(name)}, but {activity} holds "
                    + listing(map(quote, present), 20)
                )
        found[role] = given or found[role]
    return found


def _by_meaning(names: list[str], opening: str) -> dict[str, list[str]]:
    words = {name: vocabulary.plain(name[:100]) for name in names}
    later = [name for name in names if name != opening]

    def having(*patterns: re.Pattern[str]) -> list[str]:
        return [name for name in later if any(pattern.search(words[name]) for pattern in patterns)]

    waits = having(vocabulary.WAIT)
    left = [
        name for name in having(vocabulary.ABANDONED) if not re.match("left$|hang", words[name])
    ]
    ends = [name for name in having(vocabulary.END) if name not in left + waits]
    starts = [
        name for name in having(_BEGINS, vocabulary.ANSWER) if name not in left + waits + ends
    ]
    if len(ends) > 1:  # "service end" before "departure"
        ends = [name for name in ends if vocabulary.SERVICE.search(words[name])] or ends
    if (
        len(starts) > 1
        or len(names) > _MOST_KINDS
        or not (starts or len(names) <= len(ends + left) + 1)
    ):
        starts, ends = [], []
    arrives = bool(vocabulary.ARRIVAL.search(words[opening])) and not vocabulary.END.search(
        words[opening]
    )
    return dict(zip(_ROLES, ([opening] * arrives, starts, ends, left), strict=True))
