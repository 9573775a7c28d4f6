"""From the tables of a model to its queues and server pools, checking one key at a time."""

import math
from collections.abc import Mapping, Sequence

from qsim.core.errors import ModelError, brief, suggest
from qsim.model.curve import Constant, Curve, Kind, Steps, make_curve, reciprocal, total
from qsim.model.distribution import Distribution, make_distribution, make_service
from qsim.model.keys import Table, dotted, located
from qsim.model.queue import Queue, ServerPool
from qsim.model.spec import CustomerClass, Pool, QueueSpec, Station
from qsim.model.units import durations, number

_ALTERNATIVES = (
    ("arrival_rate", "interarrival", "arrival_times", "arrivals"),
    ("service_rate", "service"),
    ("abandon_rate", "patience"),
)
_DISCRETE_ONLY = ("arrivals", "departure_probability")
_DISCRETE_KEYS = {*_DISCRETE_ONLY, "arrival_rate", "initial", "servers", "waiting_room"}
_RANKING = ("priority", "preemptive-priority")
_SHORTEST = 1e-15


def resolve_pools(
    stations: Mapping[str, Station], pools: Mapping[str, Pool], time_unit: str | None
) -> tuple[ServerPool, ...]:
    """The pools of the stations that have their own servers, then the shared ones."""
    resolved = []
    for name, station in stations.items():
        if station.served_by is None:
            with located(dotted("stations", name)):
                resolved.append(_pool(name, station, time_unit))
    for name, pool in pools.items():
        with located(dotted("pools", name)):
            _check_name(name)
            if name in stations or name == "all":
                owner = "a station" if name in stations else "the whole network"
                raise ModelError(f"results use this name for {owner}; rename the pool")
            resolved.append(_pool(name, pool, time_unit))
    return tuple(resolved)


def resolve_queues(
    stations: Mapping[str, Station],
    pools: Sequence[ServerPool],
    time_unit: str | None,
    *,
    discrete: bool,
) -> tuple[Queue, ...]:
    """The queues of these stations, in file order."""
    queues = []
    for name, station in stations.items():
        with located(dotted("stations", name)):
            _check_station(name, station, discrete)
            own = _pools_of(name, station, pools)
            queues += _Resolver(name, station, own, time_unit, discrete).queues()
    names = {queue.name: None for queue in queues}
    for queue in queues:
        for key in ("after_service", "after_abandon"):
            for target in getattr(queue, key):
                if target not in names:
                    classes = [name for name in names if name.startswith(f"{target}/")]
                    advice = suggest("" if classes else target, classes or names)
                    raise ModelError(
                        f"there is no queue {brief(target)} to route to; {advice}",
                        f"{queue.key}.{dotted(key, target)}",
                    )
        for name in queue.releases:
            if name not in stations:
                raise ModelError(
                    f"there is no station {brief(name)}; {suggest(name, stations)}",
                    f"{queue.key}.releases",
                )
    return tuple(queues)


def _pool(name: str, spec: Station | Pool, time_unit: str | None) -> ServerPool:
    with located("servers"):
        servers = make_curve(spec.servers, "count", time_unit)
    breakdowns = None
    if spec.breakdowns is not None:
        with located("breakdowns.up"):
            up = make_distribution(spec.breakdowns.up, time_unit, positive=True)
        with located("breakdowns.down"):
            down = make_distribution(spec.breakdowns.down, time_unit)
        breakdowns = (up, down) if down.mean else None
    return ServerPool(name, servers, spec.when_servers_drop, breakdowns, isinstance(spec, Pool))


def _pools_of(name: str, station: Station, pools: Sequence[ServerPool]) -> list[ServerPool]:
    if station.served_by is None:
        return [pool for pool in pools if pool.name == name]
    shared = {pool.name: pool for pool in pools if pool.shared}
    if not station.served_by or len(set(station.served_by)) < len(station.served_by):
        raise ModelError("list at least one pool, and each only once", "served_by")
    for label in station.served_by:
        if label not in shared:
            advice = suggest(label, shared) if shared else "add a [pools.NAME] table with servers"
            raise ModelError(f"there is no pool {brief(label)}; {advice}", "served_by")
    return [shared[label] for label in station.served_by]


