"""A network's totals over the horizon, integrated along with the forward equations."""

import numpy as np

from qsim.core.arrays import Floats, Ints
from qsim.engines.exact.forward import Step
from qsim.engines.exact.network_chain import NetworkChain
from qsim.engines.exact.propagate import NODES
from qsim.engines.exact.readings import Window
from qsim.model.markov import OUTSIDE
from qsim.model.study import Study
from qsim.results.estimates import Estimates
from qsim.theory.customers import STRANDED, customer_tables, has_customer_tables

_BATCH = 256  # steps


class Totals:
    """The expected number of each event, and the time spent busy and waiting in each queue."""

    def __init__(self, study: Study, chain: NetworkChain) -> None:
        self.study, self.chain = study, chain
        self._followed = [q for q in range(len(study.queues)) if has_customer_tables(study, q)]
        timed = self._followed if study.answer_within is not None else []
        self._entries = [n for n, e in enumerate(chain.events) if e.target in timed and not e.lost]
        self._events, self._time = np.zeros(len(chain.events)), np.zeros(len(chain.weights))
        self._answered = dict.fromkeys(timed, 0.0)
        self._spans: list[tuple[float, float]] = []
        self._weighted: list[Floats] = []
        self._found: dict[int, list[Window]] = {number: [] for number in self._entries}

    def take(self, step: Step) -> None:
        weights = step.flows.weights[:, step.flows.states]
        self._spans.append((step.start, step.length))
        self._weighted.append(step.sums @ weights.T)
        for number in self._entries:
            event = self.chain.events[number]
            found = step.box.marginal(step.sums * weights[self.chain.rows[number]], event.target)
            least = step.box.axes[event.target].first - (event.source == event.target)
            self._found[number].append((least, found))
        if len(self._spans) == _BATCH:
            self._sum_up()

    def add_to(self, estimates: Estimates, last: list[Window]) -> None:
        """Add every total, given each queue's distribution at the horizon."""
        self._sum_up()
        network, queues = self.study.network, len(self.study.queues)
        integrals = network.timeline.integral(self.study.end)
        arrived = integrals[network.arrival]
        admitted, served, abandoned = np.zeros((3, queues + 1))
        for event, count in zip(self.chain.events, self._events, strict=True):
            admitted[event.target] += count * (not event.lost)
            (served if event.weight.customers == "busy" else abandoned)[event.source] += count
            if OUTSIDE not in (event.source, event.target):
                arrived[event.target] += count
        for queue, (least, masses) in enumerate(last):
            limited = self.study.queues[queue].waiting_room.constant != np.inf
            totals = {
                "arrived": arrived[queue],
                "served": served[queue],
                "abandoned": abandoned[queue],
                "lost": max(arrived[queue] - admitted[queue], 0.0) * limited,
                "present": least + masses @ np.arange(len(masses)),
            }
            if 0 < (staffed := integrals[network.servers[queue]]) < np.inf:
                totals["utilisation"] = self._time[queue] / staffed
            if queue in self._followed and arrived[queue] > 0:
                abandons, wait, stranded = self._beyond(queue, least, masses)
                totals["abandon_probability"] = max(abandoned[queue] + abandons, 0) / arrived[queue]
                if admitted[queue] > 0:
                    wait = max(self._time[queues + queue] + wait, 0) / admitted[queue]
                    endless = stranded > STRANDED * (admitted[queue] + 100 * network.initial[queue])
                    totals["wait_mean"] = np.inf if endless else wait
                if queue in self._answered:
                    totals["service_level"] = min(self._answered[queue] / arrived[queue], 1.0)
            for metric, value in totals.items():
                estimates.add_total(metric, value, network.names[queue])

    def _beyond(self, queue: int, least: int, masses: Floats) -> list[float]:
        """What those present at the end can still expect, less the same for those at the start."""
        initial = self.study.queues[queue].initial
        width = max(least + len(masses), initial)
        tables = customer_tables(self.study, queue, width, [0.0, self.study.end])
        more_than = np.concatenate([np.ones(least), masses[:0:-1].cumsum()[::-1]])
        return [
            float(table[1, : len(more_than)] @ more_than - table[0, :initial].sum())
            for table in (tables.abandon_probability, tables.finite_wait, tables.stranded)
        ]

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
        for queue in self._answered:
            self._answered[queue] += self._answers(queue, times, rates)
        self._spans, self._weighted = [], []
        self._found = {number: [] for number in self._entries}

    def _answers(self, queue: int, times: Floats, rates: Floats) -> float:
        """How many of a batch's arrivals start service in time."""
        entries = [n for n in self._entries if self.chain.events[n].target == queue]
        ends = (least + found.shape[1] for n in entries for least, found in self._found[n])
        table = customer_tables(
            self.study, queue, max(ends, default=1), times.ravel()
        ).service_level
        assert table is not None
        answered = 0.0
        for number in entries:
            for step, (least, found) in enumerate(self._found[number]):
                columns: Ints = np.maximum(least + np.arange(found.shape[1]), 0)
                chances = table[len(NODES) * step : len(NODES) * (step + 1), columns]
                answered += rates[step, :, number] @ np.vecdot(found, chances)
        return answered
