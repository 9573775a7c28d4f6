"""Whether a model has a steady state.

Only conditions that every stable model meets are tested, so an unstable one can pass: where
losses, blocking or waiting elsewhere set a station's load, a lower bound stands in for that load.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple, NoReturn

import numpy as np

from qsim.core.arrays import Bools, Floats
from qsim.core.errors import ModelError
from qsim.model.distribution import Distribution
from qsim.model.keys import dotted
from qsim.model.queue import Queue, ServerPool
from qsim.model.study import Study
from qsim.theory.traffic import availability, batch_sizes, holding_times, reaching, throughput

_ROUNDING = 1e-10
_SLACK = 1e-6
_DOUBT = 0.8  # the part of an Erlang formula's flow that is counted on where it is not exact
_ROUNDS = 30
_LEVELS = 100_000
_LONGEST_CHAIN = 1_000_000
_ADVICE = 'add servers, abandonment or a finite waiting_room, or use over = "time"'


def check_stable(study: Study) -> None:
    """Raise a ModelError that names the station and its load if there is no steady state.

    A user's own JumpProcess is not checked.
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
        advice = 'add servers or a finite waiting_room, or use over = "time"'
        _refuse(queue.key, load, staffed, advice=advice)


def _overloaded(load: float, servers: float, regular: bool = False) -> bool:
    """A load equal to the servers is too much, unless nothing is random."""
    slack = _ROUNDING if regular else -_ROUNDING
    return load > 0 and load >= servers * (1 + slack)


def _refuse(
    key: str, load: float, servers: float, bound: str = "", advice: str = _ADVICE, which: str = ""
) -> NoReturn:
    count = f"{servers:.6g} server{'' if servers == 1 else 's'}{which}"
    cause = f"its load is {bound}{load:.6g} on {count}, so the line grows without end; {advice}"
    if load == math.inf:
        cause = 'customers arrive and never leave; give them a way out, or use over = "time"'
    raise ModelError(f"unstable, with no steady state: {cause}", key)


class _Least(NamedTuple):
    """Flows that each queue has at the least."""

    served: Floats
    abandoned: Floats


class _Capacity(NamedTuple):
    """One way to count work: no pool can be given more than its `servers`."""

    work: Floats
    """For each customer served, by queue."""
    servers: Floats
    """By pool."""
    which: str = ""


