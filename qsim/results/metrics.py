"""The metrics that a table may hold: their order, their labels and their ranges."""

import math
from typing import NamedTuple


class Metric(NamedTuple):
    label: str
    low: float = 0.0
    high: float = math.inf
    seen_by_arrivals: bool = False
    """Whether it is an average over arrivals, so that a busy day counts for more."""
    may_be_undefined: bool = False
    """Whether NaN means that the point has no value, and so no row."""


METRICS = {
    "mean": Metric("mean number present"),
    "variance": Metric("variance of the number present"),
    "skewness": Metric("skewness", -math.inf, may_be_undefined=True),
    "kurtosis": Metric("excess kurtosis", -math.inf, may_be_undefined=True),
    "covariance": Metric("covariance", -math.inf),
    "waiting": Metric("mean number waiting"),
    "busy": Metric("mean number in service"),
    "delay_probability": Metric("probability of delay", high=1, seen_by_arrivals=True),
    "blocking_probability": Metric("probability of blocking", high=1, seen_by_arrivals=True),
    "abandon_probability": Metric("probability of abandoning", 0, 1, True, True),
    "wait_mean": Metric("mean wait", 0, math.inf, True, True),
    "service_level": Metric("service level", 0, 1, True, True),
    "flow_time_mean": Metric("mean flow time", may_be_undefined=True),
    "flow_time_variance": Metric("variance of the flow time", may_be_undefined=True),
}

TOTALS = {
    "arrived": Metric("customers who came"),
    "served": Metric("customers served"),
    "abandoned": Metric("customers who abandoned"),
    "lost": Metric("customers turned away"),
    "present": Metric("customers present at the horizon"),
    "utilisation": Metric("busy time over staffed time"),
    **{name: METRICS[name] for name in ("abandon_probability", "wait_mean", "service_level")},
}
