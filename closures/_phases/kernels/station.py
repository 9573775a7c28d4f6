"""One station's equations, and an implicit Euler step of them.

The one approximation is that, given the count, the busy servers' phases are independent. With u(n)
their mean rate of finishing, every row of the state then obeys a birth-and-death equation with a
source from the rows before it, so a step is one tridiagonal solve a row. The number of extra
servers or interrupted customers, given the count, is taken to be binomial.
"""

from closures._phases.kernels import patience
from closures._phases.kernels.records import (
    ABANDONED,
    ADMITS,
    AGES,
    ALL_BUSY,
    ARRIVED,
    BUSY,
    CHANCE,
    DELAYED,
    DOWN,
    EXTRA,
    FINISH,
    FRESH,
    HELD,
    IN_SERVICE,
    KNOTS,
    LEAVING,
    LOSS,
    LOST,
    OFFERED,
    OVERTIME,
    PHASE,
    RATE,
    RESUME,
    SERVED,
    SURPLUS,
    UP,
    WAITING,
    WEIGHT,
    P,
    Record,
    part,
)
from qsim.kit import Floats

_TINY = 1e-200
_ENDS = DOWN + 3  # the column for the rate at which a unit of `EXTRA` ends


@part
def departure_rates(
    station: Record, state: Floats, work: Floats, balk: Floats, nodes: Floats, ahead: float
) -> None:
    """Fill the columns of `work` that depend on the state, for each count.

    `ADMITS` is the chance that an arrival joins, `BUSY` the servers at work, `RATE` u(n),
    `LEAVING` the rate of abandonment, `SURPLUS` the mean of `EXTRA`, `CHANCE` the chance that it is
    not 0, and the `DOWN` columns the rates at which each kind of row moves to the count below.
    """
    servers, finish = station.servers, station.rule == FINISH
    low, high = max(station.low, 0), station.high
    timed = station.knots > 0 and high > servers
    shortest = int(max(low - servers - station.most_extra, 0)) if timed else 0
    longest = int(high - servers) + 1 if timed else -1
    for j in range(shortest, longest + 1):
        work[j, WEIGHT] = 0.0
    rate, surplus, station.line = 1 / station.mean_service, 0.0, 0.0
    for n in range(low, high + 1):
        total = finishing = chance = 0.0
        for k in range(station.phases):
            amount = abs(state[n, PHASE + k])  # extrapolation leaves small negatives in the tails
            total, finishing = total + amount, finishing + amount * station.exit[k]
        if total > _TINY:
            rate = station.speed * finishing / total
        line = max(n - servers, 0.0)
        trials = min(line, station.most_extra)
        if trials > 0:
            if abs(state[n, P]) > _TINY:
                surplus = min(abs(state[n, EXTRA] / state[n, P]), trials)
            chance = 1 - (1 - surplus / trials) ** trials
        admits = 1.0 if n < servers + station.room else 0.0
        if station.balks > 0 and n >= servers:
            admits *= 1 - balk[min(int(line - finish * surplus + 0.5), station.balks - 1)]
        work[n, ADMITS], work[n, BUSY], work[n, RATE] = admits, n - line + finish * surplus, rate
        work[n, SURPLUS], work[n, CHANCE] = surplus, chance
        if timed and n >= servers:
            j, weight = int(line - surplus), max(state[n, P], 0.0)
            work[j, WEIGHT] += weight * admits * (j + 1 - line + surplus)
            work[j + 1, WEIGHT] += weight * admits * (line - surplus - j)
            station.line += weight * (line - surplus)
    interrupted = station.abandon
    if timed:
        patience.abandonment(station, work, nodes, shortest, longest, ahead)
        if station.most_extra > 0:
            span = 0.05 * station.patience[2, KNOTS - 1]
            alive, area = patience.survival(station.patience, station.waited + ahead)
            later, wider = patience.survival(station.patience, station.waited + ahead + span)
            interrupted = (alive - later + 1e-12) / (wider - area + 1e-13 * span)
    interrupted *= not finish
    served, abandoned = 1 - station.again_served, 1 - station.again_abandoned
    for n in range(low, high + 1):
        busy, rate, surplus = work[n, BUSY], work[n, RATE], work[n, SURPLUS]
        line = max(n - servers - surplus, 0.0)
        leaving = station.abandon * line
        if timed and line > 0:
            j = int(line)
            leaving = work[j, LOSS] + (line - j) * (work[j + 1, LOSS] - work[j, LOSS])
        leaving += interrupted * surplus
        work[n, LEAVING] = leaving
        work[n, DOWN + P] = served * busy * rate + abandoned * leaving
        work[n, DOWN + PHASE] = served * max(busy - 1, 0.0) * rate + abandoned * leaving
        work[n, DOWN + EXTRA] = work[n, _ENDS] = 0.0
        trials = min(n - servers, station.most_extra)
        if trials > 0:
            used = min(work[n, CHANCE] / surplus, 1.0) if surplus > 1e-9 else 1.0
            others = servers * (1 - used) + finish * surplus * (1 - 1 / trials)
            passing = served * others * rate + abandoned * max(leaving - interrupted, 0.0)
            work[n, DOWN + EXTRA] = passing * (n > servers + 1)
            work[n, _ENDS] = (servers * used + finish) * rate + interrupted


