"""Steady states in closed form: the Erlang formulas at each station of a Jackson network."""

import itertools

import numpy as np

from qsim.model.features import JACKSON
from qsim.model.study import Study
from qsim.results.estimates import Estimates
from qsim.theory.erlang import erlang
from qsim.theory.traffic import open_to_exit, throughput

_FITS = JACKSON - {"time"} | {"steady-state", "waiting-room", "general-service"}


def applies(study: Study) -> bool:
    """Whether the stations are independent in steady state, each as if fed by a Poisson stream.

    So they are in an open network where a station that passes customers on turns none away, and
    routes those who abandon as it does those who are served. Where nobody ever waits, only the
    mean of the service time matters.
    """
    if study.features - _FITS:
        return False
    rates, (served, abandoned) = study.network.at(0.0), study.network.routing(0.0)
    abandons = (rates.abandon_rate > 0) & (rates.servers < np.inf)
    sends = served.any(axis=1) | (abandons & abandoned.any(axis=1))
    uneven = abandons & (served != abandoned).any(axis=1)
    moving = (rates.service_rate > 0) & (rates.servers > 0)
    general = np.array([bool(q.service and not q.service.is_exponential) for q in study.queues])
    lines_up = rates.capacity > rates.servers
    unfit = ~moving | (general & lines_up) | uneven | (sends & (rates.capacity < np.inf))
    return bool(not unfit.any() and open_to_exit(served).all())


def solve(study: Study) -> Estimates:
    network, names = study.network, study.queue_names
    rates, routing = network.at(0.0), network.routing(0.0)[0]
    inflow = throughput(rates.arrival_rate, routing)
    room = network.timeline.at(0.0)[network.room]
    metrics = erlang(
        inflow, rates.service_rate, rates.servers, rates.abandon_rate, room, study.answer_within
    )
    estimates = Estimates(study)
    for metric, values in metrics.items():
        for name, value, places in zip(names, values, room, strict=True):
            if metric not in ("blocking_probability", "full_probability") or places < np.inf:
                estimates.add(metric, value, name)
    for first, second in itertools.combinations(names, 2):
        estimates.add("covariance", 0.0, first, second)
    estimates.details["truncation_error"] = 0.0
    estimates.notes.append("in closed form" + ", as a product over the stations" * (len(names) > 1))
    return estimates
