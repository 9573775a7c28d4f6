"""Confidence bands round a simulated result."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy.special import stdtrit

import qsim
from qsim import kit
from qsim.kit import Floats

Key: TypeAlias = tuple[str, str, str]
"""The queue, the metric and the other queue, as in `Result.series`."""

MISS_RATE = 0.05
CONFIDENCE = 0.9
"""Of the one-sided upper bound on an error."""
LEAST_CORRELATION = 0.2

# The skewness of one replication's influence on an estimate. It grows with the moment's order.
_SKEW = {"variance": 4, "flow_time_variance": 8, "covariance": 3, "skewness": 10, "kurtosis": 30}
_MAIN = ("mean", "variance", "flow_time_mean", "flow_time_variance")
_MAIN_SHARE = 0.7
_FEW_EVENTS = 25
_SAMPLES_IN_A_LONG_RUN = 50


class Band(NamedTuple):
    low: Floats
    high: Floats


class Bands(NamedTuple):
    """Intervals round one series of the reference. Without sampling error they have no width."""

    simultaneous: Band
    """Holds the true values of all series at all points, with probability 1 − `MISS_RATE`."""
    narrow: Band
    """Pointwise intervals, which give the upper confidence bound on an error."""
    wide: Band
    """Pointwise intervals, which give the lower bounds on the errors of all series at once."""


def confidence_bands(
    result: qsim.Result,
    metrics: Sequence[str] = (),
    correlations: Mapping[Key, float] | None = None,
) -> dict[Key, Bands]:
    """The bands of each series, where closures are judged on `metrics`.

    Bonferroni's inequality shares `MISS_RATE` among all points, whatever their correlation. A
    sample that has missed some rare events understates its own standard error s. So, as in
    Wilson's interval, a distance d from the estimate is judged by the variance that would hold
    there: d² ≤ z² (s² + g d), where g is what one more event would add to the estimate.

    `correlations`, from `kit.error_correlation`, narrow the `narrow` bands. The default is 1.
    """
    count = result.replications
    if count is None:
        return {key: Bands(*[Band(s.value, s.value)] * 3) for key, s in result.series.items()}
    judged = max(sum(key.metric in metrics for key in result.series), 1)
    narrow, wide = -stdtrit(count - 1, [1 - CONFIDENCE, MISS_RATE / 2 / judged])
    critical = _critical_values(result, count)
    samples = count * (_SAMPLES_IN_A_LONG_RUN if result.study.over == "steady-state" else 1)
    bands: dict[Key, Bands] = {}
    for key, (value, stderr, _, _) in result.series.items():
        known = np.where(np.isfinite(value), value, 0.0)
        stderr = np.nan_to_num(0 * known if stderr is None else stderr, posinf=0)
        metric = result.metric(key.metric)
        share = max((correlations or {}).get(key, 1.0), LEAST_CORRELATION)
        z = np.array([critical[key.metric in _MAIN], share * narrow, wide])[:, None]
        down, up = _event_sizes(key.metric, metric, known, stderr, count, samples)
        low = np.maximum(value - _half_width(z, stderr, down), metric.low)
        high = np.minimum(value + _half_width(z, stderr, up), metric.high)
        bands[key] = Bands(*map(Band, low, high))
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


def _half_width(z: Floats, stderr: Floats, event_size: Floats) -> Floats:
    shift = z * z * event_size / 2
    return shift + np.hypot(z * stderr, shift)


def _event_sizes(
    name: str, metric: qsim.Metric, value: Floats, stderr: Floats, count: int, samples: int
) -> tuple[Floats, Floats]:
    """What one more event would add (g), below the estimate and above it."""
    has_unit = metric.is_duration or name == "flow_time_variance" or name not in kit.METRICS
    unit = (np.abs(value).max() or 1.0) if has_unit and metric.high != 1 else 1.0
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
