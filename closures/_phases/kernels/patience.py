"""The rate of abandonment, given the number waiting, for any distribution of patience.

Count arrivals back from now, and let z be the place of the last customer to start service. With
Poisson arrivals, the number still waiting is Poisson with mean A(z), the integral up to z of the
survival function at each arrival's age. With j waiting they abandon at the rate j B(z) / A(z),
where B integrates the density. Given j, z is taken to have the density A(z)ʲ exp(−θz), and θ
(`decay`) is set so that the mean of A(z) is the mean number waiting. That is exact in the steady
state with exponential service, and in the fluid limit.
"""

import math

from closures._phases.kernels.records import HISTORY, KNOTS, LOSS, NODES, UP, WEIGHT, Record, part
from qsim.kit import Floats

_PLACE, _WIDTH, _MASS, _HAZARD, _DENSITY = range(5)
_SLOPE = UP  # a column of `work` that is free until the step is taken
_SAME_RATE = 0.03
_REFRESH = 48  # products of A(z) are taken from logarithms this often, against underflow


@part
def survival(table: Floats, age: float) -> tuple[float, float]:
    """A tabulated survival function at an age, and its integral up to there."""
    low, high = 0, KNOTS - 1
    if age >= table[0, high]:
        return 0.0, table[2, high]
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if table[0, middle] <= age else (low, middle)
    past = age - table[0, low]
    value = table[1, low] + (table[1, high] - table[1, low]) * past / (
        table[0, high] - table[0, low]
    )
    return value, table[2, low] + past * (value + table[1, low]) / 2


