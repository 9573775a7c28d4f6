"""Estimate every part of the model from the demand that was read."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from qsim.core.arrays import Bools, Floats
from qsim.core.errors import InputError
from qsim.demand.columns.grid import Demand, Grid, weekday_of
from qsim.demand.estimates.forecast import Forecast, days_asked_for, forecast
from qsim.demand.estimates.patience import fit_patience
from qsim.demand.estimates.patterns import Patterns, day_volumes, find_holidays, find_patterns
from qsim.demand.estimates.profile import (
    Dispersion,
    Profile,
    make_profile,
    mean_rates,
    measure_dispersion,
)
from qsim.demand.estimates.service import Service, fit_service
from qsim.demand.files.dates import DAY, format_day
from qsim.demand.notes import Notes, quote
from qsim.demand.options import Options
from qsim.model.distribution import Distribution

_FEWEST = 10  # services or abandonments, for a class to have an estimate of its own
_OUTLASTS = 0.01  # share of services longer than the closed hours


@dataclass(frozen=True)
class Queue:
    """The customers of the station, or of one class. Durations are in seconds."""

    name: str
    profile: Profile
    service: Service
    patience: Distribution | None

    @property
    def service_means(self) -> Floats:
        """The mean service in each step of the profile."""
        if self.service.means is None:
            return np.full(len(self.profile.at), self.service.distribution.mean)
        return self.service.means[self.profile.slots]

    @property
    def load(self) -> Floats:
        """The offered load at the edges of the profile's steps."""
        return self.profile.offered_load(self.service_means)

    @property
    def brief_service(self) -> bool:
        """Whether services are so short that a changing mean may be written as a changing rate."""
        changes = np.count_nonzero(np.diff(self.service_means))
        open_time = self.profile.length - self.profile.closed
        return bool(self.service_means.max() * 4 * (changes + 1) <= open_time)


@dataclass(frozen=True)
class ModelParts:
    """What goes into the model, and the findings behind it.

    `history` is the grid that the arrival rates come from. `holidays` gives, for each day left out
    of it, its arrivals and the usual number. `scale` is the effect of --volume or --growth.
    """

    whole: Queue
    classes: tuple[Queue, ...]
    discrete: bool
    level_scv: float
    history: Grid
    holidays: dict[float, tuple[float, float]]
    patterns: Patterns
    dispersion: Dispersion | None
    forecast: Forecast | None
    scale: float

    @property
    def queues(self) -> tuple[Queue, ...]:
        """The queues of the model."""
        return self.classes or (self.whole,)


def is_weekly(grid: Grid, options: Options) -> bool:
    """Say whether each weekday has a profile of its own."""
    if grid.calendar == "none" and (options.profile == "weekly" or options.weekdays):
        raise InputError("weekdays are unknown in data without dates; give --date-column")
    if options.profile is None:
        return grid.calendar == "weekdays" and len(grid.days) > 1
    return options.profile == "weekly"


def estimate(demand: Demand, options: Options, notes: Notes) -> ModelParts:
    """Estimate the arrival rates, demand level, service and patience."""
    grid, weekly = demand.grid, is_weekly(demand.grid, options)
    days = None if options.for_days is None else days_asked_for(str(options.for_days))
    unusual, usual = find_holidays(grid)
    unusual &= not options.keep_holidays
    volumes = day_volumes(grid)
    holidays = {grid.days[at]: (volumes[at], usual[at]) for at in np.flatnonzero(unusual)}
    used = ~unusual
    if days is not None and grid.calendar == "dates" and (grid.days[used] < days[0]).sum() >= 7:
        used &= grid.days < days[0]
    history = grid.only_days(used)
    if not history.counts.any():
        raise InputError("the days to fit have no arrivals; check --days and --for")
    patterns, dispersion = find_patterns(history), measure_dispersion(history, weekly)
    level_scv = dispersion.level_scv if dispersion else 0.0

    ahead, first_weekday = None, 0 if weekly else None
    rates = mean_rates(history, weekly)
    if days is not None:
        ahead = forecast(history, patterns, days)
        rates = ahead.rates * _holiday_factors(days, history, holidays, notes)[:, None]
        if not np.nansum(rates) > 0:
            raise InputError(
                f"--for is {quote(str(options.for_days))}, but the data has no arrivals on such "
                "weekdays; give other days"
            )
        level_scv = ahead.errors.between_days + ahead.errors.within_day if ahead.errors else 0.0
        first_weekday = int(weekday_of(days)[0])
    scale = options.growth_factor or 1.0
    if options.volume is not None:
        scale = options.volume / float(np.nansum(rates * grid.widths))
    rates = rates * scale

    service = fit_service(demand.services, grid, options)
    discrete = grid.interval == DAY and service.distribution.mean >= DAY
    if discrete:
        _check_discrete(options)
    patience = None if discrete else _patience(demand, options)
    whole = Queue("", make_profile(grid, rates, first_weekday), service, patience)
    classes = [
        replace(_class(name, part, whole, options), profile=make_profile(grid, own, first_weekday))
        for (name, part), own in zip(
            demand.classes.items(), _split(rates, demand, used, weekly, days), strict=True
        )
    ]
    whole, *classes = _settled([whole, *classes], options, notes)
    return ModelParts(
        whole=whole,
        classes=tuple(classes),
        discrete=discrete,
        level_scv=level_scv,
        history=history,
        holidays=holidays,
        patterns=patterns,
        dispersion=dispersion,
        forecast=ahead and replace(ahead, rates=rates),
        scale=scale,
    )


