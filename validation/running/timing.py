"""Timing a method without what only its first call pays for: imports, compiling and caches."""

import dataclasses
import sys
import time
from collections.abc import Callable, Iterator

from numba.core import event

import qsim

LONG_RUN = 5.0
"""Seconds beyond which a simulation is not repeated to time it."""

_QUICK = 0.03
_MOST_RUNS = 4


def timed(
    run: Callable[[], qsim.Result], repeat_within: float = 0.0, cold_within: float = LONG_RUN
) -> Iterator[qsim.Result]:
    """The first run's result at once, and then again with the least time, if more runs are made.

    A second run is made if the first took less than `repeat_within` seconds, or less than
    `cold_within` and may have spent much of that on imports or on loading kernels. Very quick runs
    are repeated a few times.
    """
    modules, loading = len(sys.modules), event.TimingListener()
    with event.install_listener("numba:compiler_lock", loading):
        result = run()
    yield result
    loaded = loading.duration if loading.done else 0.0
    if len(sys.modules) > modules or loaded > result.seconds / 10:
        repeat_within = max(repeat_within, cold_within + loaded)
    times, start = [result.seconds], time.perf_counter()
    if result.seconds < max(repeat_within, _QUICK):
        times.append(run().seconds)
    while len(times) < _MOST_RUNS and time.perf_counter() - start + min(times) < _QUICK:
        times.append(run().seconds)
    if len(times) > 1:
        yield dataclasses.replace(result, seconds=min(times))
