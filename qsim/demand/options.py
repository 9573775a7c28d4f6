"""The choices that override a fit's guesses and supply what its data lacks."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date, timedelta

from qsim.core.errors import InputError
from qsim.demand.notes import quote
from qsim.model.units import duration

Duration = str | timedelta

CHOICES = {
    "layout": ("counts", "wide", "log", "events"),
    "durations": ("averages", "totals"),
    "same_time": ("add", "once"),
    "clock": ("12", "24"),
    "profile": ("daily", "weekly"),
    "date_order": ("ymd", "dmy", "mdy"),
    "decimal": (".", ","),
    "gaps": ("zero", "unknown"),
    "stamps": ("start", "end"),
    "duration_unit": ("ms", "s", "min", "h", "day"),
    "rate_per": ("interval", "s", "min", "h", "day"),
    "patience_distribution": ("exponential", "weibull", "gamma", "lognormal"),
    "service_distribution": (
        "exponential",
        "gamma",
        "lognormal",
        "weibull",
        "hyperexponential",
        "deterministic",
        "empirical",
    ),
}
_LONGEST = 100 * 365 * 86400


@dataclass(frozen=True, kw_only=True)
class Options:
    """The keywords of `fit`. Each is also a flag of `qsim fit`; None means "work it out"."""

    service_time: Duration | None = None
    service_distribution: str | None = None
    service_scv: float | None = None
    constant_service: bool = False
    patience: Duration | None = None
    patience_distribution: str | None = None
    servers: int | None = None
    answer_within: Duration | None = None
    demand_level: bool = True
    profile: str | None = None
    interval: Duration | None = None
    name: str | None = None
    by: str | None = None

    for_days: str | date | None = None
    volume: float | None = None
    growth: str | float | None = None
    keep_holidays: bool = False

    days: str | int | None = None
    weekdays: str | None = None
    skip_days: Sequence[str] | str = ()
    where: Sequence[str] | str = ()

    layout: str | None = None
    time_column: str | None = None
    date_column: str | None = None
    count_column: str | None = None
    service_column: str | None = None
    wait_column: str | None = None
    start_column: str | None = None
    end_column: str | None = None
    abandoned_column: str | None = None
    outcome_column: str | None = None
    served: Sequence[str] | str = ()
    abandoned: Sequence[str] | str = ()
    case_column: str | None = None
    activity_column: str | None = None
    arrival_event: Sequence[str] | str = ()
    start_event: Sequence[str] | str = ()
    end_event: Sequence[str] | str = ()
    same_time: str | None = None
    durations: str | None = None
    cumulative: bool | None = None
    period: Duration | None = None
    starts_at: str | None = None

    time_zone: str | None = None
    date_order: str | None = None
    clock: str | int | None = None
    stamps: str | None = None
    duration_unit: str | None = None
    rate_per: str | None = None
    gaps: str | None = None
    decimal: str | None = None
    delimiter: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    header_row: int | None = None

    def __post_init__(self) -> None:
        for key, allowed in CHOICES.items():
            value = getattr(self, key)
            if value is not None and str(value) not in allowed:
                raise InputError(
                    f"{flag(key)} is {quote(str(value))}; choose from "
                    + ", ".join(map(quote, allowed))
                )
        for key in ("service_time", "patience", "answer_within", "interval", "period"):
            self.seconds(key)
        if self.servers is not None and not (self.servers >= 1 and self.servers % 1 == 0):
            raise InputError(f"--servers is {self.servers}; give a whole number, 1 or more")
        if self.service_scv is not None and not 0 <= self.service_scv <= 1000:
            raise InputError(f"--service-scv is {self.service_scv}; give a number from 0 to 1000")
        if self.header_row is not None and self.header_row < 0:
            raise InputError("--header-row counts from 1; give 0 for a file without column names")
        if self.volume is not None and not 0 < self.volume < 1e12:
            raise InputError(f"--volume is {self.volume}; give the number of arrivals, above 0")
        if self.growth_factor is not None and self.volume is not None:
            raise InputError("--volume and --growth both set the demand; give one of them")

    @property
    def growth_factor(self) -> float | None:
        """What the growth multiplies the demand by: 1.05 for "5%" or 0.05."""
        if self.growth is None:
            return None
        text = str(self.growth).strip()
        try:
            change = float(text[:-1]) / 100 if text.endswith("%") else float(text)
        except ValueError:
            change = math.nan
        if not -1 < change < (1000 if text.endswith("%") else 1):
            raise InputError(f"--growth is {quote(text)}; give a percentage, such as 5% or -10%")
        return 1 + change

    def seconds(self, key: str) -> float | None:
        """Return a duration option in seconds. A patience of "none" is infinite."""
        value = getattr(self, key)
        if value is None:
            return None
        text = f"{value.total_seconds():f} s" if isinstance(value, timedelta) else str(value)
        if key == "patience" and text.strip().lower() in ("none", "inf"):
            return math.inf
        problem = InputError(
            f'{flag(key)} is {quote(text)}; give a positive duration with its unit, such as "20 s",'
            ' "3 min", "1.5 h" or "5 days"'
        )
        if not text.strip()[-1:].isalpha():
            raise problem
        try:
            seconds = float(duration(text, "s"))
        except ValueError:
            raise problem from None
        if not 1e-6 <= seconds <= _LONGEST:
            raise problem
        return seconds

    def each(self, key: str) -> list[str]:
        """Return the values of an option that may be given several times."""
        value = getattr(self, key) or ()
        return [value] if isinstance(value, str) else [str(item) for item in value]


def flag(key: str) -> str:
    """Return the command-line spelling of an option."""
    return "--" + {"for_days": "for", "skip_days": "skip-day"}.get(key, key).replace("_", "-")
