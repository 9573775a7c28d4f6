"""Keep the days that the user asked for."""

from __future__ import annotations

import re

import numpy as np

from qsim.core.arrays import Bools, Floats
from qsim.core.errors import InputError
from qsim.demand import spellings
from qsim.demand.account import quote
from qsim.demand.options import Options
from qsim.demand.stamps import FIRST_MONDAY, day_number, spell_day


def weekday_of(days: Floats) -> Floats:
    """Return 0 for Mondays, up to 6 for Sundays."""
    return (days - FIRST_MONDAY) % 7


def wanted_days(days: Floats, present: Floats, options: Options) -> Bools:
    """Say which of `days` the options keep. Positions count along the sorted days `present`."""
    keep = np.ones(len(days), dtype=bool)
    if options.days is not None:
        text = str(options.days).strip()
        first, colon, last = (part.strip() for part in text.partition(":"))
        if not colon:
            first, last = ("" if text.isdigit() else text), text
        if first:
            keep &= days >= _day(first, present, "--days")
        if last:
            keep &= days <= _day(last, present, "--days")
    for text in options.each("skip_days"):
        for part in text.split(","):
            day = _day(part.strip(), present, "--skip-day")
            if day not in present:
                raise InputError(f"--skip-day is {quote(part)}, but the data has no such day")
            keep &= days != day
    if options.weekdays is not None:
        keep &= np.isin(weekday_of(days), _weekdays(options.weekdays))
    if not keep.any():
        raise InputError(
            "--days, --weekdays and --skip-day leave no day of the data, which runs from "
            f"{spell_day(present[0])} to {spell_day(present[-1])}"
        )
    return keep


def _day(text: str, present: Floats, flag: str) -> float:
    if re.fullmatch(r"[0-9]{1,6}", text) and 1 <= int(text) <= len(present):
        return float(present[int(text) - 1])
    match = re.fullmatch(r"([0-9]{4})-([0-9]{2})-([0-9]{2})", text)
    day = day_number(*map(int, match.groups())) if match else np.nan
    if np.isnan(day):
        raise InputError(
            f"{flag} has {quote(text)}; give a date such as 2024-01-31 or a position from 1 to "
            f"{len(present)}, the number of days in the data"
        )
    return day


def _weekdays(text: str) -> list[int]:
    chosen = []
    for part in text.split(","):
        ends = [spellings.weekday(name) for name in part.split("-")]
        first, last = ends[0], ends[-1]
        if first is None or last is None or len(ends) > 2:
            raise InputError(f"--weekdays is {quote(text)}; write it like mon-fri or sat,sun")
        chosen += [(first + step) % 7 for step in range((last - first) % 7 + 1)]
    return chosen
