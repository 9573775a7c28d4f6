"""What the picture says: a box of lines for each station and pool, and the arrows between them."""

import math
import textwrap
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np

from qsim.core.arrays import Floats
from qsim.diagram.loads import Offered
from qsim.model.curve import Curve
from qsim.model.distribution import Distribution
from qsim.model.queue import Queue, ServerPool
from qsim.model.study import Study
from qsim.model.units import SECONDS, unit_name
from qsim.theory.traffic import availability, reaching

Style = Literal[
    "title", "class", "plain", "arrivals", "load", "overload", "exit", "route", "abandon", "pool"
]

_WIDTH = 48  # characters
_MOST_ROUTES = 10
_UNITS = {"second": "s", "minute": "min", "hour": "h", "day": "d", "week": "wk"}


class Line(NamedTuple):
    text: str
    style: Style = "plain"
    to: str = ""
    """The inlet to which an arrow leads from this line."""
    inlet: str = ""
    """The name by which arrows reach this line."""


@dataclass(eq=False)
class Box:
    lines: list[Line] = field(default_factory=list)
    is_pool: bool = False
    is_entry: bool = False

    def add(self, text: str, style: Style = "plain", to: str = "", inlet: str = "") -> None:
        """Add a line, wrapped. Arrows come to its first part, and leave from its last."""
        parts = textwrap.wrap(text, _WIDTH, max_lines=4, placeholder=" …") or [""]
        for number, part in enumerate(parts):
            first, last = number == 0, number == len(parts) - 1
            self.lines.append(Line(part, style, to * last, inlet * first))


def figure(value: float) -> str:
    """Three significant digits."""
    return f"{value:,.0f}" if 1e3 <= value < 1e9 else f"{value:.3g}".replace("inf", "∞")


def span(low: float, high: float) -> str:
    return figure(low) if figure(low) == figure(high) else f"{figure(low)} to {figure(high)}"


def extremes(study: Study, curve: Curve) -> tuple[float, float]:
    """A curve's least and greatest value over the study."""
    if curve.constant is not None or not study.end:
        return float(curve(0.0)), float(curve(0.0))
    if study.clock == "discrete":
        values = curve(np.arange(study.end))
    else:
        values = curve.timeline(study.end).samples()[1][:-1]
    return float(values.min()), float(values.max())


