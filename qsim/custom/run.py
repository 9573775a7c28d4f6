"""What a `CustomModel`'s function is given: a clock, resources, arrivals and random numbers."""

import hashlib
import math
from collections.abc import Iterator
from typing import Any, Literal

import numpy as np
import simpy

from qsim.core.errors import ModelError, brief, suggest
from qsim.custom import curves, resources
from qsim.model.curve import CurveLike
from qsim.model.keys import located
from qsim.model.study import Study
from qsim.model.units import duration
from qsim.results.estimates import END_TO_END


class Run:
    """One replication of a `CustomModel`.

    Attributes:
        env: a new `simpy.Environment`.
        warm_up: the time that the totals of resources leave out, or 0.
        resources: those made with `resource`, by name.
    """

    def __init__(self, study: Study, seed: int) -> None:
        self.env = simpy.Environment()
        self.warm_up = study.warm_up or 0.0
        self.resources: dict[str, resources.Recorded] = {}
        self.is_seeded = False  # whether the function has used the seed, directly or not
        self._study, self._seed = study, seed
        self._streams: dict[str, np.random.Generator] = {}
        self._arrival_streams, self._horizon_was_read = 0, False
        if study.horizon is None:
            vars(self.env)["run"] = self._run_without_horizon

    @property
    def seed(self) -> int:
        """A whole number below 2^31, different in each replication and alike in each scenario."""
        self.is_seeded = True
        return self._seed

    @property
    def horizon(self) -> float | None:
        """The model's horizon, if it has one."""
        self._horizon_was_read = True
        return self._study.horizon

    def random(self, name: object = "") -> np.random.Generator:
        """The generator of this name, which depends on the seed and the name alone.

        With one name for each purpose, scenarios draw the same numbers for it.
        """
        if (name := str(name)) not in self._streams:
            digest = hashlib.sha256(f"{self.seed} {name}".encode()).digest()
            self._streams[name] = np.random.Generator(np.random.PCG64(np.frombuffer(digest, "<u4")))
        return self._streams[name]

    def arrivals(
        self, rate: CurveLike, name: object = None, *, until: float | str | None = None
    ) -> Iterator[float]:
        """The gaps between Poisson arrivals from now until the horizon, or until `until`.

        The rate is a number, an expression in t, a table of steps or a function of time. Each call
        has random numbers of its own, by `name` or else by the order of the calls.
        """
        if name is None:
            name = self._arrival_streams = self._arrival_streams + 1
        with located("arrivals"):
            curve = curves.curve_of(rate, "rate", self._study.time_unit)
            end = self._study.horizon or math.inf
            if until is not None:
                end = math.inf if until == math.inf else duration(until, self._study.time_unit)
        return _Gaps(curves.gaps(curve, self.random(f"qsim arrivals {name}"), self.env.now, end))

    def resource(
        self,
        name: str,
        servers: CurveLike = 1,
        discipline: Literal["fcfs", "priority", "preemptive-priority"] = "fcfs",
    ) -> Any:
        """A `simpy.Resource`, `PriorityResource` or `PreemptiveResource` that records its visits.

        `servers` may be a curve, such as {"at": [0, 8], "values": [2, 3]}. When it drops, those
        in service finish first.
        """
        if not isinstance(name, str) or name in ("", END_TO_END):
            raise ModelError(f'{brief(name)} cannot name a resource; give text other than "all"')
        if name in self.resources:
            raise ModelError(f"two resources are named {brief(name)}; give each its own name")
        if discipline not in resources.KINDS:
            advice = suggest(discipline, resources.KINDS)
            raise ModelError(f"unknown discipline {brief(discipline)}; {advice}", name)
        with located(f"{name}.servers"):
            curve = curves.curve_of(servers, "count", self._study.time_unit)
            schedule = curves.Servers(curve, self._study.horizon)
        self.resources[name] = resources.KINDS[discipline](self.env, schedule)
        return self.resources[name]

    def _run_without_horizon(self, until: Any = ...) -> Any:
        """`env.run`, but it refuses `env.run(run.horizon)`, which would never end."""
        if until is None and self._horizon_was_read:
            raise ModelError(
                "the model has no horizon; give one, as CustomModel(..., horizon=100) or with "
                "--set horizon=100"
            )
        return simpy.Environment.run(self.env, None if until is ... else until)


class _Gaps:
    """A for loop ends with the last arrival. After it, `next` gives infinity, not an error."""

    def __init__(self, gaps: Iterator[float]) -> None:
        self._gaps = gaps

    def __iter__(self) -> Iterator[float]:
        return self._gaps

    def __next__(self) -> float:
        return next(self._gaps, math.inf)
