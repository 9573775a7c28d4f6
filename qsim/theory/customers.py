"""What happens to a customer at a Markovian first-come-first-served station."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from qsim.core import limits
from qsim.core.arrays import Floats, Ints
from qsim.model.study import Study
from qsim.model.timeline import tidy
from qsim.theory import backward

STRANDED = 1e-9
"""The chance of waiting for ever above which a mean wait is reported as infinite."""
_NEGLIGIBLE = 1e-15
_ENTRIES_A_STATE = 10  # how an entry of a table counts against the limit on states


class CustomerTables(NamedTuple):
    """Read-only tables `[time, number ahead]` for a customer who is in the station."""

    abandon_probability: Floats
    finite_wait: Floats
    """The mean wait, leaving out the time after a line has stopped for ever."""
    stranded: Floats
    """The chance of being left in such a line."""
    service_level: Floats | None
    """The chance of being in service at some time within `answer_within`, if there is one."""
    served_wait: Floats | None
    """The mean wait, counting as 0 that of one who abandons. Only where nothing varies in time."""

    @property
    def wait_mean(self) -> Floats:
        if not self.stranded[:, -1].any():
            return self.finite_wait
        return np.where(self.stranded > STRANDED, np.inf, self.finite_wait)

    def by_metric(self) -> dict[str, Floats]:
        """The tables that give a metric when they are averaged over the numbers found."""
        tables = {"abandon_probability": self.abandon_probability, "wait_mean": self.wait_mean}
        if self.service_level is not None:
            tables["service_level"] = self.service_level
        return tables


class Line(NamedTuple):
    """The customers who join a first-come-first-served line in steady state."""

    admitted: float
    """The rate of all who are admitted, whether or not they wait."""
    joining: Floats
    """The rates of those who find all the servers busy and 0, 1, 2 ... waiting."""
    drain: float
    """The rate at which the servers together finish."""
    abandon: float

    @classmethod
    def of(cls, study: Study, queue: int, found: Floats, first: int = 0) -> "Line":
        """From the rates of those who are admitted and find `first`, `first` + 1 ... ahead."""
        rates = study.network.at(0.0)
        servers = rates.servers[queue]
        free = int(min(servers - first, len(found)))
        joining = found[free:] if free >= 0 else np.append(np.zeros(-free), found)
        rare = np.searchsorted(joining[::-1].cumsum(), _NEGLIGIBLE * found.sum(), side="right")
        drain = rates.service_rate[queue] * servers if servers < np.inf else 0.0
        return cls(found.sum(), joining[: len(joining) - rare], drain, rates.abandon_rate[queue])

    def served_wait(self) -> float:
        """The waiting per unit of time of those who go on to be served."""
        if not self.drain:
            return 0.0
        stages = 1 / (self.drain + self.abandon * np.arange(1, len(self.joining) + 1))
        return float(self.joining @ (self.drain * stages * stages.cumsum()))

    def longer_than(self, time: float) -> float:
        """The rate of those who wait for longer than `time`: see `backward.answered_in_line`."""
        from scipy import special

        stages, chances = np.arange(1.0, len(self.joining) + 1), np.ones(len(self.joining))
        if self.drain and self.abandon:
            spent = -np.expm1(-self.abandon * time)
            chances = 1 - special.betainc(stages, self.drain / self.abandon, spent)
        elif self.drain:
            chances = special.gammaincc(stages, self.drain * time)
        return float(np.exp(-self.abandon * time) * (self.joining @ chances))


def wait_percentile(lines: Sequence[Line], level: float) -> float:
    """The wait that `level` percent of those admitted to these lines do not exceed."""
    from scipy.optimize import brentq

    beyond = (1 - level / 100) * sum(line.admitted for line in lines)
    if not beyond > 0:
        return np.nan
    if sum(line.joining.sum() for line in lines) <= beyond:
        return 0.0

    def excess(time: float) -> float:
        return sum(line.longer_than(time) for line in lines) - beyond

    moving = [line for line in lines if line.drain + line.abandon > 0]
    if sum(line.joining.sum() for line in lines if line.drain + line.abandon == 0) >= beyond:
        return np.inf
    high = max(1 / (line.drain + line.abandon) for line in moving)
    while excess(high) > 0:
        high *= 4
    return float(brentq(excess, 0.0, high, xtol=1e-14 * high, rtol=1e-10))


class _Cells(NamedTuple):
    """A station's own cells: see `backward`."""

    breaks: Floats
    servers: Ints
    cubics: Floats


def has_customer_tables(study: Study, queue: int) -> bool:
    """Whether a customer's wait in this queue depends only on the number ahead of it there.

    It does at a Markovian station with one class, and for the first class under pre-emptive
    priority with unlimited room and no balking, unless a full station downstream can hold
    customers back.
    """
    if study.process or study.clock == "discrete":
        return False
    own, network = study.queues[queue], study.network
    if any(law and not law.is_exponential for law in (own.service, own.patience)):
        return False
    if own.discipline in ("lifo", "processor-sharing") and own.discipline in study.features:
        return False
    if own.when_servers_drop == "finish" and "finish" in study.features:
        return False
    for other in np.flatnonzero(network.station == network.station[queue]):
        outranked = study.queues[other].priority > own.priority
        ignored = own.discipline == "preemptive-priority" and not (own.has_room_limit or own.balk)
        if other != queue and not (outranked and ignored):
            return False
    return not any(
        target.station != own.station and target.when_full == "stay" and target.has_room_limit
        for target in (study.queues[n] for n in network.route_target[network.route_source == queue])
    )


