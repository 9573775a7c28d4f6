"""The loop over time, which is the one kernel that Python calls."""

from closures._phases.kernels import customers, stepping
from closures._phases.kernels.records import (
    DONE,
    DRAIN,
    FULL,
    NOW,
    PAUSED,
    POINT,
    SHORT,
    STALLED,
    SUMS,
    TOO_NARROW,
    Arrays,
    P,
    Record,
)
from qsim.kit import Floats, Ints, kernel

_WORK_A_CALL = 30_000_000  # entries of the state updated; then Python can be interrupted
_DRIFT = 0.02


@kernel(_nrt=False)
def integrate(
    a: Arrays,
    stops: Floats,
    kinds: Ints,
    samples: Record,
    distributions: Floats,
    covariances: Floats,
    trace: Floats,
) -> int:
    """Go on through `stops`, doing at each what `kinds` asks. It can resume from any return.

    Between stops it follows more arrivals where the distributions move, for the totals.
    """
    run, stations, count = a.run[0], a.stations, len(a.stations) - 1
    limit = run.work + _WORK_A_CALL
    while run.stop < len(stops):
        if run.work > limit or run.samples == len(samples):
            return PAUSED
        while run.cell + 1 < len(a.breaks) and a.breaks[run.cell + 1] <= run.time:
            run.cell += 1
        into, kind = run.time - a.breaks[run.cell], 0
        arrived = run.time >= stops[run.stop]
        if arrived:
            kind = kinds[run.stop]
            for number in range(count):
                own, before = stations[number], stations[number].servers
                stepping.read_curves(own, a.cubics[run.cell], into)
                stepping.change_servers(own, a.state[NOW, number], a.changes, run.time, 0.0)
                run.jumped = run.jumped if own.servers == before else run.time
        if kind == 0 and run.within >= 0 and run.time > run.warm_up:
            span = min(run.time - run.jumped, run.spacing)
            kind = SHORT if run.drift * (run.time - run.sampled) > _DRIFT * span else 0
        if kind > 0:
            stepping.prepare(a, 0, count, NOW, run.cell, into, 0.0)
            for number in range(count):
                own, sample = stations[number], samples[run.samples, number]
                sample.kind, sample.time = kind, run.time
                sample.inflow, sample.covariance = own.inflow, own.covariance
                for column in range(SUMS):
                    sample.sums[column] = own.sums[NOW, column]
                for turn in range(2 if kind & DRAIN else 1):
                    task = DRAIN if turn else FULL if kind & FULL else SHORT
                    if not customers.follow(a, number, task, sample, trace):
                        return STALLED
                if kind & POINT:
                    for n in range(own.low, own.high + 1):
                        distributions[number, run.points, n] = a.state[NOW, number, n, P]
                    for other in range(number * (len(a.covariance[NOW]) > 0)):
                        column = stations[other].offset + stations[other].phases
                        joint = a.covariance[NOW, own.offset + own.phases, column]
                        covariances[run.points, other, number] = joint
            run.samples, run.points = run.samples + 1, run.points + ((kind & POINT) > 0)
            run.sampled, run.drift = run.time, 0.0
        if arrived:
            run.stop += 1
            continue
        left = stops[run.stop] - run.time
        h = min(run.step, run.longest)
        h = left if left < 1.1 * h else min(h, left / 2)
        taken, proposed = stepping.advance(a, 0, count, run.cell, into, 0.0, h, run.tolerance)
        if taken <= 0:
            return TOO_NARROW if taken == stepping.NO_ROOM else STALLED
        run.step = max(run.step, proposed) if taken == h < run.step / 4 else proposed
        run.time = stops[run.stop] if taken == left else run.time + taken
        run.steps, run.taken = run.steps + 1, taken
    return DONE
