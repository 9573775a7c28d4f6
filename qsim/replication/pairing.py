"""Several scenarios on common random numbers, and the sampling error of their differences."""

from collections.abc import Iterable, Sequence

import numpy as np

from qsim.core.arrays import Floats, Ints
from qsim.model.study import Study
from qsim.replication.experiment import Experiment
from qsim.replication.simulator import Ratio
from qsim.replication.tally import Tally
from qsim.results.estimates import Key

PARTS = ("series", "totals")


class Paired:
    """Runs each block in every scenario, and compares each replication with the first scenario's.

    By the delta method, an estimate is an average of one influence value for each replication.
    The variance of a difference needs only the summed squares of the differences of those values.
    """

    def __init__(self, experiments: Sequence[Experiment]) -> None:
        self.experiments, self.study = experiments, experiments[0].study
        self.block_size = min(experiment.block_size for experiment in experiments)
        self.events = sum(experiment.events for experiment in experiments)

    def run_block(self, seed: int, index: int, size: int) -> Tally:
        tallies: list[Tally] = []
        for experiment in self.experiments:
            block = experiment.block(seed, index, size)
            sample = experiment.sampler.sample(block)
            tally = experiment.tally(sample, block)
            sources = experiment.averages(sample, block), experiment.totals(sample).items()
            own = dict(zip(PARTS, map(_influences, sources), strict=True))
            if not tallies:
                baseline = own
            for part in PARTS:
                theirs, mine = shared_points(self.study, experiment.study, part)
                squares = {
                    key: ((values[mine] - baseline[part][key][theirs]) ** 2).sum(axis=1)
                    for key, values in own[part].items()
                    if key in baseline[part]
                }
                tally.record_rows(f"paired {part}", squares)
            tally.arrays["degrees of freedom"] = np.array([size - 1.0])
            tallies.append(tally)
        return Tally.bundle(tallies)


def difference_errors(tally: Tally, part: str) -> dict[Key, Floats]:
    """The standard error of one scenario's difference from the first, at their shared points."""
    name = f"paired {part}"
    with np.errstate(all="ignore"):
        scale = 1 / (tally.arrays["degrees of freedom"] * tally.size)
        return {
            key: np.sqrt(tally.arrays[name][place] * scale)
            for place, key in enumerate(tally.keys.get(name, []))
        }


def shared_points(first: Study, second: Study, part: str) -> tuple[Ints, Ints]:
    """The indices, in each study, of the points that both have. Totals have one point."""
    if part == "totals":
        return np.zeros(1, dtype=np.int64), np.zeros(1, dtype=np.int64)
    points = (np.nan_to_num(study.points, nan=-1.0) for study in (first, second))
    _, in_first, in_second = np.intersect1d(next(points), next(points), return_indices=True)
    return in_first, in_second


def _influences(ratios: Iterable[tuple[Key, Ratio]]) -> dict[Key, Floats]:
    found = {}
    for key, ratio in ratios:
        values = np.atleast_2d(ratio.values).astype(float)
        weights = np.broadcast_to(1.0 if ratio.weights is None else ratio.weights, values.shape)
        weight = weights.mean(axis=1, keepdims=True)
        weight[weight == 0] = 1.0
        with np.errstate(invalid="ignore"):
            found[key] = (values - values.mean(axis=1, keepdims=True) / weight * weights) / weight
    return found
