"""The conformance checks. Each takes a closure, and raises CheckError if it fails.

Each fault is reported by one check only, and the others pass over the studies that it affects.
"""

import contextlib
import dataclasses
import functools
import hashlib
import warnings
from collections.abc import Callable, Iterator, Mapping

import numpy as np

import qsim
from qsim import kit
from validation.conformance import contrasts
from validation.conformance import studies as examples
from validation.display import formats
from validation.running.candidates import run_checked
from validation.scoring.ranking import usual_metrics

Check = Callable[[qsim.Closure], None]

_EXACT_WITHIN = 1e-4
_ROUNDING = 1e-6


class CheckError(qsim.QsimError, AssertionError):
    """A closure failed a conformance check."""


def checks_for(closure: qsim.Closure) -> dict[str, Check]:
    """The checks that apply, by name: the general ones, and one for each claim of exactness."""
    general = (declaration, table_shape, determinism, ranges, untouched_model, honest_refusal)
    found: dict[str, Check] = {check.__name__: check for check in (*general, features_matter)}
    for claim in examples.exact_cases():
        if claim in closure.exact_for:
            found[f"exact_for_{claim.replace('-', '_')}"] = functools.partial(exactness, claim)
    return found


def declaration(closure: qsim.Closure) -> None:
    """It has a name, declares only known features and claims, and keeps its options."""
    _require(bool(closure.name), 'it has no name; set name = "my-closure"')
    for attribute, known in (("fits", kit.FEATURES), ("exact_for", examples.exact_cases())):
        declared = getattr(closure, attribute)
        _require(isinstance(declared, set | frozenset), f"`{attribute}` must be a set")
        for word in declared:
            _require(word in known, f"`{attribute}` has no {word!r}; {kit.suggest(word, known)}")
    rebuilt = kit.get_method(type(closure), closure.options).options
    _require(
        repr(rebuilt) == repr(closure.options),
        "its constructor changes its options; keep each as given, in an attribute of its name",
    )


def table_shape(closure: qsim.Closure) -> None:
    """It answers each test study that it accepts, with a mean for every queue at every point."""
    studies = examples.mild() | contrasts.studies(closure.fits)
    for claim in closure.exact_for:
        studies |= examples.exact_cases().get(claim, {})
    accepted = {name: study for name, study in studies.items() if _accepts(closure, study)}
    _require(
        bool(accepted), "it refuses every test study; `fits` needs a kind of study and a clock"
    )
    problems = {name: _problem(closure, study) for name, study in accepted.items()}
    if failed := [name for name, problem in problems.items() if problem]:
        others = f" (and on {len(failed) - 1} more of its {len(accepted)} studies)" * (
            len(failed) > 1
        )
        remedy = "Give a finite answer there, or have refusal() turn such studies away"
        if all(examples.is_overloaded(accepted[name]) for name in failed):
            remedy = f"It fails only where the load reaches the servers, at some time. {remedy}"
        raise CheckError(f"on {failed[0]}{others}, {problems[failed[0]]}. {remedy}")


def determinism(closure: qsim.Closure) -> None:
    """The same study and seed give the same numbers, whatever was solved in between."""
    first = _answers(closure, examples.mild())
    again = _answers(closure, dict(reversed(examples.mild().items())))
    for name in first:
        _require(
            name in again and first[name].table.equals(again[name].table),
            f"two runs on {name} differ; keep no state between solves, and draw random numbers "
            "only from an option `seed: int | None = None`",
        )


def ranges(closure: qsim.Closure) -> None:
    """At moderate loads, no mean or variance is negative and probabilities lie in [0, 1]."""
    for name, result in _answers(closure, examples.mild()).items():
        for key, series in result.series.items():
            metric, values = result.metric(key.metric), series.value
            outside = values[(values < metric.low) | (values > metric.high)]
            if len(outside):
                raise CheckError(
                    f"on {name}, {key.metric} of {key.queue} is {outside[0]:.3g}, outside "
                    f"[{metric.low:g}, {metric.high:g}]; correct it, or leave that metric out"
                )


def untouched_model(closure: qsim.Closure) -> None:
    """Solving leaves the study as it was, with the arrays that it shares among methods."""
    for name, study in examples.mild().items():
        if _accepts(closure, study):
            before = _state(study)
            _answer(closure, study)
            _require(_state(study) == before, f"it changed the study of {name}; work on copies")


def honest_refusal(closure: qsim.Closure) -> None:
    """It refuses, with a reason, any study that has a feature outside `fits`."""
    studies = examples.mild()
    for feature in (name for name in kit.FEATURES if name not in closure.fits):
        if pair := next(contrasts.pairs(feature, kit.FEATURES), None):
            studies[pair.name] = pair.having
    for name, study in studies.items():
        try:
            reason = closure.refusal(study)
        except Exception as error:
            raise CheckError(
                f"on {name}, refusal() raised {error!r}; have it return super().refusal(study) "
                "first, if that gives a reason"
            ) from error
        _require(
            reason is None or (isinstance(reason, str) and bool(reason.strip())),
            f"on {name}, refusal() gave {reason!r}; return a reason in words, or None",
        )
        _require(
            reason is not None or study.features <= set(closure.fits),
            f"it accepts {name}, though `fits` lacks {sorted(study.features - set(closure.fits))}; "
            "add that, or have refusal() start from super().refusal(study)",
        )


