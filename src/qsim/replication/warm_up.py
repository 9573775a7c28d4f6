"""Finding how long a model takes to forget its start, from pilot runs of doubling length."""

import math
from typing import NamedTuple

import numpy as np

from qsim.core.arrays import Floats
from qsim.model.study import Study
from qsim.replication.effort import expected_events
from qsim.replication.experiment import PILOT
from qsim.replication.simulator import Block, Simulator

_POINTS = 512
_MEMORIES_IN_A_PILOT = 40
_MEMORIES_DROPPED = 6
_BUDGET_SECONDS = 40


class WarmUp(NamedTuple):
    dropped: float
    """The time to drop from the start of each replication."""
    kept: float
    """The time to watch after that."""
    centre: Floats
    """A first estimate of each queue's mean."""
    settled: bool


def find_warm_up(study: Study, simulator: Simulator, seed: int) -> WarmUp:
    """Double the pilot until it spans 40 autocorrelation times of every queue.

    MSER (White 1997) on the mean path then finds where the drift ends. It tends to stop early,
    while a bias smaller than the pilot's noise remains, so six more autocorrelation times go too.
    """
    size = 32 if simulator.releases_gil else 8
    cycle = study.end or None  # the discrete clock is read once a cycle, always in the same phase
    step = cycle or _slowest_pace(study) / 8 * (math.sqrt(5) - 1)  # out of step with any rhythm
    spent = 0.0
    for attempt in range(64):
        pilot = study.replace(over="time", horizon=step * _POINTS, step=step, answer_within=0)
        sampler = simulator.prepare(pilot, long_run=True)
        blocks = [
            Block(np.random.SeedSequence(seed, spawn_key=(PILOT, attempt, first)), n, np.ones(n))
            for first in range(0, size, sampler.block_size)
            for n in [min(sampler.block_size, size - first)]
        ]
        paths = np.concatenate([np.asarray(sampler.sample(b).counts) for b in blocks], axis=2)
        late = paths[_POINTS // 2 :].astype(float)
        memory = max(_autocorrelation_time(late[:, queue]) for queue in range(late.shape[1]))
        settled = _MEMORIES_IN_A_PILOT * memory <= _POINTS
        spent += size * expected_events(pilot) / simulator.events_per_second
        if settled or spent > _BUDGET_SECONDS / 2 or step * _POINTS > 1e13:
            break
        step *= 2
    drift = max(map(_mser, paths.mean(axis=2).T))
    dropped = min(drift + _MEMORIES_DROPPED * memory, _POINTS)
    return WarmUp(step * dropped, step * max(_POINTS, 3 * dropped), late.mean(axis=(0, 2)), settled)


def _slowest_pace(study: Study) -> float:
    """The longest mean service time, or for a JumpProcess the time that one unit takes to move."""
    if process := study.process:
        rates = process.rates(0.0, process.initial + 1.0)
        rates = rates[np.isfinite(rates) & (rates > 0)]
        return float((process.initial + 1).mean() / rates.max()) if len(rates) else 1.0
    at = study.network.at(0.0)
    rates = np.where(
        at.service_rate * np.minimum(at.servers, 1) > 0, at.service_rate, at.abandon_rate
    )
    return float(1 / rates[rates > 0].min()) if (rates > 0).any() else 1.0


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
