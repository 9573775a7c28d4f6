"""Queues: each station, or class at a station, with every key resolved and checked."""

from collections.abc import Mapping
from dataclasses import dataclass

from qsim.core.errors import ModelError, brief, suggest
from qsim.model.curve import Constant, Curve, Kind, Steps, make_curve
from qsim.model.distribution import Distribution, make_distribution
from qsim.model.keys import Table, dotted, located
from qsim.model.spec import Discipline, QueueSpec, Station, WhenFull, WhenServersDrop
from qsim.model.units import duration

_ALTERNATIVES = (
    ("arrival_rate", "interarrival", "arrival_times", "arrivals"),
    ("service_rate", "service"),
    ("abandon_rate", "patience"),
)
_DISCRETE_ONLY = ("arrivals", "departure_probability")
_DISCRETE_KEYS = {*_DISCRETE_ONLY, "arrival_rate", "initial", "servers", "waiting_room"}


@dataclass(frozen=True)
class Queue:
    """What methods read. The station's keys are repeated in each of its classes.

    The three rates are always there, and are 1/mean where a distribution was given (0 for
    `arrival_times`). A distribution is None where only a changing or zero rate describes the
    queue; a constant rate comes with its exponential distribution. On the discrete clock
    `service_rate` is the departure probability and `arrival_rate` the mean per period.
    """

    name: str
    station: str
    servers: Curve
    waiting_room: Curve
    discipline: Discipline
    when_full: WhenFull
    when_servers_drop: WhenServersDrop
    priority: int
    """1 is served first. Every class of a first-come-first-served station has 1."""
    initial: int
    arrival_rate: Curve
    service_rate: Curve
    abandon_rate: Curve
    interarrival: Distribution | None
    service: Distribution | None
    patience: Distribution | None
    arrival_times: tuple[float, ...] | None
    arrivals: tuple[Distribution, ...]
    """Discrete clock: the count in period k follows `arrivals[k % len]`. Empty for Poisson."""
    after_service: Mapping[str, Curve]
    after_abandon: Mapping[str, Curve]
    key: str
    """Where the queue stands in the model file, for messages."""

    @property
    def poisson_arrivals(self) -> bool:
        """Whether `arrival_rate` describes the outside arrivals completely."""
        renewal = self.interarrival is not None and not self.interarrival.is_exponential
        return not (renewal or self.arrival_times is not None or self.arrivals)

    def curves(self) -> dict[str, Curve]:
        """Every curve of the queue, by its key in the model file."""
        station = dotted("stations", self.station)
        curves = {f"{station}.{key}": getattr(self, key) for key in ("servers", "waiting_room")}
        for key in ("arrival_rate", "service_rate", "abandon_rate"):
            curves[f"{self.key}.{key}"] = getattr(self, key)
        for key in ("after_service", "after_abandon"):
            for target, curve in getattr(self, key).items():
                curves[f"{self.key}.{dotted(key, target)}"] = curve
        return curves

    def __repr__(self) -> str:
        return f"Queue({self.name!r})"


def resolve(
    stations: Mapping[str, Station], time_unit: str | None, *, discrete: bool
) -> tuple[Queue, ...]:
    """The queues of these stations, in file order."""
    queues = []
    for name, station in stations.items():
        with located(dotted("stations", name)):
            _check_station(name, station, discrete)
            queues += _Resolver(name, station, time_unit, discrete).queues()
    names = {queue.name: None for queue in queues}
    for queue in queues:
        for key in ("after_service", "after_abandon"):
            for target in getattr(queue, key):
                if target not in names:
                    classes = [name for name in names if name.startswith(f"{target}/")]
                    mend = suggest("" if classes else target, classes or names)
                    raise ModelError(
                        f"there is no queue {brief(target)} to route to; {mend}",
                        f"{queue.key}.{dotted(key, target)}",
                    )
    return tuple(queues)


def _check_name(name: str) -> None:
    if not name.strip() or "/" in name or len(name) > 200 or any(c < " " for c in name):
        raise ModelError("a name must have 1 to 200 visible characters and no slash; rename it")


def _check_station(name: str, station: Station, discrete: bool) -> None:
    _check_name(name)
    given = sorted(station.model_fields_set)
    for key in given:
        if discrete and key not in _DISCRETE_KEYS:
            known = ", ".join(sorted(_DISCRETE_KEYS))
            raise ModelError(f"the discrete clock does not take this key; it takes {known}", key)
        if station.classes and key in QueueSpec.model_fields:
            raise ModelError("a station with classes takes this key in each class; move it", key)
    for label, spec in station.classes.items():
        with located(dotted("classes", label)):
            _check_name(label)
            if spec.priority is None and station.discipline != "fcfs":
                raise ModelError("this key is missing; add it (1 is served first)", "priority")
    ranked = len({spec.priority for spec in station.classes.values()} - {None}) > 1
    if ranked and "discipline" not in given:
        raise ModelError(
            'the classes have priorities, so say how they apply: "priority", '
            '"preemptive-priority", or "fcfs" to ignore them',
            "discipline",
        )


