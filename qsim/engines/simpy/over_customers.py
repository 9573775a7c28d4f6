"""A study over customers: the flow times of the first so many arrivals."""

import math

import numpy as np

from qsim.core.arrays import Floats
from qsim.core.errors import LimitError
from qsim.engines.simpy import following
from qsim.engines.simpy.layout import Layout
from qsim.engines.simpy.replication import KEYS, Replication
from qsim.engines.simpy.state import LOST, UNFINISHED, Visits
from qsim.model.curve import Steps
from qsim.model.study import Study
from qsim.replication.simulator import Block, Sample
from qsim.results.estimates import END_TO_END

_GROWTH, _MOST_GROWTHS = 2, 30
_MISSING = (
    "the arrivals stopped before the last customer in some replications, so later customers are "
    "averaged over fewer of them; ask for fewer customers"
)
_UNFINISHED = (
    "some customers had still not left long after the last one arrived and may never leave; "
    "they are left out, so the flow times are too low"
)


class OverCustomers:
    """Runs one block. Outside arrivals to all the queues are numbered together, from 1.

    There is no horizon up to which to lay out the curves. A replication that outlasts the
    stretch of time laid out is run again on one twice as long.
    """

    def __init__(self, study: Study, *, log: bool) -> None:
        self.study, self.log, self.customers = study, log, len(study.points)
        curves = [c for q in study.queues for c in q.curves().values() if c.constant is None]
        ends = [c.at[-1] if isinstance(c, Steps) and not c.period else math.inf for c in curves]
        self.steady_from = max(ends, default=0.0)
        self.layouts: dict[int, tuple[Layout, float]] = {}
        self.first = next(n for n in range(_MOST_GROWTHS + 1) if self._likely_enough(n))

    def sample(self, block: Block) -> Sample:
        names = self.study.queue_names
        flow_times = np.empty((len(names) + 1, self.customers, block.size))
        sample, allowance, logs = Sample(counters={"events": 0.0}), following.Allowance(), []
        for place, keys in enumerate(following.random_keys(block, len(names))):
            run = self._run([own[:KEYS] for own in keys], allowance)
            visits = run.visits()
            numbered = (visits.customer >= 1) & (visits.customer <= self.customers)
            flow_times[..., place] = self._flow_times(Visits(*(c[numbered] for c in visits)))
            allowance.exceeded |= bool((visits.outcome[numbered] == UNFINISHED).any())
            sample.counters["events"] += numbered.sum() + min(run.customers, self.customers)
            if run.customers < self.customers:
                sample.warnings = [_MISSING]
            if self.log:
                kept = visits.customer <= self.customers
                logs.append(following.log_columns(block.first + place + 1, visits, kept, names))
        sample.warnings += [_UNFINISHED] * allowance.exceeded
        sample.flow_times = dict(zip((*names, END_TO_END), flow_times, strict=True))
        sample.log = following.joined(logs)
        return sample

    def _layout(self, growths: int) -> tuple[Layout, float]:
        """The layout after so many doublings, and the time up to which it is right."""
        if growths not in self.layouts:
            if self.steady_from < math.inf:
                end, valid = self.steady_from * 2, math.inf
            else:
                paces = [
                    float(q.arrival_rate(0.0) + q.service_rate(0.0)) for q in self.study.queues
                ]
                end = valid = _GROWTH**growths / (max(paces) or 1.0)
            self.layouts[growths] = Layout(self.study.queues, self.study.network_until(end)), valid
        return self.layouts[growths]

    def _likely_enough(self, growths: int) -> bool:
        layout, valid = self._layout(growths)
        if valid == math.inf or growths == _MOST_GROWTHS // 2:
            return True
        expected = layout.network.timeline.integral(valid)[layout.network.arrival].sum()
        given = sum(np.searchsorted(q.arrival_times or (), valid) for q in self.study.queues)
        return bool(expected + given >= self.customers)

    def _run(self, keys: list[list[int]], allowance: following.Allowance) -> Replication:
        for growths in range(self.first, _MOST_GROWTHS + 1):
            try:
                layout, valid = self._layout(growths)
            except LimitError:
                break
            run = Replication(layout, keys)
            if self._finishes(run, layout, valid, allowance):
                break
        return run

    def _finishes(
        self, run: Replication, layout: Layout, valid: float, allowance: following.Allowance
    ) -> bool:
        """Run it, and say whether more time would add nothing."""
        given = sum(len(queue.arrival_times or ()) for queue in layout.queues)
        endless = any(queue.arrival.happens for queue in layout.queues)
        wanted = self.customers if endless else min(self.customers, given)
        while run.customers < wanted and run.arriving and run.agenda.peek() <= valid:
            run.advance(valid, wanted - run.customers)
        if run.customers < wanted:
            if valid < math.inf:
                return False
        elif not layout.latecomers_matter and not len(layout.network.route_target):
            run.admitting = False
        last_event = allowance.last_event(run)
        following.see_out(run, lambda visit: visit.customer <= wanted, last_event, valid)
        left = all(visit.customer > wanted for visit in run.present())
        return left or valid == math.inf or run.events >= last_event

    def _flow_times(self, visits: Visits) -> Floats:
        """Time spent by each customer in each queue and then in all, or NaN if it never came."""
        admitted = visits.outcome != LOST
        shape = len(self.study.queues), self.customers
        cell = (visits.queue * self.customers + visits.customer - 1)[admitted].astype(np.intp)
        stays = (visits.departure - visits.arrival)[admitted]
        times, entries = (
            np.vstack([table, table.sum(axis=0)])
            for weights in (stays, None)
            for table in [np.bincount(cell, weights, math.prod(shape)).reshape(shape)]
        )
        return np.where((entries > 0) & (times < math.inf), times, np.nan)
