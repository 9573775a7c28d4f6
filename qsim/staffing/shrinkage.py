"""Shrinkage: the share of rostered time that is not spent serving."""

import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np

from qsim.core.arrays import Floats, Ints
from qsim.core.errors import InputError, brief
from qsim.model.curve import make_curve
from qsim.model.keys import located
from qsim.staffing.clock import Clock, clock_time
from qsim.staffing.horizon import Horizon

_MOST = 0.999


def shrinkage_by_interval(given: Any, horizon: Horizon) -> Floats:
    """Each interval's average of a number, a curve, or shares by the time at which they begin."""
    if isinstance(given, numbers.Real):
        return np.full(horizon.count, _share(given))
    if horizon.steady:
        raise InputError("a steady state has one shrinkage; give a fraction, such as 0.3 for 30%")
    with located("shrinkage"):
        if isinstance(given, Mapping) and "at" not in given and "values" not in given:
            values = _by_the_clock(given, horizon.clock, horizon.middles)
        else:
            values = make_curve(given, "probability", horizon.study.time_unit)(horizon.middles)
    _share(values.max())
    return np.round(horizon.average(values), 9)


def on_duty(rostered: Floats, shrinkage: Floats | float) -> Ints:
    """The whole servers that are left of those rostered."""
    return np.floor(rostered * (1 - shrinkage) + 1e-6).astype(np.int64)


def to_roster(servers: Ints, shrinkage: Floats | float) -> Ints:
    """The fewest to roster for these servers."""
    return np.ceil(servers / (1 - shrinkage) - 1e-6).astype(np.int64)


def _by_the_clock(given: Mapping[str, Any], clock: Clock, times: Floats) -> Floats:
    """Each share holds until the next begins. A time with no day comes round every day."""
    if not given:
        return np.zeros(len(times))
    since = []
    for text in given:
        if (time := clock_time(text)) is None:
            raise InputError(
                f'the shrinkage begins at {brief(text)}; give a time such as "12:00" or "Mon 12:00"'
            )
        days = np.inf if time.days is not None else 1 if time.weekday is None else 7
        # Where a daily and a weekly share begin together, the weekly one holds.
        since.append((times - clock.time_of(time, text)) % (days * clock.day) + 1e-9 * (days == 1))
    return np.array([_share(value) for value in given.values()])[np.argmin(since, axis=0)]


def _share(value: object) -> float:
    if not isinstance(value, numbers.Real) or not 0 <= float(value) <= _MOST:
        raise InputError(f"the shrinkage is {brief(value)}; give a fraction, such as 0.3 for 30%")
    return float(value)
