"""An experiment: how a study's blocks are drawn, reduced to sums and turned into estimates."""

import itertools
from collections.abc import Iterator, Mapping

import numpy as np

from qsim.core.arrays import Floats
from qsim.model.study import Study
from qsim.replication import intervals, sums
from qsim.replication.effort import expected_events
from qsim.replication.observing import Observer
from qsim.replication.simulator import Block, Ratio, Sample, Sampler
from qsim.replication.tally import Tally
from qsim.results.estimates import Estimates, Key, Series
from qsim.results.metrics import METRICS, TOTALS

# The first part of each spawn key, which gives each use of a seed an independent stream.
BLOCKS, LEVELS, PILOT = range(3)
_HANKEL = np.add.outer(np.arange(1, 5), np.arange(1, 5))


class Experiment:
    """Independent replications of a study over time or over customers."""

    def __init__(self, study: Study, sampler: Sampler) -> None:
        self.study, self.sampler, self.observer = study, sampler, Observer(study)
        self.block_size = sampler.block_size
        self.events = expected_events(study) + len(study.points) * len(study.queue_names)

    def block(self, seed: int, index: int, size: int) -> Block:
        levels = np.ones(size)
        if self.study.level:
            rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(LEVELS, index)))
            levels = self.study.level.ppf(rng.random(size))
        stream = np.random.SeedSequence(seed, spawn_key=(BLOCKS, index))
        return Block(stream, size, levels, index * self.block_size)

    def run_block(self, seed: int, index: int, size: int) -> Tally:
        block = self.block(seed, index, size)
        return self.tally(self.sampler.sample(block), block)

    def tally(self, sample: Sample, block: Block) -> Tally:
        tally = Tally(block.size, counters=sample.counters, warnings=sample.warnings)
        tally.logs = [] if sample.log is None else [sample.log]
        if sample.counts is not None:
            counts = self.observer.counts(sample)
            self._tally_counts(tally, counts)
            ratios = self._ratios(sample, counts, block)
            tally.record_rows("means", {key: sums.ratio_sums(ratio) for key, ratio in ratios})
        groups: dict[int, str] = {}  # with one station, its times are also the end-to-end times
        for queue, values in sample.flow_times.items():
            if id(values) not in groups:
                groups[id(values)] = group = f"flow{len(groups)}"
                tally.record_powers(group, np.ascontiguousarray(values, dtype=float)[None])
            tally.keys.setdefault(groups[id(values)], []).append(Key(queue, "flow_time"))
        tally.record_rows("totals", {k: sums.ratio_sums(r) for k, r in self.totals(sample).items()})
        return tally

    def totals(self, sample: Sample) -> dict[Key, Ratio]:
        """Each replication's contribution to every total but the percentiles."""
        return sample.totals

    def averages(self, sample: Sample, block: Block) -> Iterator[tuple[Key, Ratio]]:
        """Each replication's contribution to every series, for paired differences."""
        if sample.counts is not None:
            counts = self.observer.counts(sample)
            for queue, values in zip(self.study.queue_names, counts, strict=True):
                yield Key(queue, "mean"), Ratio(self._pooled(values))
                squares = (values - self._pooled(values).mean(axis=1, keepdims=True)) ** 2
                yield Key(queue, "variance"), Ratio(self._pooled(squares))
            yield from self._ratios(sample, counts, block)
        for queue, values in sample.flow_times.items():
            visits, values = ~np.isnan(values), np.nan_to_num(values)
            mean = values.sum(axis=1, keepdims=True) / np.maximum(visits.sum(axis=1)[:, None], 1)
            yield Key(queue, "flow_time_mean"), Ratio(values, visits)
            yield Key(queue, "flow_time_variance"), Ratio(visits * (values - mean) ** 2, visits)

    def estimates(self, tally: Tally) -> Estimates:
        found = Estimates(self.study)
        found.warnings, found.details = list(tally.warnings), dict(tally.counters)
        with np.errstate(all="ignore"):
            if self.study.over != "customers":
                found.series |= self._count_series(tally)
            for group in (name for name in tally.keys if name.startswith("flow")):
                moments = intervals.moments(*_averaged(tally, group))
                for key, name in itertools.product(tally.keys[group], ("mean", "variance")):
                    found.series[Key(key.queue, f"flow_time_{name}")] = _row(moments[name], 0)
            for name, kinds, into in (
                ("means", METRICS, found.series),
                ("totals", TOTALS, found.totals),
            ):
                for place, key in enumerate(tally.keys.get(name, [])):
                    row = tally.arrays[name][place]
                    into[key] = intervals.ratio(row, tally.size, kinds[key.metric])
        if tally.size == 1:
            found.series = {k: s for k, s in found.series.items() if np.isfinite(s.value).any()}
            found.warn("one replication gives no variances and no intervals; run more for those")
        return found

    def _pooled(self, values: Floats) -> Floats:
        """Values `[point, replication]` as they enter the estimates."""
        return values

    def _ratios(self, sample: Sample, counts: Floats, block: Block) -> Iterator[tuple[Key, Ratio]]:
        for key, (values, weights) in self.observer.ratios(sample, counts, block.levels):
            pooled = None if weights is None else self._pooled(weights)
            yield key, Ratio(self._pooled(values), pooled)

    def _tally_counts(self, tally: Tally, counts: Floats) -> None:
        tally.record_powers("counts", counts)
        if len(counts) > 1:
            tally.arrays["counts.pairs"] = sums.pair_sums(counts, tally.arrays["counts.centre"])

    def _count_averages(self, tally: Tally) -> tuple[Floats, Floats, Floats, Floats | None]:
        """The arguments of `intervals.moments` and `intervals.covariances`."""
        _, centre, first, second = _averaged(tally, "counts")
        pairs = tally.arrays.get("counts.pairs")
        means = None if pairs is None else pairs.T[[0, 0, 1, 2, 3]] / tally.size
        return centre, first, second, means

    def _count_series(self, tally: Tally) -> Mapping[Key, Series]:
        names = self.study.queue_names
        centre, first, second, pairs = self._count_averages(tally)
        series = {
            Key(queue, metric): _row(moment, place)
            for metric, moment in intervals.moments(tally.size, centre, first, second).items()
            for place, queue in enumerate(names)
        }
        if pairs is not None:
            covariances = intervals.covariances(tally.size, first, second, pairs)
            for place, (queue, other) in enumerate(itertools.combinations(names, 2)):
                series[Key(queue, "covariance", other)] = _row(covariances, place)
        return series


def _averaged(tally: Tally, group: str) -> tuple[Floats, Floats, Floats, Floats]:
    powers = tally.arrays[f"{group}.powers"]
    means = powers / powers[..., :1]
    return powers[..., 0], tally.arrays[f"{group}.centre"], means[..., 1:5], means[..., _HANKEL]


def _row(series: Series, place: int) -> Series:
    return Series(*(column[place] for column in series if column is not None))
