"""A comparison in words: which closure to trust, and what to bear in mind."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from validation.display.formats import amount, duration, listed, percent, subject
from validation.scoring.band import Key
from validation.scoring.ranking import Standing
from validation.scoring.series import MATCHES
from validation.scoring.verdicts import NOT_TRUSTED, TRUSTED, UNDECIDED, decide

if TYPE_CHECKING:
    from validation.comparison import Comparison

_MOST_NAMED = 4
_CUSTOMERS_VIEW = {
    "all_busy_probability": "delay_probability",
    "full_probability": "blocking_probability",
}


def advise(comparison: Comparison) -> str:
    """A paragraph on the closure to use, or on why there is none."""
    ranked = [standing for standing in comparison.standings if standing.trust.worst]
    if not ranked:
        return f"No closure could be scored on {listed(comparison.metrics)}."
    best = min(ranked, key=_preference)
    others = [standing for standing in ranked if standing is not best]
    sentences = [
        _decision(comparison, best, alone=not others),
        _saving(best),
        *_cautions(comparison, best),
        *_rivals(comparison, best, others),
    ]
    return " ".join(filter(None, sentences))


def remarks(standing: Standing) -> list[str]:
    """What qualifies a verdict, in a few words."""
    differing = not all(score.agrees for score in standing.by_metric.values())
    flags = {
        "other metrics differ": standing.agrees and differing,
        "simulation wins": standing.saving.simulation_wins,
        "warned": standing.warnings,
    }
    gaps = (f"{'partial' if m in standing.by_metric else 'no'} {m}" for m in standing.omitted)
    return [*gaps, *(text for text, applies in flags.items() if applies)]


def _preference(standing: Standing) -> tuple[int, ...]:
    """By decision and rank; then the one that agrees on the most metrics; then the fastest."""
    decision = (TRUSTED, UNDECIDED, NOT_TRUSTED).index(standing.trust.decision)
    agreeing = sum(score.agrees for score in standing.by_metric.values())
    speed = round(math.log10(max(standing.seconds, 1e-3)))
    return decision, standing.rank, not standing.agrees, -agreeing, speed


def _named(comparison: Comparison, key: Key) -> str:
    queue = subject(key, comparison.study)
    return f"{key[1]} {queue}" if queue == "end to end" else f"{key[1]} at {queue}"


def _decision(comparison: Comparison, best: Standing, *, alone: bool) -> str:
    name, trust, tolerance = best.closure, best.trust, percent(comparison.tolerance)
    assert trust.worst is not None
    on, worst = listed(comparison.metrics), _named(comparison, trust.worst)
    runs = comparison.reference.replications
    if trust.decision == TRUSTED:
        if best.verdict == MATCHES:
            return f"Trust {name}: it matches the reference on {on}, in {duration(best.seconds)}."
        size = f"at most {percent(trust.bound)}" if runs else percent(trust.error)
        return (
            f"Trust {name} on {on}: its worst error ({worst}) is {size}, within the tolerance of "
            f"{tolerance}."
        )
    if trust.decision == UNDECIDED:
        if trust.worst in trust.unseen:
            why = f"the {worst} was 0 in every one"
        else:
            most = f"as much as {percent(trust.bound)}" if trust.bound < 10 else "far more"
            why = f"its {worst} is off by {percent(trust.error)}, and may be off by {most}"
        remedy = "Run many more, or use the exact reference."
        if not math.isnan(needed := trust.replications_needed):
            remedy = f"About {amount(needed)} replications would decide."
        return (
            f"Undecided: {runs:,} replications cannot tell whether {name} is within {tolerance}; "
            f"{why}. {remedy}"
        )
    lead = f"Trust none here, and simulate: {name}{'' if alone else ', the closest,'}"
    if decide(comparison.scores[name][trust.worst], comparison.tolerance) != NOT_TRUSTED:
        return f"{lead} leaves out values of {listed(best.omitted)}; to judge less, use --metric."
    if math.isinf(trust.error) and not comparison.scores[name][trust.worst].scale:
        return f"{lead} gives a {worst} where the reference has 0."
    return (
        f"{lead} is off by {percent(trust.error)} on the {worst}, beyond the tolerance of "
        f"{tolerance}."
    )


def _saving(best: Standing) -> str:
    replications, speed_up, simulation_wins = best.saving
    if math.isnan(speed_up):
        return ""
    runs = amount(replications, at_least=best.saving_is_bound).lstrip(">")
    runs += f" replication{'s' * (replications > 1)}"
    if simulation_wins:
        return (
            f"{'But' if best.trust.decision == TRUSTED else 'Also,'} simulation beats it on both "
            f"time and error: {runs} would be as accurate, "
            f"and {amount(1 / speed_up)} times as fast."
        )
    if best.trust.decision != TRUSTED:
        return ""
    if best.saving_is_bound:
        speed = amount(speed_up, at_least=True).lstrip(">")
        return (
            f"It is as accurate as at least {runs}"
            + f", and at least {speed} times as fast" * (speed_up >= 1)
            + "."
        )
    return f"It is as accurate as {runs}, and {amount(speed_up)} times as fast."


def _cautions(comparison: Comparison, best: Standing) -> Iterator[str]:
    """What a trusted closure is not trusted for."""
    if best.trust.decision == TRUSTED:
        beyond: dict[str, float] = {}
        for key, score in comparison.scores[best.closure].items():
            if decide(score, comparison.tolerance) == NOT_TRUSTED and not _repeats(comparison, key):
                beyond[key[1]] = max(score.error, beyond.get(key[1], 0))
        if beyond:
            errors = [f"{name} ({percent(error)})" for name, error in beyond.items()]
            yield f"It is beyond the tolerance on {_some(errors)}."
        if unseen := [_named(comparison, key) for key in best.trust.unseen]:
            yield f"The {_some(unseen)} was 0 in every replication, as in the closure."
    if best.warnings or comparison.reference.warnings or comparison.truth.warnings:
        yield "Read the warnings first."


def _rivals(comparison: Comparison, best: Standing, others: list[Standing]) -> Iterator[str]:
    tied = [standing.closure for standing in others if standing.rank == best.rank]
    if tied:
        yield f"It ties with {listed(tied)}."
    if trusted := [s.closure for s in others if s.trust.decision == TRUSTED]:
        yield f"Also trusted: {listed(trusted)}."
    counts = {
        standing.closure: standing.trust.replications_needed
        for standing in others
        if not math.isnan(standing.trust.replications_needed)
    }
    if counts:
        needs = [f"{name} (about {amount(count)})" for name, count in counts.items()]
        yield f"More replications would decide on {listed(needs)}."
    if beaten := [standing.closure for standing in others if standing.saving.simulation_wins]:
        yield f"Simulation beats {listed(beaten)} on both time and error."


def _repeats(comparison: Comparison, key: Key) -> bool:
    """Whether it is an observer's metric that equals what arriving customers find."""
    same = (key[0], _CUSTOMERS_VIEW.get(key[1], ""), "")
    if same not in comparison.bands:
        return False
    one, other = (comparison.panel(each).truth for each in (key, same))
    return bool(np.allclose(one, other, rtol=comparison.tolerance, atol=1e-3, equal_nan=True))


def _some(names: list[str]) -> str:
    more = len(names) - _MOST_NAMED
    return listed([*names[:_MOST_NAMED], f"{more} more"] if more > 1 else names)
