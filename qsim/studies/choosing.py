"""Matching a study with a method that fits it."""

from collections.abc import Mapping, Sequence
from typing import Any

from qsim.core.errors import DoesNotFitError, InputError
from qsim.methods import registry
from qsim.methods.base import Method
from qsim.model.study import Study
from qsim.results.custom_study import CustomStudy
from qsim.results.metrics import BY_CUSTOMER, split_percentile

_WAITS = ("wait_mean", "service_level", "abandon_probability")


def choose_method(
    study: Study, method: registry.MethodLike = "auto", options: Mapping[str, Any] | None = None
) -> Method:
    """The method, if it fits; for "auto", the fastest simulator that does."""
    if not isinstance(study, Study):
        raise InputError("the first argument must be a Study; read a model file with qsim.load")
    if isinstance(study, CustomStudy):
        study.refuse()
    if method == registry.AUTO:
        reasons = {}
        for name in registry.SIMULATORS:
            reasons[name] = registry.get_method(name).refusal(study)
            if reasons[name] is None:
                return registry.get_method(name, options)
        why = "; ".join(f"{name}: {reason}" for name, reason in reasons.items())
        raise DoesNotFitError(f"no simulator fits this study ({why}). {_alternatives(study)}")
    chosen = registry.get_method(method, options)
    if reason := chosen.refusal(study):
        name = chosen.name or type(chosen).__name__
        raise DoesNotFitError(f"{name} does not fit this study: {reason}. {_alternatives(study)}")
    return chosen


def choose_simulator(
    studies: Sequence[Study], totals: Sequence[str], log: bool, begun_on: object
) -> tuple[str, str]:
    """What "auto" stands for in a run or a sweep, and a note that says why.

    It is the simulator on which a checkpoint was begun, or else the fastest that fits every study
    and gives what is asked for. Scenarios need the same one, to share their random numbers.
    """
    names = list(registry.SIMULATORS)
    fastest = max((choose_method(study).name for study in studies), key=names.index)

    def fits(name: str) -> bool:
        return all(_fits(name, study) for study in studies)

    if isinstance(begun_on, str) and begun_on in names and begun_on != fastest and fits(begun_on):
        return begun_on, f"auto chose {begun_on}, on which the checkpoint was begun"
    if (need := _need_for_customers(studies, totals, log)) and not _follows_customers(fastest):
        for name in (name for name in names if _follows_customers(name) and fits(name)):
            return name, f"auto chose {name}, which follows single customers, for {need}"
    return fastest, f"auto chose {fastest}"


def _need_for_customers(studies: Sequence[Study], totals: Sequence[str], log: bool) -> str:
    """The first thing asked for that counts alone do not give in full, or ""."""
    if log:
        return "the log"
    for study in (study for study in studies if study.over != "customers"):
        if study.percentiles:
            return "the percentiles"
        if study.at_horizon == "stop":
            return "totals that stop at the horizon"
        overtaken = study.over == "time" and "preemptive-priority" in study.features
        for metric in totals:
            if (
                metric in BY_CUSTOMER
                or split_percentile(metric)
                or (overtaken and metric in _WAITS)
            ):
                return metric
    return ""


def _follows_customers(name: str) -> bool:
    return getattr(registry.get_method(name), "writes_log", False)


def _alternatives(study: Study) -> str:
    fitting = [name for name in registry.method_names() if _fits(name, study)]
    return f"Methods that fit: {', '.join(fitting)}." if fitting else "No other method fits it."


def _fits(name: str, study: Study) -> bool:
    try:
        return registry.get_method(name).refusal(study) is None
    except Exception:  # a plug-in that fails to load is left out
        return False