def features_matter(closure: qsim.Closure) -> None:
    """Each feature in `fits` changes its answer, or else draws a warning."""
    ignored = []
    for feature in (name for name in kit.FEATURES if name in closure.fits):
        evidence = (_responds(closure, pair) for pair in contrasts.pairs(feature, closure.fits))
        known = (responds for responds in evidence if responds is not None)
        if not (next(known, True) or any(known)):
            ignored.append(feature)
    _require(
        not ignored,
        f"it declares {formats.listed(ignored)}, but gives the same answer when that is changed; "
        "model it, take it out of `fits`, or say with estimates.warn() that it is ignored",
    )


def exactness(claim: str, closure: qsim.Closure) -> None:
    """Its means and variances agree with the exact solver where it claims that they do."""
    studies = examples.exact_cases()[claim]
    _require(
        any(_accepts(closure, study) for study in studies.values()),
        f"it claims to be exact for {claim}, but fits no such study; take that out of `exact_for`",
    )
    for name, result in _answers(closure, studies).items():
        truth = qsim.run(result.study, "exact")
        for key, series in result.series.items():
            if key.metric in usual_metrics(result.study):
                wanted = truth.series[key].value
                error = np.abs(series.value - wanted).sum() / np.abs(wanted).sum()
                _require(
                    error <= _EXACT_WITHIN,
                    f"on {name}, {key.metric} of {key.queue} is off by {formats.percent(error)}; "
                    f"correct it, or take {claim!r} out of `exact_for`",
                )


def _require(holds: bool, problem: str) -> None:
    if not holds:
        raise CheckError(problem)


def _accepts(closure: qsim.Closure, study: qsim.Study) -> bool:
    """A fault in refusal() counts as a refusal, since `honest_refusal` reports it."""
    with contextlib.suppress(Exception):
        return study.features <= set(closure.fits) and not closure.refusal(study)
    return False


def _answer(closure: qsim.Closure, study: qsim.Study) -> qsim.Result | str:
    """Its result, or why it has none."""
    try:
        with warnings.catch_warnings(action="ignore"):
            return run_checked(closure, study, seed=0)
    except qsim.QsimError as error:
        return str(error).removeprefix(f"{closure.name} failed: ").rstrip(".")


def _problem(closure: qsim.Closure, study: qsim.Study) -> str:
    """Why it does not give a mean for every queue at every point, or "" if it does."""
    if isinstance(result := _answer(closure, study), str):
        return result
    metric = usual_metrics(study)[0]
    given = {key.queue: series for key, series in result.series.items() if key.metric == metric}
    for queue in study.queue_names:
        series = given.get(queue, given.get("all") if len(study.queue_names) == 1 else None)
        if series is None or not np.isfinite(series.value).all():
            return f"it gives no {metric} for {queue} at some or all points"
    return ""


def _answers(closure: qsim.Closure, studies: Mapping[str, qsim.Study]) -> dict[str, qsim.Result]:
    """Its results where it has them. `table_shape` reports the studies on which it has none."""
    found = {name: _answer(closure, s) for name, s in studies.items() if _accepts(closure, s)}
    return {name: result for name, result in found.items() if not isinstance(result, str)}


def _responds(closure: qsim.Closure, pair: contrasts.Contrast) -> bool | None:
    """Whether its answers to the two studies differ. None if the pair cannot show that."""
    results = _answers(closure, {"without": pair.without, "with": pair.having})
    if len(results) < 2:
        return None
    before, after = results.values()
    if len(after.warnings) > len(before.warnings):
        return True
    metrics = pair.metrics or usual_metrics(pair.having)
    keys = [
        key
        for key in before.series
        if key in after.series and key.metric in metrics and pair.queue in ("", key.queue)
    ]
    values = ((before.series[key].value, after.series[key].value) for key in keys)
    same = all(np.allclose(*both, _ROUNDING, _ROUNDING, equal_nan=True) for both in values)
    return not same if keys else None


def _state(study: qsim.Study) -> tuple[object, ...]:
    digest = hashlib.sha256(study.points.tobytes())
    shared = [study.timeline, study.process or study.network]
    for array in (value for part in shared for value in _arrays(part)):
        digest.update(array.tobytes())
    return kit.fingerprint(study), study.name, study.features, digest.hexdigest()


def _arrays(part: object) -> Iterator[np.ndarray]:
    """The arrays that were there from the start, not those cached on first use."""
    fields = dataclasses.fields(part) if dataclasses.is_dataclass(part) else ()
    for name in [field.name for field in fields] or ("initial", "changes"):
        if isinstance(value := getattr(part, name, None), np.ndarray):
            yield value
