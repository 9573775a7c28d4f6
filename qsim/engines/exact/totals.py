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
    has_steady_station,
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
        self._expected: dict[int, dict[str, float]] = {}  # sums of tables over those admitted
        for queue in self.followed if study.at_horizon == "follow" else ():
            names = ["answered"] * (study.answer_within is not None)
            if study.queues[queue].abandon_rate.constant and has_steady_station(study, queue):
                names.append("served_wait")
            if names:
                self._expected[queue] = dict.fromkeys(names, 0.0)
        self._entries: dict[tuple[int, int], list[int]] = defaultdict(list)
        for number, event in enumerate(chain.events):
            if event.target in self._expected and event.outcome == "admitted":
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
            own |= {"staffed": staffed[queue]} | self._expected.get(queue, {})
            if "answered" in own:
                own["answered"] = min(own["answered"], own["admitted"])
            if self._ends:
                least, masses = self._ends[-1][queue]
                own["present"] = least + masses @ np.arange(len(masses))
                if queue in self.followed and study.at_horizon == "follow":
                    follow(study, queue, own, [end[queue] for end in self._ends])
        return sums[:count]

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
            self._expect(queue, times.ravel(), rates.reshape(times.size, -1))
        self._spans, self._weighted, self._found = [], [], defaultdict(list)

    def _expect(self, queue: int, times: Floats, rates: Floats) -> None:
        """Sum the queue's tables over those admitted in the steps since the last time."""
        found = {entry: stack(rows) for entry, rows in self._found.items() if entry[1] == queue}
        largest = max(self.chain.events[n].size for entry in found for n in self._entries[entry])
        width = max(first.max() + flows.shape[1] for first, flows in found.values()) + largest
        tables = customer_tables(self.study, queue, int(width), times)
        for name in self._expected[queue]:
            table = tables.service_level if name == "answered" else tables.served_wait
            assert table is not None
            for entry, (first, flows) in found.items():
                counts = first[:, None] + np.arange(flows.shape[1])
                sizes = np.array([self.chain.events[n].size for n in self._entries[entry]])
                for member in range(sizes.max()):  # each finds those before it in its batch
                    rate = rates[:, self._entries[entry]] @ (sizes > member)
                    gain = rate @ np.vecdot(flows, look_up(table, counts + member))
                    self._expected[queue][name] += gain
