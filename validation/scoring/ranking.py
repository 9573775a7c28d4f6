"""The ranking of closures on one study, with ties where they differ by less than the noise."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import qsim
from qsim import kit
from validation.running.references import Reference
from validation.scoring import series as scoring
from validation.scoring import verdicts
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
    trust: verdicts.Trust
    saving: Saving
    saving_is_bound: bool
    rank_error: float
    """As `error`, but each metric counts at least what it is surely off by at some queue."""
    warnings: tuple[str, ...]
    rank: int = 0
    tied: bool = False


def check_metrics(metrics: Sequence[str] | None, reference: object) -> tuple[str, ...]:
    """The metrics to judge on. Only a reference that is not a built-in engine may have others."""
    chosen = (metrics,) if isinstance(metrics, str) else tuple(dict.fromkeys(metrics or ()))
    for metric in chosen:
        if metric not in kit.METRICS and reference in (None, "auto", "simulation", "exact"):
            raise qsim.InputError(
                f"unknown metric {metric!r}; {kit.suggest(metric, kit.METRICS)} (a closure's own "
                "metric needs a reference that gives it too)"
            )
    return chosen


def in_order(metrics: Iterable[str]) -> list[str]:
    """The built-in metrics in their usual order, and then any others."""
    given = dict.fromkeys(metrics)
    return [name for name in dict.fromkeys((*kit.METRICS, *given)) if name in given]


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
    tolerance: float,
) -> Standing:
    groups: dict[str, list[Score]] = {}
    for (_, metric, _), score in scores.items():
        groups.setdefault(metric, []).append(score)
    by_metric = {name: scoring.pool(groups[name]) for name in in_order(groups)}
    lacking = {
        key.metric
        for key, series in reference.result.series.items()
        if key.metric in metrics
        and not (scores[key].complete if key in scores else all(map(math.isnan, series.value)))
    }
    given = [by_metric[metric] for metric in metrics if metric in by_metric]
    error, floor, single = (
        scoring.average([getattr(score, name) for score in given])
        for name in ("error", "noise_floor", "single_floor")
    )
    judged = {key: score for key, score in scores.items() if key[1] in metrics}
    queues: dict[str, list[Score]] = {}
    for key, score in judged.items():
        queues.setdefault(key[0], []).append(score)
    saving, is_bound = scoring.saving(queues.values(), result.seconds, reference)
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
        trust=verdicts.judge(judged, tolerance, reference.result.replications, not lacking),
        saving=saving,
        saving_is_bound=is_bound,
        rank_error=scoring.average([max(score.error, score.bounds.lower) for score in given]),
        warnings=result.warnings,
    )


def rank(standings: Sequence[Standing]) -> list[Standing]:
    """The best first: by the ranking metrics left out, then by being rejected, then by error."""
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


def _order(standing: Standing) -> tuple[int, bool, float]:
    error = math.inf if math.isnan(standing.rank_error) else standing.rank_error
    return len(standing.omitted), standing.trust.decision == verdicts.NOT_TRUSTED, error


def _tie(leader: Standing, next_best: Standing) -> bool:
    if leader.omitted != next_best.omitted or _order(leader)[1] != _order(next_best)[1]:
        return False
    if leader.agrees:
        return next_best.agrees
    return next_best.rank_error - leader.rank_error <= max(leader.noise_floor, scoring.EXACT_WITHIN)
