"""An experiment: how a study's blocks are drawn, reduced to sums and turned into estimates."""

import itertools
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from qsim.core.arrays import Floats
from qsim.model.study import Study
from qsim.replication import histograms, intervals, migration, percentiles, sums
from qsim.replication.effort import expected_events
from qsim.replication.histograms import CountHistogram, DurationHistogram
from qsim.replication.observing import Observer
from qsim.replication.simulator import Block, Ratio, Sample, Sampler
from qsim.replication.tally import Tally
from qsim.results.estimates import CountDistribution, Estimates, Key, Series
from qsim.results.metrics import Metric
from qsim.results.selection import Grouped

# The first part of each spawn key, which gives each use of a seed an independent stream.
BLOCKS, LEVELS, PILOT = range(3)
_HANKEL = np.add.outer(np.arange(1, 5), np.arange(1, 5))


class Experiment:
    """Independent replications of a study over time or over customers."""

    settled = True
    """False for a steady state that the pilot runs did not reach."""

    def __init__(self, study: Study, sampler: Sampler) -> None:
        self.study, self.sampler, self.observer = study, sampler, Observer(study)
        self.block_size = sampler.block_size
        members: dict[str, list[int]] = {}
        for number, queue in enumerate(study.queues):
            if queue.station != queue.name:
                members.setdefault(queue.station, []).append(number)
        self.classes = members
        """The queues of each station that has classes."""
        self.counted = study.over != "customers" and bool(study.queue_names)
        self.events = self._expected_events() + len(study.points) * len(study.queue_names)

    @property
    def identity(self) -> dict[str, str]:
        """What a checkpoint must agree on, besides the model, the method and the seed."""
        return {}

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
            if self.classes:
                together = np.stack([counts[rows].sum(axis=0) for rows in self.classes.values()])
                tally.record_histogram("frequencies by station", self._frequencies(together))
            ratios = self._ratios(sample, counts, block)
        else:
            ratios = _given_ratios(sample)
        tally.record_rows("means", {key: sums.ratio_sums(ratio) for key, ratio in ratios})
        groups: dict[int, str] = {}  # with one station, its times are also the end-to-end times
        for queue, values in sample.flow_times.items():
            if id(values) not in groups:
                groups[id(values)] = group = f"flow{len(groups)}"
                tally.record_powers(group, np.ascontiguousarray(values, dtype=float)[None])
            tally.keys.setdefault(groups[id(values)], []).append(Key(queue, "flow_time"))
        keys, values, weights = self.totals(sample, block)
        if keys:
            tally.keys["totals"] = keys
            tally.arrays["totals"] = sums.ratio_sums(Ratio(values, weights))[:, None]
        for number, durations in enumerate(each for each in sample.durations if each.keys):
            tally.record_histogram(f"durations{number}", DurationHistogram.of(durations, block))
            pairs = [(key, row) for key, rows in durations.keys.items() for row in rows]
            tally.keys[f"durations{number}"] = [key for key, _ in pairs]
            tally.arrays[f"durations{number}.rows"] = np.array([row for _, row in pairs])
        return tally

    def totals(self, sample: Sample, block: Block) -> tuple[list[Key], Floats, Floats]:
        """The totals other than percentiles: keys, and values and weights `[key, replication]`."""
        values, weights = np.ones((2, len(sample.totals), block.size))
        for row, ratio in enumerate(sample.totals.values()):
            values[row] = ratio.values
            if ratio.weights is not None:
                weights[row] = ratio.weights
        return list(sample.totals), values, weights

    def averages(self, sample: Sample, block: Block) -> Iterator[tuple[Key, Ratio]]:
        """Each replication's contribution to every series, for paired differences."""
        if sample.counts is not None:
            counts = self.observer.counts(sample)
            for queue, values in zip(self.study.queue_names, counts, strict=True):
                yield Key(queue, "mean"), Ratio(self._pooled(values))
                squares = (values - self._pooled(values).mean(axis=1, keepdims=True)) ** 2
                yield Key(queue, "variance"), Ratio(self._pooled(squares))
            yield from self._ratios(sample, counts, block)
        else:
            yield from _given_ratios(sample)
        for queue, values in sample.flow_times.items():
            visits, values = ~np.isnan(values), np.nan_to_num(values)
            mean = values.sum(axis=1, keepdims=True) / np.maximum(visits.sum(axis=1)[:, None], 1)
            yield Key(queue, "flow_time_mean"), Ratio(values, visits)
            yield Key(queue, "flow_time_variance"), Ratio(visits * (values - mean) ** 2, visits)

    def merged(self, tally: Tally) -> Tally:
        """The tally, with the blocks of a format 1 checkpoint taken in."""
        return migration.merged(tally, self.study, self._recentre)

    def estimates(self, tally: Tally) -> Estimates:
        found = self._blank_estimates()
        given, tally = tally, self.merged(tally)
        found.warnings, found.details = list(tally.warnings), dict(tally.counters)
        with np.errstate(all="ignore"):
            if self.counted:
                found.series |= self._count_series(tally)
                self._add_distributions(tally, "frequencies", self.study.queue_names, found)
                self._add_distributions(tally, "frequencies by station", [*self.classes], found)
            for group in (name for name in tally.keys if name.startswith("flow")):
                moments = intervals.moments(*_averaged(tally, group))
                for key, name in itertools.product(tally.keys[group], ("mean", "variance")):
                    found.series[Key(key.queue, f"flow_time_{name}")] = _row(moments[name], 0)
            found.series |= self._ratio_series(tally, "means", found, given.earlier is None)
            found.totals |= self._ratio_series(tally, "totals", found, given.earlier is None)
        found.totals = {key: series for key, series, _ in self.percentiles(tally)} | found.totals
        if tally.size == 1:
            found.series = {k: s for k, s in found.series.items() if np.isfinite(s.value).any()}
            found.warn("one replication gives no variances and no intervals; run more for those")
        migration.annotate(given, found)
        return found

    def percentiles(self, tally: Tally) -> list[tuple[Key, Series, Grouped]]:
        """Each percentile, with its interval and its errors by group of replications."""
        found: list[tuple[Key, Series, Grouped]] = []
        for group in (name for name in tally.keys if name.startswith("durations")):
            members: dict[Key, list[int]] = {}
            for key, row in zip(tally.keys[group], tally.arrays[f"{group}.rows"], strict=True):
                members.setdefault(key, []).append(row)
            histogram = tally.histogram(group, DurationHistogram)
            with np.errstate(all="ignore"):
                found += percentiles.estimate(histogram, members, self.study.percentile_levels)
        return found

    def _expected_events(self) -> float:
        return expected_events(self.study)

    def _blank_estimates(self) -> Estimates:
        return Estimates(self.study)

    def _metric(self, key: Key, found: Estimates) -> Metric:
        return found.metric(key.metric)

    def _recentre(self, earlier: Tally) -> None:
        """Bring the sums of a format 1 checkpoint to this experiment's centre, if it has one."""

    def _ratio_series(
        self, tally: Tally, name: str, found: Estimates, by_weight: bool
    ) -> dict[Key, Series]:
        """The estimates from an array of ratio sums. Rows with the same range go together."""
        keys, sizes = tally.keys.get(name, []), tally.replications(name)
        kinds: dict[Metric, list[int]] = {}
        for row, key in enumerate(keys):
            kinds.setdefault(self._metric(key, found), []).append(row)
        series: dict[int, Series] = {}
        for metric, rows in kinds.items():
            table = intervals.ratio(
                tally.arrays[name][rows], sizes[rows, None], metric, by_weight=by_weight
            )
            series |= {row: _row(table, place) for place, row in enumerate(rows)}
        return {key: series[row] for row, key in enumerate(keys)}

    def _add_distributions(
        self, tally: Tally, group: str, names: Sequence[str], found: Estimates
    ) -> None:
        if f"{group}.cells" not in tally.arrays:
            return
        histogram, points = tally.histogram(group, CountHistogram), len(self.study.points)
        low = histogram.low.reshape(-1, points)
        high = low + histogram.widths.reshape(-1, points)
        cells = points * float((high.max(axis=1) - low.min(axis=1)).sum())
        if not len(histogram.cells) or cells > histograms.MOST_CELLS:
            found.notes.append(f"the {group} of the number present were too many to keep")
            return
        for place, name in enumerate(names):
            rows = slice(place * points, (place + 1) * points)
            found.distributions[name] = CountDistribution(*histogram.shares(rows))

    def _pooled(self, values: Floats) -> Floats:
        """Values `[point, replication]` as they enter the estimates."""
        return values

    def _ratios(self, sample: Sample, counts: Floats, block: Block) -> Iterator[tuple[Key, Ratio]]:
        for key, (values, weights) in self.observer.ratios(sample, counts, block.levels):
            pooled = None if weights is None else self._pooled(weights)
            yield key, Ratio(self._pooled(values), pooled)

    def _frequencies(self, counts: Floats) -> CountHistogram:
        """The histogram of `counts[queue, point, replication]` for each queue and output point."""
        return CountHistogram.of(counts.reshape(-1, counts.shape[2]))

    def _tally_counts(self, tally: Tally, counts: Floats) -> None:
        histogram = self._frequencies(counts)
        tally.record_histogram("frequencies", histogram)
        if len(histogram.cells):
            centres, powers = np.zeros(counts.shape[:2]), np.zeros((*counts.shape[:2], 9))
            sums.histogram_powers(*histogram, centres.reshape(-1), powers.reshape(-1, 9))
            tally.arrays |= {"counts.centre": centres, "counts.powers": powers}
        else:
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


def _given_ratios(sample: Sample) -> Iterator[tuple[Key, Ratio]]:
    return ((key, ratio) for key, ratio in sample.means.items() if isinstance(ratio, Ratio))


def _averaged(tally: Tally, group: str) -> tuple[Floats, Floats, Floats, Floats]:
    powers = tally.arrays[f"{group}.powers"]
    means = powers / powers[..., :1]
    return powers[..., 0], tally.arrays[f"{group}.centre"], means[..., 1:5], means[..., _HANKEL]


def _row(series: Series, place: int) -> Series:
    return Series(*[column[place] for column in series if column is not None])
