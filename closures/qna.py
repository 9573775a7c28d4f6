"""Whitt's two-moment decomposition of an open network."""

import numpy as np

from qsim import Closure, Estimates, Study
from qsim.kit import Floats, erlang


class QueueingNetworkAnalyzer(Closure):
    """Each station as a GI/G/c queue, known by the rate and the variability of its arrivals.

    Linear equations carry squared coefficients of variation through departures, splits and merges.
    The mean wait is that of Erlang C, scaled for variability. A customer who has to wait is taken
    to wait for an exponential time, which gives the service level and the variance of the count.
    """

    name = "qna"
    fits = frozenset({"steady-state", "continuous", "network", "routing", "infinite-servers"})
    fits |= {"general-arrivals", "general-service"}
    source = "Whitt (1983); Krämer and Langenbach-Belz (1976)"
    exact_for = frozenset({"product-form"})

    def refusal(self, study: Study) -> str | None:
        if reason := super().refusal(study):
            return reason
        if np.abs(np.linalg.eigvals(study.network.routing(0.0)[0])).max() > 1 - 1e-9:
            return "it needs an open network, which every customer leaves in the end"
        laws = [law for queue in study.queues for law in (queue.service, queue.interarrival) if law]
        return None if np.isfinite([law.scv for law in laws]).all() else "it needs finite variances"

    def solve(self, study: Study) -> Estimates:
        rates, routing = study.network.at(0.0), study.network.routing(0.0)[0]
        outside, servers = rates.arrival_rate, rates.servers
        gaps = np.array([q.interarrival.scv if q.interarrival else 1.0 for q in study.queues])
        service = np.array([q.service.scv if q.service else 1.0 for q in study.queues])
        # Services in a row at one station count as one long service.
        again = np.diag(routing)
        speed, service = rates.service_rate * (1 - again), again + (1 - again) * service
        routing = (routing - np.diag(again)) / (1 - again[:, None])
        flow = np.maximum(np.linalg.solve(np.eye(len(speed)) - routing.T, outside), 0)
        markov = erlang(flow, speed, servers)
        load, delay = markov["busy"] / np.maximum(servers, 1), markov["delay_probability"]
        gaps = _variability(outside, gaps, flow, routing, load, servers, service)
        scale, smooth = (gaps + service) / 2, np.minimum(gaps, 1)
        lone = (servers == 1) & (load > 0) & (scale > 0)
        with np.errstate(all="ignore"):
            scale *= np.where(lone, np.exp((load - 1) * (1 - smooth) ** 2 / (3 * load * scale)), 1)
            shared = load**2 * (4 * gaps + service)
            below = (1 + gaps + load * service) / (1 + load * (service - 1) + shared)
            bend = np.where(gaps <= 1, below, 4 * load / (gaps + shared))
            delay = np.where(lone, load + (gaps - 1) * load * (1 - load) * bend, delay) * (
                scale > 0
            )
            waiting, wait = scale * markov["waiting"], scale * markov["wait_mean"]
            wait *= 1 - again  # of one visit
            late = np.nan_to_num(delay * np.exp(-(study.answer_within or 0) * delay / wait))

        def from_line(waiting: Floats, delay: Floats) -> Floats:
            """The variance of the number waiting, and twice its covariance with those served."""
            idle = np.where(waiting > 0, servers - markov["busy"], 0.0)
            return waiting * (2 * waiting / np.maximum(delay, 1e-300) + 1 - waiting + 2 * idle)

        variance = markov["variance"] - from_line(markov["waiting"], markov["delay_probability"])
        estimates = Estimates(study)
        variance += from_line(waiting, delay)
        estimates.add_moments([markov["busy"] + waiting], [np.diag(variance)])
        estimates.add("busy", markov["busy"])
        estimates.add("waiting", waiting)
        estimates.add("wait_mean", wait)
        estimates.add("delay_probability", delay)
        if study.answer_within is not None:
            estimates.add("service_level", 1 - late)
        return estimates


def _variability(
    outside: Floats,
    gaps: Floats,
    flow: Floats,
    routing: Floats,
    load: Floats,
    servers: Floats,
    service: Floats,
) -> Floats:
    """The squared coefficient of variation of the times between each station's arrivals."""
    total = np.maximum(flow, 1e-300)
    shares, fresh = flow[:, None] * routing / total, outside / total
    streams = 1 / np.maximum(fresh**2 + (shares**2).sum(axis=0), 1e-9)
    weight = (flow > 0) / (1 + 4 * (1 - load) ** 2 * (streams - 1))
    busy = load**2 * (1 + (np.maximum(service, 0.2) - 1) / np.sqrt(np.maximum(servers, 1)))
    merged = fresh * gaps - 1 + (shares * (1 - routing + routing * busy[:, None])).sum(axis=0)
    passed_on = weight * shares * routing * (1 - load[:, None] ** 2)
    return np.linalg.solve(np.eye(len(flow)) - passed_on.T, 1 + weight * merged)
