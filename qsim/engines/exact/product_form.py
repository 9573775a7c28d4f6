"""Steady states of product form: the Erlang formulas if the network is open, else convolution."""

import itertools
from typing import NamedTuple

import numpy as np

from qsim.core.arrays import Bools, Floats, Ints
from qsim.engines.exact.readings import Window, add_distribution
from qsim.methods.totals import add_totals
from qsim.model.distribution import atoms
from qsim.model.features import JACKSON
from qsim.model.network import Rates
from qsim.model.study import Study
from qsim.results.estimates import END_TO_END, Estimates
from qsim.theory.closed import solve_closed
from qsim.theory.customers import Line
from qsim.theory.erlang import erlang, erlang_distribution
from qsim.theory.station import moments, standard_moments
from qsim.theory.totals import Sums
from qsim.theory.traffic import open_to_exit, reaching, throughput

_FITS = JACKSON - {"time"} | {"steady-state", "waiting-room", "general-service"}
_FITS |= {"processor-sharing", "lifo", "shared-line"}
_LONGEST_SPLIT = 20_000  # counts, in a distribution that is shared out among classes


class _Chains(NamedTuple):
    """The customers of a closed network, grouped by the queues among which they circulate."""

    population: Ints
    visits: Floats
    """The relative number of visits, `[queue, chain]`."""


class _Queue(NamedTuple):
    """A queue's solution. Its metrics are those of first-come-first-served service."""

    inflow: float
    metrics: dict[str, float]
    distribution: Window | None
    line: Line
    """For a unit rate of arrivals."""


def applies(study: Study) -> bool:
    """Whether the steady state is a product over the stations.

    A station that passes customers on must turn none away, and route those who abandon as it does
    those who are served. Where customers can wait, service must be exponential, with the same
    rates for every class. Elsewhere only its mean matters.
    """
    if study.features - _FITS:
        return False
    network = study.network
    rates, (served, abandoned) = network.at(0.0), network.routing(0.0)
    together = network.station[:, None] == network.station
    most = np.full(len(served), np.inf)
    if chains := _chains(study):
        most = (together @ chains.visits > 0) @ chains.population
    elif not open_to_exit(served).all():
        return False
    lines_up = (np.minimum(rates.capacity, most) > rates.servers) & ~_shares_processors(study)
    abandons = (rates.abandon_rate > 0) & lines_up
    sends = served.any(axis=1) | (abandons & abandoned.any(axis=1))
    uneven = abandons & ((served != abandoned).any(axis=1) | (most < np.inf))
    general = np.array([bool(q.service and not q.service.is_exponential) for q in study.queues])
    for rate in (rates.service_rate, rates.abandon_rate):
        general |= (together & (rate != rate[:, None])).any(axis=1)
    moving = (rates.service_rate > 0) & (rates.servers > 0)
    return not (~moving | (general & lines_up) | uneven | (sends & (rates.capacity < most))).any()


def solve(study: Study) -> Estimates:
    estimates, names, chains = Estimates(study), study.queue_names, _chains(study)
    queues, covariance = _solve_closed(study, chains) if chains else _solve_open(study)
    sums, lines, sharing = [], {}, _shares_processors(study)
    rates, leaving = study.network.at(0.0), 1 - study.network.routing(0.0)[0].sum(axis=1)
    for number, (own, queue) in enumerate(zip(study.queues, queues, strict=True)):
        metrics, line = queue.metrics, queue.line
        if sharing[number]:
            refused = metrics["blocking_probability"]
            metrics |= {"waiting": 0.0, "wait_mean": 0.0, "delay_probability": refused}
            metrics["service_level"], line = 1 - refused, line._replace(joining=np.zeros(0))
        if in_order := own.discipline != "lifo" or not line.joining.any():
            scaled = queue.inflow * line.admitted, queue.inflow * line.joining
            lines[number] = Line(*scaled, line.drain, line.abandon)
        if study.answer_within is None or not in_order:
            metrics.pop("service_level", None)
        sums.append(_sums(rates, number, leaving[number], queue, lines.get(number)))
        for metric, value in metrics.items():
            if own.has_room_limit or metric not in ("blocking_probability", "full_probability"):
                estimates.add(metric, value, own.name)
        if queue.distribution:
            add_distribution(estimates, number, [queue.distribution])
        else:
            estimates.notes.append(f"the distribution at {own.name} was too large to keep")
    for i, j in itertools.combinations(range(len(names)), 2):
        estimates.add("covariance", covariance[i, j], names[i], names[j])
    add_totals(estimates, sums, lines)
    if not chains and END_TO_END not in study.stations:
        _add_times_by_entry(estimates, sums)
    estimates.details["truncation_error"] = 0.0
    note = "in closed form" + ", as a product over the stations" * (len(study.stations) > 1)
    estimates.notes.insert(0, note + " of a closed network" * bool(chains))
    return estimates


