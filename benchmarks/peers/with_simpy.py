"""A plain SimPy model of the Erlang-A queue, as its tutorial would write it."""

import math
import random

import numpy as np
import simpy

from benchmarks.models import ErlangA


def counts(model: ErlangA, replications: int) -> np.ndarray:
    """The number present, by replication and output time."""
    return np.array([_replicate(model, random.Random(seed)) for seed in range(replications)])


def _replicate(model: ErlangA, rng: random.Random) -> list[int]:
    env = simpy.Environment()
    desk = simpy.Resource(env, model.servers)

    def customer():
        with desk.request() as turn:
            if turn in (yield turn | env.timeout(rng.expovariate(model.abandon_rate))):
                yield env.timeout(rng.expovariate(1.0))

    def arrivals():
        peak = model.base + model.swing
        while True:
            yield env.timeout(rng.expovariate(peak))
            if rng.random() * peak < model.base + model.swing * math.sin(env.now):
                env.process(customer())

    env.process(arrivals())
    present = [0]
    for t in model.times[1:]:
        env.run(until=t)
        present.append(desk.count + len(desk.queue))
    return present
