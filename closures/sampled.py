"""The sampled forward equations."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

import qsim
from closures._moments import network_draws, processes
from closures._moments.sampling import SampledEquations, sobol_scores
from closures._moments.surrogates import SURROGATES
from qsim import kit

_TOLERANCE = 1e-5  # well under the error of the draws, whose averages are not smooth


@dataclass(frozen=True)
class Sampled(qsim.Closure):
    """Sampled forward equations: any rates, averaged over draws from a surrogate.

    Fixed draws are one set of moment-matched Sobol points, under an adaptive solver. Fresh draws
    are the paper's method: new random numbers from `seed` at each Euler step of length `step`.
    """

    surrogate: Literal["gaussian", "poisson", "gamma", "negative-binomial"] = "gaussian"
    draws: Literal["fixed", "fresh"] = "fixed"
    samples: int = 1024
    step: float | None = None
    seed: int | None = None

    name = "sampled"
    source = "Pender (2017)"
    fits = kit.MARKOVIAN | {"jump-process"}
    exact_for = {"infinite-servers"}

    def __post_init__(self) -> None:
        if self.step is not None and not (self.draws == "fresh" and 0 < self.step < np.inf):
            raise qsim.InputError("option step of sampled must be positive, with draws=fresh")
        if self.samples < 8 or (self.seed or 0) < 0:
            raise qsim.InputError("sampled needs samples of 8 or more, and a seed of 0 or more")
        if self.draws == "fresh":
            object.__setattr__(self, "exact_for", frozenset())

    @property
    def options(self) -> dict[str, Any]:
        unused = ("step", "seed") if self.draws == "fixed" else ()
        return {key: value for key, value in super().options.items() if key not in unused}

    def refusal(self, study: qsim.Study) -> str | None:
        reason, least = super().refusal(study), 4 * len(study.queue_names)
        if reason is None and self.samples < least:
            return f"it needs four samples for each queue; set the option samples={least} or more"
        return reason

    def solve(self, study: qsim.Study) -> qsim.Estimates:
        process, n = study.jump_process, len(study.queue_names)
        size = self.samples * (len(process.changes) + n)
        kit.check_limit("sampled_values", size, "sampled rates at each step", "take fewer samples")
        network = None if study.process else network_draws.NetworkRates(study.network)
        rates = network or functools.partial(processes.rates_at, process)
        surrogate = SURROGATES[self.surrogate]
        equations = SampledEquations(rates, process.changes, surrogate, self._scores(n))
        estimates, initial = qsim.Estimates(study), np.zeros(n + n * n)
        initial[:n] = process.initial
        if self.draws == "fixed":
            accuracy = {"tolerance": _TOLERANCE, "covariances": n}
            states = processes.solve(equations.matched_derivative, initial, estimates, **accuracy)
        else:
            step = self.step or processes.default_step(study)
            states = processes.euler(equations.plain_derivative, initial, study, step)
        estimates.add_moments(states[:, :n], states[:, n:].reshape(-1, n, n))
        if network:
            network.add_metrics(estimates, states[:, :n], map(equations.draw, states))
        else:
            processes.warn_of_negative_rates(estimates, states[:, :n])
        return estimates

    def _scores(self, n: int) -> Callable[[], kit.Floats]:
        if self.draws == "fixed":
            return functools.partial(sobol_scores, n, self.samples)
        random = np.random.default_rng(self.seed)
        return lambda: random.standard_normal((n, self.samples))
