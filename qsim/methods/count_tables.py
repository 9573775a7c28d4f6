"""The table and the totals for a method that knows distributions, and what arrivals find."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from qsim.core import limits
from qsim.core.arrays import Floats, Ints
from qsim.methods.totals import add_totals
from qsim.model.study import Study
from qsim.results.estimates import Estimates
from qsim.theory.customers import STRANDED, Line, customer_tables, has_served_wait
from qsim.theory.totals import Sums, customer_ratios, divide, staffed_time

_GAUSS = 0.5 + np.array([-0.5, 0.5]) / np.sqrt(3)


class CountTable(NamedTuple):
    """`values[row, k]` belongs to the count `first[row] + k`."""

    first: Ints
    values: Floats

    def rows(self, which: Ints | slice) -> "CountTable":
        """Some of the rows."""
        return CountTable(self.first[which], self.values[which])

    def aligned(self) -> tuple[int, Floats]:
        """The least count of all, and the values with a column for each count from there."""
        low, high = int(self.first.min()), int(self.first.max())
        if low == high:
            return low, self.values
        table = np.zeros((len(self.first), high - low + self.values.shape[1]))
        for rows, counts in self._runs():
            table[rows, counts.start - low : counts.stop - low] = self.values[rows]
        return low, table

    def weigh(self, tables: Mapping[str, Floats], times: Ints) -> Sums:
        """Each row's sum of its values times those of `table[times[row], count]`."""
        sums = {name: np.empty(len(times)) for name in tables}
        for rows, counts in self._runs():
            for name, table in tables.items():
                own = table[0, counts] if table.strides[0] == 0 else table[times[rows], counts]
                sums[name][rows] = np.vecdot(self.values[rows], own)
        return sums

    def _runs(self) -> Iterator[tuple[slice, slice]]:
        """Runs of rows that hold the same counts."""
        ends = ((self.first[1:] != self.first[:-1]).nonzero()[0] + 1).tolist()
        for start, end in zip([0, *ends], [*ends, len(self.first)], strict=True):
            first = int(self.first[start])
            yield slice(start, end), slice(first, first + self.values.shape[1])


class QueueCounts(NamedTuple):
    """What a method knows of one queue. The names of sums are those of `qsim.theory.totals`."""

    probabilities: CountTable
    """At each of the study's points."""
    rates: Sums
    """At each point, of "offered", "delayed", "refused" and "admitted"."""
    sums: Sums
    """From the warm-up to the horizon, or in steady state over one unit of time.

    "served_waiting" is the time spent waiting by those who go on to be served."""
    ends: CountTable
    """The probabilities at the end of the warm-up and at the horizon."""
    found: CountTable | None = None
    """If `has_customer_tables`, the rate of admission at each point, by the count found."""
    admitted: tuple[Floats, CountTable] | None = None
    """With `answer_within`: rising times, and that rate integrated from each to the next."""


def add_queue_counts(estimates: Estimates, queues: Sequence[QueueCounts]) -> None:
    """Add each queue's distribution, what its customers meet, and every total."""
    study, lines = estimates.study, {}
    steady = study.over == "steady-state"
    staffed = study.network.at(0.0).servers if steady else staffed_time(study)
    for q, queue in enumerate(queues):
        name, rates, (first, values) = study.queue_names[q], queue.rates, queue.probabilities
        queue.sums["staffed"] = staffed[q]
        if queue.found:
            rates = rates | _expect(study, q, queue, queue.found)
            if steady:
                lines[q] = Line.of(study, q, queue.found.values[0], int(queue.found.first[0]))
        for metric, pair in customer_ratios(rates, [study.queues[q]]).items():
            estimates.add(metric, divide(*pair), name)
        if len(first) * (first.max() - first.min() + values.shape[1]) <= limits.limit("rows"):
            estimates.add_distribution(name, *queue.probabilities.aligned()[::-1])
        else:
            estimates.notes.append(f"the distribution of {name} is too large to keep")
    add_totals(estimates, [queue.sums for queue in queues], lines)


