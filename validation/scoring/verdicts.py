"""A ranking in words: which closure to trust, and what to bear in mind."""

import math
from collections.abc import Sequence

from validation.display.formats import amount, listed, percent
from validation.scoring import series as scoring
from validation.scoring.ranking import Standing

_GOOD, _ROUGH = 0.02, 0.1


def advise(standings: Sequence[Standing], metrics: Sequence[str]) -> str:
    ranked = [standing for standing in standings if not math.isnan(standing.error)]
    if not ranked:
        return f"No closure could be scored on {listed(metrics)}."
    leaders = [standing for standing in ranked if standing.rank == 1]
    best = min(leaders, key=_preference)
    sentences = [_choice(best, metrics, alone=len(ranked) == 1), _saving(best)]
    if others := [standing.closure for standing in leaders if standing is not best]:
        remedy = "; more replications or the exact reference would separate them"
        sentences.append(f"It ties with {listed(others)}{remedy * (best.noise_floor > 0)}.")
    if best.agrees and (differing := [name for name, s in best.by_metric.items() if not s.agrees]):
        errors = [f"{name} ({percent(best.by_metric[name].error) or 'rare'})" for name in differing]
        sentences.append(f"It differs from the reference on {listed(errors)}.")
    if best.warnings:
        sentences.append("Read its warnings first.")
    if beaten := [s.closure for s in ranked if s.saving.simulation_wins and s is not best]:
        sentences.append(f"Simulation beats {listed(beaten)} on both time and error.")
    return " ".join(filter(None, sentences))


def remarks(standing: Standing) -> list[str]:
    """What qualifies a verdict, in a few words."""
    gaps = [
        f"{'partial' if metric in standing.by_metric else 'no'} {metric}"
        for metric in standing.omitted
    ]
    differing = not all(score.agrees for score in standing.by_metric.values())
    flags = {
        "other metrics differ": standing.agrees and differing,
        "simulation wins": standing.saving.simulation_wins,
        "warned": standing.warnings,
    }
    return [*gaps, *(text for text, raised in flags.items() if raised)]


def _preference(standing: Standing) -> tuple[bool, int, int]:
    """Among equals in rank: one that agrees, on the most metrics, and then the fastest by far."""
    agreeing = sum(score.agrees for score in standing.by_metric.values())
    return not standing.agrees, -agreeing, round(math.log10(max(standing.seconds, 1e-3)))


def _choice(best: Standing, metrics: Sequence[str], *, alone: bool) -> str:
    on = listed([metric for metric in metrics if metric in best.by_metric])
    name, error = best.closure, percent(best.error)
    closest = "" if alone else " the closest,"
    if best.verdict == scoring.MATCHES:
        return f"Trust {name}: it matches the reference on {on}."
    if best.agrees and best.noise_floor > _ROUGH / 2:
        floor = percent(best.noise_floor)
        return f"{name} is within noise on {on}, but the noise is {floor}: run more replications."
    if best.agrees:
        return f"Trust {name}: on {on} it is within the simulation's noise."
    if best.error <= _GOOD:
        return f"Trust {name}: it is{closest} off by {error} on {on}."
    if best.error <= _ROUGH:
        return f"{name} is{closest} off by {error} on {on}: use it as a rough guide."
    return f"Trust none here, and simulate: {name} is{closest} off by {error} on {on}."


def _saving(best: Standing) -> str:
    replications, speed_up, simulation_wins = best.saving
    if math.isnan(speed_up):
        return ""
    runs = f"{amount(replications)} replication{'s' * (replications > 1)}"
    if simulation_wins:
        return (
            f"But simulation beats it on both time and error: {runs} would be as accurate, "
            f"and {amount(1 / speed_up)} times as fast."
        )
    if best.agrees:
        speed = f"{amount(speed_up)} times as fast" if speed_up >= 1 else "slower than those"
        return f"It is worth at least {runs}, and is {speed}."
    return f"It is as accurate as {runs}, and {amount(speed_up)} times as fast."
