"""Running a grid of scenarios, and comparing each with the first."""

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from qsim.core import limits
from qsim.core.errors import InputError, ModelError, brief
from qsim.core.files import PathLike
from qsim.methods import registry
from qsim.model.study import Study
from qsim.replication.plan import Plan
from qsim.replication.simulator import Replicator
from qsim.results.estimates import Key, Series
from qsim.results.result import Result
from qsim.results.sweep import Scenario, Sweep, label, shared_points
from qsim.studies import running

if TYPE_CHECKING:
    from qsim.custom.model import CustomModel


def sweep(
    study: running.Model,
    vary: Mapping[str, Iterable[Any]],
    method: registry.MethodLike = "auto",
    *,
    replications: int | None = None,
    seed: int | None = None,
    jobs: int | None = None,
    precision: float | None = None,
    precision_metrics: Sequence[str] = (),
    checkpoint: PathLike | None = None,
    scheduler: str | None = None,
    options: Mapping[str, Any] | None = None,
    progress: bool | None = None,
    totals: Sequence[str] = (),
) -> Sweep:
    """Run every combination of the values in `vary`, whose keys are those of `study.replace`.

    The first combination is the baseline. Simulated scenarios share their random numbers, so
    differences from it are paired. The other arguments are those of `qsim.run`; a precision
    applies to every scenario.
    """
    wanted = running.precision_rule(precision, precision_metrics)
    plan = Plan(replications, seed, jobs, wanted, checkpoint, scheduler, progress)
    grid, model = _grid(vary), running.as_model(study)
    models = [_scenario(model, changes) for changes in grid]
    chosen, notes = running.common_method(models, method, options, plan, totals)
    errors: Sequence[tuple[Any, Any, Any]] = [({}, {}, {})] * len(models)
    if isinstance(chosen, Replicator):
        from qsim.studies.simulating import simulate_together

        results, errors = simulate_together(models, chosen, plan)
    else:
        seeded = Plan(seed=plan.chosen_seed())
        results = [running.execute(scenario, chosen, seeded) for scenario in models]
    scenarios = []
    for changes, result, (of_series, of_totals, _) in zip(grid, results, errors, strict=True):
        series = _differences(results[0], result, of_series, totals=False)
        overall = _differences(results[0], result, of_totals, totals=True)
        scenarios.append(Scenario(changes, running.annotated(result, notes), series, overall))
    swept = Sweep(tuple(scenarios), tuple(grouped for _, _, grouped in errors))
    running.issue_warnings(chosen.name, swept.warnings)
    return swept


def _grid(vary: Mapping[str, Iterable[Any]]) -> list[dict[str, Any]]:
    if not isinstance(vary, Mapping) or not vary:
        raise InputError('name a key to vary and its values, as in {"servers": [10, 11]}')
    axes = {}
    for key, values in vary.items():
        listed = isinstance(values, Iterable) and not isinstance(values, str | Mapping)
        axes[key] = list(values) if listed else []
        if not axes[key]:
            raise InputError(f"the values of {key} must be a list, not {brief(values)}")
    limits.check("scenarios", math.prod(map(len, axes.values())), "scenarios")
    return [dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())]


def _scenario(model: "Study | CustomModel", changes: Mapping[str, Any]) -> "Study | CustomModel":
    try:
        scenario = model.replace(changes)
        if isinstance(scenario, Study):
            running.check_study(scenario)
    except ModelError as error:
        raise ModelError(error.problem, error.key, f"scenario {label(changes)}") from None
    except InputError as error:
        raise type(error)(f"scenario {label(changes)}: {error}") from None
    return scenario


def _differences(
    baseline: Result, result: Result, errors: Mapping[Key, tuple[Any, Any]], totals: bool
) -> dict[Key, Series]:
    """A result minus the baseline; NaN at points that the baseline lacks."""
    theirs, mine = shared_points(baseline.study, result.study, totals)
    before, after = (r.total_series if totals else r.series for r in (baseline, result))
    gaps = {}
    for key in (key for key in after if key in before):
        gap, error = np.full((2, len(after[key].value)), np.nan)
        with np.errstate(invalid="ignore"):
            gap[mine] = after[key].value[mine] - before[key].value[theirs]
        gaps[key] = Series(gap)
        if key in errors:
            error[mine], t = errors[key]
            gaps[key] = Series(gap, error, gap - t * error, gap + t * error)
    return gaps
