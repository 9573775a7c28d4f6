"""Matching a study with a method that fits it."""

from collections.abc import Mapping
from typing import Any

from qsim.core.errors import DoesNotFitError, InputError
from qsim.methods import registry
from qsim.methods.base import Method
from qsim.model.study import Study


def choose_method(
    study: Study, method: registry.MethodLike = "auto", options: Mapping[str, Any] | None = None
) -> Method:
    """The method, if it fits; for "auto", the fastest simulator that does."""
    if not isinstance(study, Study):
        raise InputError("the first argument must be a Study; read a model file with qsim.load")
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


def _alternatives(study: Study) -> str:
    fitting = [name for name in registry.method_names() if _fits(name, study)]
    return f"Methods that fit: {', '.join(fitting)}." if fitting else "No other method fits it."


def _fits(name: str, study: Study) -> bool:
    try:
        return registry.get_method(name).refusal(study) is None
    except Exception:  # a plug-in that fails to load is left out
        return False
