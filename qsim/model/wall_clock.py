"""The time of day, and perhaps of the week, that a model's time corresponds to."""

import datetime
import re

from qsim.core.errors import ModelError, brief
from qsim.model.units import SECONDS, unit_name

_DAYS = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")
_START = re.compile(
    rf"(?:({'|'.join(_DAYS)})[a-z]*\s+)?([01]?\d|2[0-3]):([0-5]\d)(?::([0-5]\d))?", re.IGNORECASE
)


def clock_text(start: object) -> object:
    """A time or a date of TOML or Python as `starts_at` holds it. Anything else is unchanged."""
    if not isinstance(start, datetime.time | datetime.date):
        return start
    day = f"{_DAYS[start.weekday()]} " if isinstance(start, datetime.date) else ""
    return day + f"{start:%H:%M:%S}".removesuffix(":00")


def wall_clock(starts_at: str, time_unit: str | None, t: float) -> str:
    """The clock at time `t`, as "09:30", or as "Tue 09:30" if `starts_at` names a day."""
    if not (match := _START.fullmatch(starts_at.strip())):
        raise ModelError(f'{brief(starts_at)} is not a time of day; write "07:00" or "Mon 07:00"')
    if time_unit is None:
        raise ModelError('it needs a time unit; add a top-level key such as time_unit = "minute"')
    day, hour, minute, second = match.groups("")
    start = 3600 * int(hour) + 60 * int(minute) + int(second or 0)
    minutes, seconds = divmod(round(start + t * SECONDS[unit_name(time_unit)]), 60)
    days, minutes = divmod(minutes, 24 * 60)
    weekday = f"{_DAYS[(_DAYS.index(day.title()) + days) % 7]} " if day else ""
    return f"{weekday}{minutes // 60:02d}:{minutes % 60:02d}" + f":{seconds:02d}" * bool(seconds)
