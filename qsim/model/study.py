"""A study: the model, and the question asked of it."""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from qsim.core import files, limits
from qsim.core.arrays import Floats
from qsim.core.errors import LimitError, ModelError
from qsim.model import document
from qsim.model.combinations import check_combinations, notes_on, warnings_on
from qsim.model.curve import Curve, Scaled
from qsim.model.distribution import Distribution, make_distribution
from qsim.model.features import features_of
from qsim.model.keys import Table, located
from qsim.model.network import Network, build_network, curves_of, cycle
from qsim.model.process import JumpProcess, NetworkProcess
from qsim.model.queue import Queue, ServerPool
from qsim.model.resolving import resolve_pools, resolve_queues
from qsim.model.spec import DistributionSpec, Duration, Pool, Spec, Station, Whole
from qsim.model.timeline import Timeline, tidy
from qsim.model.units import duration, durations, number, unit_name
from qsim.model.wall_clock import clock_text, wall_clock

_NEEDS = {"time": "horizon", "customers": "customers"}
_BELONGS = {
    "horizon": "time",
    "step": "time",
    "times": "time",
    "starts_at": "time",
    "warm_up": "time",
    "at_horizon": "time",
    "customers": "customers",
}
_DEFAULT_STEPS = 200
_DEFAULT_PERCENTILES = (50, 90, 95)


