"""Which customers speak for each output time: a probe, or the real arrivals in a window."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from qsim.core.arrays import Floats
from qsim.engines.simpy.layout import Layout
from qsim.model.distribution import Distribution
from qsim.model.study import Study

_FEWEST_SERVERS = 5  # keeps a window within a tenth of a service time either side


class Windows(NamedTuple):
    """For each point, the arrivals from `low` and before `high`. The windows do not overlap."""

    low: Floats
    high: Floats

    def sums(self, times: Floats, columns: Floats) -> Floats:
        """Each row of `columns`, summed over the arrivals in each window."""
        window = self.low.searchsorted(times, "right") - 1
        window[(window < 0) | (times >= self.high[window])] = count = len(self.low)
        return np.array([np.bincount(window, row, count + 1)[:count] for row in columns])


def since_previous(points: Floats) -> Windows:
    return Windows(np.append(0.0, points[:-1]), points)


def nearest(points: Floats, horizon: float) -> Windows:
    """Every arrival up to the horizon counts at the nearest output time."""
    middles = (points[1:] + points[:-1]) / 2
    return Windows(np.append(0.0, middles), np.append(middles, np.nextafter(horizon, np.inf)))


def narrow(layout: Layout, number: int, points: Floats, horizon: float) -> Windows:
    """About one service completion of a busy station wide, and never across a jump in a curve."""
    timeline, at = layout.network.timeline, layout.network.at(points)
    servers = np.nan_to_num(at.servers[:, number], posinf=0.0)
    pace = at.service_rate[:, number] * np.maximum(servers, _FEWEST_SERVERS)
    reach = 0.5 / np.maximum(pace, 10 / horizon)
    jumps = np.concatenate([[0.0], timeline.breaks[timeline.jumps], [np.inf]])
    after = jumps.searchsorted(points * (1 + 1e-11), "right")
    middles = (points[1:] + points[:-1]) / 2
    return Windows(
        np.max([points - reach, jumps[after - 1], np.append(0.0, middles)], axis=0),
        np.min([points + reach, jumps[after], np.append(middles, np.inf)], axis=0),
    )


def irregular(study: Study, layout: Layout) -> set[int]:
    """The queues whose arrivals are shaped by a distribution that is not exponential."""
    sources = [n for n, queue in enumerate(study.queues) if not queue.poisson_arrivals]
    for queue, routes in zip(study.queues, layout.queues, strict=True):
        if any(law and not law.is_exponential for law in (queue.service, queue.patience)):
            sources += [route.target for route in routes.after_service + routes.after_abandon]
    return _downstream(layout, sources)


def timetabled(study: Study, layout: Layout) -> set[int]:
    """The queues whose arrivals may fall only at certain times, which a narrow window misses."""
    return _downstream(
        layout,
        (
            number
            for number, queue in enumerate(study.queues)
            if queue.arrival_times is not None or _has_atoms(queue.interarrival)
        ),
    )


def _has_atoms(law: Distribution | None) -> bool:
    return law is not None and (law.name in ("deterministic", "empirical") or law.is_count)


def _downstream(layout: Layout, sources: Iterable[int]) -> set[int]:
    found: set[int] = set()
    fresh = set(sources)
    while fresh:
        found |= fresh
        queues = [layout.queues[number] for number in fresh]
        fresh = {r.target for q in queues for r in q.after_service + q.after_abandon} - found
    return found