class _Resolver:
    """Reads one station's keys."""

    def __init__(self, name: str, station: Station, time_unit: str | None, discrete: bool) -> None:
        self.name, self.station, self.time_unit, self.discrete = name, station, time_unit, discrete
        self.servers = self._curve("servers", station.servers, "count")
        self.waiting_room = self._curve("waiting_room", station.waiting_room, "count")

    def queues(self) -> list[Queue]:
        if not self.station.classes:
            return [self._queue(self.station, (), 1)]
        queues = []
        for label, spec in self.station.classes.items():
            priority = 1 if self.station.discipline == "fcfs" else spec.priority or 1
            with located(dotted("classes", label)):
                queues.append(self._queue(spec, ("classes", label), priority))
        return queues

    def _queue(self, spec: QueueSpec, path: tuple[str, ...], priority: int) -> Queue:
        self._check_choices(spec)
        arrival_rate, interarrival = self._pace(spec, "arrival_rate", "interarrival")
        service_rate, service = self._pace(spec, "service_rate", "service")
        abandon_rate, patience = self._pace(spec, "abandon_rate", "patience")
        if arrivals := self._counts(spec.arrivals):
            means = tuple(law.mean for law in arrivals)
            weekly = Steps("rate", tuple(range(len(means))), means, len(means))
            arrival_rate = weekly if len(means) > 1 else Constant("rate", means[0])
        if self.discrete:
            key = "departure_probability"
            service_rate = self._curve(key, spec.departure_probability, "probability")
        return Queue(
            name="/".join((self.name, *path[1:])),
            station=self.name,
            servers=self.servers,
            waiting_room=self.waiting_room,
            discipline=self.station.discipline,
            when_full=self.station.when_full,
            when_servers_drop=self.station.when_servers_drop,
            priority=priority,
            initial=spec.initial,
            arrival_rate=arrival_rate,
            service_rate=service_rate,
            abandon_rate=abandon_rate,
            interarrival=None if self.discrete else interarrival,
            service=service,
            patience=patience,
            arrival_times=self._times(spec),
            arrivals=tuple(arrivals) if any(a.name != "poisson" for a in arrivals) else (),
            after_service=self._routes(spec, "after_service"),
            after_abandon=self._routes(spec, "after_abandon"),
            key=dotted("stations", self.name, *path),
        )

    def _check_choices(self, spec: QueueSpec) -> None:
        given = spec.model_fields_set
        for keys in _ALTERNATIVES:
            if len(chosen := [key for key in keys if key in given]) > 1:
                raise ModelError(f"{chosen[0]} is given too; keep only one of them", chosen[1])
        for key in _DISCRETE_ONLY:
            if key in given and not self.discrete:
                raise ModelError('this key needs clock = "discrete" at the top of the model', key)
        needed = ("departure_probability",) if self.discrete else ("service_rate", "service")
        if given.isdisjoint(needed):
            raise ModelError(f"this key is missing; add {' or '.join(needed)}", needed[0])

    def _curve(self, key: str, spec: object, kind: Kind) -> Curve:
        with located(key):
            return make_curve(spec, kind, self.time_unit)

    def _pace(self, spec: QueueSpec, rate: str, times: str) -> tuple[Curve, Distribution | None]:
        """A rate and a distribution, from whichever of the two keys was given."""
        if times in spec.model_fields_set:
            with located(times):
                law = make_distribution(getattr(spec, times), self.time_unit)
            return Constant("rate", 1 / law.mean), law
        curve = self._curve(
            rate, getattr(spec, rate) if rate in spec.model_fields_set else 0, "rate"
        )
        steady = curve.constant is not None and curve.constant >= 1e-15
        return curve, Distribution("exponential", mean=1 / float(curve(0))) if steady else None

    def _counts(self, spec: object) -> list[Distribution]:
        if spec is None:
            return []
        with located("arrivals"):
            laws = [make_distribution(s) for s in (spec if isinstance(spec, tuple) else [spec])]
            if not laws or not all(law.is_count for law in laws):
                raise ModelError(
                    "arrivals are counted in whole numbers; use poisson, negative-binomial, "
                    "or deterministic or empirical with whole values"
                )
        return laws

    def _times(self, spec: QueueSpec) -> tuple[float, ...] | None:
        if spec.arrival_times is None:
            return None
        with located("arrival_times"):
            times = sorted(duration(time, self.time_unit) for time in spec.arrival_times)
            if times and times[0] < 0:
                raise ModelError(f"{times[0]:g} is before the start; give times of 0 or later")
        return tuple(times)

    def _routes(self, spec: QueueSpec, key: str) -> Mapping[str, Curve]:
        return Table(
            {
                target: self._curve(dotted(key, target), probability, "probability")
                for target, probability in getattr(spec, key).items()
            }
        )
