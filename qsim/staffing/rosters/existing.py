"""An existing schedule (servers by interval) or roster (people by shift), read from a table."""

import datetime
import itertools
import math
import os
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from qsim.core.arrays import Floats, Ints
from qsim.core.errors import InputError, ModelError, brief, suggest
from qsim.model.keys import located
from qsim.model.timeline import tidy
from qsim.model.units import duration
from qsim.staffing.clock import Clock, clock_time
from qsim.staffing.horizon import Horizon
from qsim.staffing.rosters import sheets
from qsim.staffing.rosters.supply import Crew
from qsim.staffing.shrinkage import on_duty

# The headings of each column, the most telling first.
_SERVERS = ("servers", "on duty", "agents", "staff", "beds", "nurses", "doctors")
_HEADINGS = {
    "queue": ("queue", "station", "pool"),
    "start": ("start", "start time", "starts", "from", "time", "clock", "interval", "at"),
    "end": ("end", "end time", "ends", "to", "until", "finish"),
    "day": ("day", "weekday", "date"),
    "count": ("people", *_SERVERS, "rostered", "headcount", "count"),
    "shift": ("shift",),
    "breaks": ("breaks", "break"),
    "cost": ("cost",),
}
_RANGE = re.compile(r"\s+to\s+|\s*(?<![eE])(?<=\S)\s*[-–—]\s*")
_BETWEEN_BREAKS = re.compile(r"\s*(?:;|,\s|(?<=:\d\d),)\s*")
_DATE = re.compile(r"(\d{4})[-/](\d\d?)[-/](\d\d?)(?:[T ]+|$)")


@dataclass
class Existing:
    """An interval of a schedule is held as a crew that works only then."""

    pools: list[str]
    crews: list[Crew]
    is_roster: bool
    shrinks: bool
    """Whether its numbers are of those rostered, from whom shrinkage is still to be taken."""
    notes: list[str]

    def edges(self, even: Floats, wraps: bool, keep: bool) -> Floats:
        """Its own intervals, and the `even` ones too for a roster or if they are to be kept."""
        end = even[-1]
        times = np.array(
            [t for crew in self.crews for t in (crew.start, crew.end, *sum(crew.breaks, ()))]
        )
        times = times % end if wraps else times
        own = np.unique(tidy(np.concatenate([times, even * (keep or self.is_roster)])))
        own = own[(own > 1e-9 * end) & (own < end * (1 - 1e-9))]
        return np.concatenate([[0], own[np.diff(own, prepend=0) > 1e-9 * end], [end]])

    def people(self, horizon: Horizon, wraps: bool) -> Ints:
        """The number at work, `[pool, interval]`."""
        end, middles = horizon.edges[-1], horizon.edges[:-1] + horizon.lengths / 2
        people = np.zeros((len(self.pools), horizon.count), dtype=np.int64)
        for crew in self.crews:
            times = middles + end * np.array([[-1], [0], [1]] if wraps else [[0]])
            works = (times >= crew.start) & (times < crew.end)
            for start, stop in crew.breaks:
                works &= (times < start) | (times >= stop)
            people[self.pools.index(crew.pool)] += crew.people * works.sum(axis=0)
        return people

    def servers(self, horizon: Horizon, shrinkage: Floats, wraps: bool) -> Ints:
        return on_duty(self.people(horizon, wraps).astype(float), shrinkage * self.shrinks)


