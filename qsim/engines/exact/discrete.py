"""Queues on the discrete clock, over time and in steady state. The stations are independent."""

import itertools
import math
from collections.abc import Sequence

import numpy as np
from scipy.linalg import lapack

from qsim.core import limits
from qsim.core.arrays import Floats
from qsim.engines.exact.period import Period, mean, periods
from qsim.engines.exact.readings import Window, add_station
from qsim.engines.exact.steady import SHIFT, settle
from qsim.methods.totals import add_totals
from qsim.model.study import Study
from qsim.results.estimates import Estimates
from qsim.theory.station import moments
from qsim.theory.totals import Sums, period_sums

_SUMS = "arrived", "lost", "served", "busy", "waiting", "delayed", "staffed"
_EDGE = 1e-13  # the probability that may cross an end of the range in one cycle
_ENTRIES_A_STATE = 20  # how an entry of the band counts against the limit on states
_ADVICE = "use the discrete simulator or the stein closure"


def over_time(study: Study) -> Estimates:
    estimates, wanted, error = _independent(study), set(study.points.tolist()), 0.0
    sums: list[Sums] = []
    for number, queue in enumerate(study.queues):
        counts, windows, blocking = (queue.initial, np.ones(1)), [], []
        own = np.zeros(len(_SUMS))
        for time, period in enumerate(periods(study, number, study.end + 1)):
            after, gains = _one_period(period, counts)
            if time in wanted:
                windows.append(counts)
                if queue.has_room_limit:
                    blocking.append(_blocking([period], [counts], gains))
            if time < study.end:
                counts = after
            if (study.warm_up or 0) <= time < study.end:
                own += gains
        add_station(estimates, number, windows)
        if blocking:
            estimates.add("blocking_probability", blocking, queue.name)
        sums.append(period_sums(dict(zip(_SUMS, own, strict=True), present=mean(counts))))
        error += abs(1 - float(counts[1].sum()))
    add_totals(estimates, sums)
    estimates.details["truncation_error"] = error
    return estimates


def in_steady_state(study: Study) -> Estimates:
    """The metrics of a period chosen at random from the cycle."""
    estimates, error = _independent(study), 0.0
    sums: list[Sums] = []
    for number, queue in enumerate(study.queues):
        cycle = periods(study, number, study.end)
        counts, crossing = _cycle_start(cycle, queue.initial)
        error += crossing
        windows, own = [], np.zeros(len(_SUMS))
        for period in cycle:
            windows.append(counts)
            counts, gains = _one_period(period, counts)
            own += gains / len(cycle)
        present = np.concatenate([least + np.arange(len(masses)) for least, masses in windows])
        masses = np.concatenate([masses for _, masses in windows]) / len(cycle)
        lengths = [len(masses) for _, masses in windows]
        servers, capacity = np.repeat([period[:2] for period in cycle], lengths, axis=0).T
        sums.append(period_sums(dict(zip(_SUMS, own, strict=True))))
        metrics = moments(masses, present) | {name: sums[-1][name] for name in ("waiting", "busy")}
        all_busy = masses @ (present >= servers)
        metrics |= {"delay_probability": all_busy, "all_busy_probability": all_busy}
        if queue.has_room_limit:
            metrics["full_probability"] = masses @ (present >= capacity)
            metrics["blocking_probability"] = _blocking(cycle, windows, own)
        for metric, value in metrics.items():
            estimates.add(metric, value, queue.name)
        least = int(present.min())
        estimates.add_distribution(queue.name, np.bincount(present - least, masses), least)
    add_totals(estimates, sums)
    estimates.details["truncation_error"] = error
    averaged = f", averaged over the cycle of {study.end:g} periods" * (study.end > 1)
    estimates.notes.append(f"by a banded solve of the balance equations{averaged}")
    return estimates


def _one_period(period: Period, counts: Window) -> tuple[Window, Floats]:
    """The distribution a period later, and what the period adds to each of `_SUMS`."""
    least, masses = counts
    present, arrivals = least + np.arange(len(masses)), mean(period.arrivals)
    serving = np.minimum(present, period.servers)
    busy, waiting = masses @ serving, masses @ (present - serving)
    delayed = arrivals * (masses @ (present >= period.servers))
    after, lost = period.apply(counts)
    gains = arrivals, lost, period.departure * busy, busy, waiting, delayed, period.servers
    return after, np.array(gains)


def _blocking(cycle: Sequence[Period], windows: Sequence[Window], sums: Floats) -> float:
    """The share of arrivals who are lost. If there are none, that of an imagined one."""
    arrived, lost = sums[:2]
    if arrived > 0:
        return float(lost / arrived)
    pairs = zip(cycle, windows, strict=True)
    return float(np.mean([p._replace(arrivals=(1, np.ones(1))).apply(w)[1] for p, w in pairs]))


