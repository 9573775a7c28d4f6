"""The ranking of closures on one study, with ties where they differ by less than the noise."""

import math
import statistics
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import qsim
from qsim import kit
from validation.running.references import Reference
from validation.scoring import series as scoring
from validation.scoring.band import Key
from validation.scoring.series import Saving, Score


@dataclass(frozen=True)
class Standing:
    """One closure's summary. `error` and `noise_floor` average its ranking metrics."""

    closure: str
    by_metric: Mapping[str, Score]
    """Every metric that was scored, pooled over the queues."""
    omitted: tuple[str, ...]
    """The ranking metrics that it leaves out, at some queue or point or at all."""
    error: float
    noise_floor: float
    single_floor: float
    """The noise floor of one replication."""
    seconds: float
    agrees: bool
    verdict: str
    saving: Saving
    warnings: tuple[str, ...]
    rank: int = 0
    tied: bool = False


def check_metrics(metrics: Sequence[str] | None) -> tuple[str, ...]:
    chosen = (metrics,) if isinstance(metrics, str) else tuple(dict.fromkeys(metrics or ()))
    for metric in chosen:
        if metric not in kit.METRICS:
            raise qsim.InputError(f"unknown metric {metric!r}; {kit.suggest(metric, kit.METRICS)}")
    return chosen


def usual_metrics(study: qsim.Study) -> tuple[str, ...]:
    """What closures are ranked on, unless others are chosen."""
    customers = study.over == "customers"
    return ("flow_time_mean", "flow_time_variance") if customers else ("mean", "variance")


def summarise(
    label: str,
    result: qsim.Result,
    scores: Mapping[Key, Score],
    reference: Reference,
    metrics: Sequence[str],
) -> Standing:
    groups: dict[str, list[Score]] = {}
    for (_, metric, _), score in scores.items():
        groups.setdefault(metric, []).append(score)
    by_metric = {name: scoring.pool(groups[name]) for name in kit.METRICS if name in groups}
    lacking = {
        key.metric
        for key, series in reference.result.series.items()
        if key.metric in metrics
        and not (scores[key].complete if key in scores else all(map(math.isnan, series.value)))
    }
    given = [by_metric[metric] for metric in metrics if metric in by_metric]
    error, floor, single = (
        _average([getattr(score, name) for score in given])
        for name in ("error", "noise_floor", "single_floor")
    )
    agrees = bool(given) and all(score.agrees for score in given)
    return Standing(
        closure=label,
        by_metric=by_metric,
        omitted=tuple(metric for metric in metrics if metric in lacking),
        error=error,
        noise_floor=floor,
        single_floor=single,
        seconds=result.seconds,
        agrees=agrees,
        verdict=scoring.verdict(agrees, reference) if given else "not ranked",
        saving=scoring.saving(error, single, agrees, result.seconds, reference),
        warnings=result.warnings,
    )


def rank(standings: Sequence[Standing]) -> list[Standing]:
    """The best first. A closure that lacks a ranking metric ranks below those that give it."""
    groups: list[list[Standing]] = []
    for standing in sorted(standings, key=_order):
        if groups and _tie(groups[-1][0], standing):
            groups[-1].append(standing)
        else:
            groups.append([standing])
    ranked: list[Standing] = []
    for group in groups:
        place = len(ranked) + 1
        ranked += [replace(standing, rank=place, tied=len(group) > 1) for standing in group]
    return ranked


def _order(standing: Standing) -> tuple[int, float]:
    return len(standing.omitted), math.inf if math.isnan(standing.error) else standing.error


def _tie(leader: Standing, next_best: Standing) -> bool:
    if leader.omitted != next_best.omitted:
        return False
    if leader.agrees:
        return next_best.agrees
    return next_best.error - leader.error <= max(leader.noise_floor, scoring.TOLERANCE)


def _average(values: Sequence[float]) -> float:
    defined = [value for value in values if not math.isnan(value)]
    return statistics.fmean(defined) if defined else math.nan
