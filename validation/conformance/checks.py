"""The conformance checks. Each takes a closure, and raises CheckError if it fails."""

import dataclasses
import functools
import hashlib
import warnings
from collections.abc import Callable, Iterator

import numpy as np

import qsim
from qsim import kit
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
    for name, study in _accepted(closure).items():
        result, metric = _run(closure, study, name), usual_metrics(study)[0]
        given = {key.queue: series for key, series in result.series.items() if key.metric == metric}
        for queue in study.queue_names:
            series = given.get(queue, given.get("all") if len(study.queue_names) == 1 else None)
            _require(
                series is not None and bool(np.isfinite(series.value).all()),
                f"on {name}, it gives no {metric} for {queue} at some or all points",
            )


def determinism(closure: qsim.Closure) -> None:
    """The same study and seed give the same numbers, whatever was solved in between."""
    studies = _accepted(closure)
    first = {name: _run(closure, study, name).table for name, study in studies.items()}
    for name, study in reversed(studies.items()):
        _require(
            first[name].equals(_run(closure, study, name).table),
            f"two runs on {name} differ; keep no state between solves, and draw random numbers "
            "only from an option `seed: int | None = None`",
        )


def ranges(closure: qsim.Closure) -> None:
    """At moderate loads, no mean or variance is negative and probabilities lie in [0, 1]."""
    for name, study in _accepted(closure).items():
        for key, series in _run(closure, study, name).series.items():
            metric, values = kit.METRICS[key.metric], series.value
            outside = values[(values < metric.low) | (values > metric.high)]
            if len(outside):
                raise CheckError(
                    f"on {name}, {key.metric} of {key.queue} is {outside[0]:.3g}, outside "
                    f"[{metric.low:g}, {metric.high:g}]"
                )


def untouched_model(closure: qsim.Closure) -> None:
    """Solving leaves the study as it was, with the arrays that it shares among methods."""
    for name, study in _accepted(closure).items():
        before = _state(study)
        _run(closure, study, name)
        _require(_state(study) == before, f"it changed the study of {name}; work on copies")


def honest_refusal(closure: qsim.Closure) -> None:
    """It refuses, with a reason, any study that has a feature outside `fits`."""
    for name, study in examples.mild().items():
        reason = closure.refusal(study)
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
    """A feature that it accepts changes its answer, and so is not ignored."""
    for feature, pair in examples.contrasts().items():
        if all(closure.refusal(study) is None for study in pair):
            tables = (_run(closure, study, feature).table for study in pair)
            one, other = (table.value[table.metric == "mean"] for table in tables)
            _require(
                one.shape != other.shape or not np.allclose(one, other, _ROUNDING, 0),
                f"it accepts {feature}, but that makes no difference to its mean; "
                "model the feature, or take it out of `fits`",
            )


def exactness(claim: str, closure: qsim.Closure) -> None:
    """Its means and variances agree with the exact solver where it claims that they do."""
    cases = examples.exact_cases()[claim]
    studies = {name: study for name, study in cases.items() if closure.refusal(study) is None}
    _require(bool(studies), f"it claims to be exact for {claim}, but fits no such study")
    for name, study in studies.items():
        truth = qsim.run(study, "exact")
        for key, series in _run(closure, study, name).series.items():
            if key.metric in usual_metrics(study):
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


def _accepted(closure: qsim.Closure) -> dict[str, qsim.Study]:
    studies = {name: s for name, s in examples.mild().items() if closure.refusal(s) is None}
    _require(bool(studies), "it refuses every test study; `fits` needs a kind of study and a clock")
    return studies


def _run(closure: qsim.Closure, study: qsim.Study, name: str) -> qsim.Result:
    try:
        with warnings.catch_warnings(action="ignore", category=qsim.QsimWarning):
            return run_checked(closure, study, seed=0)
    except qsim.QsimError as error:
        raise CheckError(f"on {name}, {error}") from error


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