def _check_name(name: str) -> None:
    if not name.strip() or "/" in name or len(name) > 200 or any(c < " " for c in name):
        raise ModelError("a name must have 1 to 200 visible characters and no slash; rename it")


def _check_station(name: str, station: Station, discrete: bool) -> None:
    _check_name(name)
    given, pooled = sorted(station.model_fields_set), station.served_by is not None
    for key in given:
        if discrete and key not in _DISCRETE_KEYS:
            known = ", ".join(sorted(_DISCRETE_KEYS))
            raise ModelError(f"the discrete clock does not take this key; it takes {known}", key)
        if station.classes and key in CustomerClass.model_fields:
            raise ModelError("a station with classes takes this key in each class; move it", key)
        if pooled and key in Pool.model_fields:
            raise ModelError("with served_by this key belongs to each pool; move it there", key)
    if station.priority is not None and not pooled:
        raise ModelError(
            "it ranks the classes of a station, or stations that share a pool; "
            "add classes or served_by, or remove it",
            "priority",
        )
    for label, spec in station.classes.items():
        with located(dotted("classes", label)):
            _check_name(label)
            if spec.priority is None and station.discipline in _RANKING:
                raise ModelError("this key is missing; add it (1 is served first)", "priority")
    ranked = len({spec.priority for spec in station.classes.values()} - {None}) > 1
    if ranked and not pooled and "discipline" not in given:
        raise ModelError(
            'the classes have priorities, so say how they apply: "priority", '
            '"preemptive-priority", or "fcfs" to ignore them',
            "discipline",
        )


