"""rebop (Rust) on its best case: one long run of constant-rate infinite-server stations."""

import numpy as np
import rebop


def infinite_servers(stations: int, load: float, horizon: float, *, sparse: bool) -> np.ndarray:
    """The first station's count at 100 times. About 2 × load changes a station per unit time."""
    system = rebop.Gillespie()
    names = [f"x{i}" for i in range(stations)]
    for name in names:
        system.add_reaction(load, [], [name])
        system.add_reaction(1.0, [name], [])
    start = dict.fromkeys(names, round(load))
    return system.run(start, tmax=horizon, nb_steps=100, rng=1, sparse=sparse)["x0"].to_numpy()[1:]