def read_existing(source: Any, clock: Clock) -> Existing:
    """The schedule or roster in a file or a DataFrame."""
    study = clock.study
    pools = {sheets.heading(pool.name): pool.name for pool in study.server_pools}

    def is_header(headings: list[str]) -> bool:
        counts = any(name in _HEADINGS["count"] or name in pools for name in headings)
        return counts and (study.over != "time" or not set(headings).isdisjoint(_HEADINGS["start"]))

    if isinstance(source, pd.DataFrame):
        file, rows = "", source.astype(object).where(source.notna(), None).to_numpy().tolist()
        table = sheets.under_headings("", list(source), rows, 1)
        sheet = table if is_header(list(map(sheets.heading, source))) else None
    elif isinstance(source, str | os.PathLike):
        file, sheet = str(source), sheets.read_sheet(source, is_header)
    else:
        raise InputError(f"cannot evaluate {brief(source)}; give a file's name or a DataFrame")
    try:
        if sheet is None or not sheet.rows:
            raise ModelError(
                "found no schedule; give rows under the headings start and servers, or for a "
                "roster start, end, breaks and people"
            )
        return _Reader(sheet, clock, pools).existing(Path(file).name or "the table")
    except ModelError as error:
        raise ModelError(error.problem, error.key, file) from None


