"""A study's times and durations as people write them."""

import datetime
import math
import re
from typing import NamedTuple

from qsim.core.errors import ModelError, brief
from qsim.model.study import Study
from qsim.model.units import SECONDS, unit_name
from qsim.model.wall_clock import wall_clock

DAY = 86400
WEEKDAYS = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")
_TIME = re.compile(
    r"(?:(?:week (?P<week>\d+) )?(?P<weekday>[a-z]{3,9})\.?,? |day (?P<day>\d+),? )?"
    r"(?P<hour>\d\d?)(?::(?P<minute>[0-5]\d)(?::(?P<second>[0-5]\d))?|(?= ?[ap]))"
    r"(?: ?(?P<half>[ap])\.?m\.?)?"
)


class ClockTime(NamedTuple):
    seconds: int
    """After midnight."""
    weekday: int | None = None
    days: int | None = None
    """Whole days that "Day 2" or "Week 2" puts before it."""


def weekday(name: str) -> int | None:
    """0 for "Mon" or "monday"; None for anything that is not a day of the week."""
    names = (n for n, day in enumerate(WEEKDAYS) if day.lower().startswith(name.lower()))
    return next(names, None) if len(name) >= 3 else None


def clock_time(value: object) -> ClockTime | None:
    """What "09:30", "9:30 pm", "Tue 09:30" or "Day 2 09:30" says; None for anything else."""
    if isinstance(value, datetime.time):
        value = value.strftime("%H:%M:%S")
    if not isinstance(value, str) or not (
        match := _TIME.fullmatch(" ".join(value.lower().split()))
    ):
        return None
    hour, day = int(match["hour"]), weekday(match["weekday"] or "")
    if match["half"]:
        hour = hour % 12 + 12 * (match["half"] == "p") if 1 <= hour <= 12 else 99
    seconds = 3600 * hour + 60 * int(match["minute"] or 0) + int(match["second"] or 0)
    if seconds > DAY or (match["weekday"] and day is None):
        return None
    days = int(match["day"]) - 1 if match["day"] else match["week"] and 7 * int(match["week"]) - 7
    return ClockTime(seconds, day, days if isinstance(days, int) else None)


class Clock:
    """Converts between a study's time and the time of day."""

    def __init__(self, study: Study) -> None:
        self.study = study
        self.unit = SECONDS[unit_name(study.time_unit)] if study.time_unit else None
        """Seconds in the study's unit of time."""
        self.hours = self.unit / 3600 if self.unit else 1.0
        """Hours in that unit; 1 without a unit, so that "hours" are then the model's own time."""
        self.day = DAY / self.unit if self.unit else math.inf
        start = study.starts_at
        self.start = clock_time(wall_clock(start, study.time_unit, 0)) if start else None

    @property
    def whole_days(self) -> bool:
        """Whether the horizon is a whole number of days."""
        days = self.study.end / self.day
        return days > 0.5 and abs(days - round(days)) < 1e-9

    @property
    def midnight(self) -> float:
        """The last midnight at or before time 0."""
        return -self.start.seconds / DAY * self.day if self.start else 0.0

    def day_of(self, t: float) -> int:
        return math.floor((t - self.midnight) / self.day + 1e-9)

    def time_of(self, time: ClockTime, text: object) -> float:
        """The time on the first day, or on the day named. It may come before time 0."""
        if self.start is None or (time.weekday is not None and self.start.weekday is None):
            example = "08:00" if time.weekday is None else "Mon 08:00"
            raise ModelError(
                f"{brief(str(text))} needs the model to say when it starts; "
                f'add a key such as starts_at = "{example}" under [study]'
            )
        days = time.days or 0
        if time.weekday is not None and self.start.weekday is not None:
            days += (time.weekday - self.start.weekday) % 7
        return self.midnight + (days + time.seconds / DAY) * self.day

    def plain(self, t: float) -> str:
        """The time of day, with the weekday if it is known; a number without `starts_at`."""
        start = self.study.starts_at
        return wall_clock(start, self.study.time_unit, t) if start else f"{t:.10g}"

    def label(self, t: float) -> str:
        """The same, with the day or the week where the horizon has several."""
        if self.start is None:
            return self.plain(t)
        days = self.study.end / self.day - 1e-9
        if self.start.weekday is None:
            return f"Day {self.day_of(t) + 1} " * (days > 1) + self.plain(t)
        return f"Week {self.day_of(t) // 7 + 1} " * (days > 7) + self.plain(t)

    def ticks(self, most: int) -> list[float]:
        """Round times of day within the horizon, for an axis."""
        end, minutes = self.study.end, (1, 5, 15, 30, 60, 120, 180, 360, 720, 1440)
        steps = [self.day * length / 1440 for length in minutes]
        step = next(
            (x for x in steps if end <= most * x), self.day * math.ceil(end / most / self.day)
        )
        first = math.ceil(-self.midnight / step - 1e-9)
        return [t for n in range(most + 1) if (t := self.midnight + (first + n) * step) <= end]

    def readable_unit(self, length: float) -> tuple[str, float]:
        """A unit that suits durations of about this length, and how many make the study's unit."""
        if self.unit is None:
            return "", 1.0
        units = ("days", DAY), ("h", 3600), ("min", 60), ("s", 1)
        name, size = next((u for u in units if length * self.unit >= 2 * u[1] - 1e-6), units[-1])
        return name, self.unit / size

    def spell(self, length: float) -> str:
        """A duration such as "20 s"."""
        if abs(length * self.hours - 1) < 1e-9 and self.unit:
            return "1 h"
        name, factor = self.readable_unit(length)
        return f"{length * factor:.4g} {name}".strip()
