"""`compare` and `validate`: run the closures and the reference, and score the answers."""

import secrets
import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path

import qsim
from qsim import kit
from validation import defaults
from validation.cases import Parts, load_suite
from validation.comparison import Comparison
from validation.running import candidates, isolation
from validation.running.cache import Cache, default_folder
from validation.running.candidates import DOES_NOT_FIT, Closures, Outcome
from validation.running.isolation import Failure
from validation.running.progress import Progress
from validation.running.references import Reference, ReferenceLike, ReferenceMaker
from validation.scoreboard import Scoreboard
from validation.scoring import ranking, verdicts


def compare(
    study: qsim.Study,
    closures: Closures = None,
    reference: ReferenceLike | qsim.Result | None = "auto",
    *,
    replications: int | None = None,
    seed: int | None = None,
    jobs: int | None = None,
    metrics: Sequence[str] | None = None,
    tolerance: float = defaults.TOLERANCE,
    time_limit: float = defaults.TIME_LIMIT,
    plugins: Iterable[str | Path] = (),
    progress: bool | None = None,
) -> Comparison:
    """Score closures against a reference, rank them, and say which to trust.

    Args:
        closures: names, "name:option=value,...", classes or instances; "exact" may be one. By
            default, every registered closure that fits.
        reference: "auto" for replications by the fastest simulator, another method such as
            "exact", or a Result, of the same study or of a `qsim.CustomModel` of the same system.
        replications, seed, jobs: as for `qsim.run`. With an exact reference they set
            the simulation against which speed-ups are measured.
        metrics: what to judge on; by default the mean and the variance. All metrics are scored.
        tolerance: a closure is trusted if an upper confidence bound on its relative error in each
            of `metrics`, at every queue, is within this.
        time_limit: seconds after which a closure is stopped.
        plugins: Python files to load closures from.
        progress: show it on standard error; by default only on a terminal.

    Closures run in another process. One that fails gets a row that says why, and a
    `QsimWarning`, and the others are still scored.
    """
    if not isinstance(study, qsim.Study):
        raise qsim.InputError("the first argument must be a Study; read a model with qsim.load")
    ranked_on = ranking.check_metrics(metrics, reference)
    verdicts.check_tolerance(tolerance)
    isolation.check_time_limit(time_limit)
    seed = secrets.randbits(32) if seed is None else seed
    chosen = candidates.gather(closures, plugins, time_limit)
    refusals = {candidate.label: candidate.refusal(study) for candidate in chosen}
    unfit = {label: why for label, why in refusals.items() if why and why.verdict == DOES_NOT_FIT}
    if len(unfit) == len(chosen):
        raise _nothing_fits(study, unfit if closures is not None else {})

    selected = [each for each in chosen if closures is not None or each.label not in unfit]
    work = {each.label: (each, study) for each in selected if not refusals[each.label]}
    with candidates.compiling_ahead(work.values()):
        if isinstance(reference, qsim.Result):
            maker = ReferenceMaker(None, replications, seed, jobs, progress=progress)
            standard = maker.given(reference, study, ranked_on)
        else:
            maker = ReferenceMaker(reference or "auto", replications, seed, jobs, progress=progress)
            standard = maker.reference(study)
        for metric in ranked_on:
            standard.result.select(metric)  # refuses a metric that the reference does not have

        with Progress(progress) as bar:
            answers = candidates.answers(list(work.values()), seed, time_limit)
            solved = dict(zip(bar.track("closures", list(work)), answers, strict=True))
    outcomes = {each.label: refusals[each.label] or solved[each.label] for each in selected}
    comparison = Comparison(standard, outcomes, ranked_on, tolerance)
    for label, failure in comparison.failures.items():
        warnings.warn(f"{label} {': '.join(failure)}", qsim.QsimWarning, stacklevel=2)
    return comparison


def _nothing_fits(study: qsim.Study, asked: dict[str, isolation.Failure]) -> qsim.DoesNotFitError:
    registered = candidates.gather(None, (), 1)
    fitting = [each.label for each in registered if each.refusal(study) is None]
    why = [f"{label} does not fit this study: {each.message}" for label, each in asked.items()]
    if not why:
        why = [f"no registered closure fits this study{_nearest(study, registered)}"]
    if fitting:
        remedy = f"Closures that fit: {', '.join(fitting)}"
    elif kit.get_method("exact").refusal(study) is None:
        remedy = "Solve it with `qsim run --method exact`, or simulate it with `qsim run`"
    else:
        remedy = "Simulate it with `qsim run`"
        if "general-service" in study.features and _fits_if_exponential(study, registered):
            remedy += (
                ", or make service exponential, as `qsim fit --service-distribution exponential` "
                "does for a log"
            )
    return qsim.DoesNotFitError(f"{'; '.join(why)}. {remedy}.")


