"""Given the same draws, `events` and `simpy` give the same visits, whatever the mix of rules."""

import collections
import math

import numpy as np
import pandas as pd
import pytest

import qsim
from qsim.engines.events import Events
from qsim.engines.general import setup
from qsim.engines.general.sampler import FITS
from qsim.engines.simpy import SimPy
from qsim.replication.simulator import Block

MODELS = 300


class Drawn:
    """A random model. In half of them every time is a multiple of 1/10, so that events tie."""

    def __init__(self, seed):
        self.rng, self.tied = np.random.default_rng(seed), seed % 2
        sizes = self.rng.choice([1, 1, 2, 3], self.rng.integers(1, 5))
        self.queues = {
            f"s{s}": [f"s{s}/c{c}" for c in range(size)] if size > 1 else [f"s{s}"]
            for s, size in enumerate(sizes)
        }
        self.pools = [f"p{n}" for n in range(self.pick(0, 0, 2, 3))]

    def pick(self, *choices):
        return choices[self.rng.integers(len(choices))]

    def maybe(self, chance, **keys):
        return keys if self.rng.random() < chance else {}

    def law(self, mean):
        if self.tied:
            values = (self.rng.integers(1, 1 + 20 * mean, 3) / 10).tolist()
            return self.pick(
                {"dist": "deterministic", "mean": values[0]},
                {"dist": "empirical", "values": values},
                {"dist": "empirical", "values": [0, *values]},
            )
        name = self.pick("exponential", "lognormal", "gamma", "weibull", "uniform")
        spread = {} if name in ("exponential", "uniform") else {"scv": self.pick(0.3, 2)}
        return {"dist": name, "mean": mean, **spread}

    def curve(self, size):
        stepped = {"at": [0, 1, 2.5], "values": [size, self.pick(0, size / 2), size], "period": 4}
        return self.pick(size, stepped, f"{size} * (0.6 + 0.4 * sin(t))")

    def schedule(self, most):
        values = [*self.rng.integers(0, most + 1, 3).tolist(), most]
        return self.pick(most, {"at": [0, 1.5, 3, 4.2], "values": values, "period": 6})

    def servers(self):
        return {
            "servers": self.schedule(self.pick(1, 2, 4)),
            **self.maybe(0.6, when_servers_drop=self.pick("restart", "finish")),
            **self.maybe(0.2, breakdowns={"up": self.law(2), "down": self.law(0.5)}),
        }

    def routes(self):
        names = [name for names in self.queues.values() for name in names]
        chance = self.pick(0.3, 0.45, self.curve(0.45))
        return self.pick({}, {self.pick(*names): 0.8}, {self.pick(*names): chance for _ in "ab"})

    def queue(self, *, waits):
        times = np.sort(self.rng.integers(0, 60, 12) / 10).tolist()
        arrivals = self.pick(
            {},
            {"arrival_rate": self.curve(2)},
            {"interarrival": self.law(0.6)},
            {"arrival_times": times},
        )
        service = self.pick(
            *[{"service": self.law(0.6)}] * 7,
            {"service_rate": self.curve(2)},
            {"service": {"dist": "gamma", "scv": 0.5, "mean": {"at": [0, 3], "values": [1, 0.4]}}},
            {"service": {"dist": "deterministic", "mean": 0}},
        )
        keys = arrivals | service | {"after_service": self.routes()} | self.maybe(0.3, initial=3)
        keys |= self.maybe(0.2 * bool(arrivals), batch=self.pick(2, {"dist": "poisson", "mean": 2}))
        keys |= self.maybe(0.3, releases=[self.pick(*self.queues)])
        if waits:
            patience = self.pick({"patience": self.law(1)}, {"abandon_rate": self.curve(1)})
            keys |= self.maybe(0.5, **patience, after_abandon=self.routes())
            keys |= self.maybe(0.2, balk=self.pick([1], [0, 0.3, 0.8]))
            keys |= self.maybe(0.2, turnaround=self.law(0.3)) | self.maybe(0.3, keeps_server=True)
        return keys

    def station(self, names):
        disciplines = ["fcfs", "priority", "priority"]
        if self.pools and self.rng.random() < 0.7:
            keys = {"served_by": self.rng.permutation(self.pools)[: self.pick(1, 2)].tolist()}
        else:
            keys = self.servers() | self.maybe(0.05, servers=math.inf)
            disciplines += ["preemptive-priority"] * 2 + ["lifo", "processor-sharing"]
        keys["discipline"] = self.pick(*disciplines)
        if sharing := keys["discipline"] == "processor-sharing":
            keys.pop("when_servers_drop", None)
        ranked = len(names) > 1 and "priority" in keys["discipline"]
        when_full = self.pick("leave", "stay", "block", "block", *["push-out"] * 3 * ranked)
        keys |= self.maybe(0.6, waiting_room=self.schedule(self.pick(0, 1, 3)), when_full=when_full)
        if len(names) == 1:
            rank = self.maybe(0.5 * ("served_by" in keys), priority=2)
            return keys | self.queue(waits=not sharing) | rank
        classes = {
            name.partition("/")[2]: self.queue(waits=not sharing) | {"priority": 1 + number % 2}
            for number, name in enumerate(names)
        }
        return keys | {"classes": classes}

    def study(self):
        over_time = {"horizon": 8, "step": 0.5, "answer_within": 0.3}
        over_time |= self.maybe(0.3, warm_up=2) | self.maybe(0.2, at_horizon="stop")
        level = self.maybe(0.1, demand_level={"dist": "empirical", "values": [0.5, 1, 2]})
        while True:  # some mixes have no meaning, and are refused
            try:
                return qsim.Study(
                    stations={name: self.station(names) for name, names in self.queues.items()},
                    pools={name: self.servers() for name in self.pools},
                    **self.pick(*[over_time | level] * 4, {"customers": 15}),
                )
            except qsim.ModelError:
                level = {}


def simulate(study, engine, seed):
    """The log of two replications, every measure of each, and the warnings."""
    levels = np.array([1, 0.5]) if study.demand_level else np.ones(2)
    sample = engine.prepare(study, log=True).sample(Block(np.random.SeedSequence(seed), 2, levels))
    ratios = (*sample.means.values(), *sample.totals.values())
    arrays = (*sample.flow_times.values(), *(a for ratio in ratios for a in ratio), sample.counts)
    measures = np.concatenate([np.ravel(array) for array in arrays if array is not None])
    return pd.DataFrame(sample.log), measures, sample.warnings


@pytest.mark.parametrize("first", range(0, MODELS, 100))
def test_the_engines_give_the_same_log_and_measures(first, monkeypatch):
    monkeypatch.setattr(setup, "STEPS_TO_FINISH", ((2, 200), (1, 50)))  # many are overloaded
    features = collections.Counter()
    for seed in range(first, first + 100):
        study = Drawn(seed).study()
        features.update(study.features)
        fast, plain = (simulate(study, engine, seed) for engine in (Events(), SimPy()))
        pd.testing.assert_frame_equal(fast[0], plain[0], rtol=1e-8, atol=1e-9, obj=f"seed {seed}")
        np.testing.assert_allclose(fast[1], plain[1], 1e-7, 1e-8, err_msg=f"seed {seed}")
        assert fast[2] == plain[2]
    assert set(features) >= FITS - {"steady-state", "infinite-servers"}