class _Flows:
    """The mean flows of a continuous-time network with constant rates."""

    def __init__(self, study: Study) -> None:
        self.queues, self.pools, self.network = study.queues, study.server_pools, study.network
        queues, network = self.queues, self.network
        self.rates = rates = network.at(0.0)
        self.arrivals = rates.arrival_rate * batch_sizes(queues)
        self.servers = network.timeline.at(0.0)[network.pool_servers]
        self.serves = np.array([[pool.name in q.pools for q in queues] for pool in self.pools])
        self.choices = self.serves.sum(axis=0)
        self.after_service, self.after_abandon = network.routing(0.0)
        self.impatient = (rates.abandon_rate > 0) & (rates.servers < np.inf)
        self.limited = rates.capacity < np.inf
        self.balks = np.array([max(queue.balk, default=0.0) for queue in queues])
        self.sheds = self.impatient | self.limited | (self.balks > 0)
        self.together = network.station[:, None] == network.station
        blocks = np.array([queue.when_full == "block" for queue in queues])
        self.blocks = (blocks & self.limited) & ~self.together  # [source, target]
        self.holds = self.blocks | (network.stays & self.limited) & ~self.together
        self.held = (self.holds & (self.after_service > 0)).any(axis=1)
        self.alone = ~self.serves[self.serves.sum(axis=1) > 1].any(axis=0)
        self.breaks = self.serves[[pool.breakdowns is not None for pool in self.pools]].any(axis=0)
        self.markovian = np.array([_is_markovian(queue) for queue in queues]) & ~self.breaks
        laws = [law for pool in self.pools for law in pool.breakdowns or ()]
        self.regular = all(map(_is_regular, queues)) and not any(law.scv for law in laws)

    def check(self) -> None:
        routed = self.after_service.any(axis=1) | (self.impatient & self.after_abandon.any(axis=1))
        partly = (self.balks > 0) & (self.balks < 1)
        choose = self.choices > 1
        exact = not (self.sheds & (routed | ~self.alone) | self.held | partly | choose).any()
        for capacity in self._capacities():
            if exact:
                inflow = throughput(self.arrivals, self.after_service)
                self._check_loads(np.where(self.sheds, 0, inflow), capacity, [])
            else:
                self._check_bounds(capacity)

    def _capacities(self) -> Iterator[_Capacity]:
        """All uses of a server against its whole time; then service against its time up.

        These are two conditions, since a server that is blocked, kept or in turnaround goes on
        being so through a breakdown.
        """
        with np.errstate(divide="ignore"):
            service = 1 / self.rates.service_rate
        for number in np.flatnonzero(self.breaks):
            pools = [self.pools[k] for k in np.flatnonzero(self.serves[:, number])]
            if law := self.queues[number].service:
                service[number] = min(_service_with_restarts(law, pool) for pool in pools)
        work = holding_times(self.queues, service, self.after_service * ~self.sheds)
        yield _Capacity(work, self._unblocked_servers())
        if self.breaks.any():
            shares = [self._time_up(number) for number in range(len(self.pools))]
            yield _Capacity(service, self.servers * shares, " after breakdowns")

    def _time_up(self, number: int) -> float:
        """An upper bound on the share of its time that a server of the pool can spend serving."""
        pool = self.pools[number]
        if not pool.breakdowns or pool.when_servers_drop != "finish":
            return availability(pool)
        laws = [self.queues[queue].service for queue in np.flatnonzero(self.serves[number])]
        rest = max((law.mean if law and _ages(law) else math.inf for law in laws), default=0.0)
        return min(availability(pool) * (1 + rest / pool.breakdowns[0].mean), 1.0)

    def _check_loads(
        self, served: Floats, capacity: _Capacity, groups: list[Bools], bound: str = ""
    ) -> None:
        """Compare each station's pools, and each of `groups`, with the work only they can do."""
        work = np.where(served > 0, capacity.work, 0.0) * np.where(capacity.work > 0, served, 0.0)
        patient = ~(self.impatient | self.limited | (self.balks == 1))
        suspects = sorted(np.flatnonzero(served > 0), key=lambda queue: not patient[queue])
        for pools in [*(self.serves[:, queue] for queue in suspects), *groups]:
            confined = (self.serves[pools].sum(axis=0) == self.choices) & (served > 0)
            load, servers = work[confined].sum(), capacity.servers[pools].sum()
            waits = patient[confined].any()
            tight = waits and _overloaded(load, servers, self.regular)
            if not (tight or load > servers * (1 + _SLACK) + _ROUNDING):
                continue
            first, *others = (self.pools[k] for k in np.flatnonzero(pools))
            which = capacity.which
            if others:
                which = f" (with those of {', '.join(pool.name for pool in others)}){which}"
            advice = _ADVICE if waits else 'add servers, or use over = "time"'
            if servers < self.servers[pools].sum() and not capacity.which:
                advice = "its servers are held up by a full station, so enlarge that"
            keeps = any(self.queues[queue].keeps_server for queue in np.flatnonzero(confined))
            _refuse(first.key, load, servers, "at least " if keeps else bound, advice, which)

    def _check_bounds(self, capacity: _Capacity) -> None:
        """Look for any flows that balance within the servers, by a linear program.

        The unknowns are each queue's served, abandoned, lost and accumulating flows, each pool's
        load beyond its servers, and the load that each queue gives to each of its pools. A stable
        model's own flows accumulate nowhere, and overload no pool.
        """
        from scipy import optimize, sparse

        count, least = len(self.queues), self._least_flows(capacity.work)
        if not (scale := self.arrivals.max()):
            return
        one, pools = sparse.eye_array(count), sparse.eye_array(len(self.pools))
        pool_of, queue_of = np.nonzero(self.serves)
        work = scale * np.where(capacity.work < np.inf, capacity.work, 0.0)
        routes = self.after_service, self.after_abandon
        turned = [(np.maximum(self._may_turn_away(r), self.balks) * r).T for r in routes]
        rows = sparse.block_array(
            [
                [one - routes[0].T, one - routes[1].T, one, one, None, None],
                [-turned[0], -turned[1], one, None, None, None],
                [sparse.diags_array(work), None, None, None, None, -one.tocsc()[:, queue_of]],
                [None, None, None, None, -pools, pools.tocsc()[:, pool_of]],
            ],
            format="csr",
        )
        refused = np.maximum(self.limited, self.balks) * self.arrivals / scale
        servers = np.minimum(capacity.servers, 1e15) * (1 - _SLACK)
        others = np.zeros(2 * count + len(self.pools) + len(pool_of))
        floors = np.concatenate([*least, others]) / scale
        allowed = np.concatenate([capacity.work < np.inf, self.impatient, others == 0])
        costs = _SLACK * work, np.zeros(2 * count), np.full(count, 1e4 * (1 + work.max()))
        solution = optimize.linprog(
            np.concatenate([*costs, 1 + (servers > 0), np.zeros(len(pool_of))]),
            rows[count:],
            np.concatenate([refused, np.zeros(count), servers]),
            rows[:count],
            self.arrivals / scale,
            np.stack([floors, np.where(allowed, np.inf, floors)], axis=1),
        )
        if not solution.success:
            return
        served, _, _, accumulating = solution.x[: 4 * count].reshape(4, count)
        scarce = solution.ineqlin.marginals[2 * count :] < -0.5  # the pools that a minimum cut has
        shared = self.serves[:, ~self.serves[~scarce].any(axis=0)].astype(float)
        groups = [reaching(shared @ shared.T > 0, row) for row in np.diag(scarce)[scarce]]
        served = scale * np.where(served > _ROUNDING, served, 0.0)
        self._check_loads(served, capacity, groups, "at least ")
        if accumulating.max() > _SLACK:
            station = self.queues[accumulating.argmax()].station
            _refuse(dotted("stations", station), math.inf, 0)

    def _may_turn_away(self, routing: Floats) -> Bools:
        """Along which routes a full station can get rid of a customer, if only to another route."""
        certain = self.blocks | (self.holds & (routing >= 1 - _ROUNDING))
        return self.limited & ~self.together & ~certain

    def _unblocked_servers(self) -> Floats:
        """Each pool's servers, less the time for which a full station would hold them back.

        With a line that never empties, the number at the next station, or blocked by it, is a
        birth-and-death process if both stations are Markovian.
        """
        rates, servers = self.rates, self.servers.copy()
        simple = self.alone & self.markovian & (self.choices == 1)
        pairs = self.holds & ~self._may_turn_away(self.after_service) & (self.after_service > 0)
        for source, target in np.argwhere(pairs & simple & simple[:, None]):
            own, places = rates.servers[source], rates.capacity[target]
            if not (own > 0 and own + places < _LONGEST_CHAIN and rates.service_rate[source]):
                continue
            counts = np.arange(places + own * self.blocks[source, target] + 1)
            working = own - np.maximum(counts - places, 0)
            working[-1] = 0
            present = np.minimum(counts[1:], places)
            busy = np.minimum(present, rates.servers[target])
            births = self.after_service[source, target] * rates.service_rate[source] * working[:-1]
            deaths = rates.service_rate[target] * busy + rates.abandon_rate[target] * (
                present - busy
            )
            logs = np.append(0, np.cumsum(np.log(births) - np.log(np.maximum(deaths, 1e-300))))
            most = np.average(working, weights=np.exp(logs - logs.max()))
            pool = self.serves[:, source].argmax()
            servers[pool] = min(servers[pool], most)
        return servers

    def _least_flows(self, work: Floats) -> _Least:
        """Lower bounds for stations that lose customers, raised round by round from zero.

        The Erlang formulas are exact for a Markovian station fed from outside alone. Elsewhere
        they are discounted, and a station with general times is taken as a loss system.
        """
        from qsim.theory.erlang import erlang  # it loads numba, which most checks do not need

        rates, sheds, queues = self.rates, self.sheds, self.queues
        links = (self.after_service + self.after_abandon * self.impatient[:, None]) > 0
        irregular = np.array([bool(queue.keeps_server or queue.batch) for queue in queues])
        irregular |= self.breaks | np.array([not queue.poisson_arrivals for queue in queues])
        known = sheds & self._outranks_the_rest() & ~(links & self.holds).any(axis=1)
        known &= ~reaching(links.T, irregular) & (work > 0) & (work < np.inf)
        trust = np.where(links.any(axis=0), _DOUBT, 1.0)[known]
        room = np.where(self.markovian, self.network.timeline.at(0.0)[self.network.room], 0)
        service, servers, abandon = 1 / work[known], rates.servers[known], rates.abandon_rate[known]
        inflow, (served, abandoned) = self.arrivals, np.zeros((2, len(sheds)))
        for _ in range(_ROUNDS if known.any() else 0):
            metrics = erlang(inflow[known], service, servers, abandon, room[known])
            served = np.where(sheds, 0.0, inflow)
            served[known] = trust * service * metrics["busy"]
            abandoned[known] = (trust == 1) * abandon * metrics["waiting"]
            inflow = self.arrivals + served @ self.after_service + abandoned @ self.after_abandon
        return _Least(served * sheds, abandoned)

    def _outranks_the_rest(self) -> Bools:
        """Which queues have their servers to themselves whenever they want them."""
        ranks = np.array([queue.priority for queue in self.queues])
        pre_empts = np.array([q.discipline == "preemptive-priority" for q in self.queues])
        away = self.held | [bool(queue.turnaround or queue.keeps_server) for queue in self.queues]
        first = (self.together & (ranks <= ranks[:, None])).sum(axis=1) == 1
        return self.alone | (
            first & pre_empts & ~self.limited & ~(self.together & away).any(axis=1)
        )


