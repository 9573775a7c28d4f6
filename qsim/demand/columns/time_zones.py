"""Convert times to the customers' local time.

A "Z" or an offset is often added to local times by an export, so it is checked. If it is
true, and the customers' clocks change for summer, the daily pattern moves by an hour twice a year.
"""

from __future__ import annotations

from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np
import pandas as pd

from qsim.core.arrays import Floats
from qsim.core.errors import InputError
from qsim.demand.files.dates import DAY
from qsim.demand.notes import Notes, quote

AS_WRITTEN = "as-written"

# Zones that change their clocks on the same dates.
_FAMILIES = (
    ("Europe/London", "Europe/Berlin", "Europe/Athens"),
    ("America/New_York", "America/Chicago", "America/Denver", "America/Los_Angeles"),
    ("Australia/Sydney",),
    ("Pacific/Auckland",),
)
_CONVINCING = 30.0  # the fall in squared error, in residual variances
_MIDDLE_OF_DAY = 13.5 * 3600


def local_times(
    written: Floats, offsets: Floats | None, weights: Floats, zone: str | None, notes: Notes
) -> Floats:
    """Return local seconds since 1970 for times as written, of `weights` arrivals each."""
    if zone is not None and zone != AS_WRITTEN:
        _check(zone)
    if offsets is None or zone == AS_WRITTEN:
        notes.used["time zone"] = "local times, as written"
        if zone not in (None, AS_WRITTEN):
            notes.used["time zone"] += f", taken to be in {zone} already"
        return written
    if np.isnan(offsets).any():
        raise InputError(
            "some times have an offset from UTC and some have none; write them alike, "
            f"or give --time-zone {AS_WRITTEN} to ignore the offsets"
        )
    instants = written - offsets
    if zone is not None:
        notes.used["time zone"] = f"converted to {zone}"
        return _convert(instants, zone)
    gains = _gains(written, instants, weights)
    if max(gains) > _CONVINCING:
        zone = _member(_FAMILIES[int(np.argmax(gains))], instants, weights, notes)
        notes.used["time zone"] = (
            f"converted to {zone}, since the daily pattern follows its clock changes (--time-zone)"
        )
        return _convert(instants, zone)
    if offsets.any():
        notes.used["time zone"] = "local times, at the offsets written (--time-zone)"
    elif max(gains) <= 0 and min(gains) < -_CONVINCING:
        notes.used["time zone"] = (
            "local times, as written: they are marked UTC, but the daily pattern does not move "
            "when clocks change (--time-zone)"
        )
    else:
        notes.used["time zone"] = "UTC, as written"
        notes.warnings.append(
            "The times are marked UTC and nothing shows the local clock. If it differs, give "
            "--time-zone, such as Europe/London."
        )
    return written


def _check(zone: str) -> None:
    try:
        ZoneInfo(zone)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise InputError(
            f"--time-zone is {quote(zone)}; give a name such as Europe/London, or {AS_WRITTEN}"
        ) from None


def _convert(instants: Floats, zone: str) -> Floats:
    quarters, codes = np.unique(instants // 900 * 900, return_inverse=True)
    index = pd.DatetimeIndex(quarters.astype(np.int64).astype("datetime64[s]"), tz="UTC")
    local = index.tz_convert(ZoneInfo(zone)).tz_localize(None).to_numpy().astype("datetime64[s]")
    shifts: Floats = local.astype(np.int64) - quarters
    return instants + shifts[codes]


def _gains(written: Floats, instants: Floats, weights: Floats) -> list[float]:
    """Return how much better each family's clock explains hourly counts than the written one."""
    hours, first, codes = np.unique(instants // 3600, return_index=True, return_inverse=True)
    sizes = np.sqrt(np.bincount(codes, weights))

    def squared_error(times: Floats) -> float:
        hour = (times // 3600 % 24).astype(np.int64)
        means = np.bincount(hour, sizes) / np.maximum(np.bincount(hour), 1)
        return float(((sizes - means[hour]) ** 2).sum())

    as_written = squared_error(written[first] - instants[first] + hours * 3600)
    errors = [squared_error(_convert(hours * 3600, family[0])) for family in _FAMILIES]
    return [len(hours) * (as_written - error) / (error + 1e-6) for error in errors]


def _member(family: tuple[str, ...], instants: Floats, weights: Floats, notes: Notes) -> str:
    """Choose the zone in which the file holds whole days, or else has its demand by daylight."""
    ends = np.array([instants.min(), instants.max()])
    for zone in family:
        if (_convert(ends, zone) % DAY // 3600).tolist() == [0, 23]:
            return zone

    def daylight(zone: str) -> float:
        angles = 2 * np.pi * (_convert(instants, zone) - _MIDDLE_OF_DAY) / DAY
        return float(weights @ np.cos(angles))

    zone = max(family, key=daylight)
    notes.warnings.append(
        f"{zone} is a guess among zones that change clocks on the same dates, so the profile may "
        "be off by whole hours. Give --time-zone."
    )
    return zone