def _shares_processors(study: Study) -> Bools:
    return np.array([queue.discipline == "processor-sharing" for queue in study.queues])


def _chains(study: Study) -> _Chains | None:
    """None unless nobody comes or goes, and it is certain where each customer ends up."""
    network = study.network
    routing = network.routing(0.0)[0]
    leaves, links = open_to_exit(routing), routing > 0
    if network.at(0.0).arrival_rate.any() or network.initial[leaves].any():
        return None
    left, population, visits = network.initial > 0, [], []
    while left.any():
        reached = reaching(links.T, np.arange(len(left)) == left.argmax())
        group = reaching(links | links.T, reached)
        laws = (queue.service for queue, its in zip(study.queues, reached, strict=True) if its)
        balance = np.vstack([routing[np.ix_(group, group)].T - np.eye(group.sum()), group[group]])
        shares, _, rank, _ = np.linalg.lstsq(balance, np.eye(len(balance))[-1])
        # With only fixed service times the customers never lose their spacing.
        if rank < group.sum() or leaves[group].any() or all(x and len(atoms(x)[0]) for x in laws):
            return None
        own = np.zeros(len(left))
        own[group] = shares
        visits.append(own * reaching(links.T, own == own.max()))
        population.append(network.initial[group].sum())
        left &= ~group
    return _Chains(np.array(population), np.array(visits).T) if population else None


def _solve_open(study: Study) -> tuple[list[_Queue], Floats]:
    """Each station as if fed by a Poisson stream, with its customers shared out by their loads."""
    network, rates = study.network, study.network.at(0.0)
    inflow = throughput(rates.arrival_rate, network.routing(0.0)[0])
    together = network.station[:, None] == network.station
    arrivals, load = together @ inflow, together @ (inflow / rates.service_rate)
    with np.errstate(invalid="ignore"):
        share = np.where(load > 0, inflow / rates.service_rate / load, 1.0)
        service = np.where(share < 1, arrivals / load, rates.service_rate)
    room = network.timeline.at(0.0)[network.room]
    cases = np.array([arrivals, service, rates.servers, rates.abandon_rate, room])
    stations = erlang(
        arrivals, service, rates.servers, rates.abandon_rate, room, study.answer_within
    )
    queues = []
    for number, case in enumerate(cases.T.tolist()):
        metrics = {metric: float(values[number]) for metric, values in stations.items()}
        window, admitted = erlang_distribution(*case), 1 - metrics["blocking_probability"]
        if case[2] + case[4] == np.inf and case[3] == 0:  # the wait of Erlang C is exponential
            spare = case[1] * case[2] - case[0] if case[2] < np.inf else 0.0
            line = Line(1.0, np.array([metrics["delay_probability"]]), spare, 0.0)
        else:
            assert window
            first, masses = window
            found = masses * (first + np.arange(len(masses)) < rates.capacity[number])
            line = Line.of(study, number, found, first)._replace(admitted=admitted)
        if share[number] < 1:
            metrics |= _thinned_moments(metrics, share[number])
            metrics |= {name: share[number] * metrics[name] for name in ("busy", "waiting")}
            window = _thinned(window, share[number])
        queues.append(_Queue(inflow[number], metrics, window, line))
    return queues, together * np.outer(share, share) * (stations["variance"] - stations["mean"])


