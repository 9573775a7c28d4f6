"""Steady state by replications: each drops its warm-up and is averaged over the rest of its run."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from qsim.core.arrays import Floats
from qsim.model.study import Study
from qsim.model.units import unit_name
from qsim.replication import migration
from qsim.replication.experiment import Experiment
from qsim.replication.histograms import CountHistogram
from qsim.replication.simulator import Block, Sample, Simulator
from qsim.replication.tally import Tally
from qsim.replication.warm_up import WarmUp, find_warm_up
from qsim.results.estimates import Estimates, Key
from qsim.results.metrics import COUNTS

_POINTS = 1024
_LARGEST_BLOCK = 64


def long_runs(
    studies: Sequence[Study], simulator: Simulator, seed: int, log: bool = False
) -> list["LongRun"]:
    """Scenarios share the longest warm-up and the same times, so that their replications pair."""
    warm_ups = [find_warm_up(study, simulator, seed) for study in studies]
    dropped = max((warm_up.dropped for warm_up in warm_ups), default=0.0)
    kept = max((warm_up.kept for warm_up in warm_ups), default=0.0)
    cycle = math.lcm(*(int(study.end) for study in studies if study.end))
    return [
        LongRun(study, simulator, warm_up, _times(dropped, kept, cycle * bool(study.end)), log)
        for study, warm_up in zip(studies, warm_ups, strict=True)
    ]


class LongRun(Experiment):
    """A steady-state experiment. Intervals come from the time averages of independent runs."""

    def __init__(
        self, study: Study, simulator: Simulator, warm_up: WarmUp, times: Floats, log: bool
    ) -> None:
        self.warm_up, self.times, self.settled = warm_up, times, warm_up.settled
        timed = study.replace(over="time", horizon=times[-1], times=times, warm_up=times[0])
        super().__init__(timed, simulator.prepare(timed, log=log, long_run=True))
        self.study = study
        self.block_size = min(self.block_size, _LARGEST_BLOCK)

    @property
    def identity(self) -> dict[str, str]:
        """Sums are taken about the pilot's means, so they add up only if the pilot was the same."""
        figures = *self.times[[0, -1]], self.warm_up.centre.sum()
        return {"pilot run": " ".join(f"{figure:.8g}" for figure in figures)}

    def totals(self, sample: Sample, block: Block) -> tuple[list[Key], Floats, Floats]:
        """Counts become rates, and totals that depend on the length of the run are left out."""
        keys, values, weights = super().totals(sample, block)
        counts = [row for row, key in enumerate(keys) if key.metric in COUNTS]
        values[counts] /= self.times[-1] - self.times[0]
        rows = [row for row, key in enumerate(keys) if key.metric not in ("present", "wait_max")]
        return [keys[row] for row in rows], values[rows], weights[rows]

    def estimates(self, tally: Tally) -> Estimates:
        found = super().estimates(tally)
        dropped, kept = float(self.times[0]), float(self.times[-1] - self.times[0])
        found.details |= {"warm_up": dropped, "run_length": kept}
        plain = "period" if self.study.clock == "discrete" else "time unit"
        unit = unit_name(self.study.time_unit) if self.study.time_unit else plain
        found.notes.append(
            f"dropped a warm-up of {dropped:,.6g} {unit}s from each replication, "
            f"and averaged over the next {kept:,.6g}"
        )
        if not self.settled:
            found.warn(
                "the model had not settled in the longest pilot run, so the values may be biased "
                "and the intervals too narrow; start it nearer its mean, or allow longer pilots "
                "with the environment variable QSIM_MAX_PILOT_SECONDS"
            )
        if tally.count > 1 and self.study.clock == "continuous" and self._is_deterministic(found):
            found.warn(
                "every replication ran alike, so the intervals leave out the small error of "
                f"reading the counts at only {_POINTS:,} times"
            )
        return found

    def _is_deterministic(self, found: Estimates) -> bool:
        """Whether some count changes, but in the same way in every replication."""
        for queue in self.study.queue_names:
            mean, variance = (found.series[Key(queue, name)] for name in ("mean", "variance"))
            if mean.stderr is not None and mean.stderr[0] ** 2 < 1e-12 * variance.value[0]:
                return True
        return False

    def _pooled(self, values: Floats) -> Floats:
        # The first point ends the warm-up, and may describe the customers who came during it.
        return np.mean(values[1:], axis=0, keepdims=True, dtype=float)

    def _recentre(self, earlier: Tally) -> None:
        migration.move_centre(earlier, self.study, self.warm_up.centre)

    def _frequencies(self, counts: Floats) -> CountHistogram:
        return CountHistogram.of(counts[:, 1:].reshape(len(counts), -1))

    def _tally_counts(self, tally: Tally, counts: Floats) -> None:
        tally.record_histogram("frequencies", self._frequencies(counts))
        d = np.subtract(counts[:, 1:].transpose(2, 0, 1), self.warm_up.centre[:, None], order="C")
        squares, points = d * d, d.shape[2]
        moments = d.sum(axis=2), np.vecdot(d, d), np.vecdot(squares, d), np.vecdot(squares, squares)
        y = np.array(moments).transpose(2, 0, 1) / points
        i, j = np.triu_indices(len(counts), 1)
        a, b = y[i, 0], y[j, 0]
        p = (d @ d.transpose(0, 2, 1))[:, i, j].T / points
        tally.arrays["first"] = y.sum(axis=2)[:, None]
        tally.arrays["second"] = np.einsum("qir,qjr->qij", y, y)[:, None]
        tally.arrays["pairs"] = np.stack([p, a * b, a * p, b * p, p * p]).sum(axis=2, keepdims=True)

    def _count_averages(self, tally: Tally) -> tuple[Floats, Floats, Floats, Floats | None]:
        first, second, pairs = (tally.arrays[k] / tally.size for k in ("first", "second", "pairs"))
        return self.warm_up.centre[:, None], first, second, pairs


def _times(dropped: float, kept: float, cycle: int) -> Floats:
    """The sampling times. On the discrete clock, they cover each phase of the cycle equally."""
    if not cycle:
        return dropped + np.linspace(0, kept, _POINTS + 1)
    points = cycle * math.ceil(_POINTS / cycle)
    stride = next(s for s in itertools.count(math.ceil(kept / points)) if math.gcd(s, cycle) == 1)
    return math.ceil(dropped) + stride * np.arange(points + 1.0)
