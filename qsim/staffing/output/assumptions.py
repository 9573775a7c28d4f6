"""What a schedule rests on, in a planner's words."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from qsim.core.arrays import Floats
from qsim.model.distribution import Distribution
from qsim.staffing.clock import Clock
from qsim.staffing.output.outcome import Outcome
from qsim.staffing.rosters.shifts import Shift

_MOST_NAMED = 8


def assumptions(outcome: Outcome) -> dict[str, str]:
    horizon, (low, high) = outcome.horizon, outcome.bounds
    study, shrinkage = horizon.study, outcome.shrinkage
    limits = [f"at least {low}"] * (low > 0) + [f"at most {high}"] * (high < math.inf)
    terms = {
        "Model": study.name,
        "Evaluated": ", ".join(outcome.source),
        "Period": _period(outcome),
        "Demand": _demand(outcome),
        "Handling time": _durations(outcome, "service", horizon.rates.service_rate),
        "Patience": _durations(outcome, "patience", horizon.rates.abandon_rate),
        "Target": "; ".join(_targets(outcome)),
        "Shrinkage": _range(shrinkage, "{:.0%}".format) if shrinkage.any() else "",
        "Servers on duty": " and ".join(limits),
    }
    terms |= {
        f"Shift {shift.name}": _shift(shift, horizon.clock) for shift in outcome.supply.shifts
    }
    return {term: text for term, text in terms.items() if text}


def _period(outcome: Outcome) -> str:
    horizon, clock = outcome.horizon, outcome.horizon.clock
    if horizon.steady:
        return "steady state"
    end = horizon.edges[-1]
    span = (
        f"{clock.spell(end)} from {clock.label(0)}" if clock.start else f"0 to {clock.spell(end)}"
    )
    even = np.allclose(horizon.lengths[:-1], horizon.lengths[0])
    parts = (
        f"intervals of {clock.spell(horizon.lengths[0])}" if even else f"{horizon.count} intervals"
    )
    present = sum(queue.initial for queue in horizon.study.queues)
    start = f"starting with {present:,} present" if present else "starting empty"
    return f"{span}, in {parts}, {'repeating without end' if horizon.repeats else start}"


def _demand(outcome: Outcome) -> str:
    horizon, level = outcome.horizon, outcome.horizon.study.level
    total = float(horizon.outside.sum())
    if horizon.steady:
        unit = horizon.study.time_unit or "unit of time"
        return f"{total / horizon.edges[-1]:.4g} arrivals per {unit}"
    spread = f", give or take {math.sqrt(level.scv):.1%} (one standard deviation)" if level else ""
    return f"{total:,.0f} arrivals expected{spread}"


def _durations(outcome: Outcome, key: str, rates: Floats) -> str:
    """The mean of each queue's service or patience while customers come, and its distribution."""
    horizon, texts = outcome.horizon, {}
    if horizon.study.clock == "discrete" and key == "patience":
        return ""
    for queue, own, arrivals in zip(horizon.study.queues, rates.T, horizon.outside.T, strict=True):
        law: Distribution | None = getattr(queue, key)
        own = own[(own > 0) & ((arrivals > 0) | ~arrivals.any())]
        shape = (
            "geometric" if horizon.study.clock == "discrete" else law.name if law else "exponential"
        )
        text = f"{_range(1 / own, horizon.clock.spell)} on average, {shape}" if len(own) else ""
        texts[queue.name] = text or "unlimited"
    if len(set(texts.values())) == 1:
        return texts.popitem()[1]
    named = [f"{name}: {text}" for name, text in texts.items()]
    return "; ".join(named[:_MOST_NAMED] + ["and others"] * (len(named) > _MOST_NAMED))


def _targets(outcome: Outcome) -> Iterator[str]:
    horizon, stations = outcome.horizon, dict[str, list[str]]()
    for goal in (goal for goal in outcome.goals if goal.target > 0):
        text = goal.words(horizon.clock)
        text += "" if horizon.steady else " overall" if goal.overall else " in every interval"
        if goal.overall and not np.isnan(goal.floor):
            text += f", and {goal.words(horizon.clock, goal.floor)} in every interval"
        stations.setdefault(text, []).append(goal.station)
    for text, names in stations.items():
        yield f"{text} ({', '.join(names)})"


def _shift(shift: Shift, clock: Clock) -> str:
    def between(low: float, high: float) -> str:
        return _range(np.array([low, high]), clock.spell)

    breaks = [
        f"a break of {clock.spell(b.length)} after {between(b.earliest, b.latest)}"
        for b in shift.breaks
    ]
    most = [f"at most {shift.most:g} people a day"] * (shift.most < math.inf)
    return ", ".join([clock.spell(shift.length), *breaks, f"cost {shift.cost:g}", *most])


def _range(values: Floats, spell: Callable[[float], str]) -> str:
    return " to ".join(dict.fromkeys([spell(values.min()), spell(values.max())]))