class _Reader:
    def __init__(self, sheet: sheets.Sheet, clock: Clock, pools: dict[str, str]) -> None:
        self.sheet, self.clock, self.study = sheet, clock, clock.study
        headings = [sheets.heading(text) for text in sheet.headings]
        self.columns = {
            role: headings.index(found[0])
            for role, names in _HEADINGS.items()
            if (found := [name for name in names if name in headings])
        }
        counted = headings[self.columns["count"]] if "count" in self.columns else ""
        self.is_roster = counted == "people" or not {"shift", "breaks"}.isdisjoint(self.columns)
        self.shrinks = self.is_roster or counted == "rostered"
        named = {pools[name]: n for n, name in enumerate(headings) if name in pools}
        wide = named and "queue" not in self.columns and (not counted or counted in pools)
        self.counts = named if wide else {"": self.columns.get("count", -1)}
        """The column of each pool's numbers. Under "", the column queue names the pool."""
        if -1 in self.counts.values() or (self.is_roster and "end" not in self.columns):
            missing = "servers" if -1 in self.counts.values() else "end"
            raise ModelError(f"there is no column {missing}; add it")
        dated = [self.columns[role] for role in ("day", "start") if role in self.columns]
        dates = (_date(_text(row[column])) for _, row in sheet.rows for column in dated)
        self.first_date = min(filter(None, dates), default=None)
        self.dayless = True
        """Whether every start so far is a time of day alone."""

    def existing(self, name: str) -> Existing:
        crews = []
        for line, row in self.sheet.rows:
            with located(f"row {line}"):
                crews += [(line, crew) for crew in self._crews(row)]
        found = {crew.pool for _, crew in crews}
        pools = [pool.name for pool in self.study.server_pools if pool.name in found]
        if not pools:
            raise ModelError("no row gives the servers of a station or a pool; name the pools")
        what = "roster" if self.is_roster else "schedule"
        notes = [f"the {what} in {name}" + f", sheet {self.sheet.name}" * bool(self.sheet.name)]
        if not self.is_roster:
            by_pool = ([pair for pair in crews if pair[1].pool == pool] for pool in pools)
            crews = [pair for own in by_pool for pair in self._intervals(own)]
        own, days = [crew for _, crew in crews], self.study.end / self.clock.day
        if self.dayless and days > 1 + 1e-9:
            notes.append("repeated every day")
            shifts = self.clock.day * np.arange(
                0 if self.clock.whole_days else -1, math.ceil(days - 1e-9)
            )
            own = [_moved(crew, by) for by in shifts for crew in own]
            own = [crew for crew in own if crew.end > 0 and crew.start < self.study.end]
        end = self.study.end or 1.0
        if outside := sum(crew.start >= end and crew.people > 0 for crew in own):
            if outside == len(own):
                raise ModelError(
                    f"every row starts after the horizon, {end:g}; give times of day, or times in "
                    "the model's unit counted from its start"
                )
            notes.append(f"without {outside} of its rows, which start after the horizon")
        return Existing(
            pools, [c for c in own if c.start < end], self.is_roster, self.shrinks, notes
        )

    def _crews(self, row: list[Any]) -> Iterator[Crew]:
        cell = {role: row[n] for role, n in self.columns.items()}
        first = next(text for text in row if text != "")
        if sheets.heading(first) in ("total", "totals", "sum") and first not in self.study.stations:
            return
        if any(extra != "" for extra in row[len(self.sheet.headings) :]):
            raise ModelError("it has more cells than there are headings; put quotes round text")
        start, end, breaks = 0.0, math.inf, ()
        if self.study.over == "time":
            start, end, breaks = self._times(cell)
        for name, column in self.counts.items():
            if pool := name or self._pool(cell.get("queue", "")):
                people = _number(row[column], f"the number of {self.sheet.headings[column]}")
                if people % 1 or not 0 <= people <= 1e7:
                    raise ModelError(
                        f"{people:g} cannot be on duty; give a whole number, 0 or more"
                    )
                hours = people * (end - start) * self.clock.hours
                cost = hours if cell.get("cost", "") == "" else _number(cell["cost"], "the cost")
                yield Crew(pool, str(cell.get("shift", "")), start, end, breaks, int(people), cost)

    def _pool(self, name: Any) -> str:
        """Empty for a station that pools serve, whose row only adds them up."""
        pools = self.study.server_pools
        names = [pool.name for pool in pools]
        name = f"{name:g}" if isinstance(name, float) else str(name)
        if name in names or name in self.study.stations:
            return name * (name in names)
        alike = [other for other in names if sheets.heading(other) == sheets.heading(name)]
        if name and len(alike) == 1:
            return alike[0]
        if name:
            raise ModelError(f"there is no station or pool {brief(name)}; {suggest(name, names)}")
        finite = [pool.name for pool in pools if pool.servers.constant != math.inf] or names
        if len(finite) > 1:
            raise ModelError(f"say whose servers these are in a column queue; {suggest('', names)}")
        return finite[0]

    def _times(self, cell: dict[str, Any]) -> tuple[float, float, Any]:
        first, last = cell["start"], cell.get("end", "")
        if last == "" and isinstance(first, str) and not _DATE.match(first):
            first, last = [*_RANGE.split(first, maxsplit=1), ""][:2]
        start = self._time(first, cell.get("day", ""))
        if last == "" and not self.is_roster:
            return start, math.inf, ()
        end = self._time(last, after=start + 1e-9 * self.study.end)
        if end <= start:
            raise ModelError(f"it ends at {end:g}, which is not after its start; correct that")
        return start, end, tuple(self._breaks(str(cell.get("breaks", "")), start, end))

    def _breaks(self, text: str, start: float, end: float) -> Iterator[tuple[float, float]]:
        for part in () if text.lower() in ("", "none", "-") else _BETWEEN_BREAKS.split(text):
            if len(ends := _RANGE.split(part)) != 2:
                raise ModelError(
                    f'the break {brief(part)} needs a start and an end, as in "12:00 to 12:30"'
                )
            leaves = self._time(ends[0], after=start)
            returns = self._time(ends[1], after=leaves)
            if not start <= leaves < returns <= end:
                raise ModelError(f"the break {brief(part)} is not within its shift; move it")
            yield leaves, returns

    def _time(self, value: Any, day: Any = "", after: float | None = None) -> float:
        """A number in the model's unit, or a time by the clock: the first from `after` on."""
        text = _text(value)
        if ":" in text or clock_time(text) or _DATE.match(text):
            return self._clock_time(f"{_day(day)} {text}".strip(), after)
        self.dayless = False
        if day != "" and self.clock.start:
            raise ModelError(f'beside a day, give a time of day such as "09:30", not {brief(text)}')
        if re.search(r"\d\s*[a-df-z]", text, re.IGNORECASE):
            return duration(text, self.study.time_unit)
        return _number(value, "the time")

    def _clock_time(self, text: str, after: float | None) -> float:
        clock, date, first = self.clock, _date(text), self.first_date
        if (time := clock_time(_DATE.sub("", text) or "00:00" if date else text)) is None:
            raise ModelError(
                f'{brief(text)} is not a time; write "09:30", "Mon 09:30" or "2024-03-04 09:30"'
            )
        t, cycle = clock.time_of(time, text), clock.day * (1 if time.weekday is None else 7)
        if date and first and clock.start:  # the first date is the model's first such weekday
            known = clock.start.weekday is not None and self.study.end > clock.day
            t += clock.day * (date - first).days
            t += clock.day * ((first.weekday() - (clock.start.weekday or 0)) % 7) * known
        if date or time.days is not None:
            self.dayless = False
        elif after is not None:
            t += cycle * math.ceil((after - t) / cycle - 1e-12)
        else:
            self.dayless &= time.weekday is None
            t += cycle * (t < -1e-9 and t + cycle < self.study.end * (1 - 1e-9))
        return float(tidy(round(t, 12)))

    def _intervals(self, rows: list[tuple[int, Crew]]) -> list[tuple[int, Crew]]:
        """One pool's rows in order, each lasting until the next if it gives no end."""
        rows = sorted(
            {crew: (line, crew) for line, crew in rows}.values(), key=lambda r: r[1].start
        )
        first, daily = rows[0][1].start, self.dayless and self.study.end > self.clock.day
        last = first + self.clock.day if daily else max(self.study.end or 1.0, first)
        if self.clock.whole_days and not daily:
            last += max(first, 0)  # the last row goes on until the first comes round again
        closed = []
        for (line, crew), (later, after) in itertools.pairwise(
            [*rows, (0, rows[-1][1]._replace(start=last))]
        ):
            if later and (
                after.start == crew.start or after.start < crew.end - 1e-9 * last < math.inf
            ):
                raise ModelError(
                    f"rows {line} and {later} give the servers of {crew.pool} at the same time; "
                    "add a column day, or for shifts head the numbers people"
                )
            closed.append((line, crew._replace(end=after.start) if crew.end == math.inf else crew))
        return closed