def _solve_closed(study: Study, chains: _Chains) -> tuple[list[_Queue], Floats]:
    network, rates = study.network, study.network.at(0.0)
    station, chain = network.station, chains.visits.argmax(axis=1)
    demand = chains.visits / rates.service_rate[:, None]
    loads = (np.arange(station.max() + 1)[:, None] == station) @ demand
    leaders = np.unique(station, return_index=True)[1]
    solution = solve_closed(loads, rates.servers[leaders], chains.population)
    inflow = chains.visits @ solution.throughput
    share = demand.sum(axis=1) / np.where(loads > 0, loads, 1.0)[station, chain]
    queues, means = [], np.zeros(len(station))
    for number, own in enumerate(chain.tolist()):
        joint = solution.joint[station[number]]
        counts = np.broadcast_to(sum(np.indices(joint.shape, sparse=True)), joint.shape)
        present = np.asarray(np.bincount(counts.ravel(), joint.ravel()), dtype=float)
        masses = np.moveaxis(joint, own, 0).reshape(joint.shape[own], -1).sum(axis=1)
        found = solution.found[station[number], own] if inflow[number] else present
        servers, capacity = rates.servers[number], rates.capacity[number]
        places = np.arange(len(present))
        line = Line.of(study, number, found * (places < capacity))
        wait = line.served_wait()
        metrics = {k: float(v) for k, v in moments(masses, np.arange(len(masses))).items()}
        means[number] = metrics["mean"]
        if share[number] < 1:
            metrics = _thinned_moments(metrics, share[number])
        metrics |= {
            "waiting": inflow[number] * wait,
            "busy": inflow[number] / rates.service_rate[number],
            "delay_probability": found @ (places >= servers),
            "blocking_probability": found @ (places >= capacity),
            "all_busy_probability": present @ (places >= servers),
            "full_probability": present @ (places >= capacity),
            "abandon_probability": 0.0,
            "wait_mean": wait / line.admitted if line.admitted else np.nan,
            "service_level": line.admitted - line.longer_than(study.answer_within or 0.0),
        }
        queues.append(_Queue(inflow[number], metrics, _thinned((0, masses), share[number]), line))
    covariance = solution.covariance[station, chain][:, station, chain]
    covariance -= ((station[:, None] == station) & (chain[:, None] == chain)) * means
    return queues, np.outer(share, share) * covariance


def _thinned_moments(whole: dict[str, float], p: float) -> dict[str, float]:
    """The moments of the number who are picked, each with the chance p, from their cumulants."""
    first, second, q = whole["mean"], whole["variance"], 1 - p
    third, fourth = np.nan_to_num([whole["skewness"] * second**1.5, whole["kurtosis"] * second**2])
    variance = p * (p * second + q * first)
    skew = p * (p * p * third + 3 * p * q * second + q * (q - p) * first)
    peak = p**3 * (p * fourth + 6 * q * third)
    peak += p * q * (p * (7 - 11 * p) * second + (1 - 6 * p * q) * first)
    found = standard_moments(*np.array([p * first, variance, skew, peak + 3 * variance**2]))
    return {metric: float(value) for metric, value in found.items()}


def _thinned(window: Window | None, p: float) -> Window | None:
    """The distribution of that number, by Horner's rule on the generating function."""
    if window is None or p == 1:
        return window
    if window[0] + len(window[1]) > _LONGEST_SPLIT:
        return None
    picked = np.zeros(1)
    for mass in np.append(np.zeros(window[0]), window[1])[::-1]:
        picked = np.convolve(picked, [1 - p, p])
        picked[0] += mass
    return 0, picked[:-1]


def _sums(rates: Rates, number: int, leaving: float, queue: _Queue, line: Line | None) -> Sums:
    """A queue's flows, from its metrics and the chance of `leaving` the network after it."""
    inflow, metrics, outside = queue.inflow, queue.metrics, rates.arrival_rate[number]
    refused, abandoned = (inflow * metrics[f"{x}_probability"] for x in ("blocking", "abandon"))
    served, leaving = inflow - refused - abandoned, leaving * (leaving > 1e-9)
    sums = {"arrived": inflow, "served": served, "abandoned": abandoned, "lost": refused}
    sums |= {"offered": inflow, "refused": refused, "admitted": inflow - refused}
    sums |= {"delayed": inflow * metrics["delay_probability"], "entered": outside}
    sums |= {"left_served": served * leaving, "left_abandoned": abandoned * leaving}
    sums |= {"busy": metrics["busy"], "waiting": metrics["waiting"], "stay": metrics["mean"]}
    sums["staffed"] = rates.servers[number]
    sums["lost_on_entry"] = outside * metrics["blocking_probability"]
    if "service_level" in metrics:
        sums["answered"] = inflow * metrics["service_level"]
    if line:
        sums["served_wait"] = line.served_wait()
    return sums


def _add_times_by_entry(estimates: Estimates, sums: list[Sums]) -> None:
    """The mean time from entering at each queue to leaving: a visit's, plus what follows it."""
    study = estimates.study
    visit = np.array([own["stay"] / own["arrived"] if own["arrived"] else 0.0 for own in sums])
    times = np.linalg.solve(np.eye(len(sums)) - study.network.routing(0.0)[0], visit)
    for name, own, time in zip(study.queue_names, sums, times, strict=True):
        if own["entered"] and own["admitted"]:
            mean = time * own["arrived"] / own["admitted"]
            estimates.add_total("flow_time_mean", mean, END_TO_END, name)
