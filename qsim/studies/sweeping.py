"""Running a grid of scenarios, and comparing each with the first."""

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from qsim.core import limits, stopwatch
from qsim.core.errors import InputError, ModelError, brief
from qsim.core.files import PathLike
from qsim.methods import registry
from qsim.methods.base import Method
from qsim.model.study import Study
from qsim.replication import intervals, pairing, runner
from qsim.replication.simulator import Simulator
from qsim.replication.tally import Tally
from qsim.results.estimates import Key, Series
from qsim.results.result import Result
from qsim.results.storage import fingerprint
from qsim.results.sweep import Scenario, Sweep, label
from qsim.studies import running
from qsim.studies.choosing import choose_method


def sweep(
    study: Study,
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
) -> Sweep:
    """Run every combination of the values in `vary`, whose keys are those of `Study.replace`.

    The first combination is the baseline. Simulated scenarios share their random numbers, so
    differences from it are paired. The other arguments are those of `qsim.run`; a precision
    applies to every scenario.
    """
    wanted = running.precision_rule(precision, precision_metrics)
    plan = runner.Plan(replications, seed, jobs, wanted, checkpoint, scheduler, progress)
    grid = _grid(vary)
    studies = [_scenario(study, changes) for changes in grid]
    chosen = _common_method(studies, method, options)
    tallies: Sequence[Tally | None] = [None] * len(studies)
    if isinstance(chosen, Simulator):
        results, tallies = _simulate(studies, chosen, plan)
    else:
        seeded = runner.Plan(seed=plan.chosen_seed())
        results = [running.execute(scenario, chosen, seeded) for scenario in studies]
    scenarios = []
    for changes, result, tally in zip(grid, results, tallies, strict=True):
        differences = (_differences(results[0], result, tally, part) for part in pairing.PARTS)
        scenarios.append(Scenario(changes, result, *differences))
    swept = Sweep(tuple(scenarios))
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


def _scenario(study: Study, changes: Mapping[str, Any]) -> Study:
    try:
        scenario = study.replace(changes)
        running.check_study(scenario)
    except ModelError as error:
        raise ModelError(error.problem, error.key, f"scenario {label(changes)}") from None
    except InputError as error:
        raise type(error)(f"scenario {label(changes)}: {error}") from None
    return scenario


def _common_method(
    studies: Sequence[Study], method: registry.MethodLike, options: Mapping[str, Any] | None
) -> Method:
    """One method for all, since two engines share no random numbers."""
    if method == registry.AUTO:
        names = {choose_method(study).name for study in studies}
        method = max(names, key=list(registry.SIMULATORS).index)
    return [choose_method(study, method, options) for study in studies][-1]


def _simulate(
    studies: Sequence[Study], simulator: Simulator, plan: runner.Plan
) -> tuple[list[Result], list[Tally]]:
    for study in studies:
        running.check_effort(study, simulator, plan)
    seed, start = plan.chosen_seed(), stopwatch.now()
    experiments = runner.make_experiments(studies, simulator, seed)
    model = "" if plan.checkpoint is None else "sweep " + " ".join(map(fingerprint, studies))
    blocks = runner.Runner(pairing.Paired(experiments), simulator, plan, seed, model)
    found = blocks.run(
        runner.most_replications(studies[0], simulator, plan),
        lambda tally: [each.estimates(tally.part(n)) for n, each in enumerate(experiments)],
    )
    seconds = (stopwatch.now() - start) / len(studies)
    record = {"seed": seed, "replications": blocks.tally.size, "seconds": seconds}
    results = [running.to_result(estimates, simulator, **record) for estimates in found]
    return results, [blocks.tally.part(number) for number in range(len(studies))]


def _differences(
    baseline: Result, result: Result, tally: Tally | None, part: str
) -> dict[Key, Series]:
    """A result minus the baseline; NaN at points that the baseline lacks."""
    theirs, mine = pairing.shared_points(baseline.study, result.study, part)
    before, after = (r.series if part == "series" else r.total_series for r in (baseline, result))
    errors = pairing.difference_errors(tally, part) if tally else {}
    gaps = {}
    for key in (key for key in after if key in before):
        gap, error = np.full((2, len(after[key].value)), np.nan)
        with np.errstate(invalid="ignore"):
            gap[mine] = after[key].value[mine] - before[key].value[theirs]
        error[mine] = errors.get(key, np.nan)
        paired = key in errors
        gaps[key] = intervals.symmetric(gap, error, result.replications) if paired else Series(gap)
    return gaps
