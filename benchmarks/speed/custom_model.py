"""What qsim adds to the time of a user's own SimPy model."""

from collections.abc import Iterator

import numpy as np
import simpy

import qsim
from benchmarks.measure import Figure, race, within_noise

RATE, SERVERS, REPLICATIONS = 2.4, 3, 100


def plain(seed: int, horizon: float) -> float:
    """An M/M/3 queue as it is usually written. It measures the mean wait alone."""
    env, rng, waits = simpy.Environment(), np.random.default_rng(seed), []
    desk = simpy.Resource(env, SERVERS)

    def customer(service: float) -> Iterator[simpy.Event]:
        came = env.now
        with desk.request() as turn:
            yield turn
            waits.append(env.now - came)
            yield env.timeout(service)

    def door() -> Iterator[simpy.Event]:
        while True:
            yield env.timeout(rng.exponential(1 / RATE))
            env.process(customer(rng.exponential()))

    env.process(door())
    env.run(horizon)
    return sum(waits) / len(waits)


def recorded(run: qsim.Run, rate: float = RATE) -> None:
    env, rng, desk = run.env, run.random("services"), run.resource("desk", SERVERS)

    def customer(service: float) -> Iterator[simpy.Event]:
        with desk.request() as turn:
            yield turn
            yield env.timeout(service)

    def door() -> Iterator[simpy.Event]:
        for gap in run.arrivals(rate):
            yield env.timeout(gap)
            env.process(customer(rng.exponential()))

    env.process(door())
    env.run(run.horizon)


def overhead() -> Iterator[Figure]:
    """A CustomModel, with every measure, against the same model in plain SimPy."""
    for horizon in (100, 1000):
        model = qsim.CustomModel(recorded, horizon, step=horizon / 100)
        alone, wrapped = race(
            lambda horizon=horizon: [plain(seed, horizon) for seed in range(REPLICATIONS)],
            lambda model=model: qsim.run(model, replications=REPLICATIONS, seed=1),
            rounds=5,
        )
        wait = wrapped.answer.total_series["desk", "wait_mean", ""]
        noise = np.hypot(wait.stderr, np.std(alone.answer) / REPLICATIONS**0.5)
        yield Figure(
            f"CustomModel over plain SimPy, {RATE * horizon:,.0f} customers a replication",
            wrapped.seconds / alone.seconds,
            f"M/M/3, {REPLICATIONS} replications: {wrapped} against {alone}",
            within_noise(wait.value, np.mean(alone.answer), noise),
            at_most=1.25,
        )