class _Resolver:
    """Reads one station's keys."""

    def __init__(
        self,
        name: str,
        station: Station,
        pools: Sequence[ServerPool],
        time_unit: str | None,
        discrete: bool,
    ) -> None:
        self.name, self.station, self.time_unit, self.discrete = name, station, time_unit, discrete
        self.pools, self.servers = pools, total([pool.servers for pool in pools])
        self.waiting_room = self._curve("waiting_room", station.waiting_room, "count")
        self.discipline = station.discipline
        ranked = len({spec.priority or 1 for spec in station.classes.values()}) > 1
        if station.served_by and ranked and "discipline" not in station.model_fields_set:
            self.discipline = "priority"
        self.uses_priority = self.discipline in _RANKING or bool(station.served_by and not ranked)

    def queues(self) -> list[Queue]:
        if not self.station.classes:
            return [self._queue(self.station, ())]
        queues = []
        for label, spec in self.station.classes.items():
            with located(dotted("classes", label)):
                queues.append(self._queue(spec, ("classes", label)))
        return queues

    def _queue(self, spec: Station | CustomerClass, path: tuple[str, ...]) -> Queue:
        self._check_choices(spec)
        arrival_rate, interarrival = self._rate_and_law(spec, "arrival_rate", "interarrival")
        service_rate, service, service_mean = self._service(spec)
        abandon_rate, patience = self._rate_and_law(spec, "abandon_rate", "patience")
        if arrivals := self._counts(spec.arrivals):
            means = tuple(law.mean for law in arrivals)
            weekly = Steps("rate", tuple(range(len(means))), means, len(means))
            arrival_rate = weekly if len(means) > 1 else Constant("rate", means[0])
        after_service = self._routes(spec, "after_service")
        goes_on = any(curve.constant != 0 for curve in after_service.values())
        batch = self._batch(spec)
        return Queue(
            name="/".join((self.name, *path[1:])),
            station=self.name,
            servers=self.servers,
            waiting_room=self.waiting_room,
            discipline=self.discipline,
            when_full=self.station.when_full,
            when_servers_drop=self.pools[0].when_servers_drop,
            priority=(spec.priority or 1) if self.uses_priority else 1,
            initial=spec.initial,
            arrival_rate=arrival_rate,
            service_rate=service_rate,
            abandon_rate=abandon_rate,
            interarrival=None if self.discrete else interarrival,
            service=service,
            patience=patience,
            arrival_times=self._times(spec),
            arrivals=tuple(arrivals) if any(a.name != "poisson" for a in arrivals) else (),
            after_service=after_service,
            after_abandon=self._routes(spec, "after_abandon"),
            key=dotted("stations", self.name, *path),
            pools=tuple(pool.name for pool in self.pools),
            balk=self._balk(spec),
            batch=batch if arrival_rate.constant != 0 or spec.arrival_times else None,
            turnaround=self._turnaround(spec),
            keeps_server=spec.keeps_server and goes_on,
            releases=tuple(dict.fromkeys(spec.releases)),
            service_mean=service_mean,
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
        if "batch" in given and given.isdisjoint(_ALTERNATIVES[0]):
            raise ModelError("it applies to outside arrivals; add them, or remove it", "batch")

    def _curve(self, key: str, spec: object, kind: Kind) -> Curve:
        with located(key):
            return make_curve(spec, kind, self.time_unit)

    def _rate_and_law(
        self, spec: QueueSpec, rate: str, times: str
    ) -> tuple[Curve, Distribution | None]:
        """A rate and a distribution, from whichever of the two keys was given."""
        if times in spec.model_fields_set:
            with located(times):
                positive = times == "interarrival"
                law = make_distribution(getattr(spec, times), self.time_unit, positive=positive)
            return _rate_of(law), law
        curve = self._curve(
            rate, getattr(spec, rate) if rate in spec.model_fields_set else 0, "rate"
        )
        steady = curve.constant is not None and curve.constant >= _SHORTEST
        return curve, Distribution("exponential", mean=1 / float(curve(0))) if steady else None

    def _service(self, spec: QueueSpec) -> tuple[Curve, Distribution | None, Curve | None]:
        """The rate, the distribution, and the mean if that is a curve."""
        if self.discrete:
            key = "departure_probability"
            return self._curve(key, spec.departure_probability, "probability"), None, None
        if spec.service is None:
            return *self._rate_and_law(spec, "service_rate", "service"), None
        with located("service"):
            law, mean = make_service(spec.service, self.time_unit)
        return _rate_of(law) if mean is None else reciprocal(mean), law, mean

    def _counts(self, spec: object) -> list[Distribution]:
        if spec is None:
            return []
        with located("arrivals"):
            laws = [make_distribution(s) for s in (spec if isinstance(spec, tuple) else [spec])]
            _check_counts(laws)
        return laws

    def _batch(self, spec: QueueSpec) -> Distribution | None:
        size = spec.batch
        if size is None:
            return None
        with located("batch"):
            if isinstance(size, int | float | str | tuple):
                if type(size) not in (int, float) or not 1 <= size <= 1e12 or size % 1:  # type: ignore[operator]
                    raise ModelError(
                        "expected a whole number of 1 or more, or a distribution of counts such "
                        f'as {{ dist = "poisson", mean = 3 }}, not {brief(size)}'
                    )
                size = {"dist": "deterministic", "mean": size}
            law = make_distribution(size, positive=True)
            _check_counts([law])
        return None if (law.mean, law.scv) == (1, 0) else law

    def _balk(self, spec: QueueSpec) -> tuple[float, ...]:
        if spec.balk is None:
            return ()
        with located("balk"):
            if not isinstance(spec.balk, tuple) or not spec.balk:
                raise ModelError(
                    "expected a list of probabilities, for 0, 1, ... waiting, such as "
                    f"[0, 0.5, 1], not {brief(spec.to_dict()['balk'])}"
                )
            chances = tuple(number(value) for value in spec.balk)
            if wrong := [chance for chance in chances if not 0 <= chance <= 1]:
                raise ModelError(f"{wrong[0]:g} is not a probability; write 0.75 for 75%")
        return chances if any(chances) and self.servers.constant != math.inf else ()

    def _turnaround(self, spec: QueueSpec) -> Distribution | None:
        if spec.turnaround is None:
            return None
        with located("turnaround"):
            law = make_distribution(spec.turnaround, self.time_unit)
        return law if law.mean else None

    def _times(self, spec: QueueSpec) -> tuple[float, ...] | None:
        if spec.arrival_times is None:
            return None
        with located("arrival_times"):
            times = sorted(durations(spec.arrival_times, self.time_unit))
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


def _rate_of(law: Distribution) -> Curve:
    return Constant("rate", 1 / max(law.mean, _SHORTEST))


def _check_counts(laws: Sequence[Distribution]) -> None:
    if not laws or not all(law.is_count for law in laws):
        raise ModelError(
            "arrivals are counted in whole numbers; use poisson, negative-binomial, "
            "or deterministic or empirical with whole values"
        )