class Study(Spec):
    """A model and what to find out about it: `Study(stations={...}, horizon=20, step=0.1)`.

    The arguments are the keys of the model file, with those of `[study]` at the top level, and a
    `JumpProcess` may stand in for the stations. A study is immutable, and is checked in full
    when it is built. Its durations are then numbers in the model's time unit.
    """

    name: str = ""
    clock: Literal["continuous", "discrete"] = "continuous"
    time_unit: str | None = None
    demand_level: DistributionSpec = None
    over: Literal["time", "customers", "steady-state"] = "time"
    horizon: float | None = None
    step: float | None = None
    times: Sequence[Duration] | None = None
    starts_at: str | None = None
    customers: Annotated[Whole, Field(ge=1)] | None = None
    answer_within: float | None = None
    warm_up: float | None = None
    percentiles: Sequence[Any] | None = None
    at_horizon: Literal["follow", "stop"] = "follow"
    pools: Mapping[str, Pool] = Table()
    stations: Mapping[str, Station] = Table()
    process: JumpProcess | None = None

    def __init__(self, /, **keys: Any) -> None:
        unit = keys.get("time_unit")
        with located("time_unit"):
            unit = None if unit is None else unit_name(str(unit))
        for key in ("horizon", "step", "answer_within", "warm_up"):
            if keys.get(key) is not None:
                with located(f"study.{key}"):
                    keys[key] = duration(keys[key], unit)
        keys["starts_at"] = clock_text(keys.get("starts_at"))
        if isinstance(keys.get("stations"), Mapping):
            limits.check("stations", sum(map(_queue_count, keys["stations"].values())), "queues")
        if isinstance(keys.get("pools"), Mapping):
            limits.check("stations", len(keys["pools"]), "pools")
        keys.setdefault("over", "time" if keys.get("customers") is None else "customers")
        try:
            super().__init__(**keys)
        except ModelError as error:
            raise error.under("study" * (error.key in document.STUDY_KEYS)) from None
        with located("study"):
            self._check_question()
            self._check_measures()
        self._check_model()

    @classmethod
    def from_dict(cls, tables: Mapping[str, Any]) -> "Study":
        """The study described by nested dictionaries laid out like the model file."""
        return cls(**document.flatten(tables))

    def to_dict(self) -> dict[str, Any]:
        """Nested dictionaries laid out like the model file."""
        return document.nest(super().to_dict())

    def to_toml(self) -> str:
        """The text of the model file. Python functions and SciPy distributions have none."""
        return document.render(self.to_dict())

    def save(self, path: files.PathLike) -> None:
        """Write the model file."""
        files.write_text(path, self.to_toml())

    def replace(self, changes: Mapping[str, Any] | None = None, /, **keys: Any) -> "Study":
        """A copy with keys changed, or removed where the value is None.

        `study.replace({"stations.desk.servers": 11}, horizon=40)`. The prefixes `study.`,
        `stations.` and `classes.` may be left out, as may the name of a lone station.
        """
        tables = self.to_dict()
        changes = {**(changes or {}), **keys}
        for key, value in changes.items():
            document.edit(tables, key, value)
        given, over = {key.rpartition(".")[2] for key in changes}, tables["study"].get("over")
        for key, kind in _BELONGS.items():
            outdated = kind != over or {"step": "times", "times": "step"}.get(key) in given
            if outdated and key not in given:
                tables["study"].pop(key, None)
        return Study.from_dict(tables)

    def at_level(self, level: float) -> "Study":
        """The study on a day whose demand level is known to be `level`."""
        tables = self.to_dict()
        tables.pop("demand_level", None)
        for queue in self.queues:
            station, _, label = queue.name.partition("/")
            keys = tables["stations"][station]
            keys = keys["classes"][label] if label else keys
            for key in ("interarrival", "arrivals"):
                keys.pop(key, None)
            rate = queue.arrival_rate
            steady = rate.constant
            keys["arrival_rate"] = Scaled("rate", rate, level) if steady is None else steady * level
        return Study.from_dict(tables)

    @cached_property
    def queues(self) -> tuple[Queue, ...]:
        """Each station, or class at a station, in file order. A `JumpProcess` has none."""
        discrete = self.clock == "discrete"
        return resolve_queues(self.stations, self.server_pools, self.time_unit, discrete=discrete)

    @cached_property
    def server_pools(self) -> tuple[ServerPool, ...]:
        """The servers of each station that has its own, and then each of `pools`."""
        return resolve_pools(self.stations, self.pools, self.time_unit)

    @cached_property
    def percentile_levels(self) -> tuple[float, ...]:
        """The percentiles that totals report, in increasing order."""
        given = _DEFAULT_PERCENTILES if self.percentiles is None else self.percentiles
        return tuple(sorted({number(level) for level in given}))

    @cached_property
    def queue_names(self) -> tuple[str, ...]:
        return self.process.names if self.process else tuple(queue.name for queue in self.queues)

    @cached_property
    def points(self) -> Floats:
        """The column `at`: output times, customers' numbers, or one NaN in steady state."""
        if self.customers is not None:
            limits.check("points", self.customers, "customers")
            points = np.arange(1.0, self.customers + 1)
        elif self.horizon is None:
            points = np.array([np.nan])
        elif self.times is not None:
            limits.check("points", len(self.times), "output times")
            points = np.unique(tidy(durations(self.times, self.time_unit)))
        else:
            step = self.step or (1 if self.clock == "discrete" else self.end / _DEFAULT_STEPS)
            limits.check("points", self.end / step, "output times", "lengthen the step")
            inner = tidy(step * np.arange(max(math.ceil(self.end / step - 1e-9), 1)))
            points = np.append(inner, self.end)
        points.flags.writeable = False
        return points

    @cached_property
    def end(self) -> float:
        """Where `timeline` ends: the horizon; else the cycle of a discrete steady state, or 0."""
        if self.over == "steady-state":
            periods = cycle(self._curves(), discrete=self.clock == "discrete")
            return float(periods * (self.clock == "discrete"))
        return float(tidy(self.horizon or 0.0))

    @cached_property
    def features(self) -> frozenset[str]:
        """What a method must fit to take this study: see `qsim.kit.FEATURES`."""
        own = ["jump-process"] if self.process else features_of(self.queues, self.server_pools)
        return frozenset({self.over, self.clock, *own})

    @cached_property
    def notes(self) -> tuple[str, ...]:
        """Remarks for every result, on keys that may not do what was meant."""
        notes = list(dict.fromkeys(notes_on(self.queues)))
        if 0 < max(self.percentile_levels, default=0) < 1:
            notes.append("percentiles run from 0 to 100; write 90, not 0.9, for the 90th")
        return tuple(notes)

    @cached_property
    def warnings(self) -> tuple[str, ...]:
        """Reasons in the model itself why any method's numbers may be wrong."""
        return tuple(warnings_on(self.queues, self.server_pools))

    @cached_property
    def level(self) -> Distribution | None:
        """The distribution of the random demand level, if there is one."""
        with located("demand_level"):
            given = self.demand_level
            return None if given is None else make_distribution(given, positive=True)

    @cached_property
    def network(self) -> Network:
        """The queues as arrays, up to `end`."""
        return self.network_until(self.end)

    @cached_property
    def run_out(self) -> Network:
        """The network carried past the horizon, to follow customers who are still there.

        Curves go on as written for one more horizon, or one more period if that is longer, and
        then stay as they are. One that is not valid that far keeps its value at the horizon.
        A station that is closed by then is followed until it next opens.
        """
        extra = max(self.end, *(curve.period or 0 for curve in self._curves().values()))
        if self.over != "time":
            return self.network
        discrete, end = self.clock == "discrete", float(tidy(self.end + extra))
        return build_network(
            self.queues, self.server_pools, end, discrete=discrete, hold_from=self.end
        )

    def network_until(self, end: float) -> Network:
        """The queues as arrays on [0, `end`], for studies that have no horizon."""
        if self.process:
            raise ModelError("a JumpProcess has no network of queues; read study.jump_process")
        if self.clock == "discrete":
            limits.check("curve_values", end, "periods")
        return build_network(self.queues, self.server_pools, end, discrete=self.clock == "discrete")

    @cached_property
    def jump_process(self) -> JumpProcess:
        """The user's own process, or the network as one if it is Markovian."""
        return self.process or NetworkProcess(self.network)

    @cached_property
    def timeline(self) -> Timeline:
        """Cells within which every rate is smooth in time, and the jumps between them."""
        return self.process.timeline(self.end) if self.process else self.network.timeline

    def _curves(self) -> dict[str, Curve]:
        return curves_of(self.queues, self.server_pools)

    def _check_measures(self) -> None:
        if self.warm_up is not None and not 0 <= self.warm_up < self.end:
            raise ModelError(
                f"is {self.warm_up:g}, but it must be 0 or more and shorter than the horizon "
                f"({self.end:g}), which includes it",
                "warm_up",
            )
        if self.clock == "discrete" and (self.warm_up or 0) % 1:
            raise ModelError("the discrete clock counts whole periods; round it", "warm_up")
        with located("percentiles"):
            if len(self.percentile_levels) > 100:
                raise ModelError("give at most 100 percentiles")
            if wrong := [level for level in self.percentile_levels if not 0 < level < 100]:
                raise ModelError(f"{wrong[0]:g} is not between 0 and 100; write 90 for the 90th")

    def _check_question(self) -> None:
        for key, kind in _BELONGS.items():
            if key in self.model_fields_set and kind != self.over:
                raise ModelError(f'this key goes with over = "{kind}"; remove it', key)
        if (needed := _NEEDS.get(self.over)) and getattr(self, needed) is None:
            raise ModelError(f'this key is missing; over = "{self.over}" needs it', needed)
        for key in ("horizon", "step"):
            if (value := getattr(self, key)) is not None and not 1e-9 <= value <= 1e15:
                raise ModelError(f"is {value:g}, but it must be positive, from 1e-9 to 1e15", key)
            if self.clock == "discrete" and (value or 0) % 1:
                raise ModelError("the discrete clock counts whole periods; round it", key)
        if (self.answer_within or 0) < 0:
            raise ModelError("it cannot be negative; give 0 or more", "answer_within")
        if self.clock == "discrete" and self.over == "customers":
            raise ModelError('the discrete clock takes "time" or "steady-state"', "over")
        if self.starts_at is not None:
            with located("starts_at"):
                wall_clock(self.starts_at, self.time_unit, 0)
        with located("times" * (self.times is not None)):
            points = self.points
            if self.times is None:
                return
            if self.step is not None:
                raise ModelError("step is given too; keep only one of them")
            if not len(points) or points[0] < 0 or points[-1] > self.end:
                raise ModelError("give at least one time, and each between 0 and the horizon")
            if self.clock == "discrete" and (points % 1).any():
                raise ModelError("the discrete clock counts whole periods; round them")

    def _check_model(self) -> None:
        if bool(self.stations) == bool(self.process):
            advice = "keep only one of them" if self.process else "add a [stations.NAME] table"
            raise ModelError(f"a study needs stations or else a JumpProcess; {advice}", "stations")
        if self.process and (self.clock == "discrete" or self.over == "customers"):
            raise ModelError("it runs in continuous time, over time or in steady state", "process")
        if self.pools and (self.process or self.clock == "discrete"):
            raise ModelError("pools serve stations on the continuous clock; remove them", "pools")
        poisson = self.queues and all(queue.poisson_arrivals for queue in self.queues)
        if self.level and not (poisson and self.over == "time"):
            raise ModelError(
                'it needs over = "time" and Poisson arrivals (arrival_rate); remove it otherwise',
                "demand_level",
            )
        if self.over == "customers" and "all" in self.queue_names:
            raise ModelError("this name is kept for the end-to-end time; rename it", "stations.all")
        if self.over == "steady-state" and "arrival-times" in self.features:
            raise ModelError('given arrival times have no steady state; use "time"', "study.over")
        _ = self.timeline  # tracing the curves checks them at every time
        if self.queues:
            check_combinations(self.queues, self.server_pools, self.network)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Study) and self.to_dict() == other.to_dict()

    def __hash__(self) -> int:
        return hash((self.name, self.over, self.horizon, self.queue_names))

    def __repr__(self) -> str:
        span = {"time": f"to t = {self.end:g}", "customers": f"for {self.customers} customers"}
        names = ", ".join(self.queue_names[:4]) + ", ..." * (len(self.queue_names) > 4)
        title = f"{self.name!r}: " if self.name else ""
        return f"Study({title}{names}; {span.get(self.over, 'in steady state')})"


def _queue_count(station: object) -> int:
    """The queues of a station that has not been checked yet."""
    keys = vars(station) if isinstance(station, Station) else station
    classes = keys.get("classes") if isinstance(keys, Mapping) else None
    return max(len(classes), 1) if isinstance(classes, Mapping) else 1


def load(path: files.PathLike) -> Study:
    """Read a model file."""
    text = files.read_text(path, "model_bytes")
    try:
        return Study.from_dict(document.parse(text))
    except ModelError as error:
        raise ModelError(error.problem, error.key, str(path)) from None
    except LimitError as error:
        raise LimitError(f"{path}: {error}") from None
