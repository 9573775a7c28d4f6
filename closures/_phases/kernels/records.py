"""The arrays that the kernels share.

A station's state is a table `[count n, row]`. Row `P` is the probability of n. The others are
expectations over the event that the count is n: `EXTRA` of the servers who work past their shift
(under `finish`) or else of the interrupted customers, and `PHASE + k` of the servers in phase k.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np

from qsim.kit import Floats, kernel

Record = Any
Function = TypeVar("Function", bound=Callable[..., Any])

MOST_PHASES, KNOTS, AGES, HISTORY, NODES = 128, 112, 12, 512, 256

P, EXTRA, PHASE = range(3)
NOW, HALVES, WHOLE, PIVOTS = range(4)
"""Copies of the state: the current one, after two half steps, after one whole step, and scratch."""
RESUME, RESTART, FINISH = range(3)
ARRIVED, DELAYED, LOST, SERVED, ABANDONED, IN_SERVICE, WAITING, ALL_BUSY, OVERTIME = range(9)
SUMS = 9
"""The integrals over time that each station keeps."""
OFFERED, ADMITS, BUSY, RATE, LEAVING, SURPLUS, CHANCE, LOSS, WEIGHT, UP, FRESH, HELD = range(12)
DOWN, SCRATCH = 12, 16
"""Columns of `Arrays.work`: see `station.departure_rates`. `DOWN` has one for each kind of row."""
SHORT, FULL, POINT, DRAIN = 1, 2, 4, 8
"""What to do at a stop: follow an arrival for `answer_within` or to the end; keep the
distribution; follow all who are present."""
DONE, PAUSED, TOO_NARROW, STALLED = range(4)
"""Why the time loop returned."""


def _record(integers: str = "", floats: str = "", **shapes: Any) -> np.dtype[Any]:
    fields: list[Any] = [(name, np.int64) for name in integers.split()]
    fields += [(name, float) for name in floats.split()]
    fields += [(name, float, shape) for name, shape in shapes.items()]
    return np.dtype((np.record, fields), align=True)


STATION = _record(
    # Curves by their number in the timeline; -1 where one does not apply.
    "arrival_curve service_curve mean_curve abandon_curve room_curve "
    # Sizes of the tables below, its first variable in the covariances, its rows in `changes`.
    "phases knots balks cells offset change last_change rule number "
    # The counts that are kept, the least that is needed, and 1 if it takes no more arrivals.
    "low high floor closed",
    # Current values of the curves, and the chances of joining this same station again.
    "arrival speed mean_service abandon servers room again_served again_abandoned "
    # The flow from other stations: its mean, its covariance with the count, and the most
    # that the station could serve for ever.
    "inflow covariance most_inflow "
    # Moments of the count, and slopes of regressions on it.
    "mean_count variance served abandoned admitted busy_slope abandon_slope admit_slope "
    # A bound on `EXTRA`, and the patience that interrupted customers have used.
    "most_extra waited "
    # When `history` was last updated, and two terms of `patience.abandonment`.
    "updated line decay",
    sums=(3, SUMS),
    # For each phase: its rate, its rate of ending the service, the chance of starting in it now,
    # and that of resuming in it. `young[y]` is the share of its occupants below the y-th age.
    rate=MOST_PHASES,
    exit=MOST_PHASES,
    start=MOST_PHASES,
    resume=MOST_PHASES,
    young=(AGES, MOST_PHASES),
    # With a changing mean: its chance of being first in its own copy of the phases, then the
    # means of the copy below, of its own, and of the copy above.
    copies=(MOST_PHASES, 4),
    # Piecewise linear survival functions: ages, values, and integrals.
    patience=(3, KNOTS),
    service=(3, KNOTS),
    # Past arrivals as a step function: start times and rates.
    history=(2, HISTORY),
)
ROUTE = _record("source target after_abandon curve", "probability")
CHANGE = _record("floor", "time servers")
"""From `time` on: the servers, and the fewest ahead with which a customer may yet have to wait."""
RUN = _record(
    # The next stop, the cell of the timeline, and counts of what has been written and done.
    "stop cell samples points steps work",
    # The time, and the lengths of the next step, of the last, and of the longest allowed.
    "time step taken longest "
    # `extrapolation` is 1, or 0 for plain Euler steps. `within` is -1 without a service level.
    "tolerance arrivals_tolerance extrapolation within warm_up "
    # How far the distributions have moved since the last sample, the times of that and of the
    # last change in servers, and a typical time between samples.
    "drift sampled jumped spacing",
)
SAMPLE = _record(
    "kind",
    "time present busy inflow covariance "
    # Per arrival, and for `outsiders_refused` per arrival from outside.
    "delayed refused outsiders_refused wait abandons answered abandoners_wait "
    # What is still to come for those present.
    "remaining_wait remaining_abandons",
    sums=SUMS,
)


class Arrays(NamedTuple):
    """One more station than the model has comes last. It holds those ahead of a tagged customer."""

    run: Record
    stations: Record
    routes: Record
    changes: Record
    balk: Floats
    breaks: Floats
    cubics: Floats
    state: Floats
    """`[copy, station, count, row]`"""
    work: Floats
    """`[station, count, column]`"""
    covariance: Floats
    """`[copy, variable, variable]`: see `network`."""
    flows: Floats
    """`[station, served or abandoned, variable]`: the covariance of a flow with a variable."""
    nodes: Floats
    """Scratch for `patience`."""


def part(function: Function) -> Function:
    """A kernel that only kernels call. It allocates nothing, and so counts no references."""
    return kernel(inner=True, _nrt=False, fastmath={"contract", "reassoc"})(function)
