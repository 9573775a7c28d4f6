"""Scoring closures on many studies."""

from collections.abc import Iterable, Sequence
from pathlib import Path

import qsim
from validation import contenders, defaults, isolation, ranking
from validation.cache import Cache, default_folder
from validation.cases import Parts, load_suite
from validation.comparison import Comparison
from validation.contenders import DOES_NOT_FIT, Closures, Outcome
from validation.isolation import Failure
from validation.progress import Progress
from validation.references import Referee, Reference, ReferenceLike
from validation.scoreboard import Scoreboard


def validate(
    closures: Closures = None,
    suite: Parts = None,
    reference: ReferenceLike | None = None,
    *,
    replications: int | None = None,
    seed: int = 0,
    jobs: int | None = None,
    metrics: Sequence[str] | None = None,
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
    ranked_on = ranking.check_metrics(metrics)
    isolation.check_time_limit(time_limit)
    studies = load_suite(suite)
    entrants = contenders.gather(closures, plugins, time_limit)
    folder = default_folder() if cache is True else Path(cache) if cache else None
    referee = Referee(reference, replications, seed, jobs, Cache(folder))

    broken = {label: built for label, built in entrants if isinstance(built, Failure)}
    usable = [entrant for entrant in entrants if entrant.label not in broken]
    obstacles = {
        case: {
            entrant.label: obstacle
            for entrant in usable
            if not (obstacle := entrant.obstacle(study)) or obstacle.verdict != DOES_NOT_FIT
        }
        for case, study in studies.items()
    }
    cases = [case for case in studies if obstacles[case]]
    if not (cases or broken):
        raise qsim.DoesNotFitError("no closure fits any of these cases; choose other parts")
    for label, _ in usable if closures is not None else ():
        if not any(label in entered for entered in obstacles.values()):
            broken[label] = Failure(DOES_NOT_FIT, "it fits none of these cases")

    with Progress(progress) as bar:
        references, skipped = _references(referee, {c: studies[c] for c in cases}, bar)
        outcomes: dict[str, dict[str, Outcome]] = {
            case: {label: obstacle for label, obstacle in obstacles[case].items() if obstacle}
            for case in references
        }
        for entrant in usable:
            label = entrant.label
            own = [case for case in references if obstacles[case].get(label, True) is None]
            answers = entrant.outcomes([studies[case] for case in own], seed, time_limit)
            for case, answer in zip(bar.track(label, own), answers, strict=True):
                outcomes[case][label] = answer
    comparisons = {
        case: Comparison(references[case], outcomes[case], ranked_on) for case in outcomes
    }
    return Scoreboard(comparisons, broken, skipped)


def _references(
    referee: Referee, studies: dict[str, qsim.Study], bar: Progress
) -> tuple[dict[str, Reference], dict[str, str]]:
    """The reference of each case that can have one, and why each of the rest cannot."""
    references, skipped = {}, {}
    for case in bar.track("references", list(studies)):
        try:
            references[case] = referee.reference(studies[case])
        except qsim.QsimError as error:
            skipped[case] = str(error)
    if skipped and not references:
        case, why = next(iter(skipped.items()))
        raise qsim.InputError(f"no case has a reference. {case}: {why}")
    return references, skipped
