"""Plain SimPy models of two queues, as its tutorial would write them."""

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


def mean_waits(replications: int) -> np.ndarray:
    """Each replication's mean wait after the warm-up, on the reference model `general/large`."""
    return np.array([_mean_wait(random.Random(seed)) for seed in range(replications)])


def _mean_wait(rng: random.Random) -> float:
    env, waits, spread = simpy.Environment(), [], math.log(1 + 1.5)
    desk = simpy.Resource(env, 52)

    def customer():
        arrived = env.now
        with desk.request() as turn:
            served = turn in (yield turn | env.timeout(rng.expovariate(0.5)))
            if arrived >= 4:
                waits.append(env.now - arrived)
            if served:
                yield env.timeout(rng.lognormvariate(-spread / 2, math.sqrt(spread)))

    def arrivals():
        while True:
            yield env.timeout(rng.expovariate(65))
            if env.now > 24:
                return
            if rng.random() * 65 < 50 + 15 * math.sin(0.5 * env.now):
                env.process(customer())

    env.process(arrivals())
    env.run()
    return sum(waits) / len(waits)