@part
def remember_arrivals(station: Record, arrived: float, start: float, end: float) -> None:
    """Add a step's arrivals to the history, in its last cell if the rate has hardly changed."""
    history, last, rate = station.history, station.cells - 1, arrived / (end - start)
    station.updated = end
    if abs(rate - history[1, last]) <= _SAME_RATE * rate and last > 0:
        history[1, last] += (rate - history[1, last]) * (end - start) / (end - history[0, last])
        return
    if last == HISTORY - 1:  # merge the older half in pairs
        for cell in range(HISTORY // 4):
            first, second = history[0, 2 * cell], history[0, 2 * cell + 1]
            third = history[0, 2 * cell + 2]
            early, late = history[1, 2 * cell], history[1, 2 * cell + 1]
            history[0, cell] = first
            history[1, cell] = (early * (second - first) + late * (third - second)) / (
                third - first
            )
        for cell in range(HISTORY // 2, HISTORY):
            history[0, cell - HISTORY // 4] = history[0, cell]
            history[1, cell - HISTORY // 4] = history[1, cell]
        last -= HISTORY // 4
    history[0, last + 1], history[1, last + 1], station.cells = start, rate, last + 2


@part
def _lay_nodes(station: Record, nodes: Floats, longest: int, ahead: float) -> int:
    """Cut z into cells, each with its averages of A and B/A. Return their number, or 0 if A = 0."""
    table, history, decay = station.patience, station.history, station.decay
    furthest = (longest + 3 * math.sqrt(longest) + 6) / decay
    cell, knot, count, age = station.cells - 1, 0, 0, ahead * station.closed
    place = mass = loss = width = masses = losses = 0.0
    alive = opened = survival(table, age)[0]
    wanted = 0.15 / decay
    while cell >= 0 and alive > 0 and place < furthest and count < NODES - 2:
        while table[0, knot + 1] <= age:
            knot += 1
        rate, oldest = history[1, cell], station.updated - history[0, cell] + ahead
        end = min(oldest, table[0, knot + 1])
        filled = rate * (end - age) >= wanted - width
        if filled:
            end = age + (wanted - width) / rate
        density = (table[1, knot] - table[1, knot + 1]) / (table[0, knot + 1] - table[0, knot])
        length, later = (
            rate * (end - age),
            table[1, knot + 1] + density * (table[0, knot + 1] - end),
        )
        masses += length * (mass + length * (2 * alive + later) / 6)
        losses += length * (loss + length * density / 2)
        mass, loss = mass + length * (alive + later) / 2, loss + length * density
        place, width, age, alive = place + length, width + length, end, later
        if end >= oldest:
            cell -= 1
        if masses > 0 and (filled or cell < 0 or alive < max(opened - 0.06, 0.6 * opened) + 1e-12):
            nodes[_PLACE, count], nodes[_WIDTH, count] = place - width / 2, width
            nodes[_MASS, count], nodes[_HAZARD, count] = masses / width, losses / masses
            count, opened, width, masses, losses = count + 1, alive, 0.0, 0.0, 0.0
            wanted = max((0.15 + 0.4 * math.sqrt(decay * place)) / decay, place / 40)
    if count == 0:
        return 0
    nodes[_PLACE, count], nodes[_WIDTH, count] = place + 1 / decay, math.e / decay  # all beyond
    nodes[_MASS, count], nodes[_HAZARD, count] = mass, loss / mass
    return count + 1


@part
def abandonment(
    station: Record, work: Floats, nodes: Floats, shortest: int, longest: int, ahead: float
) -> None:
    """Fill `work[j, LOSS]` for the lengths j of the line, from `shortest` to `longest`.

    `work[j, WEIGHT]` is the probability of j with room for one more, and `station.line` the mean
    length. `ahead` is the time since the history was updated.
    """
    target, count, laid = station.line, 0, 0.0
    for _ in range(5):
        decay = station.decay
        if not laid / 1.5 < decay < 2 * laid:
            count, laid = _lay_nodes(station, nodes, longest, ahead), decay
        if count == 0:  # all are older than the longest patience
            for j in range(shortest, longest + 1):
                work[j, LOSS] = j * 100 / station.patience[2, KNOTS - 1]
            return
        expected = slope = 0.0
        scale = 1.0
        for j in range(shortest, longest + 1):
            if (j - shortest) % _REFRESH == 0:
                top, scale = -math.inf, 1.0
                for g in range(count):
                    nodes[_DENSITY, g] = -decay * nodes[_PLACE, g]
                    if j > 0:
                        nodes[_DENSITY, g] += j * math.log(nodes[_MASS, g])
                    top = max(top, nodes[_DENSITY, g])
                for g in range(count):
                    exponent = max(nodes[_DENSITY, g] - top, -200.0)
                    nodes[_DENSITY, g] = nodes[_WIDTH, g] * math.exp(exponent)
            total = place = mass = mass_place = hazard = hazard_place = 0.0
            for g in range(count):
                weight, z = nodes[_DENSITY, g] * scale, nodes[_PLACE, g]
                heavier, leaving = weight * nodes[_MASS, g], weight * nodes[_HAZARD, g]
                total, place = total + weight, place + weight * z
                mass, mass_place = mass + heavier, mass_place + heavier * z
                hazard, hazard_place = hazard + leaving, hazard_place + leaving * z
                nodes[_DENSITY, g] = heavier + 1e-100
            scale, unit = 1 / mass, 1 / total
            expected += work[j, WEIGHT] * mass * unit
            slope += work[j, WEIGHT] * (mass_place - mass * place * unit) * unit * decay
            work[j, LOSS] = j * hazard * unit
            work[j, _SLOPE] = j * (hazard_place - hazard * place * unit) * unit * decay
        # A Newton step in log θ, damped where the mean of A hardly depends on it.
        shift = (expected - target) / (slope + 0.003 * max(expected, target) + 1e-30)
        station.decay = min(max(decay * math.exp(min(max(shift, -1.0), 1.0)), 1e-3), 1e6)
        shift = math.log(station.decay / decay)
        if abs(shift) < (0.4 if station.closed else 0.1):
            for j in range(shortest, longest + 1):
                work[j, LOSS] = max(work[j, LOSS] - shift * work[j, _SLOPE], 0.0)
            return
