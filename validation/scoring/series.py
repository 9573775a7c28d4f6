"""The score of one series, and of several together."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

import qsim
from qsim.kit import Bools, Floats
from validation.running.references import Reference
from validation.scoring.band import Band, Bands, Key

WITHIN_NOISE, MATCHES, DIFFERS = "within noise", "matches", "differs"

EXACT_WITHIN = 1e-4
"""The relative error up to which a closure matches an exact reference."""

_NEGLIGIBLE = 1e-7
_MEAN_ABSOLUTE_NORMAL = math.sqrt(2 / math.pi)


class Bounds(NamedTuple):
    """Confidence bounds on a closure's true error."""

    lower: float
    upper: float
    """One-sided, at the level `band.CONFIDENCE` or more."""
    wide_upper: float
    """One-sided, at 97.5% or more."""


class Score(NamedTuple):
    """Sums over the points at which both the closure and the reference have a value."""

    gap: float
    """Σ|closure − reference|"""
    scale: float
    """Σ|reference|"""
    noise: float
    """The gap that the reference's noise gives a perfect closure."""
    single_noise: float
    """The same for one replication; NaN if nothing was simulated."""
    agrees: bool
    complete: bool
    """Whether the closure has a value wherever the reference has."""
    worst_error: float
    worst_at: float
    bounds: Bounds
    size: float
    """The mean of |closure| over the points."""

    @property
    def error(self) -> float:
        """Against a reference that is zero throughout: 0, NaN if within noise, or infinite."""
        if self.scale:
            return self.gap / self.scale
        return (math.nan if self.agrees else math.inf) if self.gap else 0.0

    @property
    def noise_floor(self) -> float:
        return self.noise / self.scale if self.scale else 0.0

    @property
    def single_floor(self) -> float:
        return self.single_noise / self.scale if self.scale else 0.0


class Saving(NamedTuple):
    """How a closure compares with simulating until the noise floor falls to its error."""

    equal_replications: float
    speed_up: float
    simulation_wins: bool


def score(result: qsim.Result, reference: Reference, bands: dict[Key, Bands]) -> dict[Key, Score]:
    """The score of each series that the closure and the reference share."""
    scores: dict[Key, Score] = {}
    truth, simulation = reference.result, reference.simulation
    for key, (wanted, stderr, _, _) in truth.series.items():
        if key not in result.series:
            continue
        value = result.series[key].value
        known = np.isfinite(wanted)
        both = known & ~np.isnan(value)
        if not both.any():
            continue
        gaps = np.abs(value[both] - wanted[both])
        gap, scale = float(gaps.sum()), float(np.abs(wanted[both]).sum())
        event_size = _resolution(truth, key)
        if scale <= event_size * len(gaps):
            gap, scale = gap if gap > 2 * event_size * len(gaps) else 0.0, 0.0
        slack = EXACT_WITHIN * scale / len(gaps) + 2 * event_size
        low, high = bands[key].simultaneous
        inside = (low - slack <= value) & (value <= high + slack)
        agrees = gap <= slack * len(gaps) if stderr is None else bool(inside[both].all())
        single = math.nan
        if simulation and simulation.replications and key in simulation.series:
            single = _noise(simulation.series[key].stderr, both) * simulation.replications**0.5
        if truth.replications and (scale or gap):
            bounds = _bounds(value, wanted, bands[key], both)
        else:
            error = gap / scale if scale else math.inf if gap else 0.0
            bounds = Bounds(*[min(error, EXACT_WITHIN) if agrees else error] * 3)
        scores[key] = Score(
            gap,
            scale,
            _noise(stderr, both),
            single,
            agrees,
            complete=bool((both == known).all()),
            worst_error=float(gaps.max()),
            worst_at=float(truth.study.points[both][gaps.argmax()]),
            bounds=bounds,
            size=float(np.abs(value[both]).mean()),
        )
    return scores


