"""Whether a model has a steady state.

Only conditions that every stable model meets are tested, so an unstable one can pass: where
abandonment or blocking upstream sets a station's load, a lower bound stands in for that load.
"""

import math
from typing import NamedTuple, NoReturn

import numpy as np

from qsim.core.arrays import Bools, Floats
from qsim.core.errors import ModelError
from qsim.model.keys import dotted
from qsim.model.queue import Queue
from qsim.model.study import Study
from qsim.theory.erlang import erlang
from qsim.theory.traffic import reaching, throughput

_ROUNDING = 1e-10
_SLACK = 1e-6
_DOUBT = 0.8  # the part of an Erlang formula's flow that is counted on where it is not exact
_ROUNDS = 30
_ADVICE = 'add servers, abandonment or a finite waiting_room, or use over = "time"'


def check_stable(study: Study) -> None:
    """Raise a ModelError that names the station and its load if there is no steady state.

    A user's own JumpProcess is not judged.
    """
    if study.clock == "discrete":
        for queue in study.queues:
            _check_discrete(queue, int(study.end))
    elif study.queues:
        _Flows(study).check()


def _check_discrete(queue: Queue, periods: int) -> None:
    curves = queue.arrival_rate, queue.service_rate, queue.servers, queue.waiting_room
    values = [
        [c.constant] * periods if c.constant is not None else c(range(periods)) for c in curves
    ]
    arrivals, departures, servers, room = values
    leaving = math.fsum(departures)
    rooms = zip(arrivals, room, servers, strict=True)
    arriving = math.fsum(mean for mean, places, count in rooms if places + count == math.inf)
    drain = math.fsum(p * count for p, count in zip(departures, servers, strict=True) if p)
    regular = queue.arrivals and not any(law.variance for law in queue.arrivals)
    if _overloaded(arriving, drain, bool(regular and set(departures) <= {0, 1})):
        load, staffed = (arriving / leaving, drain / leaving) if leaving else (math.inf, servers[0])
        _refuse(
            queue,
            load,
            staffed,
            advice='add servers or a finite waiting_room, or use over = "time"',
        )


def _overloaded(load: float, servers: float, regular: bool = False) -> bool:
    """A load equal to the servers is too much, unless nothing is random."""
    slack = _ROUNDING if regular else -_ROUNDING
    return load > 0 and load >= servers * (1 + slack)


def _refuse(
    queue: Queue, load: float, servers: float, bound: str = "", advice: str = _ADVICE
) -> NoReturn:
    count = f"{servers:.6g} server{'' if servers == 1 else 's'}"
    cause = f"its load is {bound}{load:.6g} on {count}, so the line grows without end; {advice}"
    if load == math.inf:
        cause = 'customers arrive and never leave; give them a way out, or use over = "time"'
    raise ModelError(f"unstable, with no steady state: {cause}", dotted("stations", queue.station))


class _Least(NamedTuple):
    """Flows that each queue has at the least."""

    served: Floats
    abandoned: Floats


