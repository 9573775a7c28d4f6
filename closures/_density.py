"""Steady densities of diffusions that approximate the discrete queue.

With mean arrivals Λ, departure probability μ and N servers, the drift is b(x) = Λ − μ min(x, N).
For a diffusion coefficient a(x), the density on the whole line is p(x) ∝ exp(∫ 2b/a) / a(x).
"""

import itertools
import math
from abc import abstractmethod
from dataclasses import dataclass

import numpy as np

from qsim import Closure, Estimates, Study
from qsim.kit import Floats, kernel

Quadratic = tuple[float, float, float]

_METRICS = "mean", "variance", "waiting", "busy", "delay_probability"
_PANELS = 120  # of Simpson's rule, between two kinks
_FAR = 1e7  # standard deviations, where even a density with a power-law tail has ended


@dataclass(frozen=True)
class DensityClosure(Closure):
    """A closure that is given by its diffusion coefficient.

    The probability of delay is that of x ≥ N, or of x ≥ N − ½ with `continuity_correction`.
    """

    fits = {
        "discrete",
        "steady-state",
        "general-arrivals",
        "network",
        "backlog",
        "infinite-servers",
    }
    source = "Feng and Shi (2018)"

    continuity_correction: bool = False

    @abstractmethod
    def diffusion(self, mean: float, variance: float, departure: float) -> Quadratic:
        """The coefficients of a, constant term first, in z: the count clipped to [0, N]."""

    def refusal(self, study: Study) -> str | None:
        if reason := super().refusal(study):
            return reason
        for queue in study.queues:
            if len(set(queue.arrivals)) > 1:
                return "it does not handle arrivals whose distribution changes between periods"
            if queue.servers.constant == 0 or queue.service_rate.constant == 0:
                return f"it does not handle a station that serves nobody, as {queue.name} is"
            drain = (queue.servers.constant or 0) * (queue.service_rate.constant or 0)
            if queue.arrivals and queue.arrivals[0].scv == 0 and queue.arrivals[0].mean == drain:
                return f"it does not handle a load that equals the servers, as at {queue.name}"
        return None

    def solve(self, study: Study) -> Estimates:
        estimates = Estimates(study)
        for queue in study.queues:
            curves = queue.arrival_rate, queue.service_rate, queue.servers
            mean, departure, servers = (float(curve.constant or 0) for curve in curves)
            variance = queue.arrivals[0].variance if queue.arrivals else mean
            threshold = servers - self.continuity_correction / 2
            a = self.diffusion(mean, variance, departure)
            for metric, value in zip(
                _METRICS, _metrics(mean, departure, servers, threshold, a), strict=True
            ):
                estimates.add(metric, value, queue.name)
            estimates.add("all_busy_probability", value, queue.name)
            if self.diffusion(mean, mean, departure) == a and not math.isclose(variance, mean):
                estimates.warn(f"it takes the arrivals at {queue.name} to be Poisson; try stein")
        for first, second in itertools.combinations(study.queue_names, 2):
            estimates.add("covariance", 0.0, first, second)
        return estimates


@kernel
def _metrics(
    arrivals: float, departure: float, servers: float, threshold: float, a: Quadratic
) -> tuple[float, float, float, float, float]:
    """Integrate outwards from the load R. Above N the density is exponential."""
    load = arrivals / departure
    at_load = a[0] + load * (a[1] + load * a[2])
    if at_load <= 1e-12 * arrivals or arrivals == 0:  # nothing is random
        return load, 0.0, 0.0, load, 1.0 if load >= threshold else 0.0
    spread = math.sqrt(at_load / (2 * departure))
    top = min(servers, load + _FAR * spread)
    bottom = -12 * math.sqrt(a[0] / (2 * departure))
    sums, delayed = np.zeros(3), 0.0
    exponent, start = 0.0, load
    for stop in (min(threshold, load), 0.0, bottom):
        before = sums[0]
        exponent = _integrate(sums, start, stop, exponent, load, spread, departure, a)
        delayed += (sums[0] - before) * (stop >= threshold)
        start = stop
    exponent, start = 0.0, load
    for stop in (max(min(threshold, top), load), top):
        before = sums[0]
        exponent = _integrate(sums, start, stop, exponent, load, spread, departure, a)
        delayed += (sums[0] - before) * (start >= threshold)
        start = stop
    waiting = 0.0
    if top == servers:
        at_top, gap = a[0] + top * (a[1] + top * a[2]), top - load
        line = at_top / (2 * departure * gap)
        mass = math.exp(exponent) / at_top * line
        sums[0] += mass
        sums[1] += mass * (gap + line)
        sums[2] += mass * ((gap + line) ** 2 + line**2)
        waiting, delayed = mass * line / sums[0], delayed + mass
    offset = sums[1] / sums[0]
    mean = load + offset
    return mean, sums[2] / sums[0] - offset**2, waiting, mean - waiting, delayed / sums[0]


@kernel
def _integrate(
    sums: Floats,
    start: float,
    stop: float,
    exponent: float,
    load: float,
    spread: float,
    departure: float,
    a: Quadratic,
) -> float:
    """Add ∫ (x − R)ᵏ p over an interval to `sums[k]`, and carry the exponent ∫ 2b/a to its end.

    The steps are even in u, where x = R + spread × sinh u, so that they lengthen in the tails.
    """
    first = math.asinh((start - load) / spread)
    step = (math.asinh((stop - load) / spread) - first) / (4 * _PANELS)
    growth, factor = math.exp(first), math.exp(step)
    earlier = previous = 0.0
    for node in range(4 * _PANELS + 1 if step else 0):
        offset = spread * (growth - 1 / growth) / 2
        z = max(load + offset, 0.0)
        measure = spread * (growth + 1 / growth) / 2 / (a[0] + z * (a[1] + z * a[2]))
        slope = -2 * departure * offset * measure
        if node % 2 == 0:
            exponent += (earlier + 4 * previous + slope) * step / 3 * (node > 0)
            weight = 1 if node == 0 or node == 4 * _PANELS else 2 + node % 4
            mass = math.exp(exponent) * measure * weight * abs(step) * 2 / 3
            sums[0] += mass
            sums[1] += mass * offset
            sums[2] += mass * offset**2
        earlier, previous, growth = previous, slope, growth * factor
    return exponent
