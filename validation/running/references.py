"""The reference that closures are scored against, and what simulation costs on the same study."""

import contextlib
import dataclasses
import functools
import math
import numbers
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeAlias

import qsim
from qsim import kit
from validation.running import own_model, timing
from validation.running.cache import Cache

ReferenceLike: TypeAlias = str | kit.Method | type[kit.Method]

_CHEAP_SECONDS = 5.0
_FEWEST_REPLICATIONS = 2
_PILOT_SHARE = 5
_OVERHEAD = "overhead_seconds"


class Reference(NamedTuple):
    result: qsim.Result
    simulation: qsim.Result | None
    """What closures are timed against: `result` itself, or a short simulation if that is exact."""
    source: qsim.Result | None = None
    """The result of a user's own model, from which `result` was made."""
    warnings: tuple[str, ...] = ()
    """What of the study that result does not cover."""

    def simulation_seconds(self, replications: float) -> float:
        """The time to simulate so many: the fixed cost of a run, and the rest in proportion."""
        if self.simulation is None or self.simulation.replications is None:
            return float("nan")
        seconds = self.simulation.seconds
        overhead = min(float(self.simulation.details.get(_OVERHEAD, 0.0)), 0.9 * seconds)
        return overhead + (seconds - overhead) * replications / self.simulation.replications


@dataclass
class ReferenceMaker:
    """Makes references. `method` None means `exact` where it is cheap, and else replications."""

    method: ReferenceLike | None
    replications: int | None
    seed: int
    jobs: int | None
    cache: Cache = field(default_factory=Cache)
    progress: bool | None = False

    def __post_init__(self) -> None:
        count = self.replications
        if count is not None and not (
            isinstance(count, numbers.Integral) and count >= _FEWEST_REPLICATIONS
        ):
            raise qsim.InputError(
                f"replications is {count!r}; give 2 or more, so that their noise can be measured"
            )
        if self.method in ("simulation", "replications"):
            self.method = "auto"
        if self.method not in (None, "auto"):
            kit.get_method(self.method)

    def reference(self, study: qsim.Study) -> Reference:
        """An error if the method asked for does not fit."""
        exact: Any = kit.get_method("exact") if self.method is None else None
        if exact and exact.expected_seconds(study) <= _CHEAP_SECONDS:
            with contextlib.suppress(qsim.LimitError, qsim.MethodError):  # the forecast was wrong
                return self._by(exact, study)
        return self._by(kit.choose_method(study, self.method or "auto"), study)

    def given(self, result: qsim.Result, study: qsim.Study, metrics: Sequence[str]) -> Reference:
        """A result that the user supplies, of this study or of a simulation of their own."""
        if own_model.is_own_model(result):
            aligned, gaps = own_model.align(result, study, metrics)
            return self._adopt(aligned)._replace(source=result, warnings=gaps)
        if kit.fingerprint(result.study) != kit.fingerprint(study):
            raise qsim.InputError("the reference is a result of another study; run this one")
        return self._adopt(result)

    def _adopt(self, result: qsim.Result) -> Reference:
        """A result as the reference. An exact one gets a short simulation, for speed-ups."""
        if result.replications is not None:
            dataclasses.replace(self, replications=result.replications)  # checks the number
            return Reference(result, result)
        try:
            simulator: Any = kit.choose_method(result.study)
            share = _PILOT_SHARE * (25 if result.study.over == "steady-state" else 1)
            count = self.replications or max(simulator.default_replications // share, 20)
            return Reference(result, self._simulation(result.study, simulator, count))
        except (qsim.DoesNotFitError, qsim.LimitError, qsim.MethodError):
            return Reference(result, None)

    def _by(self, method: kit.Method, study: qsim.Study) -> Reference:
        if not isinstance(method, qsim.Closure):
            simulation = self._simulation(study, method, self.replications)
            return Reference(simulation, simulation)
        seed = self.seed if "seed" in method.options else None
        solve = functools.partial(self._run, study, method)
        # A closure's code may change between runs, so only the exact solver's answers are kept.
        cache = self.cache if method.name == "exact" else Cache()
        result = cache.fetch(study, (method.name, method.options, seed), solve)
        return self._adopt(result)

    def _simulation(self, study: qsim.Study, simulator: Any, count: int | None) -> qsim.Result:
        def simulate() -> qsim.Result:
            run = functools.partial(self._run, study, simulator)
            # The smallest run goes first, and so pays for imports and for loading kernels.
            *_, smallest = timing.timed(
                functools.partial(run, replications=2), cold_within=math.inf
            )
            whole = functools.partial(
                run, replications=count, jobs=self.jobs, progress=self.progress
            )
            starts_processes = self.jobs not in (None, 1) and not simulator.releases_gil
            *_, result = timing.timed(whole, timing.LONG_RUN * starts_processes)
            overhead = smallest.seconds
            return dataclasses.replace(result, details={**result.details, _OVERHEAD: overhead})

        recipe = (simulator.name, simulator.options, count, self.seed)
        return self.cache.fetch(study, recipe, simulate)

    def _run(self, study: qsim.Study, method: kit.Method, **plan: Any) -> qsim.Result:
        with warnings.catch_warnings(action="ignore", category=qsim.QsimWarning):
            return qsim.run(study, method, seed=self.seed, **{"progress": False, **plan})