def _service_with_restarts(law: Distribution, pool: ServerPool) -> float:
    """A lower bound on the mean time in service, counting attempts that a breakdown cuts short."""
    if not pool.breakdowns or pool.when_servers_drop != "restart" or law.is_exponential:
        return law.mean
    if law.ppf(0) > (up := pool.breakdowns[0]).isf(0):
        return math.inf
    if not up.is_exponential:
        return law.mean * _ages(law)  # a new draw can be shorter than the rest of the old one
    # An upper sum for the chance that an attempt ends before the next breakdown.
    finishes = law.cdf(up.ppf(np.arange(1, _LEVELS + 1) / _LEVELS)).mean()
    return max(up.mean * (1 / float(finishes) - 1), law.mean * _ages(law))


def _ages(law: Distribution) -> bool:
    """Whether it is known that the mean time left never exceeds the mean at the start."""
    rising_hazard = ("deterministic", "uniform", "triangular", "normal", "erlang")
    rises = law.name in rising_hazard or (law.name in ("gamma", "weibull") and law.scv <= 1)
    return rises or law.is_exponential


def _is_markovian(queue: Queue) -> bool:
    laws = (queue.service, queue.patience)
    plain = not (queue.balk or queue.turnaround or queue.keeps_server)
    return plain and all(law is None or law.is_exponential for law in laws)


def _is_regular(queue: Queue) -> bool:
    """Whether nothing about the queue is random."""
    laws = [queue.service, queue.interarrival] if queue.arrival_rate.constant else [queue.service]
    laws += filter(None, (queue.batch, queue.turnaround))
    chances = [*queue.balk, *(curve.constant for curve in queue.after_service.values())]
    return set(chances) <= {0, 1} and all(law is not None and law.scv == 0 for law in laws)
