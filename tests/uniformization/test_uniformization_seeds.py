"""What a replication's numbers depend on, and how well scenarios pair."""

import numpy as np
import pytest

from qsim.engines.uniformization import Uniformization
from qsim.replication.simulator import Block
from truth import model


def counts(study, size, seed=1):
    block = Block(np.random.SeedSequence(seed), size, np.ones(size))
    return Uniformization().prepare(study).sample(block).counts


@pytest.mark.parametrize("name", ["erlang_a", "loss_network"])
def test_a_replication_depends_only_on_the_seed_and_its_number(name):
    many, few = (counts(model(name), size) for size in (50, 19))
    np.testing.assert_array_equal(many[..., :19], few)
    assert len(np.unique(many[:, 0].T, axis=0)) == 50
    assert (counts(model(name), 19, seed=2) != few).any()


def test_a_replication_does_not_feel_its_neighbours():
    sampler, seed = Uniformization().prepare(model("erlang_a")), np.random.SeedSequence(1)
    calm = sampler.sample(Block(seed, 16, np.ones(16))).counts
    crowded = sampler.sample(Block(seed, 16, np.tile([1.0, 3.0], 8))).counts
    np.testing.assert_array_equal(calm[..., ::2], crowded[..., ::2])


def test_two_spellings_of_a_schedule_give_the_same_numbers():
    study = model("erlang_a")
    steps = study.replace(servers={"at": [0, 0.33, 7.77], "values": [10, 10, 10]})
    np.testing.assert_array_equal(counts(study, 32), counts(steps, 32))


@pytest.mark.parametrize(
    ("name", "change", "step"),
    [
        ("erlang_a", {"servers": 11}, 0.1),
        ("erlang_a", {"servers": 11}, 20),
        ("erlang_a", {"servers": {"at": [0, 3.33], "values": [10, 11]}}, 0.1),
        ("erlang_a", {"arrival_rate": "10.5 + 6*sin(t)"}, 0.1),
        ("erlang_a", {"service_rate": 1.1}, 0.1),
        ("erlang_a", {"abandon_rate": 0.1}, 0.1),
        ("erlang_a_large", {"servers": 105}, 0.1),
        ("jackson", {"first.servers": 11}, 0.2),
        ("priority", {"ed.servers": 22}, 0.2),
    ],
)
def test_a_paired_difference_has_at_most_a_third_of_the_variance(name, change, step):
    study = model(name).replace(step=step)
    base, changed = (counts(s, 1000) for s in (study, study.replace(change)))
    paired, independent = (changed - base).var(axis=-1), changed.var(axis=-1) + base.var(axis=-1)
    assert (paired.sum(axis=0) < independent.sum(axis=0) / 3).all()
