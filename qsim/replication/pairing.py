"""Several scenarios on common random numbers, and the sampling error of their differences."""

from collections.abc import Iterable, Sequence

import numpy as np

from qsim.core.arrays import Floats
from qsim.replication import intervals
from qsim.replication.experiment import Experiment
from qsim.replication.simulator import GROUPS, Block, Ratio
from qsim.replication.tally import Tally
from qsim.results.estimates import Key
from qsim.results.selection import Grouped
from qsim.results.sweep import shared_points

PARTS = ("series", "totals")


class Paired:
    """Runs each block in every scenario, and compares each replication with the first scenario's.

    By the delta method, an estimate is an average of one influence value for each replication.
    The variance of a difference needs only the summed squares of the differences of those values.
    Sums by group of replications are kept too, from which any two scenarios can be compared.
    """

    def __init__(self, experiments: Sequence[Experiment]) -> None:
        self.experiments, self.study = experiments, experiments[0].study
        # Differences are taken about each block's mean, which needs two replications.
        self.block_size = max(min(experiment.block_size for experiment in experiments), 2)
        self.events = sum(experiment.events for experiment in experiments)
        keys = dict.fromkeys(key for experiment in experiments for key in experiment.identity)
        self.identity = {k: " ".join(e.identity.get(k, "") for e in experiments) for k in keys}

    def run_block(self, seed: int, index: int, size: int) -> Tally:
        tallies: list[Tally] = []
        for experiment in self.experiments:
            block = experiment.block(seed, index, size)._replace(first=index * self.block_size)
            sample = experiment.sampler.sample(block)
            tally = experiment.tally(sample, block)
            overall: dict[Key, Floats] = {}
            series = dict(_series(experiment.averages(sample, block), overall))
            keys, values, weights = experiment.totals(sample, block)
            overall |= zip(keys, np.stack([values, weights], axis=1), strict=True)
            totals = dict(zip(keys, _influences(values, weights)[:, None], strict=True))
            own = {"series": series, "totals": totals}
            if not tallies:
                baseline = own
            for part in PARTS:
                theirs, mine = shared_points(self.study, experiment.study, part == "totals")
                with np.errstate(invalid="ignore"):
                    squares = {
                        key: np.square(values[mine] - baseline[part][key][theirs]).sum(axis=1)
                        for key, values in own[part].items()
                        if key in baseline[part]
                    }
                tally.record_rows(f"paired {part}", squares)
            _record_groups(tally, overall, block)
            tally.arrays["degrees of freedom"] = np.array([size - 1.0])
            tallies.append(tally)
        return Tally.bundle(tallies)


def difference_errors(tally: Tally, part: str) -> dict[Key, tuple[Floats, Floats]]:
    """The standard errors of a scenario's differences from the first, at their shared points, and
    the multiple of them that gives a 95% interval."""
    name = f"paired {part}"
    if name not in tally.keys:
        return {}
    sizes = tally.replications(name)
    degrees = sizes * tally.arrays["degrees of freedom"] / tally.size
    with np.errstate(all="ignore"):
        errors = np.sqrt(tally.arrays[name] / (degrees * sizes)[:, None])
    pairs = zip(errors, intervals.critical(degrees + 1), strict=True)
    return dict(zip(tally.keys[name], pairs, strict=True))


def grouped(tally: Tally) -> dict[Key, Grouped]:
    """Each total, and each other metric averaged over its points, with its errors by group."""
    if "grouped" not in tally.keys:
        return {}
    values, weights = tally.arrays["grouped"].T.swapaxes(0, 1)
    with np.errstate(all="ignore"):
        shares = weights / weights.sum(axis=0)
        ratios = values.sum(axis=0) / weights.sum(axis=0)
        scale, degrees = intervals.group_scale(shares)
        errors = (values - ratios * weights) / weights.sum(axis=0) * scale
    rows = enumerate(tally.keys["grouped"])
    return {key: Grouped(ratios[row], errors[:, row], degrees[row]) for row, key in rows}


def _series(
    ratios: Iterable[tuple[Key, Ratio]], overall: dict[Key, Floats]
) -> Iterable[tuple[Key, Floats]]:
    """The influences on each series. Its sums over the points are put into `overall`."""
    for key, ratio in ratios:
        values = np.atleast_2d(ratio.values).astype(float, copy=False)
        weights = np.broadcast_to(1.0 if ratio.weights is None else ratio.weights, values.shape)
        overall[key] = np.array([values.sum(axis=0), weights.sum(axis=0)])
        yield key, _influences(values, weights)


def _influences(values: Floats, weights: Floats) -> Floats:
    weight = weights.mean(axis=1, keepdims=True)
    weight[weight == 0] = 1.0
    with np.errstate(invalid="ignore"):
        return (values - values.mean(axis=1, keepdims=True) / weight * weights) / weight


def _record_groups(tally: Tally, overall: dict[Key, Floats], block: Block) -> None:
    """Add up `overall[key][values or weights, replication]` by group of replications."""
    if overall:
        stacked, groups = np.stack(list(overall.values())), block.groups()
        sums = np.zeros((*stacked.shape[:2], GROUPS))
        for group in np.unique(groups):
            sums[..., group] = stacked[..., groups == group].sum(axis=2)
        tally.keys["grouped"], tally.arrays["grouped"] = list(overall), sums
