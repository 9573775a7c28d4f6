"""Small studies that between them have every feature, for the conformance checks."""

import math
from typing import Any

import qsim

_DESK: dict[str, Any] = {"servers": 8, "arrival_rate": 7.0, "service_rate": 1.0}
_PAIR: dict[str, Any] = {
    "first": _DESK | {"after_service": {"second": 0.5}},
    "second": _DESK | {"arrival_rate": 3},
}
_WARD = {"servers": 12, "arrival_rate": 2.0, "departure_probability": 0.2}
_ERLANG = {"dist": "erlang", "k": 2, "mean": 0.7}
_WAVE = "7 + 3*sin(t)"


def mild() -> dict[str, qsim.Study]:
    """Moderately loaded studies, on which no correct closure should fail."""
    blocking = _PAIR | {"second": _PAIR["second"] | {"waiting_room": 2, "when_full": "stay"}}
    shifts = {"servers": {"at": [0, 2], "values": [10, 8]}}
    single = {"servers": 1, "arrival_rate": 1.0, "service": _ERLANG}
    birth_death = [qsim.Jump({"x": 1}, lambda t, x: 7.0), qsim.Jump({"x": -1}, lambda t, x: x["x"])]
    return {
        "a plain station": _station(),
        "abandonment": _station(abandon_rate=5.0),
        "changing demand": _station(arrival_rate=_WAVE),
        "changing staff": _station(**shifts, abandon_rate=0.5),
        "a backlog": _station(initial=10, abandon_rate=0.5),
        "infinite servers": _station(servers=math.inf),
        "a finite room": _station(waiting_room=0),
        "routing": _over_time(_PAIR),
        "blocking": _over_time(blocking),
        "pre-emptive priority": _classes("preemptive-priority", 1, 2),
        "priority": _classes("priority", 1, 2),
        "a shared line": _classes("fcfs", 1, 1),
        "servers who finish": _station(**shifts, when_servers_drop="finish"),
        "general service": _station(service_rate=None, service=_ERLANG),
        "general arrivals": _station(arrival_rate=None, interarrival=_ERLANG),
        "general patience": _station(patience=_ERLANG),
        "given arrival times": _station(arrival_rate=None, arrival_times=[0.5, 1, 1.5]),
        "a jump process": qsim.Study(process=qsim.JumpProcess({"x": 5}, birth_death), horizon=4),
        "steady state": _study({"desk": _DESK}, over="steady-state"),
        "customers": _study({"desk": single}, customers=12),
        "the discrete clock": _study({"ward": _WARD}, clock="discrete", horizon=10),
        "a discrete steady state": _study({"ward": _WARD}, clock="discrete", over="steady-state"),
    }


def contrasts() -> dict[str, tuple[qsim.Study, qsim.Study]]:
    """Pairs that differ in one feature. Where it needs a queue to matter, they are overloaded."""

    def overloaded(**changes: Any) -> qsim.Study:
        return _station(arrival_rate=12.0, **changes)

    def ranked(first: int, second: int) -> qsim.Study:
        return _classes("preemptive-priority", first, second, servers=5, abandon_rate=0.2)

    return {
        "abandonment": (overloaded(abandon_rate=0.2), overloaded(abandon_rate=5.0)),
        "changing demand": (_station(arrival_rate=_WAVE), _station()),
        "a finite room": (overloaded(waiting_room=0), overloaded(waiting_room=4)),
        "routing": (_over_time(_PAIR), _over_time(_PAIR | {"first": _DESK})),
        "pre-emptive priority": (ranked(1, 2), ranked(2, 1)),
    }


def exact_cases() -> dict[str, dict[str, qsim.Study]]:
    """For each claim in `Closure.exact_for`, studies that it covers."""
    ample = {name: keys | {"servers": math.inf} for name, keys in _PAIR.items()}
    waving = ample | {"first": ample["first"] | {"arrival_rate": _WAVE}}
    light = {name: keys | {"servers": 3, "arrival_rate": 1.0} for name, keys in _PAIR.items()}
    every = mild()
    alone = ("a plain station", "abandonment", "changing demand", "changing staff", "a backlog")
    return {
        "infinite-servers": {
            "infinite servers": every["infinite servers"],
            "infinite servers in a network": _over_time(waving),
        },
        "one-station": {name: every[name] for name in (*alone, "a finite room", "steady state")},
        "product-form": {
            "a Jackson network in steady state": _study(light, over="steady-state"),
            "a Jackson network after a long time": _study(light, horizon=80, times=[80]),
        },
    }


def _study(stations: dict[str, Any], **question: Any) -> qsim.Study:
    return qsim.Study(stations=stations, **question)


def _over_time(stations: dict[str, Any]) -> qsim.Study:
    return _study(stations, horizon=6, step=0.5)


def _station(**changes: Any) -> qsim.Study:
    return _over_time({"desk": _DESK | changes})


def _classes(discipline: str, first: int, second: int, servers: int = 8, **keys: Any) -> qsim.Study:
    each = {"arrival_rate": 3.6, "service_rate": 1.0, **keys}
    classes = {"a": each | {"priority": first}, "b": each | {"priority": second}}
    return _over_time({"desk": {"servers": servers, "discipline": discipline, "classes": classes}})