class Describer:
    """Puts a study into words."""

    def __init__(self, study: Study, flows: Offered) -> None:
        self.study, self.flows = study, flows
        self.unit = unit = unit_name(study.time_unit) if study.time_unit else None
        self.per = f" per {unit}" if unit else " per period" * (study.clock == "discrete")
        self.pools = {pool.name: pool for pool in study.server_pools}
        network = study.network
        links = np.zeros((len(study.queues),) * 2, dtype=bool)
        links[network.route_target, network.route_source] = True
        given = [bool(queue.initial or queue.arrival_times) for queue in study.queues]
        self.entries = flows.outside.max(axis=0) + given > 0
        self.reached = reaching(links, self.entries)

    def boxes(self) -> list[Box]:
        stations: dict[str, list[int]] = {}
        for number, queue in enumerate(self.study.queues):
            stations.setdefault(queue.station, []).append(number)
        pools = [self._pool(pool) for pool in self.pools.values() if pool.shared]
        return [*map(self._station, stations.values()), *pools]

    def _station(self, numbers: list[int]) -> Box:
        first = self.study.queues[numbers[0]]
        box, has_classes = Box(is_entry=any(self.entries[numbers])), first.name != first.station
        box.add(first.station, "title", inlet="" if has_classes else first.name)
        pools = [self.pools[name] for name in first.pools]
        if pools[0].shared:
            box.add(f"served by {', then '.join(first.pools)}", inlet=f"/{first.station}")
        else:
            self._servers(box, pools[0])
        if first.has_room_limit:
            places = span(*extremes(self.study, first.waiting_room))
            box.add(f"waiting room: {places}; when full: {first.when_full}")
        if first.discipline != "fcfs":
            box.add(f"discipline: {first.discipline}")
        elif first.priority != 1 and not has_classes:
            box.add(f"priority {first.priority}")
        load = self.flows.load[:, numbers].sum(axis=1)
        self._load(box, load, load, pools)
        ranked = len({self.study.queues[number].priority for number in numbers}) > 1
        for number in numbers:
            queue = self.study.queues[number]
            if has_classes:
                rank = f" (priority {queue.priority})" * (ranked or queue.priority != 1)
                box.add(queue.name.partition("/")[2] + rank, "class", inlet=queue.name)
            if not self.reached[number]:
                box.add("nobody comes here", "overload")
            if arrivals := self._arrivals(queue, self.flows.outside[:, number]):
                box.add(arrivals, "arrivals")
            for text in self._rules(queue):
                box.add(text)
            self._routes(box, queue)
        return box

    def _pool(self, pool: ServerPool) -> Box:
        box, queues = Box(is_pool=True), self.study.queues
        box.add(f"pool {pool.name}", "title")
        self._servers(box, pool)
        least = self.flows.load[:, [queue.pools == (pool.name,) for queue in queues]]
        most = self.flows.load[:, [pool.name in queue.pools for queue in queues]]
        self._load(box, least.sum(axis=1), most.sum(axis=1), [pool])
        stations = list(dict.fromkeys(q.station for q in queues if pool.name in q.pools))
        for station in stations[:_MOST_ROUTES]:
            box.add(f"serves {station}", "pool", to=f"/{station}")
        if len(stations) > _MOST_ROUTES:
            box.add(f"and {len(stations) - _MOST_ROUTES} more", "exit")
        if not stations:
            box.add("no station uses it", "overload")
        return box

    def _servers(self, box: Box, pool: ServerPool) -> None:
        count = span(*extremes(self.study, pool.servers))
        box.add("1 server" if count == "1" else f"{count} servers")
        if pool.breakdowns:
            up, down = (self._time(law.mean) for law in pool.breakdowns)
            box.add(f"breakdowns: up {up}, down {down}")
        if pool.breakdowns or pool.servers.constant is None:
            box.add(f"when servers drop: {pool.when_servers_drop}")

    def _load(self, box: Box, least: Floats, most: Floats, pools: Sequence[ServerPool]) -> None:
        """A pool's load is between that of the stations with no other pool and that of all."""
        if not most.any():
            return
        low, high = self.flows.mean(least), self.flows.mean(most)
        if low == math.inf:
            box.add("customers never leave", "overload")
            return
        servers = sum(self._mean_servers(pool) * availability(pool) for pool in pools)
        peak = f", peak {figure(most.max())}" * (figure(most.max()) != figure(high))
        over = low >= servers * (1 - 1e-9)
        share = f" ({low / servers:.0%})" if low == high and 0 < servers < math.inf else ""
        share *= len(pools) == 1 and (box.is_pool or not pools[0].shared)
        box.add(f"offered load {span(low, high)}{share}{peak}", "overload" if over else "load")

    def _mean_servers(self, pool: ServerPool) -> float:
        study = self.study
        column = study.network.pool_servers[study.server_pools.index(pool)]
        if pool.servers.constant is not None or not study.end:
            return float(pool.servers(0.0))
        return float(study.timeline.integral(study.end)[column] / study.end)

    def _arrivals(self, queue: Queue, outside: Floats) -> str:
        what = "batches" if queue.batch else "arrivals"
        if queue.arrival_times is not None:
            return f"{what} at {len(queue.arrival_times):,} given times"
        if queue.interarrival and not queue.poisson_arrivals:
            return f"between {what}: {self._law(queue.interarrival)}"
        if not outside.any():
            return ""
        rates = span(*extremes(self.study, queue.arrival_rate))
        return f"{what}: {rates}{self.per or ' per unit of time'}"

    def _rules(self, queue: Queue) -> Iterator[str]:
        if queue.batch:
            yield f"batch size: {self._law(queue.batch, figure)}"
        if queue.initial:
            yield f"{queue.initial:,} present at the start"
        if queue.balk:
            chances = [figure(100 * chance) for chance in queue.balk]
            shown = chances if len(chances) <= 8 else [*chances[:6], "…", chances[-1]]
            yield f"balk: {', '.join(shown)}%"
        if queue.service_mean and queue.service:
            means = " to ".join(map(self._time, extremes(self.study, queue.service_mean)))
            yield f"service: {queue.service.name}, mean {means}"
        elif queue.service:
            yield f"service: {self._law(queue.service)}"
        else:
            yield f"service rate: {span(*extremes(self.study, queue.service_rate))}{self.per}"
        if queue.patience:
            yield f"patience: {self._law(queue.patience)}"
        elif queue.abandon_rate.constant != 0:
            yield f"abandon rate: {span(*extremes(self.study, queue.abandon_rate))}{self.per}"
        if queue.turnaround:
            yield f"turnaround: {self._law(queue.turnaround)}"
        if queue.keeps_server:
            yield "keeps its server through later visits"
        if queue.releases:
            yield f"releases {', '.join(queue.releases)}"

    def _law(self, law: Distribution, written: Callable[[float], str] | None = None) -> str:
        written = written or self._time
        if not law.scv:
            return f"exactly {written(law.mean)}"
        spread = f", sd {written(math.sqrt(law.variance))}" * (not law.is_exponential)
        return f"{law.name}, mean {written(law.mean)}{spread}"

    def _time(self, value: float) -> str:
        """A duration in the model's unit or, if it is less than 1 of those, in a smaller one."""
        if self.unit is None or not value:
            return figure(value)
        seconds = value * SECONDS[self.unit]
        most = min(seconds * (1 + 1e-9), SECONDS[self.unit])
        unit = [name for name, size in SECONDS.items() if size <= max(most, 1)][-1]
        return f"{figure(seconds / SECONDS[unit])} {_UNITS[unit]}"

    def _routes(self, box: Box, queue: Queue) -> None:
        kinds: list[tuple[str, Style, str]] = [("after_service", "route", "")]
        if queue.abandon_rate.constant != 0:
            kinds.append(("after_abandon", "abandon", " of abandoners"))
        for key, style, who in kinds:
            curves = getattr(queue, key)
            chances = {name: extremes(self.study, curves[name]) for name in queue.targets(key)}
            shown = sorted(chances, key=lambda name: -chances[name][1])[:_MOST_ROUTES]
            for name in filter(shown.__contains__, chances):
                share = span(*(100 * chance for chance in chances[name]))
                box.add(f"{share}%{who} to {name}", style, to=name)
            if len(chances) > len(shown):
                box.add(f"and {len(chances) - len(shown)} more routes", "exit")
            if style == "route" and "routing" in self.study.features:
                if any(low != high for low, high in chances.values()):
                    box.add("any others leave", "exit")
                elif (rest := 1 - sum(low for low, _ in chances.values())) > 1e-9:
                    box.add(f"{figure(100 * rest)}% leave", "exit")