class _Flows:
    """The mean flows of a continuous-time network with constant rates."""

    def __init__(self, study: Study) -> None:
        self.queues, self.network = study.queues, study.network
        self.rates = rates = self.network.at(0.0)
        self.after_service, self.after_abandon = self.network.routing(0.0)
        self.impatient = (rates.abandon_rate > 0) & (rates.servers < np.inf)
        self.limited = rates.capacity < np.inf
        self.together = self.network.station[:, None] == self.network.station
        self.holds = (self.network.stays & self.limited) & ~self.together  # [source, target]
        self.alone = self.together.sum(axis=1) == 1
        self.markovian = np.array([_is_markovian(queue) for queue in self.queues])
        self.regular = all(_is_regular(queue) for queue in self.queues)

    def check(self) -> None:
        sheds = self.impatient | self.limited
        routed = self.after_service.any(axis=1) | (self.impatient & self.after_abandon.any(axis=1))
        if (sheds & (routed | ~self.alone)).any() or self.after_service[self.holds].any():
            self._check_bounds()
        else:
            inflow = throughput(self.rates.arrival_rate, self.after_service)
            self._check_loads(np.where(sheds, 0, inflow))

    def _check_loads(self, served: Floats) -> None:
        with np.errstate(divide="ignore", invalid="ignore"):
            work = np.where(served > 0, served / self.rates.service_rate, 0.0)
        loads = np.bincount(self.network.station, work)[self.network.station]
        for queue in np.flatnonzero(served > 0):
            if _overloaded(loads[queue], self.rates.servers[queue], self.regular):
                _refuse(self.queues[queue], loads[queue], self.rates.servers[queue])

    def _check_bounds(self) -> None:
        """Look for any flows that balance within the servers, by a linear program.

        The unknowns are each queue's served, abandoned, lost and piling-up flows, and each
        station's load beyond its servers. A stable model's own flows need none of the last two.
        """
        from scipy import optimize, sparse

        rates, count, least = self.rates, len(self.queues), self._least_flows()
        if not (scale := rates.arrival_rate.max()):
            return
        one, nothing = sparse.eye_array(count), sparse.csr_array((count, count))
        routes = self.after_service.T, self.after_abandon.T
        balance = sparse.hstack([one - routes[0], one - routes[1], one, one, nothing])
        turned = [self._may_turn_away(route.T).T * route for route in routes]
        losses = sparse.hstack([-turned[0], -turned[1], one, nothing, nothing])
        works = (rates.service_rate > 0) & (rates.servers > 0)
        work = scale / np.where(rates.service_rate > 0, rates.service_rate, np.inf)
        loads = sparse.hstack([self.together * work, nothing, nothing, nothing, -one])
        servers = np.minimum(self._effective_servers(), 1e15)
        allowed = rates.service_rate > 0, self.impatient, self.limited, *np.ones((2, count), bool)
        floors = np.concatenate([*least, np.zeros(3 * count)]) / scale
        costs = (
            _SLACK * work,
            np.zeros(2 * count),
            np.full(count, 1e4 * (1 + work.max())),
            works + 1,
        )
        solution = optimize.linprog(
            np.concatenate(costs),
            sparse.vstack([losses, loads]),
            np.concatenate([rates.arrival_rate / scale, servers * (1 - _SLACK)]),
            balance,
            rates.arrival_rate / scale,
            np.stack([floors, np.where(np.concatenate(allowed), np.inf, floors)], axis=1),
        )
        if not solution.success:
            return
        served, _, _, piling, _ = solution.x.reshape(5, count)
        served = np.where(served > _ROUNDING, served, 0.0)
        loads = self.together @ (served * work)
        patient = ~(self.impatient | self.limited) & (served > 0)
        for queue in np.argsort(~patient, kind="stable"):
            tight = patient[queue] and _overloaded(loads[queue], servers[queue], self.regular)
            if tight or loads[queue] > servers[queue] * (1 + _SLACK) + _ROUNDING:
                held = servers[queue] < min(rates.servers[queue], 1e15)
                advice = (
                    "its servers are held up by a full station, so enlarge that"
                    if held
                    else _ADVICE
                )
                advice = advice if patient[queue] else 'add servers, or use over = "time"'
                _refuse(self.queues[queue], loads[queue], servers[queue], "at least ", advice)
        if piling.max() > _SLACK:
            _refuse(self.queues[piling.argmax()], math.inf, 0)

    def _may_turn_away(self, routing: Floats) -> Bools:
        """Along which routes a full station can get rid of a customer, if only to another route."""
        return ~self.together & ~(self.holds & (routing >= 1 - _ROUNDING))

    def _effective_servers(self) -> Floats:
        """The servers, less the time for which a full station would hold a saturated one back."""
        rates, servers = self.rates, self.rates.servers.copy()
        simple = self.alone & self.markovian
        for source, target in np.argwhere(self.holds & (self.after_service >= 1 - _ROUNDING)):
            offered = rates.service_rate[source] * servers[source]
            if simple[source] and simple[target] and 0 < offered < np.inf:
                chosen = np.arange(len(servers)) == target
                servers[source] *= 1 - self._erlang(offered, chosen)["blocking_probability"][0]
        return servers

    def _least_flows(self) -> _Least:
        """Lower bounds for stations that shed customers, raised round by round from nothing.

        The Erlang formulas are exact for a Markovian station fed from outside alone. Elsewhere
        they are discounted, and a station with general times is taken as a loss system.
        """
        rates, sheds = self.rates, self.impatient | self.limited
        links = (self.after_service + self.after_abandon * self.impatient[:, None]) > 0
        rough = np.array([not queue.poisson_arrivals for queue in self.queues])
        known = sheds & self._outranks_the_rest() & ~(links & self.holds).any(axis=1)
        known &= ~reaching(links.T, rough) & (rates.service_rate > 0)
        trust = np.where(links.any(axis=0), _DOUBT, 1.0)[known]
        inflow, (served, abandoned) = rates.arrival_rate, np.zeros((2, len(sheds)))
        for _ in range(_ROUNDS if known.any() else 0):
            metrics = self._erlang(inflow[known], known)
            served = np.where(sheds, 0.0, inflow)
            served[known] = trust * rates.service_rate[known] * metrics["busy"]
            abandoned[known] = (trust == 1) * rates.abandon_rate[known] * metrics["waiting"]
            inflow = (
                rates.arrival_rate + served @ self.after_service + abandoned @ self.after_abandon
            )
        return _Least(served * sheds, abandoned)

    def _outranks_the_rest(self) -> Bools:
        """Which queues have their servers to themselves whenever they want them."""
        ranks = np.array([queue.priority for queue in self.queues])
        pre_empts = np.array([q.discipline == "preemptive-priority" for q in self.queues])
        first = (self.together & (ranks <= ranks[:, None])).sum(axis=1) == 1
        return self.alone | (first & pre_empts & ~self.limited)

    def _erlang(self, inflow: Floats, chosen: Bools) -> dict[str, Floats]:
        curves, network = self.network.timeline.at(0.0), self.network
        columns = network.service, network.servers, network.abandon, network.room
        service, servers, abandon, room = (curves[column[chosen]] for column in columns)
        return erlang(inflow, service, servers, abandon, np.where(self.markovian[chosen], room, 0))


def _is_markovian(queue: Queue) -> bool:
    return all(law is None or law.is_exponential for law in (queue.service, queue.patience))


def _is_regular(queue: Queue) -> bool:
    """Whether nothing about the queue is random."""
    laws = [queue.service, queue.interarrival] if queue.arrival_rate.constant else [queue.service]
    routes = all(curve.constant in (0, 1) for curve in queue.after_service.values())
    return routes and all(law is not None and law.scv == 0 for law in laws)
