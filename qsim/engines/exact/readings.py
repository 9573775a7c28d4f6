"""From the joint distribution at each of a study's points to the table's metrics."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from qsim.core import limits
from qsim.core.arrays import Floats
from qsim.engines.exact.box import Box
from qsim.engines.exact.chain import Chain
from qsim.model.markov import States
from qsim.model.study import Study
from qsim.results.estimates import Estimates
from qsim.theory.station import station_metrics

Window = tuple[int, Floats]
"""The least count of a distribution, and the probabilities from there."""


class Readings:
    """Reduces each point's joint distribution to marginals, covariances and class metrics."""

    def __init__(self, study: Study, chain: Chain) -> None:
        self.study, self._chain = study, chain
        self.marginals: list[list[Window]] = [[] for _ in study.queue_names]
        self._covariances: list[Floats] = []
        self._shared: dict[tuple[str, int], list[float]] = defaultdict(list)
        self._box: Box | None = None
        self._stations: list[list[int]] = []
        if study.queues:
            network = study.network
            self._rates = network.at(np.nan_to_num(study.points))
            groups = np.split(network.order, np.flatnonzero(network.ahead[network.order] < 0))
            self._stations = [classes.tolist() for classes in groups if len(classes) > 1]

    def take(self, box: Box, masses: Floats) -> None:
        if box is not self._box:
            counts = self._chain.counts(box)
            self._box, self._least = box, counts.min(axis=1)
            self._above = counts - self._least[:, None]
        masses = np.maximum(masses, 0)
        masses /= masses.sum()
        for classes in self._stations:
            self._take_station(classes, masses)
        for windows, least, above in zip(self.marginals, self._least, self._above, strict=True):
            windows.append((least, np.asarray(np.bincount(above, masses), dtype=float)))
        if len(self.marginals) > 1:
            offsets = self._above - (self._above @ masses)[:, None]
            self._covariances.append((offsets * masses) @ offsets.T)

    def estimates(self) -> Estimates:
        estimates, names = Estimates(self.study), self.study.queue_names
        for queue, windows in enumerate(self.marginals):
            add_station(estimates, queue, windows)
        for (metric, queue), values in self._shared.items():
            estimates.add(metric, values, names[queue])
        covariances = np.array(self._covariances)
        for i, j in zip(*np.triu_indices(len(names), 1), strict=True):
            estimates.add("covariance", covariances[:, i, j], names[i], names[j])
        return estimates

    def _take_station(self, classes: list[int], masses: Floats) -> None:
        """The metrics of classes that share servers, which are given in order of priority."""
        point, counts = len(self.marginals[0]), self._above + self._least[:, None]
        at = States(
            self.study.network, counts, self._rates.servers[point], self._rates.capacity[point]
        )
        for queue in classes:
            found = at.finding(queue)
            self._shared["busy", queue].append(at.busy(queue) @ masses)
            self._shared["waiting", queue].append(at.waiting(queue) @ masses)
            self._shared["delay_probability", queue].append(masses @ found.all_busy)
            if self.study.queues[queue].has_room_limit:
                self._shared["blocking_probability", queue].append(
                    (masses * (1 - found.room)).sum()
                )


def add_station(estimates: Estimates, queue: int, windows: Sequence[Window]) -> None:
    """Add the metrics that follow from a queue's own distribution at each point."""
    width = max(len(masses) for _, masses in windows)
    limits.check("rows", len(windows) * width, "probabilities kept", "ask for fewer output points")
    distribution = np.zeros((len(windows), width))
    for row, (_, masses) in zip(distribution, windows, strict=True):
        row[: len(masses)] = masses
    study, first = estimates.study, [least for least, _ in windows]
    for metric, values in station_metrics(study, queue, distribution, first).items():
        estimates.add(metric, values, study.queue_names[queue])
