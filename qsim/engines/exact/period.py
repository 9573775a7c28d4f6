"""One period of a queue on the discrete clock, applied to the distribution of its count."""

import math
from typing import NamedTuple

import numpy as np

from qsim.core import limits
from qsim.core.arrays import Floats
from qsim.core.compile import kernel
from qsim.engines.exact.readings import Window
from qsim.model.distribution import Distribution
from qsim.model.study import Study

_NEGLIGIBLE = 1e-17
_LAW_TAIL = 1e-14


class Period(NamedTuple):
    """Those in service each leave with probability `departure`; then the arrivals come."""

    servers: float
    capacity: float
    departure: float
    arrivals: Window

    def apply(self, counts: Window) -> tuple[Window, float]:
        """The distribution a period later, and the mean number turned away."""
        least, staying = _depart(*counts, self.servers, self.departure)
        fewest, arrivals = self.arrivals
        if least + len(staying) + fewest + len(arrivals) - 2 <= self.capacity:
            return _trimmed(least + fewest, np.convolve(staying, arrivals)), 0.0
        room = max(int(self.capacity) - least, 0)  # from this place up, nobody is let in
        after = np.zeros(max(len(staying), room + 1))
        after[room : len(staying)] = staying[room:]
        lost = mean(self.arrivals) * float(after.sum())
        if room:
            wanted = np.convolve(staying[:room], arrivals)
            fits = min(max(room - fewest, 0), len(wanted))
            after[fewest : fewest + fits] = wanted[:fits]
            after[room] += wanted[fits:].sum()
            lost += mean((fewest + fits - room, wanted[fits:]))
        return _trimmed(least, after), lost


def periods(study: Study, queue: int, count: float) -> list[Period]:
    """A queue's first `count` periods."""
    rates, laws = study.network.at(np.arange(count)), study.queues[queue].arrivals
    means = rates.arrival_rate[:, queue].tolist()
    sources = [laws[k % len(laws)] for k in range(len(means))] if laws else means
    arrivals = {source: _arrivals(source) for source in set(sources)}
    columns = (v[:, queue].tolist() for v in (rates.servers, rates.capacity, rates.service_rate))
    return list(map(Period, *columns, (arrivals[source] for source in sources)))


def mean(counts: Window) -> float:
    least, masses = counts
    return float(masses @ np.arange(least, least + len(masses)))


def _arrivals(source: Distribution | float) -> Window:
    if not isinstance(source, Distribution):
        limits.check("states", 20 * math.sqrt(source), "likely numbers of arrivals in a period")
        return _count_law(source, 0.0, math.inf)
    least, most = source.ppf([_LAW_TAIL, 1 - _LAW_TAIL])
    limits.check("states", most - least, "likely numbers of arrivals in a period")
    masses = np.diff(source.cdf(np.arange(least - 1, most + 1)))
    return int(least), masses / masses.sum()


@kernel
def _count_law(scale: float, shrink: float, most: float) -> Window:
    """The law on 0 to `most` with p(k + 1) / p(k) = (scale − shrink k) / (k + 1).

    It is Poisson if `shrink` is 0, and binomial if `scale` is `most` times `shrink`.
    """
    mode = int(min((scale + shrink) / (1 + shrink), most))
    reach = int(10 * math.sqrt((mode + 1) / (1 + shrink))) + 30
    least = max(mode - reach, 0)
    masses = np.ones(int(min(mode + reach, most)) - least + 1)
    for k in range(mode, least, -1):
        masses[k - 1 - least] = masses[k - least] * (k / (scale - shrink * (k - 1)))
    for k in range(mode, least + len(masses) - 1):
        masses[k + 1 - least] = masses[k - least] * ((scale - shrink * k) / (k + 1))
    total = 0.0
    for mass in masses:
        total += mass
    for k in range(len(masses)):
        masses[k] /= total
    return _trimmed(least, masses)


@kernel
def _trimmed(least: int, masses: Floats) -> Window:
    low, high = 0, len(masses)
    while masses[low] < _NEGLIGIBLE and low < high - 1:
        low += 1
    while masses[high - 1] < _NEGLIGIBLE and low < high - 1:
        high -= 1
    return least + low, masses[low:high]


def _depart(least: int, masses: Floats, servers: float, departure: float) -> Window:
    """The distribution of those who stay: binomial for the servers sure to be busy, and so on."""
    certain = int(min(least, servers))
    others = _thin(masses, int(min(servers - certain, len(masses) - 1)), departure)
    if departure == 1 or departure == 0:
        fewest, staying = certain * (departure == 0), np.ones(1)
    else:
        odds = (1 - departure) / departure
        fewest, staying = _count_law(certain * odds, odds, float(certain))
    return _trimmed(least - certain + fewest, np.convolve(others, staying))


@kernel
def _thin(masses: Floats, servers: int, departure: float) -> Floats:
    """Let each of the first `servers` customers leave: Horner's rule on the generating function."""
    size = len(masses)
    old, new = np.zeros(size + 1), np.zeros(size + 1)
    for k in range(size - servers):
        old[k + 1] = masses[k + servers]
    for count in range(servers - 1, -1, -1):
        for k in range(size - count):
            new[k + 1] = departure * old[k + 1] + (1 - departure) * old[k]
        new[1] += masses[count]
        old, new = new, old
    return old[1:]