def has_served_wait(study: Study, queue: int) -> bool:
    """Whether some abandon a queue whose servers and rates of departure never change."""
    own = study.queues[queue]
    return all(curve.constant for curve in (own.servers, own.service_rate, own.abandon_rate))


def customer_tables(
    study: Study,
    queue: int,
    width: int,
    times: ArrayLike | None = None,
    servers: tuple[ArrayLike, ArrayLike] | None = None,
) -> CustomerTables:
    """The tables of a queue for which `has_customer_tables`, good to about 1e-8.

    Args:
        queue: its place in `study.queues`.
        width: the tables cover 0 to `width` − 1 customers ahead. No entry depends on it.
        times: in rising order; by default the study's points.
        servers: the starts (from 0) and the counts of steps that replace the station's servers.
    """
    times = np.nan_to_num(np.array(study.points if times is None else times, dtype=float, ndmin=1))
    cells = _cells(study, queue, width, servers)
    shape = len(times), width
    rows = times if len(cells.breaks) > 1 else times[:1]
    limits.check("states", len(rows) * width / _ENTRIES_A_STATE, "states in a table of waits")
    count, (service, abandon, _) = int(cells.servers[-1]), cells.cubics[-1, :, 0].tolist()
    place = np.maximum(np.arange(1.0, width + 1) - count, 0)
    stops = count * service + abandon == 0
    final = np.zeros(width) if stops else place / (count * service + abandon * np.maximum(place, 1))

    def reward(gain: ArrayLike, final: Floats) -> Floats:
        if len(cells.breaks) == 1:
            return final
        cubics = cells.cubics.copy()
        cubics[:, 2] = gain
        return np.maximum(
            backward.expected_reward(cells.breaks, cells.servers, cubics, rows, final), 0
        )

    wait = reward([1.0, 0, 0, 0], final)
    if (cells.cubics[:, 1] == cells.cubics[-1, 1]).all():
        abandons = abandon * wait
    else:
        abandons = reward(cells.cubics[:, 1], abandon * final)
    stranded = reward(0.0, np.minimum(place, 1)) if stops else np.zeros(width)
    level = None
    if (within := study.answer_within) is not None:
        level = np.broadcast_to(_service_level(cells, rows, within, width), shape)
    served_wait = None
    if len(cells.breaks) == 1 and not stops:
        stages = np.minimum(place, 1) / (count * service + abandon * np.maximum(place, 1))
        served_wait = np.broadcast_to((1 - abandons) * stages.cumsum(), shape)
    return CustomerTables(
        np.broadcast_to(abandons, shape),
        np.broadcast_to(wait, shape),
        np.broadcast_to(stranded, shape),
        level,
        served_wait,
    )


def _service_level(cells: _Cells, times: Floats, within: float, width: int) -> Floats:
    if len(cells.breaks) > 1:
        return backward.answered(*cells, times, np.maximum(tidy(times + within), times), width)
    count, (service, abandon, _) = int(cells.servers[0]), cells.cubics[0, :, 0]
    in_line = backward.answered_in_line(count * service, abandon, float(within), width - count)
    return np.concatenate([np.ones(count), in_line])


def _step_values(steps: tuple[ArrayLike, ArrayLike], times: Floats) -> Floats:
    starts, values = np.asarray(steps[0], dtype=float), np.asarray(steps[1], dtype=float)
    return values[np.maximum(np.searchsorted(starts, times, side="right") - 1, 0)]


def _cells(
    study: Study, queue: int, width: int, steps: tuple[ArrayLike, ArrayLike] | None
) -> _Cells:
    """The cells within which the station's servers are constant and its rates are cubics."""
    own = study.queues[queue]
    service, abandon = own.service_rate.constant, own.abandon_rate.constant
    if service is not None and abandon is not None and (steps or own.servers.constant is not None):
        breaks, servers = (np.array(x, dtype=float) for x in steps or ([0], [own.servers.constant]))
        cubics = np.zeros((len(breaks), 3, 4))
        cubics[:, :2, 0] = service, abandon
    else:
        network = study.run_out
        timeline = network.timeline.split(steps[0]) if steps else network.timeline
        breaks, columns = timeline.breaks, [network.service[queue], network.abandon[queue]]
        cubics = np.zeros((len(breaks), 3, 4))
        cubics[:, :2] = timeline.coefficients[:, columns]
        cubics[-1] = np.maximum(cubics[-1], 0)
        servers = timeline.coefficients[:, network.servers[queue], 0]
        servers = _step_values(steps, breaks) if steps else servers
    servers = np.minimum(servers, width).astype(np.int64)
    if len(breaks) == 1:
        return _Cells(breaks, servers, cubics)
    changes = (cubics[1:] != cubics[:-1]).any(axis=(1, 2)) | cubics[1:, :, 1:].any(axis=(1, 2))
    keep = np.append(True, changes | (servers[1:] != servers[:-1]))
    return _Cells(breaks[keep], servers[keep], cubics[keep])
