"""The method `exact`, which hands each kind of study to its solver."""

import math
from dataclasses import dataclass

from qsim.core import limits
from qsim.core.errors import InputError, LimitError
from qsim.engines.exact import discrete, lindley, product_form, sizing, steady, transient
from qsim.engines.exact.box import ADVICE
from qsim.methods.base import Closure
from qsim.model.features import FEATURES, MARKOVIAN
from qsim.model.study import Study
from qsim.results.estimates import Estimates

_WARN_ABOVE = 1e-5
_SECONDS_AN_UPDATE = 4e-10
_SECONDS_TO_START = 0.01
_SECONDS_A_CUSTOMER = 5e-3
_DEMAND_LEVELS = 15  # about as many as a random demand level is integrated over
_PROCESS_MARGIN = 10.0  # the factor by which the forecast for a JumpProcess may be too high
_CHAINS = MARKOVIAN | {"jump-process", "steady-state", "balking", "batches"}
_PRODUCT_FORM_ONLY = {"general-service", "processor-sharing", "lifo", "shared-line"}


@dataclass(frozen=True)
class Exact(Closure):
    """The answer without sampling error, from forward equations, closed forms or a linear solve.

    `tolerance` is the most probability that the truncated state space may lose. What it did lose
    is in the result's `details["truncation_error"]`.
    """

    name = "exact"
    fits = _CHAINS | _PRODUCT_FORM_ONLY | {"discrete", "customers", "general-arrivals"}
    source = "Kolmogorov's forward equations, by uniformization (Jensen 1953)"
    exact_for = frozenset({"infinite-servers", "one-station", "product-form"})

    tolerance: float = 1e-6

    def __post_init__(self) -> None:
        if not 1e-12 <= self.tolerance <= 0.1:
            raise InputError(f"tolerance is {self.tolerance:g}; give one from 1e-12 to 0.1")

    def refusal(self, study: Study) -> str | None:
        if study.over == "customers":
            return lindley.refusal(study)
        general = study.features & {"general-arrivals", *_PRODUCT_FORM_ONLY}
        if general and study.clock == "continuous" and not product_form.applies(study):
            return f"it does not handle {FEATURES[min(general)]} in this kind of study"
        return super().refusal(study)

    def solve(self, study: Study) -> Estimates:
        if study.over == "customers":
            return lindley.solve(study)
        if product_form.applies(study):
            return product_form.solve(study)
        listed = _check_size(study).listed
        over_time = study.over == "time"
        if study.clock == "discrete":
            estimates = (discrete.over_time if over_time else discrete.in_steady_state)(study)
        else:
            estimates = (transient if over_time else steady).solve(study, self.tolerance, listed)
        if (lost := estimates.details["truncation_error"]) > _WARN_ABOVE:
            estimates.warn(
                f"the truncated state space lost {lost:.2g} of the probability; "
                "lower the option tolerance"
            )
        return estimates

    def expected_seconds(self, study: Study) -> float:
        """Roughly the seconds that a run would take on one core, to within a factor of a few.

        It is infinite if the study does not fit or would be refused as too large. Finding it
        takes about a millisecond for a network.
        """
        if self.refusal(study):
            return math.inf
        if study.over == "customers":
            return _SECONDS_TO_START + _SECONDS_A_CUSTOMER * len(study.points)
        if product_form.applies(study):
            return _SECONDS_TO_START
        try:
            size = _check_size(study)
        except LimitError:
            return math.inf
        solves = _DEMAND_LEVELS if study.level else 1
        return solves * (_SECONDS_TO_START + _SECONDS_AN_UPDATE * size.updates)


def _check_size(study: Study) -> sizing.Size:
    size, margin = sizing.forecast(study), _PROCESS_MARGIN if study.process else 1.0
    if size.states > margin * limits.limit("states"):
        limits.check("states", size.states, "states (a forecast)", ADVICE)
    if size.updates > margin * limits.limit("state_updates"):
        limits.check("state_updates", size.updates, "updates of a state (a forecast)", ADVICE)
    return size
