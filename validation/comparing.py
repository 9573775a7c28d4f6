"""Scoring closures on one study."""

import secrets
import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path

import qsim
from qsim import kit
from validation import contenders, defaults, isolation, ranking
from validation.comparison import Comparison
from validation.contenders import DOES_NOT_FIT, Closures, Outcome
from validation.progress import Progress
from validation.references import Referee, ReferenceLike


def compare(
    study: qsim.Study,
    closures: Closures = None,
    reference: ReferenceLike | qsim.Result | None = "auto",
    *,
    replications: int | None = None,
    seed: int | None = None,
    jobs: int | None = None,
    metrics: Sequence[str] | None = None,
    time_limit: float = defaults.TIME_LIMIT,
    plugins: Iterable[str | Path] = (),
    progress: bool | None = None,
) -> Comparison:
    """Score closures against a reference, and rank them.

    Args:
        closures: names, "name:option=value,...", classes or instances; "exact" may be one. By
            default, every registered closure that fits.
        reference: "auto" for replications by the fastest simulator, another method such as
            "exact", or a Result of the same study.
        replications, seed, jobs: as for `qsim.run`. Beside a reference without noise they set
            the simulation against which speed-ups are measured.
        metrics: what to rank on; by default the mean and the variance. All metrics are scored.
        time_limit: seconds after which a closure is stopped.
        plugins: Python files to load closures from.
        progress: show it on standard error; by default only on a terminal.

    Each closure runs in a process of its own. One that fails gets a row that says why, and a
    `QsimWarning`, and the others are still scored.
    """
    if not isinstance(study, qsim.Study):
        raise qsim.InputError("the first argument must be a Study; read a model with qsim.load")
    ranked_on = ranking.check_metrics(metrics)
    isolation.check_time_limit(time_limit)
    seed = secrets.randbits(32) if seed is None else seed
    entrants = contenders.gather(closures, plugins, time_limit)
    obstacles = {entrant.label: entrant.obstacle(study) for entrant in entrants}
    unfit = {label: why for label, why in obstacles.items() if why and why.verdict == DOES_NOT_FIT}
    if len(unfit) == len(entrants):
        raise _nothing_fits(study, unfit if closures is not None else {})

    if isinstance(reference, qsim.Result):
        if kit.fingerprint(reference.study) != kit.fingerprint(study):
            raise qsim.InputError("the reference is a result of another study; run this one")
        truth = Referee(None, replications, seed, jobs, progress=progress).adopt(reference)
    else:
        referee = Referee(reference or "auto", replications, seed, jobs, progress=progress)
        truth = referee.reference(study)
    for metric in ranked_on:
        truth.result.select(metric)  # refuses a metric that the reference does not have

    outcomes: dict[str, Outcome] = {}
    entered = [each for each in entrants if closures is not None or each.label not in unfit]
    with Progress(progress) as bar:
        for entrant in bar.track("closures", entered, lambda each: each.label):
            if obstacle := obstacles[entrant.label]:
                outcomes[entrant.label] = obstacle
            else:
                (outcomes[entrant.label],) = entrant.outcomes([study], seed, time_limit)
    comparison = Comparison(truth, outcomes, ranked_on)
    for label, failure in comparison.failures.items():
        warnings.warn(f"{label} {': '.join(failure)}", qsim.QsimWarning, stacklevel=2)
    return comparison


def _nothing_fits(study: qsim.Study, asked: dict[str, isolation.Failure]) -> qsim.DoesNotFitError:
    everyone = contenders.gather(None, (), 1)
    fitting = [each.label for each in everyone if each.obstacle(study) is None]
    why = [f"{label} does not fit this study: {each.message}" for label, each in asked.items()]
    if not why:
        why = [f"no registered closure fits this study{_nearest(study, everyone)}"]
    if fitting:
        mend = f"Closures that fit: {', '.join(fitting)}"
    elif kit.get_method("exact").refusal(study) is None:
        mend = "Solve it with `qsim run --method exact`, or simulate it with `qsim run`"
    else:
        mend = "Simulate it with `qsim run`"
        if "general-service" in study.features and study.over != "customers":
            mend += (
                ", or make service exponential, as `qsim fit --service-distribution exponential` "
                "does for a log"
            )
    return qsim.DoesNotFitError(f"{'; '.join(why)}. {mend}.")


def _nearest(study: qsim.Study, everyone: list[contenders.Contender]) -> str:
    """Why the closure that comes nearest to the study's kind, and then its features, refuses it."""

    def distance(contender: contenders.Contender) -> tuple[int, int]:
        lacking = study.features.difference(getattr(contender.closure, "fits", ()))
        return len(lacking & {study.over, study.clock}), len(lacking)

    nearest = min(everyone, key=distance, default=None)
    if nearest and (obstacle := nearest.obstacle(study)):
        return f" (the nearest is {nearest.label}, but {obstacle.message})"
    return ""
