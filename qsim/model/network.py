"""The queues of a study as arrays, for NumPy and for compiled kernels."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from qsim.core.arrays import Bools, Floats, Ints
from qsim.core.errors import InputError, ModelError
from qsim.model.curve import Curve, Steps, Sum, Traced
from qsim.model.keys import located
from qsim.model.markov import States
from qsim.model.queue import Queue, ServerPool
from qsim.model.timeline import Timeline, check_size


class Rates(NamedTuple):
    """A network's curves at some times. The last axis runs over queues, or over routes."""

    arrival_rate: Floats
    service_rate: Floats
    abandon_rate: Floats
    servers: Floats
    capacity: Floats
    """Servers plus waiting room."""
    route_probability: Floats


@dataclass(frozen=True, eq=False)
class Network:
    """Arrays with one entry for each queue, then arrays with one for each route.

    `arrival`, `service`, `abandon`, `servers`, `room` and `route_probability` hold the number
    of a curve in `timeline`. Servers and rooms are constant within a cell and may be infinite.
    Where a distribution is not exponential its rate is 1/mean.
    """

    names: tuple[str, ...]
    timeline: Timeline
    station: Ints
    ahead: Ints
    """The class served just before this one at its station, or -1."""
    order: Ints
    """The queues by station and then priority, so that each comes after the one ahead of it."""
    initial: Ints
    stays: Bools
    """Whether a customer routed here when the station is full stays where it is."""
    arrival: Ints
    service: Ints
    abandon: Ints
    servers: Ints
    room: Ints
    route_source: Ints
    route_target: Ints
    route_after_abandon: Bools
    route_probability: Ints
    service_mean: Ints
    """The curve of the mean service time where that varies, and else -1."""
    pool_servers: Ints
    """The curve of the servers of each of `Study.server_pools`."""

    def at(self, t: ArrayLike) -> Rates:
        """The curves at a time, or at an array of times."""
        values = self.timeline.at(t)
        servers = values[..., self.servers]
        return Rates(
            values[..., self.arrival],
            values[..., self.service],
            values[..., self.abandon],
            servers,
            servers + values[..., self.room],
            values[..., self.route_probability],
        )

    def routing(self, t: float) -> tuple[Floats, Floats]:
        """The matrices `[source, target]` of routing after service and after abandonment."""
        matrices = np.zeros((2, len(self.names), len(self.names)))
        where = self.route_after_abandon.astype(int), self.route_source, self.route_target
        matrices[where] = self.timeline.at(t)[self.route_probability]
        return matrices[0], matrices[1]

    def in_service(self, counts: Any, servers: Any) -> Floats:
        """The number in service under pre-emptive priority, for `counts[queue, ...]`."""
        busy = map(States(self, counts, servers, None).busy, range(len(self.names)))
        return np.array(np.broadcast_arrays(*busy), dtype=float)


def curves_of(queues: Sequence[Queue], pools: Sequence[ServerPool]) -> dict[str, Curve]:
    """Every curve of a model, by its key in the model file."""
    shared = {f"{pool.key}.servers": pool.servers for pool in pools if pool.shared}
    return shared | {key: curve for queue in queues for key, curve in queue.curves().items()}


