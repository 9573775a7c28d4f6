"""Small studies for the conformance checks."""

import math
from typing import Any

import numpy as np

import qsim

DESK: dict[str, Any] = {"servers": 8, "arrival_rate": 7.0, "service_rate": 1.0}
_PAIR: dict[str, Any] = {
    "first": DESK | {"after_service": {"second": 0.5}},
    "second": DESK | {"arrival_rate": 3},
}
WARD = {"servers": 12, "arrival_rate": 2.0, "departure_probability": 0.2}
_ERLANG = {"dist": "erlang", "k": 2, "mean": 0.7}
_WAVE = "7 + 3*sin(t)"


def mild() -> dict[str, qsim.Study]:
    """Moderately loaded studies, on which no correct closure should fail."""
    blocking = _PAIR | {"second": _PAIR["second"] | {"waiting_room": 2, "when_full": "stay"}}
    shifts = {"servers": {"at": [0, 2], "values": [10, 8]}}
    single = {"servers": 1, "arrival_rate": 1.0, "service": _ERLANG}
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
        "a jump process": birth_death(7.0),
        "steady state": _study({"desk": DESK}, over="steady-state"),
        "customers": _study({"desk": single}, customers=12),
        "the discrete clock": _study({"ward": WARD}, clock="discrete", horizon=10),
        "a discrete steady state": _study({"ward": WARD}, clock="discrete", over="steady-state"),
    }


def is_overloaded(study: qsim.Study) -> bool:
    """Whether, at some time, work comes to a station as fast as its servers can do it."""
    if study.over != "time" or study.process:
        return False
    network = study.network
    for t in study.points:
        rates = network.at(t)
        flow = np.linalg.solve(np.eye(len(network.names)) - network.routing(t)[0].T, rates[0])
        load = np.bincount(network.station, flow / rates.service_rate)
        if (load[network.station] >= rates.servers).any():
            return True
    return False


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
    return _over_time({"desk": DESK | changes})


def _classes(discipline: str, first: int, second: int, servers: int = 8, **keys: Any) -> qsim.Study:
    each = {"arrival_rate": 3.6, "service_rate": 1.0, **keys}
    classes = {"a": each | {"priority": first}, "b": each | {"priority": second}}
    return _over_time({"desk": {"servers": servers, "discipline": discipline, "classes": classes}})


def birth_death(arrival_rate: float) -> qsim.Study:
    """An infinite-server queue, written as a JumpProcess."""
    jumps = [
        qsim.Jump({"x": 1}, lambda t, x: arrival_rate),
        qsim.Jump({"x": -1}, lambda t, x: x["x"]),
    ]
    return qsim.Study(process=qsim.JumpProcess({"x": 5}, jumps), horizon=4)
