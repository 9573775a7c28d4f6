"""For each feature, pairs of studies that a closure can tell apart only by reading that feature.

The two studies of a pair have the same rates. A general service time, for example, has the mean
of the exponential one that it replaces.
"""

import contextlib
import math
from collections.abc import Collection, Iterator
from typing import Any, NamedTuple, TypeAlias

import qsim
from qsim import kit
from validation.conformance.studies import DESK, WARD, birth_death

Keys: TypeAlias = dict[str, Any]

_OVER_TIME: Keys = {"horizon": 6, "step": 0.5, "answer_within": 0.2}
_STEADY: Keys = {"over": "steady-state", "answer_within": 0.2}
_SINGLE: Keys = {"servers": 1, "arrival_rate": 0.7, "service_rate": 1.0}

# Overload comes second: most closures need none, but a fluid model has no queue without it.
_SETTINGS: dict[str, tuple[set[str], Keys, Keys]] = {
    "over time": ({"time", "continuous"}, _OVER_TIME, DESK),
    "under overload": ({"time", "continuous"}, _OVER_TIME, DESK | {"arrival_rate": 14.0}),
    "in steady state": ({"steady-state", "continuous"}, _STEADY, DESK),
    "over customers": ({"customers", "continuous"}, {"customers": 8}, _SINGLE),
    "in periods": ({"time", "discrete"}, {"clock": "discrete", "horizon": 10}, WARD),
    "in periods, in steady state": (
        {"steady-state", "discrete"},
        {"clock": "discrete", "over": "steady-state"},
        WARD,
    ),
}
"""The features, the study's keys and a station's keys, for each kind of study."""


class Contrast(NamedTuple):
    """Two studies whose true answers differ: in `metrics`, if given, and at `queue`, if given."""

    name: str
    without: qsim.Study
    having: qsim.Study
    queue: str = ""
    metrics: tuple[str, ...] = ()


class _Change(NamedTuple):
    before: Keys
    after: Keys
    queue: str = ""
    metrics: tuple[str, ...] = ()
    pools: Keys | None = None


def pairs(feature: str, fits: Collection[str]) -> Iterator[Contrast]:
    """The pairs for a feature that have no feature outside `fits`."""
    if feature == "jump-process" and {"time", "continuous"} <= set(fits):
        yield Contrast("a jump process", birth_death(7.0), birth_death(4.0))
    for setting, (features, question, desk) in _SETTINGS.items():
        if not features <= set(fits) or (feature == "backlog" and "steady-state" in features):
            continue
        for change in _changes(desk).get(feature, ()):
            with contextlib.suppress(qsim.InputError):  # this kind of study cannot have it
                keys = question | ({"pools": change.pools} if change.pools else {})
                before, after = (qsim.Study(stations=stations, **keys) for stations in change[:2])
                if feature in after.features and before.features | after.features <= set(fits):
                    for study in (before, after) if "steady-state" in features else ():
                        kit.check_stable(study)
                    name = f"the study of {feature} {setting}"
                    yield Contrast(name, before, after, change.queue, change.metrics)


def studies(fits: Collection[str]) -> dict[str, qsim.Study]:
    """Every study in a pair that has no feature outside `fits`, by name."""
    found: dict[str, tuple[str, qsim.Study]] = {}
    for pair in (pair for name in kit.FEATURES if name in fits for pair in pairs(name, fits)):
        for study in (pair.having, pair.without):
            found.setdefault(
                repr(study.to_dict()) if study.stations else pair.name, (pair.name, study)
            )
    named: dict[str, qsim.Study] = {}
    for name, study in found.values():
        count = sum(other.startswith(name) for other in named)
        named[f"{name}, variant {count + 1}" if count else name] = study
    return named