def build_network(
    queues: Sequence[Queue],
    pools: Sequence[ServerPool],
    end: float,
    *,
    discrete: bool = False,
    hold_from: float | None = None,
) -> Network:
    """The network on [0, `end`].

    An expression or function that is not valid up to `end` keeps its value at `hold_from`, if
    that is given, and a station that is closed at `end` is then followed until it next opens.
    """
    parts: dict[Curve, Timeline] = {}
    curves = curves_of(queues, pools)
    distinct = len(set(curves.values()))
    for key, curve in curves.items():
        if curve not in parts:
            with located(key):
                parts[curve] = _timeline(curve, end, discrete, hold_from)
                check_size(len(parts[curve].breaks), distinct)
    if hold_from is not None and not discrete:
        for curve in {pool.servers for pool in pools}:
            parts[curve] = _until_open(curve, parts[curve], end)
        for curve in parts:
            if isinstance(curve, Sum):
                parts[curve] = Timeline.sum_of_steps([parts[term] for term in curve.terms])
    column = {curve: number for number, curve in enumerate(parts)}
    index = {queue.name: number for number, queue in enumerate(queues)}
    stations = {name: n for n, name in enumerate(dict.fromkeys(q.station for q in queues))}
    station = np.array([stations[queue.station] for queue in queues])
    order = np.lexsort(np.array([[queue.priority for queue in queues], station]))
    ahead = np.full(len(queues), -1)
    ahead[order[1:]] = np.where(np.diff(station[order]) == 0, order[:-1], -1)
    routes = [
        (index[queue.name], index[target], kind, column[curve])
        for queue in queues
        for kind, targets in enumerate((queue.after_service, queue.after_abandon))
        for target, curve in targets.items()
        if curve.constant != 0
    ]
    source, target, kind, probability = np.array(routes, dtype=np.int64).reshape(-1, 4).T.copy()

    def columns(key: str) -> Ints:
        return np.array([column[getattr(queue, key)] for queue in queues])

    network = Network(
        names=tuple(index),
        timeline=Timeline.stack(list(parts.values()), [] if hold_from is None else [hold_from]),
        station=station,
        ahead=ahead,
        order=order,
        initial=np.array([queue.initial for queue in queues]),
        stays=np.array([queue.when_full == "stay" for queue in queues]),
        arrival=columns("arrival_rate"),
        service=columns("service_rate"),
        abandon=columns("abandon_rate"),
        servers=columns("servers"),
        room=columns("waiting_room"),
        route_source=source,
        route_target=target,
        route_after_abandon=kind == 1,
        route_probability=probability,
        service_mean=np.array([column[q.service_mean] if q.service_mean else -1 for q in queues]),
        pool_servers=np.array([column[pool.servers] for pool in pools]),
    )
    if routes and hold_from is None:
        _check_routing(queues, network)
    return network


def _timeline(curve: Curve, end: float, discrete: bool, hold_from: float | None) -> Timeline:
    try:
        if discrete and curve.constant is None:
            periods = np.arange(end + 1)
            return Timeline.of_steps(periods, curve(periods))
        return curve.timeline(end)
    except InputError:
        if hold_from is None:
            raise
        return _timeline(curve, hold_from, discrete, None)


def _until_open(servers: Curve, timeline: Timeline, end: float) -> Timeline:
    """The last value holds for ever, so a night's closure at `end` would strand those who wait."""
    if timeline.at(end)[0] > 0:
        return timeline
    longer = _timeline(servers, 2 * end, False, float(timeline.breaks[-1]))
    counts = longer.coefficients[:, 0, 0]
    opens = np.flatnonzero((longer.breaks > end) & (counts > 0))
    if not opens.size:
        return timeline
    return Timeline.of_steps(longer.breaks[: opens[0] + 1], counts[: opens[0] + 1])


def _check_routing(queues: Sequence[Queue], network: Network) -> None:
    times, values = network.timeline.samples()
    for number, queue in enumerate(queues):
        for kind, key in enumerate(("after_service", "after_abandon")):
            mine = (network.route_source == number) & (network.route_after_abandon == kind)
            total = values[..., network.route_probability[mine]].sum(axis=-1).ravel()
            fitted = any(isinstance(curve, Traced) for curve in getattr(queue, key).values())
            if total.max() > 1 + (2e-6 if fitted else 1e-9):
                when = f" at t = {times.flat[total.argmax()]:g}" * bool(np.ptp(total))
                raise ModelError(
                    f"the probabilities add up to {total.max():.10g}{when}; "
                    "lower them to a sum of 1 or less (the rest leave)",
                    f"{queue.key}.{key}",
                )


def cycle(curves: Mapping[str, Curve], *, discrete: bool) -> int:
    """The number of periods after which a steady-state model repeats: 1 if it never changes."""
    periods = [1]
    for key, curve in curves.items():
        if discrete and isinstance(curve, Steps) and curve.period and curve.period % 1 == 0:
            periods.append(int(curve.period))
        elif curve.constant is None:
            allowed = " or steps with a whole period" * discrete
            raise ModelError(
                f'a steady state needs a constant{allowed} here; or use over = "time"', key
            )
    return math.lcm(*periods)
