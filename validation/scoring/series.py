"""The score of one series, and of several together."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

import qsim
from qsim.kit import Bools, Floats
from validation.running.references import Reference
from validation.scoring.band import Band, Key

WITHIN_NOISE, MATCHES, DIFFERS = "within noise", "matches", "differs"

TOLERANCE = 1e-4
"""The relative error below which a reference without noise cannot tell closures apart."""

_NEGLIGIBLE = 1e-7
_MEAN_ABSOLUTE_NORMAL = math.sqrt(2 / math.pi)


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


def score(result: qsim.Result, reference: Reference, bands: dict[Key, Band]) -> dict[Key, Score]:
    """The score of each series that the closure and the reference share."""
    scores: dict[Key, Score] = {}
    truth, simulation = reference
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
        slack = TOLERANCE * scale / len(gaps) + 2 * event_size
        low, high = bands[key]
        inside = (low - slack <= value) & (value <= high + slack)
        agrees = gap <= slack * len(gaps) if stderr is None else bool(inside[both].all())
        single = math.nan
        if simulation and simulation.replications and key in simulation.series:
            single = _noise(simulation.series[key].stderr, both) * simulation.replications**0.5
        scores[key] = Score(
            gap,
            scale,
            _noise(stderr, both),
            single,
            agrees,
            complete=bool((both == known).all()),
            worst_error=float(gaps.max()),
            worst_at=float(truth.study.points[both][gaps.argmax()]),
        )
    return scores


def pool(scores: Sequence[Score]) -> Score:
    """One metric's scores at several queues, as if their points were one series."""
    worst = max(scores, key=lambda part: part.worst_error)
    return worst._replace(
        gap=sum(part.gap for part in scores),
        scale=sum(part.scale for part in scores),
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
    error: float, single_floor: float, agrees: bool, seconds: float, reference: Reference
) -> Saving:
    """For a closure that agrees with the reference, these are lower bounds."""
    if math.isnan(error + single_floor):
        return Saving(math.nan, math.nan, False)
    replications = float(max(1, round((single_floor / max(error, TOLERANCE)) ** 2)))
    if agrees and reference.result.replications:  # a smaller error is chance
        replications = min(replications, float(reference.result.replications))
    speed_up = reference.simulation_seconds(replications) / max(seconds, 1e-9)
    return Saving(replications, speed_up, speed_up < 1 and not agrees)


def _resolution(truth: qsim.Result, key: Key) -> float:
    """The size of value that a numerical solver cannot tell from zero."""
    queue, metric, other = key
    if metric == "covariance":
        variances = (truth.series.get((name, "variance", "")) for name in (queue, other))  # type: ignore[call-overload]
        spread = math.prod(abs(float(series.value.mean())) ** 0.5 for series in variances if series)
        return max(TOLERANCE * spread, _NEGLIGIBLE)
    return 10 * TOLERANCE if metric in ("skewness", "kurtosis") else _NEGLIGIBLE


def _noise(stderr: Floats | None, points: Bools) -> float:
    return 0.0 if stderr is None else _MEAN_ABSOLUTE_NORMAL * float(np.nansum(stderr[points]))
