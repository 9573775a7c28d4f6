"""The steady state that a network would have if its rates were frozen at each output time."""

import numpy as np

from qsim import Estimates, Study
from qsim.kit import Bools, Floats, Network, erlang

_BALANCED = 1e-9
_DELTA = 1e-6
_MOST_ROUNDS = 60
_MOST_VISITS = 1e4  # of one customer to one station
_MATRIX_ENTRIES = 2_000_000  # held at once


def solve_instants(study: Study, inflow: Floats | None = None) -> Estimates:
    """Independent Erlang stations. `inflow[point, queue]` replaces the traffic equations."""
    estimates, network, times = Estimates(study), study.network, np.nan_to_num(study.points)
    rates, warn = network.at(times), estimates.warn
    if inflow is None and not len(network.route_source):
        inflow = rates.arrival_rate
    elif inflow is None:
        parts = np.array_split(
            times, -(-rates.servers.size * len(network.names) // _MATRIX_ENTRIES)
        )
        solved = [_balance(network, part) for part in parts if len(part)]
        inflow, balanced = (np.concatenate(column) for column in zip(*solved, strict=True))
        if not balanced.all():
            warn(
                f"the traffic equations have no solution {_when(study, ~balanced)}, as customers "
                "keep coming back; do not rely on the numbers there"
            )
        # A load that equals the servers may have come out just below them by rounding.
        drain = np.nan_to_num(rates.servers, posinf=0) * rates.service_rate
        inflow = np.where(np.abs(inflow - drain) < _DELTA * drain, drain, inflow)
    assert inflow is not None
    metrics = _erlang(network, times, inflow, study.answer_within)
    overloaded = np.isinf(metrics["mean"])
    for queue in np.flatnonzero(overloaded.any(axis=0)):
        here, servers = overloaded[:, queue], np.nan_to_num(rates.servers[:, queue], posinf=0)
        drain = servers * rates.service_rate[:, queue]
        excess = _accumulated(times, inflow[:, queue] - drain, here)
        mean = servers + excess
        busy = np.minimum(mean, rates.servers[:, queue])
        variance = _accumulated(times, inflow[:, queue] + drain, here)
        estimated = {"mean": mean, "variance": variance, "busy": busy, "waiting": mean - busy}
        for metric, values in estimated.items():
            metrics[metric][here, queue] = values[here]
        warn(
            f"{network.names[queue]} is overloaded {_when(study, here)}, where Erlang C has no "
            "answer; its line is taken to be the excess since the overload began"
        )
    metrics["wait_mean"][np.isinf(metrics["wait_mean"])] = np.nan
    mean, variance = metrics.pop("mean"), metrics.pop("variance")
    estimates.add_moments(mean, variance[..., None] * np.eye(len(study.queues)))
    for metric, values in metrics.items():
        for own, column in zip(study.queues, values.T, strict=True):
            if own.has_room_limit or metric not in ("blocking_probability", "full_probability"):
                estimates.add(metric, column, own.name)
    return estimates


def _erlang(
    network: Network, times: Floats, inflow: Floats, within: float | None = None
) -> dict[str, Floats]:
    curves = network.timeline.at(times)
    columns = network.service, network.servers, network.abandon, network.room
    service, servers, abandon, room = (curves[:, column] for column in columns)
    return erlang(inflow, service, servers, abandon, room, within)


def _balance(network: Network, times: Floats) -> tuple[Floats, Bools]:
    """The inflows that solve the traffic equations, by Newton's method, and where they do."""
    rates, count = network.at(times), len(network.names)
    routing = np.zeros((2, len(times), count, count))
    kind = network.route_after_abandon.astype(int)
    routing[kind, :, network.route_target, network.route_source] = rates.route_probability.T

    def outflows(inflow: Floats) -> Floats:
        metrics = _erlang(network, times, inflow)
        flows = rates.service_rate * metrics["busy"], rates.abandon_rate * metrics["waiting"]
        return np.nan_to_num(flows, nan=0.0, posinf=0.0)

    inflow, total = rates.arrival_rate, rates.arrival_rate.sum(axis=1, keepdims=True)
    for _ in range(_MOST_ROUNDS):
        with np.errstate(invalid="ignore"):
            flows, delta = outflows(inflow), _DELTA * (inflow + total + 1e-30)
            gap = rates.arrival_rate + np.einsum("kpts,kps->pt", routing, flows) - inflow
            balanced = (np.abs(gap) <= _BALANCED * (inflow + total)).all(axis=1)
            if balanced.all():
                break
            slopes = np.clip((outflows(inflow + delta) - flows) / delta, 0, 1) * (1 - _DELTA)
        jacobian = np.eye(count) - np.einsum("kpts,kps->pts", routing, slopes)
        step = np.linalg.solve(jacobian, gap[..., None])[..., 0]
        inflow = np.clip(
            inflow + step, inflow / 4, np.minimum(4 * (inflow + total), _MOST_VISITS * total)
        )
    return inflow, balanced


def _accumulated(times: Floats, rate: Floats, overloaded: Bools) -> Floats:
    """The integral of a rate since each period of overload began, by the trapezoid rule."""
    rate = np.where(overloaded, rate, 0.0)
    area = np.append(0.0, np.cumsum(np.diff(times) * (rate[1:] + rate[:-1]) / 2))
    return area - np.maximum.accumulate(np.where(overloaded, 0.0, area))


def _when(study: Study, chosen: Bools) -> str:
    if study.over != "time":
        return "in steady state"
    return f"at {chosen.sum()} of {len(chosen)} times (first at t = {study.points[chosen][0]:g})"
