"""Writing a model into the rows that the compiled engine reads."""

import itertools
import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from qsim.engines.events import state
from qsim.engines.events.state import NONE, State
from qsim.engines.general.setup import Setup
from qsim.measures.records import SPELL, VISIT, blank
from qsim.measures.system import Schedule

_DISCIPLINES = {"preemptive-priority": state.PRE_EMPTIVE, "lifo": state.LIFO}
_WHEN_FULL = {"stay": state.STAY, "block": state.BLOCK, "push-out": state.PUSH_OUT}
_DROPS = {"resume": state.RESUME, "restart": state.RESTART, "finish": state.FINISH}
_OVERTIME = {"block", "turnaround", "keeps-server", "finish"}

_Row = dict[str, Any]


class Model:
    """The rows of a Setup, from which any number of States can be made."""

    def __init__(self, setup: Setup) -> None:
        self.setup = setup
        self._stations = {name: number for number, name in enumerate(setup.classes)}
        self._pools = {name: number for number, name in enumerate(setup.pools)}
        self.clocks: list[_Row] = [{"order": queue} for queue in range(len(setup.queues))]
        self.links: list[_Row] = []
        self.routes: list[_Row] = []
        self.changes: list[_Row] = []
        self.numbers: list[float] = []
        self.queues = [self._queue(number) for number in range(len(setup.queues))]
        self.pools = [self._pool(name) for name in setup.pools]
        self.stations = [self._station(name) for name in setup.classes]
        for group in setup.groups:
            self._join(group)

    def state(self, jobs: int, visits: int, spells: int) -> State:
        """A state with room for so many of each."""
        run = blank(1, state.RUN)[0]
        run["most_jobs"], run["most_visits"], run["most_spells"] = jobs, visits, spells
        run["rounds"] = self.setup.has_exact_times
        for name in ("queues", "pools", "stations", "links", "clocks"):
            run[name] = len(getattr(self, name))
        rows = len(self.clocks) + jobs
        return State(
            run,
            _table(self.clocks, state.JOB, rows),
            _table(self.queues, state.QUEUE),
            _table(self.pools, state.POOL),
            _table(self.stations, state.STATION),
            _table(self.links, state.LINK),
            blank(3 * len(self.links), state.LEVEL),
            _table(self.routes, state.ROUTE),
            _table(self.changes, state.CHANGE),
            np.array(self.numbers, float),
            blank(state.AHEAD * len(self.queues), state.COMING),
            *(blank(rows + 2, state.TIMER) for _ in range(3)),  # type: ignore[call-arg]
            *(np.zeros(rows, np.int64) for _ in range(3)),
            blank(visits + 1, VISIT),
            blank(spells + 1, SPELL),
            self.setup.tables,
        )

    def _queue(self, number: int) -> _Row:
        queue, (served, abandoned) = self.setup.queues[number], self.setup.routes[number]
        links = ({"queue": number, "pool": self._pools[name]} for name in queue.pools)
        when_full = _WHEN_FULL.get(queue.when_full) if queue.has_room_limit else None
        timings = self.setup.timings[number]
        sharing = queue.discipline == "processor-sharing"
        return {
            **timings._asdict(),
            **_append("links", self.links, links),
            **_append("routes", self.routes, (route._asdict() for route in served + abandoned)),
            **_append("balk", self.numbers, queue.balk),
            **_append("releases", self.numbers, map(self._stations.get, queue.releases)),
            **_append("listed", self.numbers, queue.arrival_times or ()),
            "abandon_routes": len(self.routes) - len(abandoned),
            "station": self._stations[queue.station],
            "pool": self._pools[queue.pools[0]],
            "timed": not (sharing or self.setup.tables.timings["first"][timings.service]),
            "priority": queue.priority,
            "discipline": _DISCIPLINES.get(queue.discipline, state.FCFS),
            "when_full": when_full or state.LEAVE,
            "sharers": _append("job", self.clocks, [{}])["job"] if sharing else NONE,
            "initial": queue.initial,
            "contested": queue.has_room_limit or bool(queue.balk),
            "keeps_server": queue.keeps_server,
        }

    def _pool(self, name: str) -> _Row:
        setup, number = self.setup, self._pools[name]
        links = [place for place, link in enumerate(self.links) if link["pool"] == number]
        queues = [self.links[link]["queue"] for link in links]
        disciplines = {setup.queues[queue].discipline for queue in queues}
        clock = {"order": NONE, "target": number, "queue": queues[0] if queues else NONE}
        machines = [clock | {"doing": state.MACHINE}] * setup.machines(name)
        up, down = setup.breakdowns.get(name, (0, 0))
        by_all = "processor-sharing" in disciplines
        return {
            "job": _append("job", self.clocks, [clock | {"doing": state.STAFF}])["job"],
            **_append("machines", self.clocks, machines),
            "links": _chain(self.links, links, "next_in_pool"),
            "schedule": self._schedule(setup.servers[name]),
            "drop": _DROPS[setup.pools[name].when_servers_drop],
            "up": up,
            "down": down,
            "shared": setup.pools[name].shared,
            "by_all": by_all,
            "pre_emptive": "preemptive-priority" in disciplines,
            "reviewed": bool(up or by_all or _OVERTIME & setup.study.features),
        }

    def _station(self, name: str) -> _Row:
        classes = self.setup.classes[name]
        clock = {"doing": state.ROOM, "order": NONE, "target": self._stations[name]}
        return {
            "job": _append("job", self.clocks, [clock | {"queue": classes[0]}])["job"],
            "queues": _chain(self.queues, classes, "next_class"),
            "schedule": self._schedule(self.setup.rooms[name]),
        }

    def _join(self, group: list[int]) -> None:
        """Link the queues that compete for servers, and their pools."""
        names = (name for number in group for name in self.setup.queues[number].pools)
        pools = [self._pools[name] for name in dict.fromkeys(names)]
        _chain(self.pools, pools, "next_in_group")
        _chain(self.queues, group, "next_rival")
        pool = self.pools[pools[0]]
        direct = len(group) == len(pools) == 1 and not (pool["up"] or pool["by_all"])
        for queue in (self.queues[number] for number in group):
            queue["group"], queue["direct"] = group[0], direct and queue["discipline"] != state.LIFO
            queue["quiet"] = direct and not pool["reviewed"]

    def _schedule(self, schedule: Schedule) -> int:
        steps = [*zip(*schedule, strict=True), (math.inf, 0.0)]
        return _append("at", self.changes, ({"time": t, "value": v} for t, v in steps))["at"]


def _append(name: str, rows: list[Any], more: Iterable[Any]) -> dict[str, int]:
    """Add rows, and return where they begin and end, as fields with this name."""
    start = len(rows)
    rows.extend(more)
    return {name: start, f"{name}_end": len(rows)}


def _chain(rows: list[_Row], numbers: Sequence[int], field: str) -> int:
    """Make each of these rows name the next in this field, and return the first."""
    for number, after in itertools.pairwise([*numbers, NONE]):
        rows[number][field] = after
    return numbers[0] if numbers else NONE


def _table(rows: list[_Row], dtype: np.dtype[Any], length: int = 0) -> Any:
    table = blank(max(length, len(rows)), dtype)
    for name in {name for row in rows for name in row}:
        table[name][: len(rows)] = [row.get(name, 0) for row in rows]
    return table
