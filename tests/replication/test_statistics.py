import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import qsim
import truth
from qsim.replication.experiment import Experiment
from qsim.replication.simulator import Sample, Sampler
from qsim.replication.tally import Tally

PAIR = qsim.Study(
    stations={name: {"servers": 3, "service_rate": 1} for name in "ab"}, horizon=1, times=[1]
)


class Replay(Sampler):
    def __init__(self, counts, block_size):
        self.counts, self.block_size = counts, block_size

    def sample(self, block):
        return Sample(self.counts[None, :, block.first : block.first + block.size].copy())


def estimates(counts, block_size):
    experiment, tally = Experiment(PAIR, Replay(counts, block_size)), Tally()
    for index, first in enumerate(range(0, counts.shape[1], block_size)):
        tally.add(experiment.run_block(0, index, min(block_size, counts.shape[1] - first)))
    return experiment.estimates(tally).series


def statistics(a, b):
    return {
        ("a", "mean", ""): a.mean(),
        ("a", "variance", ""): a.var(ddof=1),
        ("a", "skewness", ""): stats.skew(a),
        ("b", "kurtosis", ""): stats.kurtosis(b),
        ("a", "covariance", "b"): np.cov(a, b)[0, 1],
    }


def correlated(seed, size):
    own = np.random.default_rng(seed).poisson([[2], [1], [3]], (3, size))
    return (own[:2] + own[2]).astype(float)


@given(st.integers(0, 1000), st.integers(1, 200), st.sampled_from([0, 10**6]))
@settings(max_examples=25)
def test_blocks_of_any_size_add_up_to_the_whole_sample(seed, block_size, offset):
    counts = correlated(seed, 200)
    found, whole = estimates(counts + offset, block_size), estimates(counts, 200)
    for key, value in statistics(*counts).items():
        shift = offset * (key[1] == "mean")
        assert found[key].value[0] - shift == pytest.approx(value, abs=1e-7)
        assert found[key].stderr[0] == pytest.approx(whole[key].stderr[0], rel=1e-6)


def test_standard_errors_agree_with_the_jackknife():
    counts = correlated(0, 1500)
    found = estimates(counts, 256)
    without = [statistics(*np.delete(counts, one, axis=1)) for one in range(1500)]
    for key in without[0]:
        jackknife = np.std([each[key] for each in without]) * 1499**0.5
        assert found[key].stderr[0] == pytest.approx(jackknife, rel=0.03)


def test_intervals_cover_the_exact_mean_and_variance_95_times_in_100():
    study, exact = truth.model("erlang_a_two_servers"), truth.figures("erlang_a_two_servers")
    covered = {"mean": [], "variance": [], "delay_probability": []}
    for seed in range(200):
        result = qsim.run(study, "uniformization", replications=1000, seed=seed)
        for metric, hits in covered.items():
            _, _, low, high = result.series["desk", metric, ""]
            value = exact["desk", metric, ""]
            hits.append(((low <= value) & (value <= high))[1:].mean())
    for hits in covered.values():
        assert 0.93 <= np.mean(hits) <= 0.97


def test_an_event_that_was_never_seen_still_has_an_interval():
    study = truth.model("erlang_a").replace(servers=100)
    delay = qsim.run(study, replications=1000, seed=1).series["desk", "delay_probability", ""]
    assert delay.value[-1] == 0
    assert delay.ci_high[-1] == pytest.approx(0.0038, abs=1e-4)


def test_one_replication_is_a_path_and_says_so():
    with pytest.warns(qsim.QsimWarning, match="one replication"):
        result = qsim.run(truth.model("jackson"), replications=1, seed=1)
    assert (result.values("mean") % 1 == 0).all()
    assert "variance" not in set(result.table["metric"])