@part
def step(
    station: Record, old: Floats, new: Floats, pivots: Floats, work: Floats, h: float, sums: Floats
) -> None:
    """Advance `old` by h into `new`, which may be the same, and add the step's share to `sums`.

    Nothing moves beyond the counts that are kept.
    """
    low, high, phases = max(station.low, 0), station.high, station.phases
    rows, speed = PHASE + phases, h * station.speed
    for n in range(low, high + 1):
        work[n, UP] = h * (station.arrival + work[n, OFFERED]) * work[n, ADMITS] * (n < high)
    # Each pivot is summed from positive terms, so that a long step loses no digits. The row
    # after the last count holds the share of the last pivot that does not move up.
    slack = pivots[high + 1]
    for row in range(rows):
        slack[row] = 0.0
    for n in range(low, high + 1):
        up, down = work[n, UP], h * work[n, DOWN + PHASE]
        for row in range(PHASE):
            stays = 1 + h * (row * work[n, _ENDS] + work[n, DOWN + row] * slack[row])
            pivots[n, row] = 1 / (stays + up)
            slack[row] = stays * pivots[n, row]
        for k in range(phases):
            stays = 1 + speed * station.rate[k] + down * slack[PHASE + k]
            pivots[n, PHASE + k] = 1 / (stays + up)
            slack[PHASE + k] = stays * pivots[n, PHASE + k]
    for row in range(rows):
        if row == EXTRA and station.most_extra == 0:
            for n in range(low, high + 1):
                new[n, row] = 0.0
            continue
        fresh = held = feed = carried = 0.0
        if row == PHASE:
            _starts(station, new, work, h, sums)
        if row >= PHASE:
            k = row - PHASE
            fresh, held = station.start[k], station.resume[k]
            feed = speed * (station.rate[k - 1] - station.exit[k - 1]) if k else 0.0
        before, column = max(row - 1, 0), DOWN + min(row, PHASE)
        for n in range(low, high + 1):
            source = fresh * work[n, FRESH] + held * work[n, HELD] + feed * new[n, before]
            total = old[n, row] + source + carried
            new[n, row], carried = total * pivots[n, row], total * (pivots[n, row] * work[n, UP])
        carried = new[high, row]
        for back in range(high - low):
            n = max(high - 1 - back, 0)
            carried = new[n, row] + (h * work[n + 1, column] * pivots[n, row]) * carried
            new[n, row] = carried
    for n in range(low, high + 1):  # the phases add up to the busy servers
        gap = min(n, station.servers) * new[n, P] + (station.rule == FINISH) * new[n, EXTRA]
        size = _TINY
        for row in range(PHASE, rows):
            gap, size = gap - new[n, row], size + abs(new[n, row])
        gap /= size
        for row in range(PHASE, rows):
            new[n, row] += gap * abs(new[n, row])


@part
def _starts(station: Record, new: Floats, work: Floats, h: float, sums: Floats) -> None:
    """From the new probabilities: the services that start or resume at each count, and the sums."""
    servers, again, resumes = station.servers, station.again_served, station.rule != FINISH
    for n in range(station.low, station.high + 1):
        work[n, FRESH] = work[n, HELD] = 0.0
    for n in range(station.low, station.high + 1):
        time, busy, rate = h * new[n, P], work[n, BUSY], work[n, RATE]
        offered, served = (station.arrival + work[n, OFFERED]) * time, busy * rate * time
        abandoned = work[n, LEAVING] * time
        returning = again * served + station.again_abandoned * abandoned
        if n < servers:
            work[n + 1, FRESH] += work[n, UP] * new[n, P]
        else:
            sums[DELAYED] += offered + returning * (n > servers)
            sums[ALL_BUSY] += time
        if n > servers:
            taken = servers * rate * time * work[n, CHANCE]
            fresh, held = servers * rate * time - taken, taken * resumes
            work[n - 1, FRESH] += (1 - again) * fresh
            work[n - 1, HELD] += (1 - again) * held
            work[n, FRESH] += again * fresh
            work[n, HELD] += again * held
            sums[OVERTIME] += (busy - servers) * time
        else:
            work[n, FRESH] += again * served
        sums[ARRIVED] += offered + returning
        sums[LOST] += offered * (1 - work[n, ADMITS])
        sums[SERVED] += served
        sums[ABANDONED] += abandoned
        sums[IN_SERVICE] += busy * time
        sums[WAITING] += (n - busy) * time


