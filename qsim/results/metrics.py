"""The metrics that a table may hold: their order, their labels and their ranges."""

import math
import re
from collections.abc import Iterable
from typing import NamedTuple

from qsim.core.errors import suggest


class Metric(NamedTuple):
    """What a metric is called in plots and reports, and the values that it can take."""

    label: str
    low: float = 0.0
    high: float = math.inf
    seen_by_arrivals: bool = False
    """Whether it is an average over arrivals, so that a busy day counts for more."""
    may_be_undefined: bool = False
    """Whether NaN means that the point has no value, and so no row."""
    is_duration: bool = False
    """Whether it is measured in the model's time unit."""


_DURATIONS = {"wait": "wait", "flow_time": "flow time"}
_PERCENTILE = re.compile(r"(wait|flow_time)_p(\d{1,2}(?:\.\d+)?)")


def percentile_name(duration: str, level: float) -> str:
    """The metric for a percentile of "wait" or "flow_time", such as `wait_p90`."""
    return f"{duration}_p{level:.12f}".rstrip("0").rstrip(".")


def split_percentile(name: object) -> tuple[str, float] | None:
    """The duration and the level that a name such as `flow_time_p99.5` stands for, if any."""
    match = _PERCENTILE.fullmatch(name) if isinstance(name, str) else None
    return (match[1], float(match[2])) if match and float(match[2]) > 0 else None


def suggest_metric(name: object, given: Iterable[str]) -> str:
    """Advice for a metric that is not among those given."""
    given = dict.fromkeys(given)
    if (parts := split_percentile(name)) and any(map(split_percentile, given)):
        return f"add {parts[1]:g} to the study's `percentiles`"
    if parts or name in BY_CUSTOMER:
        return "it is a total that needs single customers, which the method events follows"
    return suggest(name, given)


class _Catalogue(dict[str, Metric]):
    """Metrics by name. It also answers to the name of any percentile, without listing those."""

    def __missing__(self, name: str) -> Metric:
        if (parts := split_percentile(name)) is None:
            raise KeyError(name)
        return _duration(f"{_DURATIONS[parts[0]]}, percentile {parts[1]:g}")

    def __contains__(self, name: object) -> bool:
        return super().__contains__(name) or split_percentile(name) is not None


def _duration(label: str) -> Metric:
    return Metric(label, seen_by_arrivals=True, may_be_undefined=True, is_duration=True)


def _share(label: str) -> Metric:
    return Metric(label, high=1, seen_by_arrivals=True, may_be_undefined=True)


METRICS: dict[str, Metric] = _Catalogue(
    mean=Metric("mean number present"),
    variance=Metric("variance of the number present"),
    skewness=Metric("skewness", -math.inf, may_be_undefined=True),
    kurtosis=Metric("excess kurtosis", -math.inf, may_be_undefined=True),
    covariance=Metric("covariance", -math.inf),
    waiting=Metric("mean number waiting"),
    busy=Metric("mean number in service"),
    delay_probability=Metric("probability of delay", high=1, seen_by_arrivals=True),
    blocking_probability=Metric("probability of blocking", high=1, seen_by_arrivals=True),
    all_busy_probability=Metric("probability that all servers are busy", high=1),
    full_probability=Metric("probability that the station is full", high=1),
    abandon_probability=_share("probability of abandoning"),
    wait_mean=_duration("mean wait"),
    service_level=_share("service level"),
    flow_time_mean=_duration("mean flow time"),
    flow_time_variance=Metric("variance of the flow time", may_be_undefined=True),
)

COUNTS = ("arrived", "served", "abandoned", "lost")
"""The totals that count customers. In steady state they are per unit of time."""

BY_CUSTOMER = ("wait_served_mean", "wait_max", "flow_time_mean")
"""The totals, besides percentiles, that in general need single customers to be followed."""

TOTALS: dict[str, Metric] = _Catalogue(
    arrived=Metric("customers who came"),
    served=Metric("customers served"),
    abandoned=Metric("customers who abandoned"),
    lost=Metric("customers turned away"),
    present=Metric("customers present at the horizon"),
    throughput=Metric("services ended per unit of time"),
    utilisation=Metric("busy time over staffed time"),
    **{name: METRICS[name] for name in ("mean", "waiting", "busy")},
    blocked=Metric("mean number of servers blocked, kept or in turnaround"),
    delay_probability=METRICS["delay_probability"],
    blocking_probability=METRICS["blocking_probability"],
    abandon_probability=METRICS["abandon_probability"],
    wait_mean=METRICS["wait_mean"],
    wait_served_mean=_duration("mean wait of those served"),
    wait_max=Metric("longest wait", may_be_undefined=True, is_duration=True),
    service_level=METRICS["service_level"],
    flow_time_mean=METRICS["flow_time_mean"],
)


def built_in(name: str) -> Metric | None:
    """The built-in series or total of this name, if there is one."""
    return METRICS[name] if name in METRICS else TOTALS.get(name)


_LISTED = (name for name in TOTALS if name not in METRICS and not name.startswith("wait_"))
_ORDER = [*_LISTED, *METRICS]
_ORDER.insert(_ORDER.index("service_level"), "wait_served_mean")
_ORDER.insert(_ORDER.index("service_level"), "wait_max")


def rank(name: str) -> tuple[int, float]:
    """Where a metric stands in a table. Percentiles follow the means, and unknown names go last."""
    if parts := split_percentile(name):
        duration, level = parts
        return _ORDER.index("wait_served_mean" if duration == "wait" else "flow_time_mean"), level
    return (_ORDER.index(name) if name in _ORDER else len(_ORDER)), 0.0
