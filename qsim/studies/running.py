"""Running one method on one study."""

import dataclasses
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from qsim.core import limits, stopwatch
from qsim.core.errors import InputError, MethodError, QsimError, QsimWarning, interruptible
from qsim.core.files import PathLike
from qsim.methods import mixing, registry
from qsim.methods.base import Closure, Method
from qsim.model.study import Study
from qsim.replication.plan import TOTAL, Plan, Precision
from qsim.replication.simulator import Replicator
from qsim.results.estimates import Estimates
from qsim.results.metrics import split_percentile
from qsim.results.result import Result
from qsim.studies.choosing import choose_method, choose_simulator

if TYPE_CHECKING:
    from qsim.custom.model import CustomModel

Model: TypeAlias = "Study | CustomModel | Callable[..., Any]"


def run(
    study: Model,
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
    totals: Sequence[str] = (),
) -> Result:
    """Answer a study with one method.

    Args:
        study: a Study, or a CustomModel or its function, which needs no method.
        method: a name, "name:option=value,...", or a closure's class or instance. "auto" is the
            fastest simulator that fits, and that gives the totals asked for.
        replications: how many to run; with `precision`, the most to run.
        seed: gives the same numbers for any `jobs` and back end. If left out, one is drawn and
            recorded in the result.
        jobs: threads or processes; -1 for every core. By default joblib's setting, which is 1.
        precision: add replications until each 95% half-width is this fraction of its value, for
            `precision_metrics` (by default the means). "total:NAME" is the total of a metric
            that is also a series.
        checkpoint: a folder that keeps finished blocks, from which a later call resumes.
        scheduler: the address of a Dask scheduler.
        log: also keep a row for each customer and visit, in `Result.log`.
        options: the method's own options.
        progress: show a bar on standard error; by default only on a terminal.
        totals: totals that "auto" must give, such as "wait_p90", besides those that the study's
            `percentiles` and `precision_metrics` ask for.

    Closures and `exact` need no replications, and ignore the arguments about them. Each of the
    result's warnings is also issued as a `QsimWarning`.
    """
    wanted = precision_rule(precision, precision_metrics)
    plan = Plan(replications, seed, jobs, wanted, checkpoint, scheduler, progress)
    model = as_model(study)
    if log and isinstance(model, Study) and (model.process or model.clock == "discrete"):
        raise InputError("a JumpProcess and the discrete clock keep only counts; leave out the log")
    chosen, notes = common_method([model], method, options, plan, totals, log)
    if log and not (isinstance(chosen, Replicator) and chosen.writes_log):
        advice = (
            "use events or simpy for a log" if isinstance(model, Study) else "leave out the log"
        )
        raise InputError(f"{chosen.name} does not follow single customers; {advice}")
    if isinstance(model, Study):
        check_study(model)
    result = annotated(execute(model, chosen, plan, log), notes)
    issue_warnings(result.method, result.warnings)
    return result


def as_model(given: Model) -> "Study | CustomModel":
    if isinstance(given, Study):
        return given
    from qsim.custom.model import CustomModel

    if not (isinstance(given, CustomModel) or callable(given)):
        raise InputError(
            "the first argument must be a Study or a CustomModel; read a model file with qsim.load"
        )
    return given if isinstance(given, CustomModel) else CustomModel(given)


def common_method(
    models: "Sequence[Study | CustomModel]",
    method: registry.MethodLike,
    options: Mapping[str, Any] | None,
    plan: Plan,
    totals: Sequence[str],
    log: bool = False,
) -> tuple[Method, list[str]]:
    """One method that fits all the models, and a note on the choice if it was left to "auto"."""
    if not (studies := [model for model in models if isinstance(model, Study)]):
        from qsim.custom.experiment import Custom

        if method not in (registry.AUTO, Custom.name) or options:
            raise InputError("a CustomModel simulates itself; give it no method and no options")
        return Custom(), []
    notes: list[str] = []
    if method == registry.AUTO:
        asked = [totals] if isinstance(totals, str) else list(totals)
        if plan.precision:
            asked += [name.removeprefix(TOTAL) for name in plan.precision.metrics]
        method, *notes = choose_simulator(studies, asked, log, plan.stored("method"))
    return [choose_method(study, method, options) for study in studies][-1], notes


def execute(model: "Study | CustomModel", method: Method, plan: Plan, log: bool = False) -> Result:
    """The result of a method that is known to fit."""
    if isinstance(method, Replicator):
        from qsim.studies.simulating import simulate

        return simulate(model, method, plan, log)
    assert isinstance(model, Study)
    return _solve(model, method, plan)


def annotated(result: Result, notes: Sequence[str]) -> Result:
    """The result with these notes first, and one more if it lacks the percentiles asked for."""
    notes = [*notes, *result.notes]
    given = any(split_percentile(key.metric) for key in result.total_series)
    if result.study.percentiles and not given:
        notes.append(
            f"{result.method} gives no percentiles here; events gives them for queues in "
            "continuous time, over time or in steady state"
        )
    return dataclasses.replace(result, notes=tuple(notes))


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
        from qsim.theory.stability import check_stable

        check_stable(study)


def _solve(study: Study, closure: Method, plan: Plan) -> Result:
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
            seconds = stopwatch.now() - start
            _check_totals_follow_the_study(closure, estimates)
    except MethodError as error:
        raise MethodError(f"{_name(closure)} failed: {error}") from error.__cause__
    except (QsimError, MemoryError):
        raise
    except Exception as error:
        raise MethodError(f"{_name(closure)} failed: it raised {error!r}") from error
    return Result.of(estimates, closure, seconds=seconds, seed=closure.options.get("seed"))


def _check_totals_follow_the_study(closure: Closure, estimates: Estimates) -> None:
    """Warn of a plug-in whose totals take no notice of `warm_up` or `at_horizon`."""
    study = estimates.study
    built_in = type(closure).solve.__module__.partition(".")[0] in ("qsim", "closures")
    for key, is_set in (("warm_up", study.warm_up), ("at_horizon", study.at_horizon == "stop")):
        if is_set and estimates.totals and not built_in:
            plain = mixing.solve(closure, study.replace({f"study.{key}": None})).totals
            if plain.keys() == estimates.totals.keys() and all(
                np.array_equal(total.value, plain[name].value, equal_nan=True)
                for name, total in estimates.totals.items()
            ):
                estimates.warn(
                    f"its totals are the same with and without {key}, so it may ignore that key"
                )


def _name(method: Method) -> str:
    return method.name or type(method).__name__