@part
def drain(station: Record, old: Floats, new: Floats, work: Floats, h: float, sums: Floats) -> None:
    """The step without arrivals: one pass down the counts, which can use each new u(n) at once."""
    servers, speed, finish = station.servers, h * station.speed, station.rule == FINISH
    falling = extra = passing = fresh = held = 0.0
    for back in range(station.high - station.low + 1):
        n = max(station.high - back, 0)
        stays, busy, leaving = 1 + h * work[n, DOWN + PHASE], work[n, BUSY], work[n, LEAVING]
        fed = total = size = finishing = 0.0
        for k in range(station.phases):
            share = 1 / (stays + speed * station.rate[k])
            entering = fresh * station.start[k] + held * station.resume[k]
            amount = (old[n, PHASE + k] + passing * new[n + 1, PHASE + k] + entering + fed) * share
            new[n, PHASE + k], fed = amount, speed * (station.rate[k] - station.exit[k]) * amount
            total, size = total + amount, size + abs(amount)
            finishing += station.exit[k] * abs(amount)
        unit = 1 / (size + _TINY)
        rate = speed * finishing * unit
        p = (old[n, P] + falling) / (1 + busy * rate + h * leaving)
        extra = (old[n, EXTRA] + extra) / (1 + h * (work[n, DOWN + EXTRA] + work[n, _ENDS]))
        new[n, P], new[n, EXTRA] = p, extra
        gap = (min(n, servers) * p + finish * extra - total) * unit
        for k in range(station.phases):
            new[n, PHASE + k] += gap * abs(new[n, PHASE + k])
        falling, passing = (busy * rate + h * leaving) * p, (busy - 1) * rate + h * leaving
        starts = servers * rate * p if n > servers else 0.0
        fresh, held = starts * (1 - work[n, CHANCE]), starts * work[n, CHANCE] * (not finish)
        extra *= h * work[n, DOWN + EXTRA]
        sums[ALL_BUSY] += h * p * (n >= servers)
        sums[WAITING] += h * p * (n - busy)
        sums[ABANDONED] += h * p * leaving


@part
def add_servers(station: Record, state: Floats, servers: float) -> None:
    """New servers take over from those past their shift, or take interrupted customers, first."""
    for n in range(max(station.low, int(station.servers) + 1), station.high + 1):
        added, p = min(n, servers) - station.servers, state[n, P]
        taken = min(abs(state[n, EXTRA] / p), added) * p if abs(p) > _TINY else 0.0
        state[n, EXTRA] = (state[n, EXTRA] - taken) * (n > servers)
        for k in range(station.phases):
            resumed = taken * station.resume[k] * (station.rule != FINISH)
            state[n, PHASE + k] += (added * p - taken) * station.start[k] + resumed
    station.most_extra = max(station.most_extra - (servers - station.servers), 0.0)
    station.servers = servers


@part
def remove_servers(station: Record, state: Floats, servers: float) -> None:
    """Servers go past their shift, or else the customers who started last are interrupted."""
    before, total, young = station.servers, 0.0, station.young
    for n in range(station.low, station.high + 1):
        total += abs(state[n, EXTRA])
    station.waited *= total
    for k in range(station.phases):
        station.resume[k] *= total
    for n in range(max(station.low, int(servers) + 1), station.high + 1):
        busy, p = min(n, before), state[n, P]
        state[n, EXTRA] += (busy - servers) * p
        if station.rule == FINISH:
            continue
        gone = (busy - servers) * abs(p)
        total += gone
        station.waited += gone * (n - busy) * station.mean_service / busy
        age, below, above = 0, 0.0, 0.0
        while age < AGES - 1 and above <= gone:
            age, below, above = age + 1, above, 0.0
            for k in range(station.phases):
                above += abs(state[n, PHASE + k]) * young[age, k]
        between = min((gone - below) / (above - below + _TINY), 1.0)
        for k in range(station.phases):
            share = young[age - 1, k] + between * (young[age, k] - young[age - 1, k])
            kept = share * abs(state[n, PHASE + k])
            station.resume[k] += kept if station.rule == RESUME else gone * station.start[k]
            state[n, PHASE + k] *= 1 - share
    station.waited /= total + _TINY
    for k in range(station.phases):
        station.resume[k] /= total + _TINY
    station.most_extra = max(min(station.most_extra + before, station.high) - servers, 0.0)
    station.servers = servers
