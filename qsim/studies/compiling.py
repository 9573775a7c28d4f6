"""Compiling methods beforehand, by running each on small models that reach all of its kernels."""

import contextlib
import io
import time
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

from qsim.core.errors import InputError, QsimError
from qsim.methods import registry
from qsim.model.study import Study
from qsim.replication.simulator import Simulator
from qsim.studies.running import run
from qsim.studies.sweeping import sweep

_OPTIONS: dict[str, list[dict[str, Any]]] = {
    "sampled": [{}, {"surrogate": "poisson"}, {"surrogate": "gamma"}]
}


def chosen(names: Sequence[str] | None) -> list[str]:
    """These methods, after checking that they exist, or else all of them, the slowest first."""
    for name in names or ():
        registry.get_method(name)
    sound = (entry.name for entry in registry.list_closures() if not entry.problem)
    everything = ["events", "marginal", *registry.SIMULATORS, "exact", *sound]
    return list(dict.fromkeys(names or everything))


def compile_methods(names: Sequence[str], jobs: int) -> Iterator[tuple[str, float]]:
    """Each method's name and the seconds that it took, as they finish."""
    import joblib

    if jobs == 0:
        raise InputError("jobs is 0; give a number of processes, or -1 for every core")
    workers = joblib.Parallel(jobs, return_as="generator_unordered", batch_size=1)
    yield from workers(map(joblib.delayed(_compile), names))


def _compile(name: str) -> tuple[str, float]:
    start, simulates = time.perf_counter(), isinstance(registry.get_method(name), Simulator)
    sampling: dict[str, Any] = {"replications": 4, "seed": 0} if simulates else {}
    with warnings.catch_warnings(action="ignore"), contextlib.redirect_stderr(io.StringIO()):
        for study in _studies():
            for options in _OPTIONS.get(name, [{}]):
                with contextlib.suppress(QsimError):  # the method does not fit
                    run(study, registry.get_method(name, options), **sampling)
            if simulates:
                with contextlib.suppress(QsimError):
                    sweep(study, {"name": ["a", "b"]}, name, **sampling)
    return name, time.perf_counter() - start


def _studies() -> Iterator[Study]:
    def law(name: str, **shape: float) -> dict[str, Any]:
        return {"dist": name, "mean": 1, **shape}

    def line(length: int, **queue: Any) -> dict[str, Any]:
        onward = [{f"s{number}": 0.5} for number in range(1, length)] + [{}]
        return {f"s{n}": queue | {"after_service": routes} for n, routes in enumerate(onward)}

    over_time: dict[str, Any] = {"horizon": 2, "step": 1, "answer_within": 0.1}
    desk = {"servers": 2, "arrival_rate": 1, "service_rate": 1, "abandon_rate": 1}
    for length in (1, 2, 3, 30):
        yield Study(stations=line(length, **desk), **over_time)
    yield Study(stations=line(2, **desk, waiting_room=1, when_full="stay"), **over_time)
    yield Study(stations=line(1, **desk), demand_level=law("gamma", scv=0.1), **over_time)
    yield Study(stations=line(1, **desk), over="steady-state", answer_within=0.1)

    general = {"servers": 2, "arrival_rate": 1, "service": law("lognormal", scv=2)}
    yield Study(stations=line(2, **general, patience=law("erlang", k=2)), **over_time)
    yield Study(stations=line(1, **general), over="steady-state", answer_within=0.1)

    for servers, service in (
        (1, law("erlang", k=2)),
        (2, law("hyperexponential", scv=2)),
        (100, law("uniform")),
    ):
        first = {"servers": servers, "service": service, "interarrival": law("erlang", k=2)}
        second = {"servers": 1, "service_rate": 2}
        yield Study(stations={"a": first}, customers=3)
        yield Study(stations={"a": first | {"after_service": {"b": 1}}, "b": second}, customers=3)

    ward = {"servers": 5, "arrival_rate": 0.5, "departure_probability": 0.2}
    yield Study(stations={"ward": ward}, clock="discrete", horizon=3)
    yield Study(stations={"ward": ward}, clock="discrete", over="steady-state")
