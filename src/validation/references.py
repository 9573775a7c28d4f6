"""The reference that closures are scored against, and what simulation costs on the same study."""

import dataclasses
import functools
import numbers
import warnings
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeAlias

import qsim
from qsim import kit
from validation import timing
from validation.cache import Cache

ReferenceLike: TypeAlias = str | kit.Method | type[kit.Method]

_CHEAP_SECONDS = 5.0
_FEWEST_REPLICATIONS = 2
_PILOT_SHARE = 5
_OVERHEAD = "overhead_seconds"


class Reference(NamedTuple):
    result: qsim.Result
    simulation: qsim.Result | None
    """What closures are timed against: `result` itself, or a pilot run beside an exact one."""

    def simulation_seconds(self, replications: float) -> float:
        """The time to simulate so many: the fixed cost of a run, and the rest in proportion."""
        if self.simulation is None or self.simulation.replications is None:
            return float("nan")
        seconds = self.simulation.seconds
        overhead = min(float(self.simulation.details.get(_OVERHEAD, 0.0)), 0.9 * seconds)
        return overhead + (seconds - overhead) * replications / self.simulation.replications


@dataclass
class Referee:
    """Makes references. `method` None means `exact` where it is cheap, and else replications."""

    method: ReferenceLike | None
    replications: int | None
    seed: int
    jobs: int | None
    cache: Cache = field(default_factory=Cache)
    progress: bool | None = False
    warmed: set[str] = field(default_factory=set)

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

    def choose(self, study: qsim.Study) -> kit.Method:
        """The method of the reference; an error if the one asked for does not fit."""
        if self.method is not None:
            return kit.choose_method(study, self.method)
        exact: Any = kit.get_method("exact")
        cheap = exact.expected_seconds(study) <= _CHEAP_SECONDS
        return exact if cheap else kit.choose_method(study)

    def reference(self, study: qsim.Study) -> Reference:
        method = self.choose(study)
        if not isinstance(method, qsim.Closure):
            simulation = self._simulation(study, method, self.replications)
            return Reference(simulation, simulation)
        seed = self.seed if "seed" in method.options else None
        solve = functools.partial(self._run, study, method)
        # A closure's code may change between runs, so only the exact solver's answers are kept.
        cache = self.cache if method.name == "exact" else Cache()
        result = cache.fetch(study, (method.name, method.options, seed), solve)
        return self.adopt(result)

    def adopt(self, result: qsim.Result) -> Reference:
        """A result as the reference. One without noise gets a pilot simulation, for speed-ups."""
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

    def _simulation(
        self, study: qsim.Study, simulator: kit.Method, count: int | None
    ) -> qsim.Result:
        def simulate() -> qsim.Result:
            cold = simulator.name not in self.warmed
            self.warmed.add(simulator.name)
            budget = timing.FIRST_BUDGET if cold else timing.LATER_BUDGET
            run = functools.partial(self._run, study, simulator, jobs=self.jobs)
            result = timing.timed(lambda: run(replications=count, progress=self.progress), budget)
            fewest = functools.partial(self._run, study, simulator, replications=2)
            overhead = timing.timed(fewest, timing.LATER_BUDGET).seconds
            return dataclasses.replace(result, details={**result.details, _OVERHEAD: overhead})

        recipe = (simulator.name, simulator.options, count, self.seed)
        return self.cache.fetch(study, recipe, simulate)

    def _run(self, study: qsim.Study, method: kit.Method, **plan: Any) -> qsim.Result:
        with warnings.catch_warnings(action="ignore", category=qsim.QsimWarning):
            return qsim.run(study, method, seed=self.seed, **{"progress": False, **plan})
