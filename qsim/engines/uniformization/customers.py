"""What customers meet, from each replication's counts and the tagged-customer tables.

A table gives what a customer can expect when a given number are ahead. Looking a replication's
count up in it follows that customer to the end exactly, with no need to simulate its wait.
"""

import math
from typing import NamedTuple

import numpy as np

from qsim.core.arrays import Floats, Ints
from qsim.core.errors import LimitError
from qsim.engines.uniformization.schedule import Visits
from qsim.model.markov import States
from qsim.model.study import Study
from qsim.replication.simulator import Lookup, Ratio
from qsim.theory.customers import STRANDED, CustomerTables, customer_tables

_NARROWEST = 64
_FEWEST_PIECES, _MOST_PIECES = 32, 2048


class Quadrature(NamedTuple):
    """The nodes and weights of a rule for integrating over time."""

    nodes: Floats
    weights: Floats

    @classmethod
    def over(cls, study: Study) -> "Quadrature":
        """Two Gauss points in each piece over which the service level is smooth.

        Pieces end wherever a curve's piece does, and `answer_within` before each jump, and last no
        longer than the shortest mean service time unless that would make too many.
        """
        network, onward = study.network, study.run_out.timeline
        fastest = network.timeline.bounds()[1][:, network.service].max()
        pieces = min(max(math.ceil(study.end * fastest), _FEWEST_PIECES), _MOST_PIECES)
        kinks = np.clip(onward.breaks[onward.jumps] - (study.answer_within or 0), 0, study.end)
        even = np.linspace(0, study.end, pieces + 1)
        edges = np.unique(np.concatenate([even, kinks, network.timeline.breaks]))
        half = np.diff(edges)[:, None] / 2
        nodes = edges[:-1, None] + half * (1 + np.array([-1, 1]) / math.sqrt(3))
        return cls(nodes.ravel(), np.repeat(half, 2))


class _Tables(NamedTuple):
    at_points: dict[str, Lookup]
    everywhere: CustomerTables
    """At time 0, the points, the quadrature's nodes and the horizon."""


class Customers:
    """The customers of one queue for which `has_customer_tables`."""

    def __init__(self, study: Study, queue: int, quadrature: Quadrature) -> None:
        self.study, self.queue, self.quadrature = study, queue, quadrature
        self.times = np.union1d([0.0, study.end], np.append(study.points, quadrature.nodes))
        self.node_rows = np.searchsorted(self.times, quadrature.nodes)
        self._by_width: dict[int, _Tables] = {}

    def tables(self, most: float) -> _Tables:
        """Tables that reach past `most`. Their width depends on it alone, not on earlier calls."""
        width = max(1 << int(most).bit_length(), _NARROWEST)
        if width not in self._by_width:
            try:
                tables = customer_tables(self.study, self.queue, width, self.times)
            except LimitError as error:
                raise LimitError(f"{error}, or use the method uniformization:waits=false") from None
            rows = np.searchsorted(self.times, self.study.points)
            at_points = {name: Lookup(_rows(t, rows)) for name, t in tables.by_metric().items()}
            if self.study.queues[self.queue].has_room_limit:
                capacity = self.study.network.at(self.study.points).capacity[:, [self.queue]]
                admitted = np.arange(width) < capacity
                at_points = {k: Lookup(np.where(admitted, t[0], 0)) for k, t in at_points.items()}
                at_points["wait_mean"] = Lookup(at_points["wait_mean"][0], admitted)
            self._by_width[width] = _Tables(at_points, tables)
        return self._by_width[width]

    def totals(self, tables: CustomerTables, visits: Visits) -> dict[str, Ratio]:
        """Abandonment and wait over all who arrive before the horizon.

        To what was seen, add what those still present can expect, and take away what the starting
        backlog could expect, since they are not arrivals.
        """
        present, initial = visits.present.astype(np.int64), self.study.queues[self.queue].initial

        def outstanding(table: Floats) -> Floats:
            ahead: Floats = np.append(0.0, table[-1].cumsum())[present]
            return ahead - float(table[0, :initial].sum())

        waited = visits.waiting_time + outstanding(tables.finite_wait)
        stranded = (present > 0) & (tables.stranded[-1, present - 1] > STRANDED)
        return {
            "abandon_probability": Ratio(
                visits.abandoned + outstanding(tables.abandon_probability), visits.arrived
            ),
            "wait_mean": Ratio(np.where(stranded, np.inf, waited), visits.arrived - visits.lost),
        }

    def service_level(self, tables: CustomerTables, counts: Floats, levels: Floats) -> Ratio:
        """Over all arrivals, from `counts[node, queue, replication]` at the quadrature's nodes."""
        assert tables.service_level is not None
        network, queue, rows = self.study.network, self.queue, self.node_rows[:, None]
        rates, found = network.at(self.quadrature.nodes), counts[:, queue].astype(np.int64)
        at = States(network, counts.swapaxes(0, 1), rates.servers.T[..., None], None)
        admitted = found < rates.capacity[:, [queue]]
        chance = tables.service_level[rows, found] * admitted
        inflow = rates.arrival_rate[:, [queue]] * levels
        answered = inflow * chance
        for route in np.flatnonzero(network.route_target == queue):
            source = network.route_source[route]
            if network.route_after_abandon[route]:
                flow = rates.abandon_rate[:, [source]] * at.waiting(source)
            else:
                flow = rates.service_rate[:, [source]] * at.busy(source)
            flow *= rates.route_probability[:, [route]]
            if source == queue:  # It is not ahead of itself, and is never blocked.
                answered += flow * tables.service_level[rows, found - 1]
            else:
                answered += flow * chance
            inflow += flow * admitted if network.stays[queue] and source != queue else flow
        return Ratio(self.quadrature.weights @ answered, self.quadrature.weights @ inflow)


def _rows(table: Floats, rows: Ints) -> Floats:
    """Some rows of a table, or just one if they are all the same by construction."""
    return table[:1] if table.strides[0] == 0 else table[rows]