def _expect(study: Study, q: int, queue: QueueCounts, found: CountTable) -> Sums:
    """What those who come at each point can expect. The same over the whole time joins its sums.

    The tables of waits are the costly part, so everything that needs them goes in one call.
    """
    sums, admitted, points = queue.sums, queue.rates["admitted"], len(study.points)
    times, tables = [np.nan_to_num(study.points)], [found]
    if follows := study.over == "time" and study.at_horizon == "follow":
        # Each of those present is like an arrival who finds the ones ahead of it.
        first, masses = queue.ends.aligned()
        present = np.hstack(
            [np.ones((2, first)), masses[:, :0:-1].cumsum(axis=1)[:, ::-1], [[0], [0]]]
        )
        times.append(np.array([study.warm_up or 0.0, study.end]))
        tables.append(CountTable(np.zeros(2, np.int64), present))
        if queue.admitted:
            nodes, flows = _quadrature(study, q, *queue.admitted)
            times.append(nodes)
            tables.append(flows)
    unique, rows = np.unique(np.concatenate(times), return_inverse=True)
    width = max(int(first.max()) + values.shape[1] for first, values in tables)
    fates = customer_tables(study, q, width, unique)
    wanted = {"abandons": fates.abandon_probability, "wait": fates.finite_wait}
    wanted |= {"stranded": fates.stranded} if fates.stranded[:, -1].any() else {}
    optional = {"answered": fates.service_level, "served_wait": fates.served_wait}
    wanted |= {name: table for name, table in optional.items() if table is not None}

    rates = found.weigh(wanted, rows[:points])
    if "stranded" in rates:
        rates["wait"][rates.pop("stranded") > STRANDED * admitted] = np.inf
    if study.over == "steady-state":
        sums |= {name: rates[name][0] for name in optional if name in rates}
    elif follows:
        ends = tables[1].weigh(wanted, rows[points : points + 2])
        later = {name: values[1] - values[0] for name, values in ends.items()}
        sums["abandons"] = min(max(sums["abandoned"] + later["abandons"], 0), sums["admitted"])
        endless = later.get("stranded", 0) > STRANDED * (sums["admitted"] + 100 * present[0].sum())
        sums["wait"] = np.inf if endless else max(sums["waiting"] + later["wait"], 0)
        if has_served_wait(study, q):
            sums["served_wait"] = max(sums["served_waiting"] + later["served_wait"], 0)
        if queue.admitted:
            answered = tables[2].weigh({"": wanted["answered"]}, rows[points + 2 :])[""].sum()
            sums["answered"] = min(max(answered, 0), sums["admitted"])
    return rates


def _quadrature(
    study: Study, q: int, spans: Floats, admitted: CountTable
) -> tuple[Floats, CountTable]:
    """Times after the warm-up, and the admissions that each stands for.

    Within a span customers are taken to come evenly, which matters only if the station changes.
    """
    start, own = study.warm_up or 0.0, study.queues[q]
    if None not in (curve.constant for curve in (own.servers, own.service_rate, own.abandon_rate)):
        first, table = admitted.rows(slice(spans.searchsorted(start, "right") - 1, None)).aligned()
        return np.array([start]), CountTable(np.array([first]), table.sum(axis=0)[None])
    network, within = study.run_out, study.answer_within or 0.0
    servers = network.timeline.coefficients[:, network.servers[q], 0]
    changes = network.timeline.breaks[1:][servers[1:] != servers[:-1]]
    cuts = np.union1d(spans, changes - within)
    cuts = cuts[(start <= cuts) & (cuts <= spans[-1])]
    starts, lengths = cuts[:-1], np.diff(cuts)
    span = spans.searchsorted(starts, "right") - 1
    # The chance of an answer in time varies only where the station changes before it is due.
    middles = starts + lengths / 2
    varies = changes.searchsorted(middles + within) > changes.searchsorted(middles)
    varies |= None in (own.service_rate.constant, own.abandon_rate.constant)
    piece = np.append(np.flatnonzero(~varies), np.flatnonzero(varies).repeat(len(_GAUSS)))
    offsets = np.append(np.zeros((~varies).sum()), np.tile(_GAUSS, varies.sum()))
    shares = lengths / np.diff(spans)[span] / np.where(varies, len(_GAUSS), 1)
    lows, values = admitted.rows(span[piece])
    return starts[piece] + offsets * lengths[piece], CountTable(lows, values * shares[piece, None])
