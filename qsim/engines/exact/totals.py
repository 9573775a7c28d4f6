"""A network's totals, integrated along with the forward equations or read from a steady state."""

from collections import defaultdict

import numpy as np

from qsim.core.arrays import Floats
from qsim.engines.exact.box import Box
from qsim.engines.exact.forward import Step
from qsim.engines.exact.network_chain import NetworkChain
from qsim.engines.exact.propagate import NODES
from qsim.engines.exact.readings import Window, stack
from qsim.methods.totals import follow
from qsim.model.markov import OUTSIDE
from qsim.model.study import Study
from qsim.theory.customers import (
    customer_tables,
    has_customer_tables,
    has_served_wait,
)
from qsim.theory.station import look_up
from qsim.theory.totals import Sums, staffed_time

_BATCH = 256  # steps
_EVENT_SUMS = (
    *("arrived", "served", "abandoned", "lost", "entered", "left_served", "left_abandoned"),
    *("lost_on_entry", "offered", "delayed", "refused", "admitted"),
)


class Totals:
    """The expected number of each event, and the time spent busy and waiting in each queue."""

    def __init__(self, study: Study, chain: NetworkChain) -> None:
        self.study, self.chain = study, chain
        self.followed = [q for q in range(len(study.queues)) if has_customer_tables(study, q)]
        timed = study.at_horizon == "follow" and study.answer_within is not None
        self._answered = dict.fromkeys(self.followed * timed, 0.0)
        self._served_waiting = {q: 0.0 for q in self.followed if has_served_wait(study, q)}
        self._gauges: tuple[Box, dict[int, Floats]] | None = None
        self._entries: dict[tuple[int, int], list[int]] = defaultdict(list)
        for number, event in enumerate(chain.events):
            if event.target in self._answered and event.outcome == "admitted":
                self._entries[chain.rows[number], event.target].append(number)
        self._events, self._time = np.zeros(len(chain.events)), np.zeros(len(chain.weights))
        self._spans: list[tuple[float, float]] = []
        self._weighted: list[Floats] = []
        self._found: dict[tuple[int, int], list[Window]] = defaultdict(list)
        self._ends: list[list[Window]] = []

    def take(self, step: Step) -> None:
        weights = step.flows.weights[:, step.flows.states]
        self._spans.append((step.start, step.length))
        self._weighted.append(step.sums @ weights.T)
        for row, target in self._entries:
            found = step.box.marginal(step.sums * weights[row], target)
            least = step.box.axes[target].first - (self.chain.weights[row].queue == target)
            self._found[row, target].append((least, found))
        if self._served_waiting:
            if not self._gauges or self._gauges[0] is not step.box:
                self._gauges = step.box, {q: self._gauge(step.box, q) for q in self._served_waiting}
            time_spent = step.sums.sum(axis=0)
            for queue, gauge in self._gauges[1].items():
                self._served_waiting[queue] += float(time_spent @ gauge)
        if len(self._spans) == _BATCH:
            self._sum_up()

    def take_end(self, box: Box, masses: Floats) -> None:
        """Note the distribution at the end of the warm-up, and later that at the horizon."""
        masses = masses / masses.sum()
        self._ends.append([(a.first, box.marginal(masses, n)) for n, a in enumerate(box.axes)])

    def sums(self) -> list[Sums]:
        """Each queue's sums: over the time between the ends, or else over one unit of time."""
        self._sum_up()
        study, count = self.study, len(self.study.queues)
        staffed = staffed_time(study) if self._ends else study.network.at(0.0).servers
        sums: list[Sums] = [dict.fromkeys(_EVENT_SUMS, 0.0) for _ in range(count + 1)]
        for event, number in zip(self.chain.events, np.maximum(self._events, 0), strict=True):
            source, target = sums[event.source], sums[event.target]
            names = {
                "admitted": ["admitted", "arrived", "offered"],
                "lost": ["lost", "refused", "arrived", "offered"],
                "held": ["refused", "offered"],
                "delayed": ["delayed"],
            }[event.outcome]
            if event.departs and event.source == OUTSIDE:
                names += ["entered", "lost_on_entry"][: 1 + (event.outcome == "lost")]
            elif event.departs:
                ending = "served" if event.weight.customers == "busy" else "abandoned"
                source[ending] += number
                source[f"left_{ending}"] += number * (event.target == OUTSIDE)
            for name in names:
                target[name] += number * event.size
        for queue, own in enumerate(sums[:count]):
            own["busy"], own["waiting"] = np.maximum(self._time[[queue, count + queue]], 0)
            own["staffed"] = staffed[queue]
            if queue in self._answered:
                own["answered"] = min(self._answered[queue], own["admitted"])
            if queue in self._served_waiting:
                own["served_waiting" if self._ends else "served_wait"] = self._served_waiting[queue]
            if self._ends:
                least, masses = self._ends[-1][queue]
                own["present"] = least + masses @ np.arange(len(masses))
                if queue in self.followed and study.at_horizon == "follow":
                    follow(study, queue, own, [end[queue] for end in self._ends])
        return sums[:count]

    def _gauge(self, box: Box, queue: int) -> Floats:
        """In each state, the mean number who are waiting in the queue and will be served."""
        own, counts = self.study.queues[queue], box.grids[queue]
        servers, drain = own.servers(0.0), own.servers(0.0) * own.service_rate(0.0)
        waiting = np.maximum(counts - servers, 0).astype(np.int64)
        chances = drain / (drain + own.abandon_rate(0.0) * np.arange(1, waiting.max() + 1))
        return np.broadcast_to(np.append(0, chances.cumsum())[waiting], box.shape).ravel()

    def _sum_up(self) -> None:
        if not self._spans:
            return
        starts, lengths = np.array(self._spans).T
        times = starts[:, None] + lengths[:, None] * NODES
        cells = np.searchsorted(self.chain.breaks, starts, side="right") - 1
        ages = times - self.chain.breaks[cells, None]
        rates = ages[..., None] ** np.arange(4) @ self.chain.rates[cells].transpose(0, 2, 1)
        weighted = np.array(self._weighted)
        self._time += weighted.sum(axis=(0, 1))
        self._events += (rates * weighted[..., self.chain.rows]).sum(axis=(0, 1))
        for queue in {target for _, target in self._entries}:
            self._answer(queue, times.ravel(), rates.reshape(times.size, -1))
        self._spans, self._weighted, self._found = [], [], defaultdict(list)

    def _answer(self, queue: int, times: Floats, rates: Floats) -> None:
        """Count those admitted in the latest steps who start service in time."""
        found = {entry: stack(rows) for entry, rows in self._found.items() if entry[1] == queue}
        largest = max(self.chain.events[n].size for entry in found for n in self._entries[entry])
        width = max(first.max() + flows.shape[1] for first, flows in found.values()) + largest
        table = customer_tables(self.study, queue, int(width), times).service_level
        assert table is not None
        for entry, (first, flows) in found.items():
            counts = first[:, None] + np.arange(flows.shape[1])
            sizes = np.array([self.chain.events[n].size for n in self._entries[entry]])
            for member in range(sizes.max()):  # each finds those before it in its batch
                rate = rates[:, self._entries[entry]] @ (sizes > member)
                self._answered[queue] += rate @ np.vecdot(flows, look_up(table, counts + member))
