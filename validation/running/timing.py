"""Timing a method without its first call's imports and cache loading."""

import dataclasses
import time
from collections.abc import Callable

import qsim

FIRST_BUDGET = 5.0
"""Seconds within which a method's first run in a process is repeated."""
LATER_BUDGET = 0.2

_MOST_RUNS = 4


def timed(run: Callable[[], qsim.Result], budget: float) -> qsim.Result:
    """The first run's result, with the least time of a few runs.

    It runs again if the first took less than `budget`, and more often if it is very quick.
    """
    result = run()
    times, start = [result.seconds], time.perf_counter()
    while times[0] < budget and len(times) < _MOST_RUNS:
        times.append(run().seconds)
        if time.perf_counter() - start > min(budget, LATER_BUDGET) / 2:
            break
    return dataclasses.replace(result, seconds=min(times))