def _holiday_factors(
    days: Floats, history: Grid, holidays: dict[float, tuple[float, float]], notes: Notes
) -> Floats:
    """Scale each date that was a holiday in most of the earlier years, as it was then."""
    factors = np.ones(len(days))
    if not holidays:
        return factors
    ordinary = [format_day(day)[5:] for day in history.days]
    for at, day in enumerate(days):
        date = format_day(day)
        earlier = [
            actual / usual
            for past, (actual, usual) in holidays.items()
            if past < day and usual > 0 and format_day(past)[5:] == date[5:]
        ]
        if len(earlier) >= 2 and len(earlier) >= ordinary.count(date[5:]):
            factors[at] = np.mean(earlier)
            notes.warnings.append(
                f"{date} was given {factors[at]:.0%} of its weekday's demand, as that date had in "
                f"{len(earlier)} earlier years."
            )
        elif earlier and not ordinary.count(date[5:]):
            notes.warnings.append(
                f"{date} was forecast as an ordinary day, but that date once had {earlier[0]:.0%} "
                "of the usual demand. If it is a holiday, fit it alone with --volume."
            )
    return factors


def _split(
    rates: Floats, demand: Demand, used: Bools, weekly: bool, days: Floats | None
) -> list[Floats]:
    """Share out the rates among the classes, in proportion to their own profiles or forecasts."""
    grids = [part.grid.only_days(used) for part in demand.classes.values()]
    if not grids:
        return []
    own = [
        mean_rates(grid, weekly)
        if days is None
        else forecast(grid, find_patterns(grid), days).rates
        for grid in grids
    ]
    shares = np.nan_to_num(own) + 1e-300
    return list(np.where(shares > 1e-300, shares / shares.sum(axis=0), 0) * rates)


def _class(name: str, part: Demand, whole: Queue, options: Options) -> Queue:
    """Estimate a class's service and patience, or use everyone's if it has too little data."""
    service, patience = whole.service, whole.patience
    if (services := part.services) is not None:
        size = len(services.seconds) if services.customers is None else services.customers.sum()
        if size >= _FEWEST and services.seconds.any():
            service = fit_service(services, part.grid, options)
    if part.waits.abandonments >= (_FEWEST if options.patience_distribution is None else 30):
        patience = _patience(part, options)
    return Queue(name, whole.profile, service, patience)


def _settled(queues: list[Queue], options: Options, notes: Notes) -> list[Queue]:
    """Close the cycle if stays outlast the closed hours, and keep a Markovian model if asked to."""
    profile = queues[0].profile
    closed = profile.cycle - profile.length
    if any(queue.service.distribution.sf(closed) > _OUTLASTS for queue in queues):
        queues = [replace(queue, profile=queue.profile.padded()) for queue in queues]
    slow = [q.service.means is not None and not q.brief_service for q in queues]
    if options.service_distribution == "exponential" and any(slow):
        notes.warnings.append(
            "The mean service depends on the time of arrival, which a Markovian model of long "
            "services cannot show. Leave out --service-distribution to keep that."
        )
        return [replace(queue, service=replace(queue.service, means=None)) for queue in queues]
    return queues


def _check_discrete(options: Options) -> None:
    if (
        math.isfinite(options.seconds("patience") or math.inf)
        or options.answer_within
        or options.by
    ):
        raise InputError(
            "daily counts with stays of days give a discrete model, which takes none of "
            "--patience, --answer-within and --by; leave them out, and pick a class with --where"
        )


def _patience(demand: Demand, options: Options) -> Distribution | None:
    given, family = options.seconds("patience"), options.patience_distribution
    if given is None:
        markovian = options.service_distribution == "exponential"
        return fit_patience(demand.waits, family or ("exponential" if markovian else None))
    if family not in (None, "exponential"):
        raise InputError(
            "--patience gives an exponential patience, and --patience-distribution fits one to a "
            "log; give one of them"
        )
    return Distribution("exponential", mean=given) if math.isfinite(given) else None
