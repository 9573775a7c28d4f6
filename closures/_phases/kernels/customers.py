"""What happens to a customer who arrives at a given time.

Later arrivals never affect it, so the station's own equations, with arrivals switched off, give
W(x), the chance that those ahead still fill the servers x later. It waits at those times, unless it
has abandoned or been served. Until it first starts that is exact. For waits after an interruption,
paths are ranked so that the one of rank q waits whenever W(x) > q.
"""

import math

from closures._phases.kernels import stepping
from closures._phases.kernels.patience import survival
from closures._phases.kernels.records import (
    ABANDONED,
    ADMITS,
    ALL_BUSY,
    BUSY,
    DRAIN,
    HALVES,
    KNOTS,
    LEAVING,
    NOW,
    OFFERED,
    PHASE,
    RATE,
    SHORT,
    SUMS,
    WAITING,
    Arrays,
    P,
    Record,
    part,
)
from qsim.kit import Floats

_PIECES, _RANKS = 4, 3


@part
def _found(own: Record, state: Floats, work: Floats, ahead: Floats, sample: Record) -> None:
    """Put in `ahead` the state that admitted arrivals find, and in `sample` who is delayed."""
    offered = 0.0
    for n in range(own.low, own.high + 1):
        returning = own.again_served * work[n, BUSY] * work[n, RATE]
        returning += own.again_abandoned * work[n, LEAVING]
        offered += (own.arrival + work[n, OFFERED] + returning) * state[n, P]
    imagined = 1.0 if offered * own.mean_service < 1e-12 or offered <= 0 else 0.0
    offered += imagined
    sample.present = sample.busy = sample.delayed = sample.refused = sample.outsiders_refused = 0.0
    for n in range(own.low, own.high + 1):
        p, busy = state[n, P], work[n, BUSY]
        rate = (own.arrival + work[n, OFFERED] + imagined) / offered
        sample.present, sample.busy = sample.present + n * p, sample.busy + busy * p
        sample.outsiders_refused += p * (1 - work[n, ADMITS])
        sample.delayed += rate * p * (n >= own.servers)
        sample.refused += rate * p * (1 - work[n, ADMITS])
        for row in range(PHASE + own.phases):
            ahead[n, row] = rate * work[n, ADMITS] * state[n, row]
        served = own.again_served * work[n, RATE] / offered
        abandoned = own.again_abandoned * work[n, LEAVING] / offered
        if n > own.low and served + abandoned > 0:  # it finds the others
            queued, flow = n > own.servers, served * busy + abandoned
            sample.delayed += flow * p * queued
            for row in range(PHASE):
                ahead[n - 1, row] += flow * state[n, row] * (queued or row == P)
            for k in range(own.phases):
                ahead[n - 1, PHASE + k] += (flow - served) * state[n, PHASE + k]
                ahead[n - 1, PHASE + k] += served * busy * p * own.start[k] * queued


@part
def _spend(own: Record, waited: float, length: float) -> tuple[float, float, float]:
    """For a wait from `waited`: the chances of being there at its start and end, and its mean."""
    if own.knots > 0:
        alive, area = survival(own.patience, waited)
        later, wider = survival(own.patience, waited + length)
        return alive, later, wider - area
    if own.abandon * length < 1e-12:
        return 1.0, 1.0, length
    gone = -math.expm1(-own.abandon * length)
    return 1.0, 1 - gone, gone / own.abandon