def _changes(desk: Keys) -> dict[str, list[_Change]]:
    """For each feature, changes to a model made of stations like `desk`."""
    rate, servers = desk["arrival_rate"], desk["servers"]
    unfed = {key: value for key, value in desk.items() if key != "arrival_rate"}
    half = desk | {"arrival_rate": rate / 2}

    def one(after: Keys, before: Keys | None = None, **common: Any) -> _Change:
        return _Change(*({"desk": desk | common | keys} for keys in (before or {}, after)))  # type: ignore[arg-type]

    def erlang(mean: float) -> Keys:
        return {"dist": "erlang", "k": 3, "mean": mean}

    def line(first: Keys | None = None, **second: Any) -> Keys:
        onward = desk | {"after_service": {"second": 1.0}} | (first or {})
        return {"first": onward, "second": unfed | second}

    def classes(one: Keys, other: Keys, **station: Any) -> Keys:
        each = {key: value for key, value in half.items() if key != "servers"}
        return {
            "desk": {"servers": servers, "classes": {"a": each | one, "b": each | other}, **station}
        }

    def ranked(discipline: str) -> _Change:
        high, low = {"priority": 1}, {"priority": 2}
        return _Change(
            classes(high, low, discipline=discipline), classes(low, high, discipline=discipline)
        )

    def full(rule: str) -> list[_Change]:
        small = {"servers": math.ceil(servers / 2), "waiting_room": 0}
        return [_Change(line(**small), line(**small, when_full=rule))]

    def pushing(discipline: str) -> _Change:
        keys = {"priority": 1}, {"priority": 2}
        common: Keys = {"discipline": discipline, "waiting_room": 1}
        return _Change(classes(*keys, **common), classes(*keys, **common, when_full="push-out"))

    def pooled(load: float) -> Keys:
        shared = half | {"servers": None, "served_by": ["staff"]}
        return {"first": shared, "second": shared | {"arrival_rate": load}}

    lighter = one({"arrival_rate": rate / 2})
    general = {"service_rate": None, "service": erlang(1.0)}
    patience = {"patience": erlang(0.5)}
    drop = {"servers": {"at": [0, 2], "values": [servers + 4, math.ceil(servers / 2)]}}
    means = {"at": [0, 2], "values": [1.0, 0.25]}
    waits = ("service_level",)
    return {
        **{kind: [lighter] for kind in ("steady-state", "customers", "discrete")},
        "infinite-servers": [one({"arrival_rate": rate / 2}, servers=math.inf)],
        "network": [
            _Change({"first": desk, "second": desk}, {"first": desk, "second": half}),
            _Change(line(), line(service_rate=2.0)),
        ],
        "general-arrivals": [
            one({"arrival_rate": None, "interarrival": erlang(1 / rate)}),
            one({"arrival_rate": None, "arrivals": {"dist": "empirical", "values": [0, 2 * rate]}}),
        ],
        "arrival-times": [
            one(
                {"arrival_times": [3, 3.1, 3.2] * 4},
                {"arrival_times": [*range(12)]},
                arrival_rate=None,
            )
        ],
        "general-service": [one(general)],
        "general-patience": [one(patience, {"abandon_rate": 2.0})],
        "shared-line": [
            _Change(classes({}, {"arrival_rate": rate / 8}), classes({}, {}), "desk/a")
        ],
        "priority": [ranked("priority")],
        "preemptive-priority": [ranked("preemptive-priority")],
        "finish": [one({"when_servers_drop": "finish"}, **drop)],
        "waiting-room": [one({"waiting_room": 0}, {"waiting_room": 4})],
        "stay": full("stay"),
        "block": full("block"),
        "routing": [
            one({"after_service": {"desk": 0.1}}),
            _Change(
                line({"after_service": {}}, arrival_rate=rate / 20), line(arrival_rate=rate / 20)
            ),
        ],
        "abandonment": [one({"abandon_rate": 5.0}, {"abandon_rate": 0.2})],
        "time-varying": [one({"arrival_rate": f"{rate} * (1 - 0.4*sin(t))"})],
        "backlog": [one({"initial": servers // 2 + 1})],
        "push-out": [pushing("priority"), pushing("preemptive-priority")],
        "balking": [one({"balk": [0.5, 1.0]})],
        "batches": [one({"batch": 2}, arrival_rate=rate / 2)],
        "turnaround": [one({"turnaround": {"dist": "exponential", "mean": 0.1}})],
        "keeps-server": [_Change(line(), line({"keeps_server": True}))],
        "breakdowns": [one({"breakdowns": {"up": erlang(5.0), "down": erlang(0.5)}})],
        # The order of service changes the count only if patience is not exponential.
        "lifo": [
            one({"discipline": "lifo"}, **patience),
            one({"discipline": "lifo"})._replace(metrics=waits),
        ],
        "processor-sharing": [
            one({"discipline": "processor-sharing"}, **general),
            one({"discipline": "processor-sharing"})._replace(metrics=("waiting", *waits)),
        ],
        "pools": [
            _Change(
                pooled(rate / 8), pooled(rate / 2), "first", (), {"staff": {"servers": servers}}
            )
        ],
        "changing-mean": [
            one(
                {"service_rate": None, "service": {"dist": "exponential", "mean": means}},
                {"service_rate": means | {"values": [1.0, 4.0]}},
            )
        ],
        "zero-duration": [one({"patience": {"dist": "deterministic", "mean": 0}}, patience)],
    }
