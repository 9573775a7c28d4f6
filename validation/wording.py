"""Figures and names as people read them, the same in a terminal and on a page."""

import math
from collections.abc import Sequence

import qsim
from validation.band import Key


def percent(fraction: float) -> str:
    if not math.isfinite(fraction):
        return "" if math.isnan(fraction) else "infinite"
    if 0 < fraction < 1e-5:
        return "<0.001%"
    return f"{_rounded(100 * fraction)}%"


def duration(seconds: float) -> str:
    if math.isnan(seconds):
        return ""
    return f"{_rounded(1000 * seconds)} ms" if seconds < 0.995 else f"{_rounded(seconds)} s"


def amount(value: float, *, at_least: bool = False, unit: str = "") -> str:
    """A count or a ratio to two digits, marked with > if it is only a lower bound."""
    return "" if math.isnan(value) else f"{'>' * at_least}{_rounded(value, 2)}{unit}"


def listed(names: Sequence[str]) -> str:
    return f"{', '.join(names[:-1])} and {names[-1]}" if len(names) > 1 else "".join(names)


def subject(key: Key, study: qsim.Study) -> str:
    """The queue or queues of a series."""
    queue, _, other = key
    if queue == "all" and study.over == "customers":
        return "end to end"
    return f"{queue} × {other}" if other else queue


def place(at: float, study: qsim.Study) -> str:
    return {"time": f"t = {at:g}", "customers": f"customer {at:.0f}"}.get(study.over, "")


def provenance(result: qsim.Result) -> str:
    """How a reference was made."""
    runs = f"{result.replications:,} replications by " if result.replications else ""
    seed = "" if result.seed is None else f", seed {result.seed}"
    return f"{runs}{result.method}{seed}, {duration(result.seconds)}"


def _rounded(value: float, digits: int = 0) -> str:
    """Two significant digits, or three from 10 up, without an exponent until it is huge."""
    value = float(f"{value:.{digits or (3 if value >= 10 else 2)}g}")
    if value >= 1e10:
        return f"{value:.2g}"
    return f"{value:,.0f}" if value >= 100 else f"{value:.6f}".rstrip("0").rstrip(".")
