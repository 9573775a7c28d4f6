"""The moment equations of a Markovian network, given the surrogate's tail at each threshold.

For jumps ν at rates r(t, X), with mean m and covariance C:

    m' = Σ ν E[r]
    C' = Σ ( ν Cov(r, X)ᵀ + Cov(X, r) νᵀ + ν νᵀ E[r] )

For a function f of the count S at a threshold, Cov(f, X) is Cov(S, X) Cov(f, S)/Var(S).
Admission is taken as independent of the sender, and the two are joined by the product rule.
"""

from qsim.core.arrays import Floats
from qsim.core.compile import kernel
from qsim.methods.moments import system as at
from qsim.methods.moments.system import System
from qsim.methods.moments.thresholds import block_fluid, find_flows


@kernel(inner=True, _nrt=False, forceinline=True)
def assemble(system: System, state: Floats, out: Floats) -> None:
    """Write the derivative of the state, once the tails are known."""
    find_flows(system, state)
    if system.order == 1:
        block_fluid(system)
    else:
        _covariance_drift(system, state, out)
    _mean_and_noise(system, out)
    if system.order > 2:
        _higher_cumulants(system, state, out)


@kernel(inner=True, _nrt=False, forceinline=True)
def _covariance_drift(system: System, state: Floats, out: Floats) -> None:
    """The terms Σ ν Cov(r, X)ᵀ and their transpose."""
    queues, routes, curves = system.queues, system.routes, system.curves
    tails, flows, sums, n = system.tails, system.flows, system.covariances, queues.shape[1]
    for i in range(n):
        ahead, last = queues[at.AHEAD, i], queues[at.LAST, i]
        own = tails[at.EXCESS_SLOPE, i]
        others = tails[at.EXCESS_SLOPE, ahead] if ahead >= 0 else 0.0
        service, abandon = curves[queues[at.SERVICE, i]], curves[queues[at.ABANDON, i]]
        refusal = curves[queues[at.ARRIVAL, i]] * tails[at.PROBABILITY_SLOPE, n + i]
        present, drift = state[n + i * n : n + i * n + n], out[n + i * n : n + i * n + n]
        for k in range(n):
            waiting = own * sums[i, k] - others * (sums[i, k] - present[k])
            sums[n + i, k] = waiting
            drift[k] = (
                (service - abandon) * waiting - service * present[k] - refusal * sums[last, k]
            )
    for route in range(routes.shape[1]):
        i, j = routes[at.SOURCE, route], routes[at.TARGET, route]
        share, kind = curves[routes[at.SHARE, route]], routes[at.AFTER_ABANDON, route]
        per_present = 0.0 if kind else share * curves[queues[at.SERVICE, i]]
        per_waiting = share * curves[queues[at.ABANDON, i]] if kind else -per_present
        last, blocked, refusal = queues[at.LAST, j], 0.0, 0.0
        if queues[at.LAST, i] != last:
            blocked = tails[at.PROBABILITY, n + j]
            refusal = share * flows[kind, i] * tails[at.PROBABILITY_SLOPE, n + j]
        present = state[n + i * n : n + i * n + n]
        source, target = out[n + i * n : n + i * n + n], out[n + j * n : n + j * n + n]
        for k in range(n):
            sent = per_present * present[k] + per_waiting * sums[n + i, k]
            target[k] += (1 - blocked) * sent - refusal * sums[last, k]
        for k in range(n * queues[at.STAYS, j]):
            sent = per_present * present[k] + per_waiting * sums[n + i, k]
            source[k] += blocked * sent + refusal * sums[last, k]
    for i in range(n):
        for j in range(i + 1):
            out[n + i * n + j] = out[n + j * n + i] = out[n + i * n + j] + out[n + j * n + i]


@kernel(inner=True, _nrt=False, forceinline=True)
def _mean_and_noise(system: System, out: Floats) -> None:
    """The terms Σ ν E[r], and Σ ν νᵀ E[r] if there are covariances."""
    queues, routes, curves = system.queues, system.routes, system.curves
    tails, flows, n = system.tails, system.flows, queues.shape[1]
    for i in range(n):
        entering = curves[queues[at.ARRIVAL, i]] * (1 - tails[at.PROBABILITY, n + i])
        leaving = flows[at.SERVED, i] + flows[at.ABANDONED, i]
        out[i] = entering - leaving
        if system.order > 1:
            out[n + i * n + i] += entering + leaving
    for route in range(routes.shape[1]):
        i, j = routes[at.SOURCE, route], routes[at.TARGET, route]
        sent = curves[routes[at.SHARE, route]] * flows[routes[at.AFTER_ABANDON, route], i]
        crossing = queues[at.LAST, i] != queues[at.LAST, j]
        moved = sent * (1 - tails[at.PROBABILITY, n + j]) if crossing else sent
        kept = (sent - moved) * queues[at.STAYS, j]
        out[i] += kept
        out[j] += moved
        if system.order > 1:
            out[n + i * n + i] -= kept
            out[n + j * n + j] += moved
            out[n + i * n + j] -= moved
            out[n + j * n + i] -= moved


@kernel(inner=True, _nrt=False, forceinline=True)
def _higher_cumulants(system: System, state: Floats, out: Floats) -> None:
    """The third and fourth cumulants of a lone queue without a room limit (Pender 2014)."""
    queues, routes, curves, tails = system.queues, system.routes, system.curves, system.tails
    leave_served = leave_waiting = 1.0
    for route in range(routes.shape[1]):
        share = curves[routes[at.SHARE, route]]
        leave_served -= share * (1 - routes[at.AFTER_ABANDON, route])
        leave_waiting -= share * routes[at.AFTER_ABANDON, route]
    service = curves[queues[at.SERVICE, 0]] * leave_served
    extra = curves[queues[at.ABANDON, 0]] * leave_waiting - service
    # The covariances of the departure rate with the first three powers of Q − m.
    variance, fourth = state[1], tails[at.FOURTH, 0]
    first = (service + extra * tails[at.EXCESS_SLOPE, 0]) * variance
    square = service * state[2] + extra * tails[at.WITH_SQUARE, 0]
    cube = service * (fourth + 3 * variance * variance) + extra * tails[at.WITH_CUBE, 0]
    out[2] = out[0] + 3 * (first - square)
    if system.order > 3:
        out[3] = out[1] - 2 * first + 6 * square - 4 * cube + 12 * variance * first
