"""Estimating the warm-up period from pilot runs of doubling length."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from qsim.core import limits
from qsim.core.arrays import Floats
from qsim.core.errors import ModelError
from qsim.model.study import Study
from qsim.replication.effort import expected_events
from qsim.replication.experiment import PILOT
from qsim.replication.simulator import Block, Simulator

_POINTS = 512
_PILOT_SIZE, _SMALL_PILOT_SIZE = 32, 8
_SPANS_WANTED, _SPANS_NEEDED, _SPANS_DROPPED = 40, 20, 6  # in autocorrelation times
_ARRIVALS_WANTED, _EVENTS_WANTED, _MOST_STRETCH = 50, 2000, 16
_CYCLES_WANTED, _CYCLES_NEEDED = 20, 5  # of breakdown and repair
_GROWTH, _DOUBLINGS, _LONG_LINE = 1.8, 3, 1000
_LONGEST_PILOT = 1e13
_PROCESS_EVENTS_PER_SECOND = 5e5  # its rates are computed in Python


class WarmUp(NamedTuple):
    dropped: float
    """The time to drop from the start of each replication."""
    kept: float
    """The time to average over after that."""
    centre: Floats
    """A first estimate of each queue's mean."""
    settled: bool


def find_warm_up(study: Study, simulator: Simulator, seed: int) -> WarmUp:
    """Double the pilot until it spans 40 autocorrelation times of every queue, or costs too much.

    MSER (White 1997) on the mean path then finds where the drift ends. It tends to stop early,
    while a bias smaller than the pilot's noise remains, so six more such times are dropped.
    The cost is counted in events rather than seconds, so a seed always gives the same answer.
    """
    size = _PILOT_SIZE if simulator.releases_gil else _SMALL_PILOT_SIZE
    speed = _PROCESS_EVENTS_PER_SECOND if study.process else simulator.events_per_second
    budget = limits.limit("pilot_seconds") * speed / size
    step, means = _first_step(study, budget), []
    for attempt in itertools.count():
        pilot = _pilot(study, step)
        paths, events = _run(pilot, simulator, size, (seed, attempt))
        late = paths[_POINTS // 2 :]
        means.append(late.mean(axis=(0, 2)))
        _check_bounded(study, np.array(means[-_DOUBLINGS - 1 :]), pilot.end)
        lag = max(_autocorrelation_time(late[:, queue]) for queue in range(late.shape[1]))
        cost = max(expected_events(pilot), events * bool(study.process))
        longest = limits.limit("curve_values") / 8 if study.end else _LONGEST_PILOT
        if _SPANS_WANTED * lag <= _POINTS or 2 * cost > budget or pilot.end > longest:
            break
        step *= 2
    drift = max(map(_mser, paths.mean(axis=2).T))
    dropped = step * min(drift + _SPANS_DROPPED * lag, _POINTS)
    settled = _SPANS_NEEDED * lag <= _POINTS and pilot.end >= _CYCLES_NEEDED * _repair_cycle(study)
    # A small pilot often stops a doubling early, and short runs give skewed averages. A cheap
    # model is run for longer still, for narrower intervals.
    least = 2 if size < _PILOT_SIZE and 4 * cost <= budget else 1
    stretch = 1 if study.end else min(max(_EVENTS_WANTED // (cost + 1), least), _MOST_STRETCH)
    return WarmUp(dropped, step * _POINTS * stretch, means[-1], settled)


def _check_bounded(study: Study, means: Floats, end: float) -> None:
    """Refuse a model in which a line that nothing limits has doubled with each recent pilot.

    A stable queue in heavy traffic grows only as the square root of time.
    """
    backlog = sum(queue.initial for queue in study.queues)
    for queue, mean in zip(study.queues if len(means) > _DOUBLINGS else (), means.T, strict=False):
        limited = queue.has_room_limit or queue.balk or queue.abandon_rate.constant != 0
        long = mean[-1] > _LONG_LINE + 10 * (backlog + (queue.servers.constant or 0))
        if long and not limited and (mean[1:] > _GROWTH * mean[:-1]).all():
            raise ModelError(
                f"its line keeps growing (to about {mean[-1]:,.0f} by t = {end:,.0f}), so there "
                'seems to be no steady state; lower the load, or use over = "time"',
                queue.key,
            )


def _repair_cycle(study: Study) -> float:
    """The longest mean time from one breakdown of a server to its next, or 0."""
    laws = (pool.breakdowns for pool in study.server_pools if pool.breakdowns)
    return max((up.mean + down.mean for up, down in laws), default=0.0)


def _pilot(study: Study, step: float) -> Study:
    return study.replace(over="time", horizon=step * _POINTS, step=step, answer_within=0)


def _run(
    pilot: Study, simulator: Simulator, size: int, name: tuple[int, int]
) -> tuple[Floats, float]:
    """The counts `[point, queue, replication]`, and the mean events in a replication."""
    sampler, (seed, attempt) = simulator.prepare(pilot, long_run=True), name
    paths, events = [], 0.0
    for first in range(0, size, sampler.block_size):
        stream = np.random.SeedSequence(seed, spawn_key=(PILOT, attempt, first))
        count = min(sampler.block_size, size - first)
        sample = sampler.sample(Block(stream, count, np.ones(count)))
        paths.append(np.asarray(sample.counts, dtype=float))
        events += sample.counters.get("events", 0.0)
    return np.concatenate(paths, axis=2), events / size


def _first_step(study: Study, budget: float) -> float:
    """The gap between readings in the first pilot.

    That pilot should see many services, arrivals and breakdowns at every queue, if the budget of
    events allows: a run in which nothing happens would pass for steady state.
    """
    span = max(_POINTS * _longest_time_scale(study) / 8, _CYCLES_WANTED * _repair_cycle(study))
    if study.queues:
        arrivals = study.network.timeline.bounds()[1].max(axis=0)[study.network.arrival]
        span = max(span, _ARRIVALS_WANTED / arrivals[arrivals > 0].min(initial=math.inf))
    span = min(span, limits.limit("curve_values") / 16 if study.end else _LONGEST_PILOT)
    if cycle := study.end:  # the discrete clock is read in the same phase of each cycle
        return cycle * math.ceil(span / _POINTS / cycle)
    step = span / _POINTS * (math.sqrt(5) - 1)  # irrational, so no cycle is sampled in phase
    return step * min(1.0, budget / (expected_events(_pilot(study, step)) + 1))


def _longest_time_scale(study: Study) -> float:
    """The longest mean service or turnaround, or the time that a JumpProcess takes to move."""
    if process := study.process:
        rates = process.rates(0.0, process.initial + 1.0)
        rates = rates[np.isfinite(rates) & (rates > 0)]
        return float((process.initial + 1).mean() / rates.max()) if len(rates) else 1.0
    at = study.network.at(0.0)
    rates = np.where(
        at.service_rate * np.minimum(at.servers, 1) > 0, at.service_rate, at.abandon_rate
    )
    scales = [*1 / rates[rates > 0], *(q.turnaround.mean for q in study.queues if q.turnaround)]
    return float(max(scales, default=1.0))


def _mser(path: Floats) -> int:
    """The cut, in the first half, that leaves the least squared error in the mean of the rest."""
    left = np.arange(len(path), 0, -1)
    tail = (path - path[-1])[::-1]
    sums, squares = np.cumsum(tail)[::-1], np.cumsum(tail**2)[::-1]
    return int(np.argmin(((squares - sums**2 / left) / left**2)[: len(path) // 2]))


def _autocorrelation_time(paths: Floats) -> float:
    """The integral, in points, of the autocorrelation of `paths[point, replication]` until it
    first falls to zero. A drift lengthens it, since all paths share one centre."""
    points = len(paths)
    spectrum = np.abs(np.fft.rfft(paths - paths.mean(), 2 * points, axis=0)) ** 2
    covariance = np.fft.irfft(spectrum.mean(axis=1))[:points] / np.arange(points, 0, -1)
    if covariance[0] < 1e-12:
        return 0.5
    positive = np.logical_and.accumulate(covariance > 0.01 * covariance[0])
    return float(covariance[positive].sum() / covariance[0] - 0.5)
