"""Check that the chosen dates and times make sense beside the rest of the table."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from qsim.core.arrays import Floats
from qsim.core.errors import InputError
from qsim.demand import vocabulary
from qsim.demand.files.column import Column
from qsim.demand.files.dates import DAY
from qsim.demand.files.table import Table
from qsim.demand.notes import format_clock, quote

_NOON = DAY // 2
_HALF_DAY = re.compile(r"(?:\d{1,2}(?::\d\d)? ?)?([ap])\.?m\.?", re.IGNORECASE)
_STRAY_SHARE = 0.01


def on_24_hour_clock(seconds: Floats, column: Column, table: Table) -> Floats:
    """Convert the times of a 12-hour clock whose AM or PM is in another column or left out."""
    clock = str(table.options.clock or "")
    if clock == "24" or (seconds >= _NOON + 3600).any() or (seconds < 3600).any():
        return seconds
    if any(re.search(r"\d ?[ap]\.?m", text, re.IGNORECASE) for text in column.sample):
        return seconds
    for other in table.columns:
        if other.sample and all(map(_HALF_DAY.fullmatch, other.sample)):
            table.notes.used["clock"] = f"12 hours, with AM or PM from {other} (--clock)"
            late = other.test(lambda text: "p" in text.lower())
            ends = other.test(lambda text: text[:1].isdigit())  # "11:30", "-", "12:00PM"
            end = np.array([int((re.findall(r"\d+", t[:9]) or [0])[0]) for t in other.texts])
            late ^= ends & (seconds // 3600 % 12 > end[other.codes] % 12)
            return seconds % _NOON + _NOON * late
    hours = set(np.unique(seconds[table.kept & ~np.isnan(seconds)] // 3600).tolist())
    closed = [hour for hour in range(2, 12) if hour not in hours]
    if closed and (clock or {1, 2, 11} <= hours):
        opens = 3600 * (closed[-1] + 1)
        table.notes.used["clock"] = f"12 hours, opening at {format_clock(opens)} (--clock)"
        if not clock:
            table.notes.warnings.append(
                f"{column} has no hour after 12, so times before {format_clock(opens)} were taken "
                "as afternoon; --clock 24 keeps them as written."
            )
        return np.where(seconds < opens, seconds + _NOON, seconds)
    if clock or len(hours) == 12:
        raise InputError(
            f"{column} has every hour from 1 to 12 and no other, so morning cannot be told from "
            "afternoon; add AM and PM, or give --clock 24 if the times are right as written"
        )
    return seconds


def drop_stray_dates(table: Table, days: Floats) -> None:
    """Drop the few rows that are far from all others in time, such as those dated 1970."""
    present, rows = np.unique(days[table.kept].astype(float, copy=False), return_counts=True)
    shares = rows.cumsum() / rows.sum()
    first, last = present[np.searchsorted(shares, [_STRAY_SHARE, 1 - _STRAY_SHARE])]
    breaks = np.flatnonzero(np.diff(present) > max(last - first, 60))
    early, late = (present[breaks + 1], present[breaks])
    first, last = early[early <= first].max(initial=-np.inf), late[late >= last].min(initial=np.inf)
    if table.options.days is None and (strays := (days < first) | (days > last)).any():
        table.drop(strays, "dated far from all the others; see --days")


def check_calendar(table: Table, written: Floats, calendar: str, used: tuple[Column, ...]) -> None:
    """Refuse to merge rows of different days, if the columns that part them were not read."""
    if calendar == "dates":
        return
    for column in table.columns:
        words = column.words.split()
        dated = (
            "date" in words or vocabulary.LONG_PERIOD.fullmatch(column.words) or words == ["day"]
        )
        if column in used or not dated or not column.sample:
            continue
        pairs = pd.DataFrame({"day": written // DAY, "code": column.codes})[table.kept]
        if (pairs.groupby("day")["code"].nunique() > 1).any():
            raise InputError(
                f"{quote(column.sample[0])} in {column} is not a date that qsim knows, so rows of "
                "different days would be merged; write dates like 2024-01-31, give year, month and "
                "day a column each, or pick one day with --where"
            )
