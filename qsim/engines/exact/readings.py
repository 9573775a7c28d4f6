"""From the joint distribution at each of a study's points to the table's metrics."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from qsim.core import limits
from qsim.core.arrays import Floats, Ints
from qsim.engines.exact.box import Box
from qsim.engines.exact.chain import Chain
from qsim.model.markov import States, routes_into
from qsim.model.network import Rates
from qsim.model.study import Study
from qsim.results.estimates import Estimates
from qsim.theory.customers import Line
from qsim.theory.station import arrivals, flows_by_state, station_metrics
from qsim.theory.totals import customer_ratios, divide

Window = tuple[int, Floats]
"""The least count of a distribution, and the probabilities from there."""


class Readings:
    """Reduces each point's joint distribution to marginals, covariances and class metrics."""

    def __init__(self, study: Study, chain: Chain) -> None:
        self.study, self._chain = study, chain
        self.marginals: list[list[Window]] = [[] for _ in study.queue_names]
        self._covariances: list[Floats] = []
        self._shared: dict[tuple[str, int], list[float]] = defaultdict(list)
        self._routed: dict[int, list[Window]] = defaultdict(list)
        self._box: Box | None = None
        self._classes: list[int] = []
        self._routes: dict[int, list[int]] = {}
        if study.queues:
            network = study.network
            self._rates = network.at(np.nan_to_num(study.points))
            sharing = np.bincount(network.station)[network.station] > 1
            self._classes = np.flatnonzero(sharing).tolist()
            for queue in range(len(study.queues)):
                if routes := [r for r, source in routes_into(network, queue) if source != queue]:
                    self._routes[queue] = routes

    def take(self, box: Box, masses: Floats) -> None:
        if box is not self._box:
            counts = self._chain.counts(box)
            self._box, self._least = box, counts.min(axis=1)
            self._above = counts - self._least[:, None]
        masses = np.maximum(masses, 0)
        masses /= masses.sum()
        for windows, least, above in zip(self.marginals, self._least, self._above, strict=True):
            windows.append((least, np.asarray(np.bincount(above, masses), dtype=float)))
        if len(self.marginals) > 1:
            offsets = self._above - (self._above @ masses)[:, None]
            self._covariances.append((offsets * masses) @ offsets.T)
        if self._classes or self._routes:
            self._take_flows(box, masses.reshape(box.shape))

    def estimates(self) -> Estimates:
        estimates, names = Estimates(self.study), self.study.queue_names
        for queue, windows in enumerate(self.marginals):
            add_station(estimates, queue, windows, self._routed.get(queue))
        for (metric, queue), values in self._shared.items():
            estimates.add(metric, values, names[queue])
        covariances = np.array(self._covariances)
        for i, j in zip(*np.triu_indices(len(names), 1), strict=True):
            estimates.add("covariance", covariances[:, i, j], names[i], names[j])
        return estimates

    def line(self, queue: int) -> Line:
        """Those who join a queue for which `has_customer_tables`, in steady state."""
        ((least, masses),) = self.marginals[queue]
        counts = least + np.arange(len(masses))[None]
        routed = self._routed[queue][0][1][None] if queue in self._routes else None
        flow = arrivals(self.study, queue, np.zeros(1), masses[None], counts, routed)
        first = int(flow.counts.min())
        found = np.asarray(np.bincount(flow.counts[0] - first, flow.found[0]), dtype=float)
        return Line.of(self.study, queue, found, first)

    def _take_flows(self, box: Box, masses: Floats) -> None:
        """The flow into each queue by its count, and the metrics of classes that share servers."""
        point, study = len(self.marginals[0]) - 1, self.study
        rates = Rates(*(curve[point : point + 1] for curve in self._rates))
        at = States(study.network, box.grids, rates.servers[0], rates.capacity[0], study.queues)
        for queue, routes in self._routes.items():
            flow = masses * sum(at.route_flow(route, rates) for route in routes)
            least, marginal = self.marginals[queue][-1]
            by_count = np.bincount(self._above[queue], flow.ravel())
            self._routed[queue].append((least, by_count / np.where(marginal > 0, marginal, 1)))

        def mean(values: Any) -> float:
            return float((masses * values).sum())

        for queue in self._classes:
            outsider, own = at.finding(queue), study.queues[queue]
            metrics = {"busy": mean(at.busy(queue)), "waiting": mean(at.waiting(queue))}
            metrics["all_busy_probability"] = mean(outsider.all_busy)
            if own.has_room_limit:
                metrics["full_probability"] = mean(1 - outsider.room)
            sums = {name: mean(flow) for name, flow in flows_by_state(at, queue, rates).items()}
            metrics |= {name: divide(*pair) for name, pair in customer_ratios(sums, [own]).items()}
            for metric, value in metrics.items():
                self._shared[metric, queue].append(value)


def add_station(
    estimates: Estimates,
    queue: int,
    windows: Sequence[Window],
    routed: Sequence[Window] | None = None,
) -> None:
    """Add a queue's distribution at each point, and the metrics that follow from it."""
    study, (first, distribution) = estimates.study, stack(windows)
    flows = None if routed is None else stack(routed)[1]
    for metric, values in station_metrics(study, queue, distribution, first, flows).items():
        estimates.add(metric, values, study.queue_names[queue])
    add_distribution(estimates, queue, windows)


def add_distribution(estimates: Estimates, queue: int, windows: Sequence[Window]) -> None:
    name, low = estimates.study.queue_names[queue], min(least for least, _ in windows)
    width = max(least + len(masses) for least, masses in windows) - low
    if len(windows) * width > limits.limit("rows"):
        estimates.notes.append(f"the distribution of the number at {name} was too large to keep")
        return
    table = np.zeros((len(windows), width))
    for row, (least, masses) in zip(table, windows, strict=True):
        row[least - low :][: len(masses)] = masses
    estimates.add_distribution(name, table, low)


def stack(windows: Sequence[Window]) -> tuple[Ints, Floats]:
    """The least count of each row, and the rows padded to one length. A window may have several."""
    blocks = [np.atleast_2d(masses) for _, masses in windows]
    width, height = max(block.shape[1] for block in blocks), len(blocks[0])
    limits.check("rows", len(blocks) * width, "probabilities kept", "ask for fewer output points")
    table = np.zeros((len(blocks), height, width))
    for rows, block in zip(table, blocks, strict=True):
        rows[:, : block.shape[1]] = block
    return np.repeat([least for least, _ in windows], height), table.reshape(-1, width)
