"""The Erlang B, C and A models in steady state, with any waiting room."""

import math

import numpy as np
from numpy.typing import ArrayLike

from qsim.compiled.rules import departure_rate, in_service, is_full
from qsim.core import limits
from qsim.core.arrays import Floats
from qsim.core.compile import kernel
from qsim.core.errors import InputError
from qsim.theory.backward import answered_in_line
from qsim.theory.station import standard_moments

_NEGLIGIBLE = 1e-40  # of the likeliest count's probability
_TAIL, _LONGEST = 1e-15, 200_000  # of a geometric line whose distribution is listed
_ROUNDING = 1e-12  # a load this near the servers counts as equal to them
_NAMES = (
    "waiting",
    "busy",
    "delay_probability",
    "blocking_probability",
    "abandon_probability",
    "wait_mean",
    "service_level",
)
_WAITING, _BUSY, _DELAY, _BLOCKING, _ABANDON, _WAIT, _LEVEL, _SIZE, _COLUMNS = range(4, 13)


def erlang(
    arrival_rate: ArrayLike,
    service_rate: ArrayLike,
    servers: ArrayLike,
    abandon_rate: ArrayLike = 0.0,
    waiting_room: ArrayLike = math.inf,
    answer_within: float | None = None,
) -> dict[str, Floats]:
    """Every metric of the M/M/c queue in steady state. The arguments broadcast together.

    It is Erlang C by default, Erlang A with an `abandon_rate`, and Erlang B with a
    `waiting_room` of 0. An overloaded queue has its limits over time: infinite mean, variance and
    wait, every server busy, certain delay, and a service level of 0.

    >>> round(float(erlang(100 / 30, 1 / 3, 14, answer_within=1 / 3)["service_level"]), 4)
    0.8884
    """
    given = arrival_rate, service_rate, servers, abandon_rate, waiting_room, answer_within or 0.0
    cases = np.stack(np.broadcast_arrays(*given), axis=-1).astype(float)
    counts, rates = cases[..., [2, 4]], cases[..., [0, 1, 3, 5]]
    if not ((cases >= 0).all() and (counts == np.floor(counts)).all() and (rates < np.inf).all()):
        raise InputError(
            "the Erlang formulas need finite rates, whole numbers of servers and places, "
            "and nothing negative"
        )
    table = _solve_each(cases.reshape(-1, 6), limits.limit("states"))
    limits.check("states", table[:, _SIZE].max(initial=0), "or more likely states of one station")
    columns = table.T.reshape(_COLUMNS, *cases.shape[:-1])
    with np.errstate(invalid="ignore"):
        metrics = standard_moments(*columns[:4])
    metrics.update(zip(_NAMES, columns[_WAITING:_SIZE], strict=True))
    metrics["all_busy_probability"] = metrics["delay_probability"].copy()
    if np.isfinite(waiting_room).any():
        metrics["full_probability"] = metrics["blocking_probability"].copy()
    if answer_within is None:
        del metrics["service_level"]
    return metrics


def erlang_distribution(
    arrival: float, service: float, servers: float, abandon: float, room: float
) -> tuple[int, Floats] | None:
    """The least likely count of a stable queue and the chances from there; None if too many."""
    most, endless = limits.limit("states"), servers + room == math.inf and abandon == 0
    top = servers if endless else servers + room
    first, masses = _likely_counts(arrival, service, servers, abandon, top, most)
    if endless and arrival > 0 and first + len(masses) - 1 == servers:
        load = arrival / (service * servers)
        if not 0 < (length := math.log(_TAIL) / math.log(min(load, 1 - _ROUNDING))) < _LONGEST:
            return None
        masses = np.append(masses, masses[-1] * load ** np.arange(1, length + 1))
    return int(first), masses / masses.sum()


@kernel
def _solve_each(cases: Floats, most: float) -> Floats:
    table = np.zeros((len(cases), _COLUMNS))
    for case in range(len(cases)):
        arrival, service, servers = cases[case, 0], cases[case, 1], cases[case, 2]
        abandon, room, within = cases[case, 3], cases[case, 4], cases[case, 5]
        row = table[case]
        drain = service * servers if service > 0 else 0.0
        endless = servers + room == math.inf and (abandon == 0 or servers == math.inf)
        if endless and arrival >= drain * (1 - _ROUNDING) and arrival > 0:
            row[0] = row[1] = math.inf
            row[_BUSY] = servers
            if servers < math.inf:
                row[_WAITING], row[_DELAY], row[_WAIT] = math.inf, 1.0, math.inf
            else:
                row[_LEVEL] = 1.0
            continue
        # Above the servers an Erlang C queue is geometric, and is summed in closed form.
        top = servers if endless else servers + room
        first, masses = _likely_counts(arrival, service, servers, abandon, top, most)
        row[_SIZE] = len(masses)
        load = arrival / drain if endless and drain > 0 else 0.0
        _summarise(row, first, masses, load, servers, servers + room)
        _follow_arrivals(row, first, masses, load, drain, servers, abandon, servers + room, within)
    return table


