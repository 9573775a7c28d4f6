"""A band around a simulated result that holds the truth at every point of every series at once."""

import math
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy.special import stdtrit

import qsim
from qsim import kit
from qsim.kit import Floats

Key: TypeAlias = tuple[str, str, str]
"""The queue, the metric and the other queue, as in `Result.series`."""

MISS_RATE = 0.05

# The skewness of one replication's influence on an estimate. It grows with the moment's order.
_SKEW = {"variance": 4, "flow_time_variance": 8, "covariance": 3, "skewness": 10, "kurtosis": 30}
_MAIN = ("mean", "variance", "flow_time_mean", "flow_time_variance")
_MAIN_SHARE = 0.7
_IN_TIME_UNITS = ("wait_mean", "flow_time_mean", "flow_time_variance")
_FEW_EVENTS = 25
_SAMPLES_IN_A_LONG_RUN = 50


class Band(NamedTuple):
    low: Floats
    high: Floats


def simultaneous_band(result: qsim.Result) -> dict[Key, Band]:
    """The band of each series. It has no width where the result has no sampling error.

    Bonferroni's bound shares `MISS_RATE` among all points, whatever their correlation. A sample
    that has missed some rare events understates its own standard error s, so, as in Wilson's
    interval, a distance d from the estimate is judged by the variance that would hold there:
    d² ≤ z² (s² + g d), where g is what one more event would add to the estimate.
    """
    count = result.replications
    if count is None:
        return {key: Band(series.value, series.value) for key, series in result.series.items()}
    critical = _critical_values(result, count)
    samples = count * (_SAMPLES_IN_A_LONG_RUN if result.study.over == "steady-state" else 1)
    bands: dict[Key, Band] = {}
    for key, (value, stderr, _, _) in result.series.items():
        known = np.where(np.isfinite(value), value, 0.0)
        stderr = np.nan_to_num(0 * known if stderr is None else stderr, posinf=0)
        metric, z = kit.METRICS[key.metric], critical[key.metric in _MAIN]
        down, up = _event_sizes(key.metric, known, stderr, count, samples)
        bands[key] = Band(
            np.maximum(value - _half_width(z, stderr, down), metric.low),
            np.minimum(value + _half_width(z, stderr, up), metric.high),
        )
    return bands


def _critical_values(result: qsim.Result, count: int) -> dict[bool, float]:
    """Student's t for means and variances, which get most of the miss rate, and for the rest."""
    points = {True: 0, False: 0}
    for key, series in result.series.items():
        points[key.metric in _MAIN] += int(np.isfinite(series.value).sum())
    return {
        main: -float(stdtrit(count - 1, share * MISS_RATE / 2 / max(points[main], 1)))
        for main, share in ((True, _MAIN_SHARE), (False, 1 - _MAIN_SHARE))
    }


def _half_width(z: float, stderr: Floats, event_size: Floats) -> Floats:
    shift = z * z * event_size / 2
    return shift + np.hypot(z * stderr, shift)


def _event_sizes(
    name: str, value: Floats, stderr: Floats, count: int, samples: int
) -> tuple[Floats, Floats]:
    """What one more event would add (g), below the estimate and above it."""
    metric = kit.METRICS[name]
    unit = (np.abs(value).max() or 1.0) if name in _IN_TIME_UNITS else 1.0
    least = np.full_like(value, unit / samples)
    skewed = np.maximum(least, _SKEW.get(name, 1) * stderr / math.sqrt(count))
    if name in ("skewness", "kurtosis"):  # of a rare event, they go as a power of its rarity
        skewed = np.maximum(skewed, 4 * stderr**2 / (1 + np.abs(value)))
    if metric.low < 0:
        return skewed, skewed
    down = np.maximum(least, _event_size(metric.high - value, stderr))
    if name == "busy":  # where all servers are nearly always busy, an idle spell is a rare event
        down = np.maximum(down, 2 * stderr.max() / math.sqrt(count))
    return down, np.maximum(skewed, _event_size(value, stderr))


def _event_size(room: Floats, stderr: Floats) -> Floats:
    """What one event adds to an estimate that is a sum of events, and lies `room` from its bound.

    Points that saw few events, or none, take the largest size seen along the series.
    """
    size = np.divide(stderr**2, room, out=np.zeros_like(stderr), where=room > 0)
    return 1.5 * np.where(room**2 <= _FEW_EVENTS * stderr**2, size.max(), size)