def _independent(study: Study) -> Estimates:
    estimates = Estimates(study)
    for first, second in itertools.combinations(study.queue_names, 2):
        estimates.add("covariance", np.zeros(len(study.points)), first, second)
    return estimates


def _cycle_start(cycle: Sequence[Period], initial: int) -> tuple[Window, float]:
    """The steady distribution at the start of a cycle, and how much of it leaves its range."""
    low, high, start = _first_range(cycle, initial)
    rows: dict[int, Window] = {}
    while True:
        _add_rows(rows, cycle, low, high)
        masses, under, over = _solve_band([rows[n] for n in range(low, high + 1)], low, start)
        if max(under, over) <= _EDGE:
            return (low, masses), under + over
        width = high - low + 1
        low = max(low - width // 2 - 1, 0) if under > _EDGE else low
        high = high + width // 2 + 1 if over > _EDGE else high


def _first_range(cycle: Sequence[Period], initial: int) -> tuple[int, int, int]:
    """A range that probably holds the distribution, and a count in it from which to start."""
    arrivals = np.mean([mean(period.arrivals) for period in cycle])
    departure = np.mean([period.departure for period in cycle])
    drain = np.mean([p.departure * p.servers if p.departure else 0 for p in cycle])
    spread = max(len(period.arrivals[1]) for period in cycle) / 17  # about a standard deviation
    capacity = max(period.capacity for period in cycle)
    if arrivals == 0 or drain == 0:
        start = initial if drain == 0 else 0
        start = start if arrivals == 0 else max(start, int(capacity))
        return start, start, start
    if arrivals >= drain and capacity == math.inf:  # stable only by lock-step or a part-time limit
        return initial, initial, initial
    centre = min(arrivals / departure if arrivals < drain else capacity, capacity)
    reach = 9 * math.sqrt((spread**2 + arrivals) / (2 * departure)) + 2
    line = 15 * (spread**2 + arrivals) / max(abs(drain - arrivals), 1e-9)
    servers = min(period.servers for period in cycle)
    top = max(centre + reach, servers + line if centre + reach > servers else 0)
    return int(max(centre - reach, 0)), int(min(top, capacity)), int(centre)


def _add_rows(rows: dict[int, Window], cycle: Sequence[Period], low: int, high: int) -> None:
    """Where a cycle takes each count. Among full servers and far from full rooms, rows repeat."""
    limits.check("states", high - low + 1, "states", _ADVICE)
    pattern, headroom = None, 0.0
    for count in range(low, high + 1):
        if count in rows:
            continue
        if pattern and count <= headroom:
            rows[count] = count + pattern[0], pattern[1]
            continue
        counts, saturated, spare = (count, np.ones(1)), True, math.inf
        for period in cycle:
            saturated &= counts[0] >= period.servers
            counts, _ = period.apply(counts)
            spare = min(spare, period.capacity - counts[0] - len(counts[1]))
        rows[count] = counts
        entries = (high - low + 1) * len(counts[1]) / _ENTRIES_A_STATE
        limits.check("states", entries, "states (counted with the band of each)", _ADVICE)
        if saturated:
            pattern, headroom = (counts[0] - count, counts[1]), count + spare


def _solve_band(rows: Sequence[Window], low: int, start: int) -> tuple[Floats, float, float]:
    """The steady masses with jumps cut short at the range's ends, and how much is cut at each."""
    size = len(rows)
    firsts = np.array([least - low for least, _ in rows])
    lasts = firsts + [len(masses) - 1 for _, masses in rows]
    above = max(int((np.arange(size) - np.clip(firsts, 0, size - 1)).max()), 0)
    below = max(int((np.clip(lasts, 0, size - 1) - np.arange(size)).max()), 0)
    diagonal = above + below
    entries = size * (diagonal + below + 1) / _ENTRIES_A_STATE
    limits.check("states", entries, "states (counted with the band of each)", _ADVICE)
    band, cut = np.zeros((size, diagonal + below + 1)), np.zeros((2, size))
    for state, (first, (_, masses)) in enumerate(zip(firsts.tolist(), rows, strict=True)):
        begin, stop = max(-first, 0), max(min(size - first, len(masses)), 0)
        column, top = band[state], diagonal - state
        if begin < stop:
            column[top + first + begin : top + first + stop] = -masses[begin:stop]
        if begin > 0:
            cut[0, state] = masses[:begin].sum()
            column[top] -= cut[0, state]
        if stop < len(masses):
            cut[1, state] = masses[stop:].sum()
            column[top + size - 1] -= cut[1, state]
    band[:, diagonal] += SHIFT - band.sum(axis=1)
    factors, pivots, _ = lapack.dgbtrf(band.T, below, above, overwrite_ab=True)
    masses = settle(
        lambda given: lapack.dgbtrs(factors, below, above, given, pivots)[0],
        (np.arange(size) == start - low).astype(float),
    )
    under, over = cut @ masses
    return masses, float(under), float(over)