def pool(scores: Sequence[Score]) -> Score:
    """One metric's scores at several queues, as if their points were one series.

    The bounds are the largest at any queue.
    """
    worst = max(scores, key=lambda part: part.worst_error)
    return worst._replace(
        gap=sum(part.gap for part in scores),
        scale=sum(part.scale for part in scores),
        bounds=Bounds(*map(max, zip(*(part.bounds for part in scores), strict=True))),
        noise=sum(part.noise for part in scores),
        single_noise=sum(part.single_noise for part in scores),
        agrees=all(part.agrees for part in scores),
        complete=all(part.complete for part in scores),
    )


def verdict(agrees: bool, reference: Reference) -> str:
    if not agrees:
        return DIFFERS
    return MATCHES if reference.result.replications is None else WITHIN_NOISE


def saving(
    queues: Iterable[Sequence[Score]], seconds: float, reference: Reference
) -> tuple[Saving, bool]:
    """The saving against a simulation that is as accurate at its worst queue, and if it is a bound.

    `queues` holds each queue's scores, which are averaged. Where the closure is within noise its
    error is not known, so an upper bound is used, and the saving is a lower bound. Where it matches
    an exact reference no number of replications is as accurate, and the figures are NaN.
    """
    error, is_bound, single_floor = 0.0, False, 0.0
    for scores in queues:
        agrees = all(score.agrees for score in scores)
        own = average([score.bounds.wide_upper if agrees else score.error for score in scores])
        error, is_bound = max((error, is_bound), (own, agrees))
        single_floor = max(single_floor, average([score.single_floor for score in scores]))
    replications = (single_floor / error) ** 2 if error > EXACT_WITHIN else math.nan
    if math.isnan(replications) or not single_floor or (is_bound and replications < 1):
        return Saving(math.nan, math.nan, False), is_bound
    replications = float(math.floor(replications) if is_bound else max(1, round(replications)))
    speed_up = reference.simulation_seconds(replications) / max(seconds, 1e-9)
    return Saving(replications, speed_up, speed_up < 1 and not is_bound), is_bound


def average(values: Sequence[float]) -> float:
    """The mean of those that are not NaN."""
    defined = [value for value in values if not math.isnan(value)]
    return sum(defined) / len(defined) if defined else math.nan


def _bounds(value: Floats, estimate: Floats, bands: Bands, points: Bools) -> Bounds:
    """Bounds on Σ|value − truth| / Σ|truth|, from pointwise intervals for the truth.

    With the signs of the true errors fixed, the true sum exceeds the observed one by at most a
    signed sum of the noise, whose standard deviation is at most the sum of the standard errors.
    So pointwise half-widths, added up, bound it whatever the correlation between points. Where
    that correlation has been measured, the narrow band is narrower by its share.
    """
    value, estimate = value[points], estimate[points]
    narrow, wide = (Band(band.low[points], band.high[points]) for band in bands[1:])

    def upper(band: Band) -> float:
        gap = float(np.maximum(value - band.low, band.high - value).sum())
        scale = float(np.maximum(np.maximum(band.low, -band.high), 0).sum())
        return gap / scale if scale else math.inf

    least = float(np.maximum(np.maximum(value - wide.high, wide.low - value), 0).sum())
    lower = least / float(np.maximum(wide.high, -wide.low).sum()) if least else 0.0
    return Bounds(lower, upper(narrow), upper(wide))


def _resolution(truth: qsim.Result, key: Key) -> float:
    """The size of value that a numerical solver cannot tell from zero."""
    queue, metric, other = key
    if metric == "covariance":
        variances = (truth.series.get((name, "variance", "")) for name in (queue, other))  # type: ignore[call-overload]
        spread = math.prod(abs(float(series.value.mean())) ** 0.5 for series in variances if series)
        return max(EXACT_WITHIN * spread, _NEGLIGIBLE)
    return 10 * EXACT_WITHIN if metric in ("skewness", "kurtosis") else _NEGLIGIBLE


def _noise(stderr: Floats | None, points: Bools) -> float:
    return 0.0 if stderr is None else _MEAN_ABSOLUTE_NORMAL * float(np.nansum(stderr[points]))