@part
def follow(a: Arrays, number: int, kind: int, sample: Record, trace: Floats) -> bool:
    """Fill in a sample for one station. Return False if the equations could not be solved.

    With `kind` = `DRAIN` it is what remains for those present, and else what an arrival meets.
    """
    run, tagged = a.run[0], len(a.stations) - 1
    a.stations[tagged] = a.stations[number]
    own, state, source = a.stations[tagged], a.state[NOW, tagged], a.state[NOW, number]
    tolerance = run.tolerance if kind == DRAIN else run.arrivals_tolerance
    if kind == DRAIN:
        for n in range(own.low, own.high + 1):
            for row in range(PHASE + own.phases):
                state[n, row] = source[n, row]
    else:
        _found(own, source, a.work[number], state, sample)
    own.closed, own.again_served, own.again_abandoned = 1, 0.0, 0.0
    for column in range(SUMS):
        own.sums[NOW, column] = 0.0
    cell, x, pieces, mean_service = run.cell, 0.0, 0, own.mean_service
    h, change = math.inf, -1
    scale = unstarted = blocked = wait = abandons = abandoners_wait = late = 0.0
    alive, timing = 1.0, run.within >= 0 and kind != DRAIN
    for turn in range(100_000):
        stepping.change_servers(own, state, a.changes, (run.time + x) * (1 + 1e-13), x)
        own.floor = a.changes[own.change].floor
        own.low = max(own.low, own.floor)
        mass = blocked = 0.0
        for n in range(own.low, own.high + 1):
            mass, blocked = mass + abs(state[n, P]), blocked + state[n, P] * (n >= own.servers)
        if turn == 0:
            if mass < 1e-12:
                break
            for n in range(own.low, own.high + 1):
                for row in range(PHASE + own.phases):
                    state[n, row] /= mass
            scale, unstarted, blocked, mass = mass, blocked / mass, blocked / mass, 1.0
        unstarted = max(min(unstarted, blocked), 0.0)
        if timing and x >= run.within:
            timing, late = False, late + unstarted * alive
        if (kind == SHORT and not timing) or mass - unstarted * (1 - alive) < tolerance**2 / 2:
            break
        while cell + 1 < len(a.breaks) and a.breaks[cell + 1] <= (run.time + x) * (1 + 1e-13):
            cell += 1
        into, stop = run.time + x - a.breaks[cell], math.inf
        if own.change != change:  # a step far too long would show no error, as all would have left
            change = own.change
            stepping.read_curves(own, a.cubics[cell], into)
            serving = min(own.servers + 1, own.high + 1) / own.mean_service
            leaving = 1 / own.patience[2, KNOTS - 1] if own.knots > 0 else own.abandon
            h = min(h, 3 * math.sqrt(tolerance) / max(serving, leaving), 1e9 * run.spacing)
        if own.change < own.last_change:
            stop = a.changes[own.change + 1].time - run.time
        elif x > 1e16 * run.spacing:  # the line has stopped for ever
            wait = math.inf if scale * wait > 1e-9 * x else wait
            if scale * own.sums[NOW, WAITING] > 1e-9 * x:
                own.sums[NOW, WAITING] = math.inf
            break
        stop = min(stop, run.within) if timing else stop
        length = min(h, stop - x)
        taken, proposed = stepping.advance(a, tagged, tagged + 1, cell, into, x, length, tolerance)
        if taken <= 0:
            return False
        h = max(h, proposed) if taken == length < h else proposed
        after = 0.0
        for n in range(own.low, own.high + 1):
            after += state[n, P] * (n >= own.servers)
        # W is the parabola with the step's end values and mean. Each piece takes its mean of it.
        bulge = 6 * own.sums[HALVES, ALL_BUSY] / taken - 3 * (blocked + after)
        length = taken / _PIECES
        for piece in range(_PIECES):
            s, since = (piece + 0.5) / _PIECES, x + piece * length
            level = blocked + s * (after - blocked) + bulge * (s * (1 - s) - 1 / (12 * _PIECES**2))
            first = min(unstarted, level)
            there, left, spent = _spend(own, since, length)
            if own.knots == 0:
                there, left, spent = alive, alive * left, alive * spent
            alive = left
            wait, abandons = wait + first * spent, abandons + first * (there - left)
            abandoners_wait += first * (spent + since * there - (since + length) * left)
            late += timing * first * (there - left)
            again = (level - first) / _RANKS
            for rank in range(_RANKS * (again > 1e-7 and kind != DRAIN)):
                served = 0.0
                for earlier in range(pieces):
                    served += trace[0, earlier] * (trace[1, earlier] < first + (rank + 0.5) * again)
                waited = max(since - served, 0.0)
                there, left, spent = _spend(own, waited, length)
                present = again * survival(own.service, served / mean_service)[0]
                present *= math.exp(-own.abandon * waited)
                wait, abandons = wait + present * spent, abandons + present * (there - left)
                abandoners_wait += present * (spent + waited * there - (waited + length) * left)
            pieces = min(pieces, len(trace[0]) - 1)
            trace[0, pieces], trace[1, pieces], pieces = length, level, pieces + 1
        unstarted = min(unstarted, after)
        x = stop if taken >= stop - x else x + taken
    if kind == DRAIN:
        sample.remaining_wait = scale * own.sums[NOW, WAITING]
        sample.remaining_abandons = scale * own.sums[NOW, ABANDONED]
    else:
        sample.wait, sample.abandons = scale * wait, scale * abandons
        sample.abandoners_wait = scale * abandoners_wait
        sample.answered = 1 - sample.refused - scale * late
    return True