def _fits_if_exponential(study: qsim.Study, registered: list[candidates.Candidate]) -> bool:
    features = study.features - {"general-service"}
    return any(features <= set(getattr(each.closure, "fits", ())) for each in registered)


def _nearest(study: qsim.Study, registered: list[candidates.Candidate]) -> str:
    """Why the closure that lacks the fewest of the study's features refuses it."""

    def distance(candidate: candidates.Candidate) -> tuple[int, int]:
        lacking = study.features.difference(getattr(candidate.closure, "fits", ()))
        return len(lacking & {study.over, study.clock}), len(lacking)

    nearest = min(registered, key=distance, default=None)
    if nearest and (refusal := nearest.refusal(study)):
        return f" (the nearest is {nearest.label}, but {refusal.message})"
    return ""


def validate(
    closures: Closures = None,
    suite: Parts = None,
    reference: ReferenceLike | None = None,
    *,
    replications: int | None = None,
    seed: int = 0,
    jobs: int | None = None,
    metrics: Sequence[str] | None = None,
    tolerance: float = defaults.TOLERANCE,
    time_limit: float = defaults.TIME_LIMIT,
    plugins: Iterable[str | Path] = (),
    cache: bool | str | Path = True,
    progress: bool | None = None,
) -> Scoreboard:
    """Score closures on each case of the suite that they fit.

    Args:
        suite: parts of the suite, or folders, as for `load_suite`; or studies by name.
        reference: by default "exact" where that is cheap, and replications elsewhere. "exact" or
            "simulation" asks for one throughout; cases that it cannot take are skipped.
        seed: is fixed by default, so that references can be reused.
        cache: the folder that keeps references; True for the user's cache folder.

    The other arguments are those of `compare`.
    """
    ranked_on = ranking.check_metrics(metrics, reference)
    verdicts.check_tolerance(tolerance)
    isolation.check_time_limit(time_limit)
    studies = load_suite(suite)
    chosen = candidates.gather(closures, plugins, time_limit)
    folder = default_folder() if cache is True else Path(cache) if cache else None
    maker = ReferenceMaker(reference, replications, seed, jobs, Cache(folder))

    broken = {label: built for label, built in chosen if isinstance(built, Failure)}
    usable = [candidate for candidate in chosen if candidate.label not in broken]
    refusals = {
        case: {
            candidate.label: refusal
            for candidate in usable
            if not (refusal := candidate.refusal(study)) or refusal.verdict != DOES_NOT_FIT
        }
        for case, study in studies.items()
    }
    cases = [case for case in studies if refusals[case]]
    if not (cases or broken):
        raise qsim.DoesNotFitError("no closure fits any of these cases; choose other parts")
    for label, _ in usable if closures is not None else ():
        if not any(label in selected for selected in refusals.values()):
            broken[label] = Failure(DOES_NOT_FIT, "it fits none of these cases")

    first_jobs = [
        (candidate, studies[case])
        for candidate in usable
        for case in [c for c in cases if refusals[c].get(candidate.label, True) is None][:1]
    ]
    with candidates.compiling_ahead(first_jobs), Progress(progress) as bar:
        references, skipped = _references(maker, {c: studies[c] for c in cases}, bar)
        outcomes: dict[str, dict[str, Outcome]] = {
            case: {label: refusal for label, refusal in refusals[case].items() if refusal}
            for case in references
        }
        work = [
            (candidate, case)
            for candidate in usable
            for case in references
            if refusals[case].get(candidate.label, True) is None
        ]
        answers = candidates.answers([(c, studies[case]) for c, case in work], seed, time_limit)
        tracked = bar.track("closures", work, lambda job: f"{job[0].label} on {job[1]}")
        for (candidate, case), answer in zip(tracked, answers, strict=True):
            outcomes[case][candidate.label] = answer
    comparisons = {
        case: Comparison(references[case], outcomes[case], ranked_on, tolerance)
        for case in outcomes
    }
    return Scoreboard(comparisons, broken, skipped)


def _references(
    maker: ReferenceMaker, studies: dict[str, qsim.Study], bar: Progress
) -> tuple[dict[str, Reference], dict[str, str]]:
    """The reference of each case that can have one, and why each of the rest cannot."""
    references, skipped = {}, {}
    for case in bar.track("references", list(studies)):
        try:
            references[case] = maker.reference(studies[case])
        except qsim.QsimError as error:
            skipped[case] = str(error)
    if skipped and not references:
        case, why = next(iter(skipped.items()))
        raise qsim.InputError(f"no case has a reference. {case}: {why}")
    return references, skipped