@kernel(inner=True)
def _likely_counts(
    arrival: float, service: float, servers: float, abandon: float, top: float, most: float
) -> tuple[float, Floats]:
    """The first count that matters and the masses from there, built outwards from the mode."""

    def leaving(count: float) -> float:
        return departure_rate(count, servers, service, abandon)

    if arrival == 0:
        return 0.0, np.ones(1)
    if service > 0 and arrival <= service * servers:
        mode = np.floor(arrival / service)
    elif abandon > 0 and servers < top:
        mode = min(servers + np.floor((arrival - service * servers) / abandon), top)
    else:
        mode = top
    below, lowest = 0, 1.0
    while below < mode and below <= most and lowest > _NEGLIGIBLE and leaving(mode - below) > 0:
        lowest *= leaving(mode - below) / arrival
        below += 1
    above, mass = 0, 1.0
    while mode + above < top and above <= most and mass > _NEGLIGIBLE:
        above += 1
        mass *= arrival / leaving(mode + above)
    masses = np.ones(below + above + 1)
    for j in range(below, 0, -1):
        masses[j - 1] = masses[j] * leaving(mode - below + j) / arrival
    for j in range(below + 1, len(masses)):
        masses[j] = masses[j - 1] * arrival / leaving(mode - below + j)
    return mode - below, masses


@kernel(inner=True)
def _summarise(
    row: Floats, first: float, masses: Floats, load: float, servers: float, capacity: float
) -> None:
    """Normalise the masses, and fill in the metrics of the count.

    If the last mass is at the servers, it is taken to include a geometric tail of ratio `load`.
    """
    line = load / (1 - load) if first + len(masses) - 1 == servers else 0.0
    masses[-1] *= 1 + line
    total = 0.0
    for mass in masses:
        total += mass
    centre = 0.0
    for j in range(len(masses)):
        masses[j] /= total
        centre += j * masses[j]
    centre += line * masses[-1]
    for j in range(len(masses)):
        mass, count = masses[j], first + j
        extra = line if j == len(masses) - 1 else 0.0
        offset, second = j + extra - centre, extra * (1 + extra)
        third, fourth = second * (1 + 2 * extra), second * (1 + 9 * second)
        row[1] += mass * (offset**2 + second)
        row[2] += mass * (offset**3 + 3 * offset * second + third)
        row[3] += mass * (offset**4 + 6 * offset**2 * second + 4 * offset * third + fourth)
        row[_WAITING] += mass * (max(count - servers, 0.0) + extra)
        row[_BUSY] += mass * in_service(count, servers)
        row[_DELAY] += mass * (count >= servers)
        row[_BLOCKING] += mass * is_full(count, capacity)
    row[0] = first + centre


@kernel(inner=True)
def _follow_arrivals(
    row: Floats,
    first: float,
    masses: Floats,
    load: float,
    drain: float,
    servers: float,
    abandon: float,
    capacity: float,
    within: float,
) -> None:
    """Fill in what happens to a customer who finds the normalised `masses`."""
    reach = 2 * (drain + abandon) * within + 200  # nobody farther back is answered in time
    places = int(max(min(first + len(masses) - servers, reach), 0.0))
    chances = answered_in_line(drain, abandon, within, places)
    admitted = wait = 0.0
    for j in range(int(min(len(masses), capacity - first))):
        place = first + j - servers
        admitted += masses[j]
        if place < 0:
            row[_LEVEL] += masses[j]
        elif load > 0:
            wait += masses[j] / (drain * (1 - load))
            row[_LEVEL] -= masses[j] * math.expm1(-drain * (1 - load) * within)
        else:
            wait += masses[j] * (place + 1) / (drain + (place + 1) * abandon)
            row[_LEVEL] += masses[j] * chances[int(place)] if place < places else 0.0
    row[_ABANDON] = abandon * wait if abandon > 0 else 0.0
    row[_WAIT] = wait / admitted
