"""Running one method on one study."""

import dataclasses
import warnings
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from qsim.core import limits, stopwatch
from qsim.core.errors import InputError, MethodError, QsimError, QsimWarning, interruptible
from qsim.core.files import PathLike
from qsim.methods import mixing, registry
from qsim.methods.base import Closure, Method
from qsim.model.study import Study
from qsim.replication import runner
from qsim.replication.effort import expected_events
from qsim.replication.precision import Precision
from qsim.replication.simulator import Numbers, Simulator
from qsim.results.estimates import Estimates
from qsim.results.metrics import TOTALS
from qsim.results.result import Result
from qsim.results.storage import fingerprint
from qsim.studies.choosing import choose_method
from qsim.theory.stability import check_stable

if TYPE_CHECKING:
    import pandas as pd


def run(
    study: Study,
    method: registry.MethodLike = "auto",
    *,
    replications: int | None = None,
    seed: int | None = None,
    jobs: int | None = None,
    precision: float | None = None,
    precision_metrics: Sequence[str] = (),
    checkpoint: PathLike | None = None,
    scheduler: str | None = None,
    log: bool = False,
    options: Mapping[str, Any] | None = None,
    progress: bool | None = None,
) -> Result:
    """Answer a study with one method.

    Args:
        method: a name, "name:option=value,...", or a closure's class or instance. "auto" is the
            fastest simulator that fits.
        replications: how many to run; with `precision`, the most to run.
        seed: gives the same numbers for any `jobs` and back end. If left out, one is drawn and
            recorded in the result.
        jobs: threads or processes; -1 for every core. By default joblib's setting, which is 1.
        precision: add replications until each 95% half-width is this fraction of its value, for
            `precision_metrics` (by default the means).
        checkpoint: a folder that keeps finished blocks, from which a later call resumes.
        scheduler: the address of a Dask scheduler.
        log: also keep a row for each customer and visit, in `Result.log`.
        options: the method's own options.
        progress: show a bar on standard error; by default only on a terminal.

    Closures and `exact` need no replications, and ignore the arguments about them. Each of the
    result's warnings is also issued as a `QsimWarning`.
    """
    wanted = precision_rule(precision, precision_metrics)
    plan = runner.Plan(replications, seed, jobs, wanted, checkpoint, scheduler, progress)
    if log and isinstance(study, Study) and (study.process or study.clock == "discrete"):
        raise InputError("a JumpProcess and the discrete clock keep only counts; leave out the log")
    chosen = choose_method(study, "simpy" if log and method == registry.AUTO else method, options)
    if log and not (isinstance(chosen, Simulator) and chosen.writes_log):
        raise InputError(f"{chosen.name} does not follow single customers; use simpy for a log")
    check_study(study)
    result = execute(study, chosen, plan, log)
    if method == registry.AUTO:
        result = dataclasses.replace(result, notes=(f"auto chose {chosen.name}", *result.notes))
    issue_warnings(result.method, result.warnings)
    return result


def execute(study: Study, method: Method, plan: runner.Plan, log: bool = False) -> Result:
    """The result of a method that is known to fit."""
    if isinstance(method, Simulator):
        return _simulate(study, method, plan, log)
    return _solve(study, method, plan)


def issue_warnings(method: str, messages: Sequence[str]) -> None:
    """Issue Python warnings, attributed to the line that called `run` or `sweep`."""
    for message in messages:
        warnings.warn(f"{method}: {message}", QsimWarning, stacklevel=3)


def precision_rule(target: float | None, metrics: Sequence[str]) -> Precision | None:
    if target is None and metrics:
        raise InputError("metrics were chosen for a precision that is not set; give a precision")
    metrics = [metrics] if isinstance(metrics, str) else metrics
    return None if target is None else Precision(target, metrics)


def check_study(study: Study) -> None:
    """Refuse what no method could answer: too large a table, or an unstable steady state."""
    queues = len(study.queue_names)
    rows = len(study.points) * queues * (12 + (queues - 1) / 2)
    limits.check("rows", rows, "rows in the result table", "ask for fewer output points")
    if study.over == "steady-state":
        check_stable(study)


def _solve(study: Study, closure: Method, plan: runner.Plan) -> Result:
    """A closure's result. One that draws random numbers gets the seed through its option `seed`."""
    if not isinstance(closure, Closure):
        raise InputError(f"{type(closure).__name__} must be a subclass of qsim.Closure")
    if closure.options.get("seed", 0) is None:
        closure = registry.get_method(closure, {"seed": plan.chosen_seed()})
        assert isinstance(closure, Closure)
    start = stopwatch.now()
    try:
        with interruptible():
            estimates = mixing.solve(closure, study)
    except MethodError as error:
        raise MethodError(f"{_name(closure)} failed: {error}") from error.__cause__
    except (QsimError, MemoryError):
        raise
    except Exception as error:
        raise MethodError(f"{_name(closure)} failed: it raised {error!r}") from error
    seconds = stopwatch.now() - start
    return to_result(estimates, closure, seconds=seconds, seed=closure.options.get("seed"))


def to_result(estimates: Estimates, method: Method, **record: Any) -> Result:
    totals = estimates.totals
    if estimates.study.over == "steady-state":  # where a long-run average is also a total
        totals = {key: s for key, s in estimates.series.items() if key.metric in TOTALS} | totals
    return Result(
        study=estimates.study,
        method=_name(method),
        series=estimates.series,
        total_series=totals,
        options=method.options,
        warnings=tuple(estimates.warnings),
        notes=tuple(estimates.notes),
        details=estimates.details,
        distributions=estimates.distributions,
        definitions=estimates.definitions,
        **record,
    )


def check_effort(study: Study, simulator: Simulator, plan: runner.Plan) -> None:
    """Refuse a run over the limit on events, before the simulator prepares for it."""
    if study.over != "steady-state":
        least = 1 if plan.precision else runner.most_replications(study, simulator, plan)
        runner.check_effort(least * expected_events(study), simulator)


def _simulate(study: Study, simulator: Simulator, plan: runner.Plan, log: bool) -> Result:
    if log and plan.replications is None and plan.precision is None:
        plan = dataclasses.replace(plan, replications=1)
    check_effort(study, simulator, plan)
    most, seed = runner.most_replications(study, simulator, plan), plan.chosen_seed()
    start = stopwatch.now()
    (experiment,) = runner.make_experiments([study], simulator, seed, log)
    if log:
        rows = most * experiment.events / 2
        limits.check("rows", rows, "rows expected in the log", "ask for fewer replications")
    model = "" if plan.checkpoint is None else fingerprint(study) + " with a log" * log
    blocks = runner.Runner(experiment, simulator, plan, seed, model)
    (estimates,) = blocks.run(most, lambda tally: [experiment.estimates(tally)])
    return to_result(
        estimates,
        simulator,
        seed=seed,
        replications=blocks.tally.size,
        seconds=stopwatch.now() - start,
        log=_joined(blocks.tally.logs) if log else None,
    )


def _joined(logs: Sequence[Mapping[str, Numbers]]) -> "pd.DataFrame":
    import pandas as pd

    return pd.DataFrame({name: np.concatenate([log[name] for log in logs]) for name in logs[0]})


def _name(method: Method) -> str:
    return method.name or type(method).__name__
