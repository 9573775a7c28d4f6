"""The stopping rule for a requested precision."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from qsim.core.errors import InputError, brief, suggest
from qsim.results.estimates import Estimates

FIRST_ROUND = 100
_NEAR_ZERO = 0.1
_MOST_GROWTH = 4


@dataclass(frozen=True)
class Precision:
    """Every 95% half-width of the chosen metrics is at most `target` times the value.

    A value below a tenth of the largest in its series counts as that tenth, so that points near
    zero cannot keep a run from ending.
    """

    target: float
    metrics: Sequence[str] = ()

    def __post_init__(self) -> None:
        if not 0 < self.target < 1:
            raise InputError(
                f"the precision is {self.target}; give a fraction, such as 0.01 for 1%"
            )

    def achieved(self, estimates: Estimates) -> float:
        """The worst relative half-width."""
        given = dict.fromkeys(key.metric for key in estimates.series)
        for metric in self.metrics:
            if metric not in given:
                raise InputError(
                    f"there is no metric {brief(metric)} here; {suggest(metric, given)}"
                )
        worst = 0.0
        for key, (value, _, low, high) in estimates.series.items():
            if key.metric in (self.metrics or ("mean", "flow_time_mean")):
                assert low is not None and high is not None
                known = np.isfinite(value) & np.isfinite(high)
                size = np.abs(value[known])
                if size.any():
                    half = np.maximum(high[known] - value[known], value[known] - low[known])
                    worst = max(worst, (half / np.maximum(size, _NEAR_ZERO * size.max())).max())
        return float(worst)

    def next_round(self, replications: int, achieved: float) -> int:
        """The number of replications at which to test the precision next."""
        growth = min(1.05 * (achieved / self.target) ** 2, _MOST_GROWTH)
        return math.ceil(replications * growth)
