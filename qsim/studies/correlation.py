"""How strongly the sampling errors of a simulated series are correlated from point to point."""

import math
from collections.abc import Collection

import numpy as np

from qsim.core.arrays import Floats
from qsim.core.errors import InputError
from qsim.methods import registry
from qsim.replication.experiment import Experiment
from qsim.replication.simulator import Simulator
from qsim.results.result import Result

_REPLICATIONS = 1000
_MOST_POINTS = 400


def error_correlation(
    result: Result, keys: Collection[tuple[str, str, str]]
) -> dict[tuple[str, str, str], float]:
    """For these series, √(Σ|covariances between points|) / Σ(standard errors), from 0 to 1.

    Any signed sum of a series' errors has a standard deviation of at most this share of the sum of
    its standard errors. It is measured by repeating the first 1,000 replications, so it is left out
    for a shorter simulation, a steady state, a user's own model, and moments above the second.
    """
    study = result.study
    if (result.replications or 0) < _REPLICATIONS or study.over == "steady-state":
        return {}
    try:
        simulator = registry.get_method(result.method, result.options)
    except InputError:
        return {}
    if not isinstance(simulator, Simulator):
        return {}
    experiment = Experiment(study, simulator.prepare(study))
    size, points = (
        experiment.block_size,
        slice(None, None, math.ceil(len(study.points) / _MOST_POINTS)),
    )
    parts: dict[tuple[str, str, str], list[Floats]] = {}
    for index, first in enumerate(range(0, _REPLICATIONS, size)):
        block = experiment.block(result.seed or 0, index, min(size, _REPLICATIONS - first))
        for key, (values, weights) in experiment.averages(experiment.sampler.sample(block), block):
            if key in keys:
                both = np.broadcast_arrays(values, 1.0 if weights is None else weights)
                parts.setdefault(key, []).append(np.array([each[points] for each in both], float))
    return {key: _share(*np.concatenate(blocks, axis=-1)) for key, blocks in parts.items()}


def _share(values: Floats, weights: Floats) -> float:
    """For the ratio Σ values / Σ weights at each point, by the delta method."""
    with np.errstate(all="ignore"):
        total = weights.sum(axis=1, keepdims=True)
        errors = (values - weights * values.sum(axis=1, keepdims=True) / total) / total
    errors = np.where(np.isfinite(errors), errors, 0.0)
    covariances = errors @ errors.T
    spread = np.sqrt(np.diag(covariances)).sum()
    return float(np.sqrt(np.abs(covariances).sum()) / spread) if spread else 1.0