def _date(text: str) -> datetime.date | None:
    try:
        return datetime.date(*map(int, match.groups())) if (match := _DATE.match(text)) else None
    except ValueError:
        return None


def _moved(crew: Crew, by: float) -> Crew:
    breaks = tuple((start + by, end + by) for start, end in crew.breaks)
    return crew._replace(start=crew.start + by, end=crew.end + by, breaks=breaks)


def _day(value: Any) -> str:
    text = f"{value:g}" if isinstance(value, float) else _text(value)
    return f"Day {text}" if text.isdigit() else str(_date(text) or text)


def _text(value: Any) -> str:
    """A cell as text. A spreadsheet holds times only to within a fraction of a second."""
    if isinstance(value, datetime.time):
        value = datetime.datetime.combine(datetime.date.min, value) - datetime.datetime.min
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60}:{minutes % 60:02d}:{seconds:02d}"
    if isinstance(value, datetime.datetime):
        return f"{value + datetime.timedelta(seconds=0.5):%Y-%m-%d %H:%M:%S}"
    return str(value)


def _number(value: Any, what: str) -> float:
    text = (
        re.sub(r"(?<=\d)[ '\xa0\u202f](?=\d{3})", "", str(value)).replace("−", "-").strip("$€£¥ ")
    )
    if re.fullmatch(r"-?[1-9]\d{0,2},\d{3}", text):
        raise ModelError(f"{what}, {text}, can be read in two ways; leave out the comma")
    if "," in text and "." in text:
        text = text.replace(min(",.", key=text.index), "")
    try:
        if math.isfinite(found := float(text.replace(",", "."))):
            return found
    except ValueError:
        pass
    raise ModelError(f"{what} is {brief(value) if text else 'missing'}; give a number")
