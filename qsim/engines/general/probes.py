"""What an arrival meets at exactly each output time, where that can be had without a window.

If the chance of an arrival in the next moment is known from the state, each replication stands
for one arrival at each output time, weighted by that chance. Whether it is delayed or turned away
follows from the counts. The rest comes from a probe: an imagined customer who takes no server and
no place, and is in service whenever fewer customers are ahead of it than there are servers.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from qsim.core.arrays import Bools, Floats, Ints
from qsim.engines.general.eligibility import (
    has_known_flow,
    is_displaceable,
    is_faithful,
    is_outranked,
)
from qsim.engines.general.following import PROBED, ProbedModel, Scratch, follow_all
from qsim.engines.general.setup import Setup
from qsim.measures import sums
from qsim.measures.meter import IMAGINED, Meter, columns
from qsim.measures.records import (
    SERVING,
    TIE,
    VISIT,
    Records,
    Rows,
    blank,
)
from qsim.replication.simulator import Ratio
from qsim.results.estimates import Key

_MANY = 2.0**40  # stands for infinitely many servers, so that differences stay exact


class Probes:
    """The queues of a study whose arrivals can be weighted, and those that can be probed too."""

    def __init__(self, setup: Setup, *, long_run: bool) -> None:
        self.setup, queues = setup, range(len(setup.queues))
        routed = set(setup.network.route_target.tolist())
        self.weighted = [
            queue
            for queue in queues
            if has_known_flow(setup, queue)
            and not (long_run and (queue in routed or setup.has_arrivals(queue)))
        ]
        self.probed = [
            queue
            for queue in self.weighted
            if is_faithful(setup, queue) and not (queue in routed and is_outranked(setup, queue))
        ]
        self.overtaken = any(is_outranked(setup, queue) for queue in self.probed)
        """Whether a probe may have to wait for customers who come after it."""
        self._model = self._tabulate()

    def blank(self, size: int) -> Any:
        """Room for what the probes meet, `[replication, probed queue, point]`."""
        return blank((size, len(self.probed), len(self._model.points)), sums.ARRIVALS)

    def follow(
        self, records: Records, known: Floats, keys: Ints, meter: Meter, first: int, met: Rows
    ) -> Bools:
        """Fill `met` for replications that the meter has taken, from `first` on.

        Returns those in which some probe's fate depends on events after the time `known`.
        """
        undecided = np.zeros(len(known), bool)
        if self.probed:
            most = int(np.diff(records.visit_ends, prepend=0).max()) + 1
            follow_all(
                records,
                self._model,
                self.setup.tables,
                np.ascontiguousarray(known),
                keys[first:],
                meter.sums.present[first:],
                meter.sums.in_use[first:],
                met[first:],
                undecided,
                Scratch(
                    np.empty(len(self.setup.classes) + 2, np.int64),
                    np.empty(most, np.int64),
                    np.empty((3, most)),
                    blank(1, VISIT),
                ),
            )
        return undecided

    def ratios(self, meter: Meter, met: Any, levels: Floats) -> Iterator[tuple[Key, Ratio]]:
        """The series that replace those of the meter's windows."""
        network = self.setup.network
        at = network.at(self._model.points * (1 + TIE))
        for queue in self.weighted:
            line = meter.system.lines[queue]
            flow = (at.arrival_rate[:, queue, None] + IMAGINED / meter.system.scale) * levels
            for route in np.flatnonzero(network.route_target == queue):
                source = network.route_source[route]
                if network.route_after_abandon[route]:
                    rate, leaving = at.abandon_rate, meter.waiting(source)
                else:
                    links = meter.system.queue_links[source]
                    rate, leaving = at.service_rate, meter.in_use(links, SERVING)
                flow = flow + (rate[:, source] * at.route_probability[:, route])[:, None] * leaving
            full = meter.full(queue)
            found = {"delay_probability": Ratio(flow * (meter.all_busy(queue) | full), flow)}
            if line.turns_away:
                found["blocking_probability"] = Ratio(flow * full, flow)
            if queue in self.probed:
                admitted = flow * ~full
                own = columns(met[:, self.probed.index(queue)].T)
                found["abandon_probability"] = Ratio(admitted * own.abandoned, flow)
                found["wait_mean"] = Ratio(np.where(admitted > 0, own.wait, 0) * admitted, admitted)
                if meter.system.answer_within is not None:
                    found["service_level"] = Ratio(admitted * own.answered, flow)
            yield from ((Key(line.name, name), ratio) for name, ratio in found.items())

    def _tabulate(self) -> ProbedModel:
        setup, probed = self.setup, blank(len(self.probed), PROBED)
        times, servers = [np.zeros(0)], [np.zeros(0)]
        for place, number in enumerate(self.probed):
            queue, start = setup.queues[number], sum(map(len, times))
            schedule = setup.servers[queue.station]
            times.append(np.append(schedule.times, math.inf))
            servers.append(np.minimum(np.append(schedule.values, 0), _MANY))
            probed[place] = (
                number,
                setup.network.station[number],
                queue.priority,
                queue.discipline == "preemptive-priority",
                is_displaceable(setup, number),
                queue.when_servers_drop == "restart",
                is_outranked(setup, number),
                setup.timings[number].service,
                setup.timings[number].patience,
                start,
                start + len(schedule.times),
            )
        return ProbedModel(
            probed,
            setup.network.station.astype(np.int64),
            np.array([queue.priority for queue in setup.queues], np.int64),
            np.concatenate(times),
            np.concatenate(servers),
            np.array(setup.study.points),
            float(setup.study.answer_within or 0.0),
        )
