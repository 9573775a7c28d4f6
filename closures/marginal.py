"""The marginal closure: each station's whole distribution, with only the coupling closed."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import qsim
from closures._marginal.strategy import solve
from qsim.kit import FEATURES, MARKOVIAN, check_stable, choose_method

if TYPE_CHECKING:
    import pandas as pd

_GENERAL = frozenset({"general-service", "general-patience", "finish", "changing-mean"})
_ONLY_MARKOVIAN = ("preemptive-priority", "stay", "batches")
_LEVELS, _RAREST_LEVEL = 64, 1e-10  # a distribution's tail needs more levels than its moments do


@dataclass
class Marginal(qsim.Closure):
    """Each station's whole distribution, coupled to the others through covariances.

    A station follows its own forward equation, over the joint counts of its classes. The flow
    into it from another station is that flow's linear regression on those counts, and the
    covariances that the regressions need follow the moment equations. A service time that is not
    exponential is fitted with phases, and the mean number of servers in each is kept by count.

    Args:
        tolerance: the error allowed in each step, summed over a distribution.
        states: the most states of a joint distribution of tightly coupled stations, or of three
            or more classes. Past that, stations are kept apart with a warning, and each class is
            kept only with the total of those ahead of it.
    """

    name = "marginal"
    fits = MARKOVIAN | _GENERAL | {"steady-state", "balking", "batches"}
    source = "qsim's own"
    exact_for = frozenset({"one-station", "infinite-servers", "product-form"})

    tolerance: float = 5e-6
    states: int = 50_000

    def __post_init__(self) -> None:
        if not 1e-10 <= self.tolerance <= 1e-2:
            raise qsim.InputError("option tolerance of marginal must be from 1e-10 to 0.01")
        if self.states < 1:
            raise qsim.InputError("option states of marginal must be 1 or more")

    def refusal(self, study: qsim.Study) -> str | None:
        general = [text for name, text in FEATURES.items() if name in study.features & _GENERAL]
        others = [FEATURES[name] for name in _ONLY_MARKOVIAN if name in study.features & self.fits]
        if general and others:
            return f"it does not handle {others[0]} together with {general[0]}"
        returns = (q for q in study.queues if q.name in (*q.after_service, *q.after_abandon))
        if general and any(queue.balk for queue in returns):
            return f"it does not handle balking on a return to the same queue with {general[0]}"
        if any(queue.service and math.isinf(queue.service.scv) for queue in study.queues):
            return "it needs service times with a finite variance"
        return super().refusal(study)

    def solve(self, study: qsim.Study) -> qsim.Estimates:
        if study.features & _GENERAL:  # imported here, since other models need none of its kernels
            from closures._phases.report import estimate

            return estimate(study, self.tolerance)
        return solve(study, self.tolerance, self.states)

    def distributions(self, study: qsim.Study) -> dict[str, "pd.DataFrame"]:
        """For each queue, the probability of each count (columns) at each point (rows)."""
        import pandas as pd

        choose_method(study, self)
        if study.over == "steady-state":
            check_stable(study)
        parts = [(1.0, study)]
        if study.level is not None:
            rule = zip(*study.level.quadrature(_LEVELS), strict=True)
            parts = [(w, study.at_level(level)) for level, w in rule if w > _RAREST_LEVEL]
        frames = dict.fromkeys(study.queue_names, pd.DataFrame(index=study.points))
        for weight, part in parts:
            known = self.solve(part).distributions
            for name, frame in frames.items():
                if name not in known:
                    raise qsim.LimitError(
                        f"the distribution of {name} is too large to keep; ask for fewer points, "
                        "or raise the limit with the environment variable QSIM_MAX_ROWS"
                    )
                table, first = known[name]
                own = pd.DataFrame(weight * table, study.points, range(first, first + len(table.T)))
                frames[name] = own.add(frame, fill_value=0.0)
        return {name: f.rename_axis(index="at", columns="count") for name, f in frames.items()}
