"""Ciw on the Erlang-A queue."""

import math
import random

import ciw
import numpy as np

from benchmarks.models import ErlangA


class _Thinned(ciw.dists.Distribution):
    """The gap to the next arrival of the sinusoidal Poisson process."""

    def __init__(self, model: ErlangA) -> None:
        self.model = model

    def sample(self, t=None, ind=None) -> float:
        base, swing, gap = self.model.base, self.model.swing, 0.0
        while True:
            gap += random.expovariate(base + swing)
            if random.random() * (base + swing) < base + swing * math.sin(t + gap):
                return gap


def counts(model: ErlangA, replications: int) -> np.ndarray:
    """The number present, by replication and output time."""
    return np.array([_replicate(model, seed) for seed in range(replications)])


def _replicate(model: ErlangA, seed: int) -> np.ndarray:
    ciw.seed(seed)
    network = ciw.create_network(
        arrival_distributions=[_Thinned(model)],
        service_distributions=[ciw.dists.Exponential(1.0)],
        reneging_time_distributions=[ciw.dists.Exponential(model.abandon_rate)],
        number_of_servers=[model.servers],
    )
    simulation = ciw.Simulation(network, tracker=ciw.trackers.SystemPopulation())
    simulation.simulate_until_max_time(model.horizon)
    changed, present = np.array(simulation.statetracker.history).T
    return present[np.searchsorted(changed, model.times, side="right") - 1]
