"""Replicating one model, or several scenarios on common random numbers."""

import contextlib
import dataclasses
import pickle
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import BrokenExecutor
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from qsim.core import limits, stopwatch
from qsim.core.errors import InputError, MethodError
from qsim.model.study import Study
from qsim.replication import intervals, pairing, runner
from qsim.replication.effort import expected_events
from qsim.replication.experiment import Experiment
from qsim.replication.plan import Plan
from qsim.replication.simulator import GROUPS, Numbers, Replicator, Simulator
from qsim.results.estimates import Key
from qsim.results.result import Result
from qsim.results.selection import Grouped
from qsim.results.storage import fingerprint

if TYPE_CHECKING:
    import pandas as pd


class Errors(NamedTuple):
    """The sampling errors with which a scenario can be compared with the others."""

    series: Mapping[Key, tuple[Any, Any]]
    """For the difference from the first scenario: standard errors, and the t of an interval."""
    totals: Mapping[Key, tuple[Any, Any]]
    grouped: Mapping[Key, Grouped]


@contextlib.contextmanager
def _explaining_workers() -> Iterator[None]:
    try:
        yield
    except pickle.PicklingError as error:
        cause = str(error.__cause__ or error).strip('"\n').rpartition("\n")[2]
        raise InputError(
            f"the model cannot be sent to worker processes ({cause}); open files, locks and the "
            "like inside its function, or use one job"
        ) from error
    except BrokenExecutor as error:
        raise MethodError(
            "a worker process died, perhaps for lack of memory; use fewer jobs, or one to see why"
        ) from error


@_explaining_workers()
def simulate(model: Any, method: Replicator, plan: Plan, log: bool = False) -> Result:
    """The result for a Study or a CustomModel."""
    if log and plan.replications is None and plan.precision is None:
        plan = dataclasses.replace(plan, replications=1)
    seed, start = plan.chosen_seed(), stopwatch.now()
    (experiment,), (hashed,) = _prepare([model], method, plan, seed, log)
    most = _most_replications([experiment], method, plan)
    if log:
        rows = most * experiment.events / 2
        limits.check("rows", rows, "rows expected in the log", "ask for fewer replications")
    hashed += " with a log" * log
    blocks = runner.Runner(experiment, method, plan, seed, hashed, experiment.identity)
    (estimates,) = blocks.run(most, lambda tally: [experiment.estimates(tally)])
    return Result.of(
        estimates,
        method,
        seed=seed,
        replications=blocks.tally.count,
        seconds=stopwatch.now() - start,
        log=_joined(blocks.tally.logs) if log else None,
    )


@_explaining_workers()
def simulate_together(
    models: Sequence[Any], method: Replicator, plan: Plan
) -> tuple[list[Result], list[Errors]]:
    """The result for each scenario, and the errors of its differences from the others."""
    seed, start = plan.chosen_seed(), stopwatch.now()
    experiments, hashes = _prepare(models, method, plan, seed, log=False)
    paired = pairing.Paired(experiments)
    blocks = runner.Runner(
        paired, method, plan, seed, " ".join(["sweep", *hashes]), paired.identity
    )
    found = blocks.run(
        _most_replications(experiments, method, plan),
        lambda tally: [each.estimates(tally.part(n)) for n, each in enumerate(experiments)],
    )
    errors: list[Errors] = []
    for number, experiment in enumerate(experiments):
        tally = experiment.merged(blocks.tally.part(number))
        percentiles = {key: grouped for key, _, grouped in experiment.percentiles(tally)}
        for key in tally.keys.get("totals", []):  # a CustomModel may return a number so named
            percentiles.pop(key, None)
        series, totals = (pairing.difference_errors(tally, part) for part in pairing.PARTS)
        if experiment.study.over == "steady-state":
            totals = series | totals
        baseline = errors[0].grouped if errors else percentiles
        for key in percentiles.keys() & baseline.keys():
            error, degrees = percentiles[key].versus(baseline[key])
            totals[key] = np.array([error]), intervals.critical(degrees + 1)
        errors.append(Errors(series, totals, pairing.grouped(tally) | percentiles))
    seconds = (stopwatch.now() - start) / len(models)
    record = {"seed": seed, "replications": blocks.tally.count, "seconds": seconds}
    return [Result.of(estimates, method, **record) for estimates in found], errors


def _prepare(
    models: Sequence[Any], method: Replicator, plan: Plan, seed: int, log: bool
) -> tuple[Sequence[Experiment], list[str]]:
    """Each model's experiment, and its hash if a checkpoint needs one."""
    kept = plan.checkpoint is not None
    if not isinstance(method, Simulator):
        from qsim.custom.experiment import CustomExperiment
        from qsim.custom.fingerprint import model_fingerprint

        hashes = [model_fingerprint(model) if kept else "" for model in models]
        return [CustomExperiment(model, seed, kept) for model in models], hashes
    for study in models:
        _check_effort(study, method, plan)
    hashes = [fingerprint(study) if kept else "" for study in models]
    return runner.make_experiments(models, method, seed, log), hashes


def _most_replications(experiments: Sequence[Experiment], method: Replicator, plan: Plan) -> int:
    """By default, few runs are made of a model that has not settled, since each is very long."""
    most = runner.most_replications(experiments[0].study, method, plan)
    usual = plan.replications or plan.precision or all(each.settled for each in experiments)
    return most if usual else min(most, GROUPS)


def _check_effort(study: Study, simulator: Simulator, plan: Plan) -> None:
    """Refuse a run over the limit on events, before the simulator prepares for it."""
    if study.over != "steady-state":
        least = 1 if plan.precision else runner.most_replications(study, simulator, plan)
        runner.check_effort(least * expected_events(study), simulator)


def _joined(logs: Sequence[Mapping[str, Numbers]]) -> "pd.DataFrame":
    import pandas as pd

    return pd.DataFrame({name: np.concatenate([log[name] for log in logs]) for name in logs[0]})
