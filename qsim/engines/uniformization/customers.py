"""What customers meet, from each replication's counts and the tagged-customer tables.

A table gives what a customer can expect when a given number are ahead. Looking a replication's
count up in it follows that customer to the end exactly, with no need to simulate its wait.
"""

import math
from typing import NamedTuple

import numpy as np

from qsim.core.arrays import Floats, Ints
from qsim.core.errors import LimitError
from qsim.model.markov import States
from qsim.model.study import Study
from qsim.replication.simulator import Lookup
from qsim.theory.customers import STRANDED, CustomerTables, customer_tables, has_served_wait
from qsim.theory.station import flows_by_state
from qsim.theory.totals import Sums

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
        start, end = study.warm_up or 0.0, study.end
        pieces = min(max(math.ceil((end - start) * fastest), _FEWEST_PIECES), _MOST_PIECES)
        kinks = onward.breaks[onward.jumps] - (study.answer_within or 0)
        edges = np.concatenate(
            [np.linspace(start, end, pieces + 1), kinks, network.timeline.breaks]
        )
        edges = np.unique(np.clip(edges, start, end))
        half = np.diff(edges)[:, None] / 2
        nodes = edges[:-1, None] + half * (1 + np.array([-1, 1]) / math.sqrt(3))
        return cls(nodes.ravel(), np.repeat(half, 2))


class _Tables(NamedTuple):
    at_points: dict[str, Lookup]
    everywhere: CustomerTables
    """At the end of the warm-up, the points, the quadrature's nodes and the horizon."""


class Customers:
    """The customers of one queue for which `has_customer_tables`."""

    def __init__(self, study: Study, queue: int, quadrature: Quadrature) -> None:
        self.study, self.queue, self.quadrature = study, queue, quadrature
        ends = [study.warm_up or 0.0, study.end]
        self.times = np.union1d(ends, np.append(study.points, quadrature.nodes))
        self.end_rows = np.searchsorted(self.times, ends)
        self.node_rows = np.searchsorted(self.times, quadrature.nodes)
        self.rates = study.network.at(quadrature.nodes)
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
            self._by_width[width] = _Tables(at_points, tables)
        return self._by_width[width]

    def followed(self, tables: CustomerTables, sums: Sums, at_start: Floats) -> Sums:
        """The abandonments and the waits of all who arrive between the warm-up and the horizon.

        To what was seen, add what those still present can expect, and take away what those
        present `at_start` could expect, since they are not among the arrivals.
        """
        (first, last), present = self.end_rows, sums["present"].astype(np.int64)
        earlier = at_start.astype(np.int64)

        def outstanding(table: Floats) -> Floats:
            before, after = (np.append(0.0, table[row].cumsum()) for row in (first, last))
            return after[present] - before[earlier]

        waited = sums["waiting"] + outstanding(tables.finite_wait)
        stranded = (present > 0) & (tables.stranded[last, present - 1] > STRANDED)
        abandons = sums["abandoned"] + outstanding(tables.abandon_probability)
        return {"abandons": abandons, "wait": np.where(stranded, np.inf, waited)}

    def integrated(self, tables: CustomerTables, counts: Floats, levels: Floats) -> Sums:
        """The sums that need the quadrature, from `counts[node, queue, replication]`."""
        wanted = {"answered": tables.service_level}
        if has_served_wait(self.study, self.queue):
            wanted["served_wait"] = tables.served_wait
        rows = {k: _rows(table, self.node_rows) for k, table in wanted.items() if table is not None}
        if not rows:
            return {}
        at = States.over_time(self.study, self.rates, counts.swapaxes(0, 1))
        flows = flows_by_state(at, self.queue, self.rates, levels, rows)
        flows["timed"] = flows["offered"]
        names = [*rows, "timed"] if "answered" in rows else [*rows]
        return {name: self.quadrature.weights @ flows[name] for name in names}


def _rows(table: Floats, rows: Ints) -> Floats:
    """Some rows of a table, or just one if they are all the same by construction."""
    return table[:1] if table.strides[0] == 0 else table[rows]
