"""The compiled loop: linearly implicit Euler steps with extrapolation (Deuflhard 1985)."""

import math

from closures._marginal.instructions import Code, execute
from qsim.kit import Floats, Ints, cubic, kernel

ORDERS = 7

TIME, NEXT_STOP, STEP, STEP_AFTER_JUMP, STEPS, RECORDS, SUBSTEP, ERROR, EDGE, CURVES = range(10)
"""The first places in memory. `ERROR` and `EDGE` are multiples of what is allowed."""

DERIVATIVE, BEGIN, READ, FACTOR, SOLVE, JUDGE, INSPECT, ACCEPT, EXTRAPOLATE = range(9)
SECTIONS = EXTRAPOLATE + ORDERS
"""The sections of the code. There is one for the extrapolation at each order."""

AT, CELL, JUMP, RECORD, STAFFING = range(5)
"""The columns of the stops, which are the times that no step crosses."""

RETAKE = 100.0
"""A step that puts this many times too much on an edge must be taken again."""


@kernel(_nrt=False, fastmath={"contract"})
def integrate(
    m: Floats,
    code: Code,
    sections: Ints,
    stops: Floats,
    breaks: Floats,
    coefficients: Floats,
    staffed: Floats,
    staffed_at: int,
    records: Floats,
    recorded_at: int,
    budget: int,
) -> int:
    """Step from `m[TIME]` towards the last stop, and return the number of substeps taken.

    It returns early when a window must move, `records` is full, `staffed` lacks the tables for
    the next staffing, the `budget` of substeps is spent, or no step is short enough.
    """
    spent, loaded = 0, -1
    while True:
        t, stop = m[TIME], int(m[NEXT_STOP])
        arrived = t == stops[stop, AT]
        here = stop if arrived else stop - 1
        cell, level, used = int(stops[here, CELL]), int(stops[here, STAFFING]), int(m[RECORDS])
        if level < 0 or used == len(records) or spent > budget or m[EDGE] > 1.0:
            return spent
        if level != loaded:
            loaded = level
            for s in range(staffed.shape[1]):
                m[staffed_at + s] = staffed[level, s]
        _read_curves(m, breaks, coefficients, cell, t)
        execute(m, code, sections[DERIVATIVE], sections[READ])
        if arrived and stops[here, RECORD] > 0.0:
            execute(m, code, sections[READ], sections[READ + 1])
            for s in range(records.shape[1]):
                records[used, s] = m[recorded_at + s]
            m[RECORDS] += 1.0
        m[NEXT_STOP] = here + 1
        if here + 1 == len(stops):
            return spent

        end, h = stops[here + 1, AT], m[STEP]
        after_jump = t == stops[here, AT] and stops[here, JUMP] > 0.0
        if after_jump and h > m[STEP_AFTER_JUMP]:
            h = m[STEP_AFTER_JUMP]
        while True:
            pieces = float(int((end - t) / h + 0.9))
            length = (end - t) / pieces if pieces > 1.0 else end - t
            spent += _attempt(m, code, sections, breaks, coefficients, cell, length)
            if m[ERROR] <= 1.0:
                break
            h = m[STEP]
            if t + h == t or h < 1e-100:
                m[STEP] = 0.0
                return spent
        execute(m, code, sections[INSPECT], sections[INSPECT + 1])
        if m[EDGE] > RETAKE:
            m[STEP] = length
            return spent
        execute(m, code, sections[ACCEPT], sections[ACCEPT + 1])
        if length < 0.3 * h and m[STEP] < h:
            m[STEP] = h
        if after_jump:
            m[STEP_AFTER_JUMP] = m[STEP]
        m[TIME] = t + length if pieces > 1.0 and t + length < end else end
        m[STEPS] += 1.0


@kernel(inner=True, _nrt=False)
def _attempt(
    m: Floats, code: Code, sections: Ints, breaks: Floats, coefficients: Floats, cell: int, h: float
) -> int:
    """Try a step of length h in 1, 2, 3, ... substeps until the extrapolated answers agree.

    Leaves their difference in `m[ERROR]` and the length to try next in `m[STEP]`, and returns the
    number of substeps taken.
    """
    error, substeps, efficiency, best, growth = math.inf, 0, 0.0, 0.8, 0.2
    for n in range(1, ORDERS + 1):
        m[SUBSTEP] = h / n
        execute(m, code, sections[FACTOR], sections[SOLVE + 1])
        for k in range(1, n):
            _read_curves(m, breaks, coefficients, cell, m[TIME] + k * m[SUBSTEP])
            execute(m, code, sections[DERIVATIVE], sections[DERIVATIVE + 1])
            execute(m, code, sections[SOLVE], sections[SOLVE + 1])
        substeps += n
        execute(m, code, sections[EXTRAPOLATE + n - 1], sections[EXTRAPOLATE + n])
        if n == 1:
            continue
        execute(m, code, sections[JUDGE], sections[JUDGE + 1])
        before, error = error, m[ERROR]
        growth = 0.9 * error ** (-1.0 / n)
        growth = 5.0 if growth > 5.0 else growth if growth > 0.1 else 0.1
        if growth / (substeps + 2) > efficiency:
            efficiency, best = growth / (substeps + 2), growth
            if error <= 1.0 and n < ORDERS - 1:
                best *= (substeps + n + 3) / (substeps + 2)
        if n > 2 and error <= 1.0:
            m[STEP] = h * (best if best > 0.8 else 0.8)
            return substeps
        if n > 2 and not error * (error / before) ** float(ORDERS - n) <= 10.0:
            break
    m[STEP] = h * (0.9 * growth if growth < 0.67 else 0.6)
    return substeps


@kernel(inner=True, _nrt=False, fastmath={"contract"})
def _read_curves(m: Floats, breaks: Floats, coefficients: Floats, cell: int, t: float) -> None:
    """Evaluate every curve at a time within `cell` or a later one."""
    while cell + 1 < len(breaks) and breaks[cell + 1] <= t:
        cell += 1
    for curve in range(coefficients.shape[1]):
        value = cubic(coefficients[cell, curve], t - breaks[cell])
        m[CURVES + curve] = value if value > 0.0 else 0.0
