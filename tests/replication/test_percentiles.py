"""Percentiles from histograms, against sorting and against closed forms."""

import numpy as np
import pytest

import qsim
from qsim.replication.experiment import Experiment
from qsim.replication.simulator import Durations, Sample, Sampler
from qsim.replication.tally import Tally
from qsim.results.estimates import Key

LEVELS = [1, 50, 90, 99.5]
STUDY = qsim.Study(
    stations={"q": {"servers": 1, "service_rate": 1}}, horizon=1, times=[1], percentiles=LEVELS
)
KEYS = {Key("a", "wait"): (0,), Key("b", "wait"): (1,), Key("all", "wait"): (0, 1)}


class Given(Sampler):
    """Replays `values[replication, customer]`, with every third customer in the second row."""

    def __init__(self, values, block_size):
        self.values, self.block_size = values, block_size
        self.rows = (np.arange(values.shape[1]) % 3 == 0).astype(np.int32)

    def sample(self, block):
        values, count = self.values[block.first : block.first + block.size], len(self.rows)
        ends = count * np.arange(1, block.size + 1)
        durations = Durations(values.ravel(), np.tile(self.rows, block.size), ends, KEYS, 1.0)
        return Sample(durations=[durations])


def percentiles(values, block_size):
    experiment, tally = Experiment(STUDY, Given(values, block_size)), Tally()
    for index, first in enumerate(range(0, len(values), block_size)):
        tally.add(experiment.run_block(0, index, min(block_size, len(values) - first)))
    return {key[:2]: series for key, series, _ in experiment.percentiles(tally)}


LAWS = {
    "exponential": lambda rng, shape: rng.exponential(3, shape),
    "mostly zero": lambda rng, shape: rng.exponential(1e-4, shape) * (rng.random(shape) < 0.3),
    "heavy tail": lambda rng, shape: rng.pareto(1.2, shape) + 0.1,
    "narrow": lambda rng, shape: rng.normal(1000, 0.01, shape),
    "growing": lambda rng, shape: rng.random(shape) * np.geomspace(1, 50, shape[0])[:, None],
}


@pytest.mark.parametrize("block_size", [7, 300])
@pytest.mark.parametrize("law", LAWS)
def test_the_histogram_adds_little_to_the_sampling_error(law, block_size):
    values = LAWS[law](np.random.default_rng(1), (300, 600))
    found = percentiles(values, block_size)
    for name, part in (("all", values), ("b", values[:, ::3])):
        for level in LEVELS:
            series = found[name, f"wait_p{level:g}"]
            sorted_value = np.percentile(part, level, method="inverted_cdf")
            assert abs(series.value[0] - sorted_value) <= 0.5 * series.stderr[0]


def test_values_that_repeat_are_given_exactly():
    rng = np.random.default_rng(2)
    starts = rng.random((100, 300)) * 1000
    values = (starts + rng.choice([0.3, 1.7, 2.0], starts.shape, p=[0.6, 0.35, 0.05])) - starts
    values[rng.random(starts.shape) < 0.02] = np.inf
    found = percentiles(values, 16)
    assert [found["all", f"wait_p{p:g}"].value[0] for p in LEVELS] == [0.3, 0.3, 1.7, np.inf]
    assert found["all", "wait_p90"].stderr[0] == 0


@pytest.mark.parametrize("replications", [10, 100])
def test_intervals_cover_though_the_waits_of_a_replication_are_dependent(replications):
    load, seeds, rng = 0.7, 200, np.random.default_rng(3)
    shape = seeds, replications
    waits = np.empty((*shape, 400))
    wait = rng.exponential(1 / (1 - load), shape) * (rng.random(shape) < load)
    for customer in range(waits.shape[2]):
        waits[..., customer] = wait
        wait = np.maximum(wait + rng.exponential(1, shape) - rng.exponential(1 / load, shape), 0)
    found = [percentiles(values, 100) for values in waits]
    for level in (50, 90):
        exact = np.log(load / (1 - level / 100)) / (1 - load)
        series = [each["all", f"wait_p{level}"] for each in found]
        covered = np.mean([s.ci_low[0] <= exact <= s.ci_high[0] for s in series])
        assert abs(covered - 0.95) < 3 * np.sqrt(0.95 * 0.05 / seeds)
