"""What a method fills in: series of values by queue and metric, with warnings and notes."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from qsim.core.arrays import Floats
from qsim.core.errors import MethodError, brief, suggest
from qsim.model.study import Study
from qsim.results.metrics import METRICS, TOTALS, Metric

END_TO_END = "all"
_ROUNDING = 1e-7


class Key(NamedTuple):
    queue: str
    metric: str
    other: str = ""


class Series(NamedTuple):
    """One value for each of the study's points. The rest are None without sampling error."""

    value: Floats
    stderr: Floats | None = None
    ci_low: Floats | None = None
    ci_high: Floats | None = None


class CountDistribution(NamedTuple):
    """`probabilities[point, k]` is the chance that `first + k` are present."""

    probabilities: Floats
    first: int = 0


class Estimates:
    """A method's answer to a study, before it becomes a Result.

    `warnings` say that numbers may be wrong, `notes` say how they were got, and `details` holds
    named numbers such as the probability lost to truncation.
    """

    def __init__(self, study: Study) -> None:
        self.study = study
        self.series: dict[Key, Series] = {}
        self.totals: dict[Key, Series] = {}
        self.distributions: dict[str, CountDistribution] = {}
        self.definitions: dict[str, Metric] = {}
        self.warnings: list[str] = []
        self.notes: list[str] = []
        self.details: dict[str, Any] = {}

    def define(self, name: str, metric: Metric) -> None:
        """Declare a metric of the method's own, which `add` and `add_total` then accept."""
        if not isinstance(name, str) or not name or not isinstance(metric, Metric):
            raise MethodError('define takes a name and a Metric, as in ("cost", Metric("cost"))')
        if name in METRICS or name in TOTALS:
            raise MethodError(f"{name} is a built-in metric; give yours another name")
        self.definitions[name] = metric

    def metric(self, name: str) -> Metric:
        """The label and range of a metric, built in or declared with `define`."""
        return self.definitions.get(name) or (METRICS if name in METRICS else TOTALS)[name]

    def add(self, metric: str, values: ArrayLike, queue: str = "", other: str = "") -> None:
        """Add `values[point]` for one queue, or without `queue`, `values[point, queue]` for all.

        In steady state, where there is one point, that axis may be left out.
        """
        names, points = self.study.queue_names, len(self.study.points)
        if metric not in METRICS and metric not in self.definitions:
            raise MethodError(f"unknown metric {brief(metric)}; {suggest(metric, METRICS)}")
        for name in filter(None, (queue, other)):
            if name not in names and (name != END_TO_END or self.study.over != "customers"):
                raise MethodError(f"unknown queue {brief(name)}; {suggest(name, names)}")
        if bool(other) != (metric == "covariance"):
            raise MethodError("a covariance names both its queues, and no other metric does")
        if other and names.index(other) < names.index(queue):
            queue, other = other, queue
        queues = (queue,) if queue else names
        array = np.array(values, dtype=float)
        wanted = (points,) if queue else (points, len(queues))
        if array.squeeze().shape != np.empty(wanted).squeeze().shape:
            raise MethodError(f"{metric} has the shape {array.shape}, but it must have {wanted}")
        for name, column in zip(queues, array.reshape(points, -1).T, strict=True):
            self.series[Key(name, metric, other)] = Series(column)

    def add_moments(self, mean: ArrayLike, covariance: ArrayLike) -> None:
        """Add `mean[point, queue]`, and variances and covariances from `[point, queue, queue]`."""
        names = self.study.queue_names
        matrices = np.array(covariance, dtype=float)
        if matrices.shape != (wanted := (len(self.study.points), len(names), len(names))):
            raise MethodError(f"covariance has the shape {matrices.shape}, not {wanted}")
        self.add("mean", mean)
        self.add("variance", np.diagonal(matrices, axis1=1, axis2=2))
        for i, first in enumerate(names):
            for j in range(i + 1, len(names)):
                self.series[Key(first, "covariance", names[j])] = Series(matrices[:, i, j])

    def add_total(self, metric: str, value: float, queue: str, other: str = "") -> None:
        """Add a total for a queue, a station with classes, a pool of servers or "all".

        For the flow times of "all", `other` may name the queue at which the customers entered.
        """
        if metric not in TOTALS and metric not in self.definitions:
            raise MethodError(f"unknown total {brief(metric)}; {suggest(metric, TOTALS)}")
        self.totals[Key(queue, metric, other)] = Series(np.array([value], dtype=float))

    def add_distribution(self, queue: str, probabilities: ArrayLike, first: int = 0) -> None:
        """Add `probabilities[point, k]`, the chance that `first + k` are present in a queue.

        A station with classes may have one too, for all its classes together.
        """
        names, points = (*self.study.queue_names, *self.study.stations), len(self.study.points)
        if queue not in names:
            raise MethodError(
                f"unknown queue {brief(queue)}; {suggest(queue, dict.fromkeys(names))}"
            )
        table = np.atleast_2d(np.array(probabilities, dtype=float))
        if table.ndim != 2 or len(table) != points:
            raise MethodError(
                f"the distribution has the shape {table.shape}, but it must have ({points}, counts)"
            )
        if not np.isfinite(table).all():
            raise MethodError(f"the distribution of {queue} holds values that are not numbers")
        self.distributions[queue] = CountDistribution(np.maximum(table, 0), int(first))

    def every_total(self) -> dict[Key, Series]:
        """The totals. In steady state, these include each series that is a long-run average."""
        if self.study.over != "steady-state":
            return self.totals
        return {key: s for key, s in self.series.items() if key.metric in TOTALS} | self.totals

    def warn(self, message: str) -> None:
        """Add a warning that some of the numbers may be wrong."""
        if message not in self.warnings:
            self.warnings.append(message)

    def audit(self) -> None:
        """Refuse values that are not numbers, and warn of those outside their metric's range."""
        if not self.series and not self.totals:
            raise MethodError("it gave no values; add at least one metric to the Estimates")
        for key, series in self.series.items():
            metric, values = self.metric(key.metric), series.value
            least, most = values.min(), values.max()
            if -np.inf < least >= metric.low and np.inf > most <= metric.high:
                continue
            subject = f"{key.metric} of {key.queue}"
            unseen = metric.seen_by_arrivals and series.stderr is not None  # nobody was simulated
            if not np.isfinite(values).all() and not (metric.may_be_undefined or unseen):
                first = int(np.argmin(np.isfinite(values)))
                raise MethodError(f"{subject} is {values[first]}{self._where(first)}")
            if np.isinf(values).any():
                where = self._where(int(np.argmax(np.isinf(values))))
                self.warn(f"{subject} is infinite{where}: some customers never leave")
            inside = np.clip(values, metric.low, metric.high)
            finite = np.isfinite(values)
            excess = np.abs(np.where(finite, values, 0) - np.where(finite, inside, 0))
            wrong = excess > _ROUNDING * max(1.0, np.abs(values[finite]).max(initial=0))
            self.series[key] = series._replace(value=np.where(wrong, values, inside))
            if wrong.any():
                worst = int(excess.argmax())
                self.warn(
                    f"{subject} is outside [{metric.low:g}, {metric.high:g}] at {wrong.sum()} of "
                    f"{len(values)} points (by up to {excess[worst]:.3g}{self._where(worst)}); "
                    "do not rely on it there"
                )

    def _where(self, index: int) -> str:
        point = self.study.points[index]
        places = {"time": f" at t = {point:g}", "customers": f" for customer {point:.0f}"}
        return places.get(self.study.over, "")
