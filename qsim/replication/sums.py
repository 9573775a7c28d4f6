"""Compiled sums over replications, and moving power sums from one centre to another."""

import math

import numpy as np

from qsim.core.arrays import Floats, Ints
from qsim.core.compile import kernel
from qsim.replication.simulator import Numbers, Ratio

_ANY_ORDER = {"reassoc", "contract"}  # lets sums use vector instructions, and keeps NaN and inf


def ratio_sums(ratio: Ratio) -> Floats:
    """Σv, Σw, Σv², Σvw and Σw² at each point."""
    values = np.atleast_2d(ratio.values)
    if ratio.weights is None:
        return _plain_sums(_packed(values))
    weights = ratio.weights
    if np.shape(weights) != values.shape:
        weights = np.broadcast_to(weights, values.shape)
    return _weighted_sums(_packed(values), _packed(weights))


def _packed(values: Numbers) -> Floats:
    """The values in the one type and layout for which the kernels are compiled."""
    values = np.ascontiguousarray(values, dtype=float)
    return values if values.flags.writeable else values.copy()


@kernel(inner=True)
def _put(row: Floats, values: tuple[float, ...]) -> None:
    """`row[:] = values`, which numba would take seconds longer to compile."""
    for k in range(len(values)):
        row[k] = values[k]


@kernel(fastmath=_ANY_ORDER)
def _plain_sums(values: Floats) -> Floats:
    sums = np.empty((values.shape[0], 5))
    for point in range(values.shape[0]):
        v = vv = 0.0
        for replication in range(values.shape[1]):
            x = values[point, replication]
            v += x
            vv += x * x
        count = float(values.shape[1])
        _put(sums[point], (v, count, vv, v, count))
    return sums


@kernel(fastmath=_ANY_ORDER)
def _weighted_sums(values: Floats, weights: Floats) -> Floats:
    sums = np.empty((values.shape[0], 5))
    for point in range(values.shape[0]):
        v = w = vv = vw = ww = 0.0
        for replication in range(values.shape[1]):
            x, y = values[point, replication], weights[point, replication]
            v += x
            w += y
            vv += x * x
            vw += x * y
            ww += y * y
        _put(sums[point], (v, w, vv, vw, ww))
    return sums


@kernel(fastmath=_ANY_ORDER)
def power_sums(values: Floats) -> tuple[Floats, Floats]:
    """For each row, a centre near its mean and Σ(x − centre)^k for k = 0 to 8, skipping NaN."""
    centres, sums = np.zeros(len(values)), np.empty((len(values), 9))
    for row in range(len(values)):
        seen, total, first = 0, 0.0, 0.0
        for x in values[row]:
            if not math.isnan(x):
                first = x if seen == 0 else first
                total += x - first
                seen += 1
                if seen == 16:
                    break
        centre = centres[row] = first + total / max(seen, 1)
        s0 = s1 = s2 = s3 = s4 = s5 = s6 = s7 = s8 = 0.0
        for replication in range(values.shape[1]):
            x = values[row, replication]
            d = 0.0 if math.isnan(x) else x - centre
            d2 = d * d
            d3, d4 = d2 * d, d2 * d2
            s0 += 0.0 if math.isnan(x) else 1.0
            s1 += d
            s2 += d2
            s3 += d3
            s4 += d4
            s5 += d4 * d
            s6 += d4 * d2
            s7 += d4 * d3
            s8 += d4 * d4
        _put(sums[row], (s0, s1, s2, s3, s4, s5, s6, s7, s8))
    return centres, sums


@kernel
def histogram_powers(low: Ints, widths: Ints, cells: Ints, centres: Floats, sums: Floats) -> None:
    """The same from a `CountHistogram`, about whole numbers, into arrays of zeros."""
    start = 0
    for row in range(len(low)):
        size = total = 0
        for k in range(widths[row]):
            size += cells[start + k]
            total += k * cells[start + k]
        middle = (total + size // 2) // size
        centres[row] = low[row] + middle
        for k in range(widths[row]):
            term = float(cells[start + k])
            for power in range(9):
                sums[row, power] += term
                term *= k - middle
        start += widths[row]


@kernel(fastmath=_ANY_ORDER)
def pair_sums(counts: Floats, centres: Floats) -> Floats:
    """Σab, Σa²b, Σab² and Σa²b², `[point, pair]`, for each pair of queues about their centres."""
    queues, points, size = counts.shape
    sums = np.empty((points, queues * (queues - 1) // 2, 4))
    offsets = np.empty((queues, size))
    for point in range(points if queues > 1 else 0):
        for i in range(queues):
            for r in range(size):
                offsets[i, r] = counts[i, point, r] - centres[i, point]
        pair = 0
        for i in range(queues):
            for j in range(i + 1, queues):
                ab = aab = abb = aabb = 0.0
                for r in range(size):
                    a, b = offsets[i, r], offsets[j, r]
                    product = a * b
                    ab += product
                    aab += product * a
                    abb += product * b
                    aabb += product * product
                _put(sums[point, pair], (ab, aab, abb, aabb))
                pair += 1
    return sums


@kernel
def add_powers(total: Floats, sums: Floats, shift: Floats) -> None:
    """Add power sums whose centre lies `shift` above that of `total`. Both are `[row, 9]`."""
    moved = np.empty(9)
    for row in range(len(total)):
        for k in range(9):
            moved[k] = sums[row, k]
        for step in range(8):  # Pascal's triangle, one row at a time
            for k in range(8, step, -1):
                moved[k] += shift[row] * moved[k - 1]
        for k in range(9):
            total[row, k] += moved[k]


@kernel
def add_pairs(total: Floats, sums: Floats, powers: Floats, shift: Floats) -> None:
    """The same for pair sums, given the added block's `powers[queue, point]`."""
    for point in range(len(total)):
        pair = 0
        for i in range(len(powers)):
            n, a, aa = powers[i, point, 0], powers[i, point, 1], powers[i, point, 2]
            u = shift[i, point]
            for j in range(i + 1, len(powers)):
                b, bb, v = powers[j, point, 1], powers[j, point, 2], shift[j, point]
                ab, aab = sums[point, pair, 0], sums[point, pair, 1]
                abb, aabb = sums[point, pair, 2], sums[point, pair, 3]
                # Move a by u; x and xx are the sums of the moved a and of its square.
                x, xx = a + u * n, aa + u * (2 * a + u * n)
                xb, xxb = ab + u * b, aab + u * (2 * ab + u * b)
                xbb, xxbb = abb + u * bb, aabb + u * (2 * abb + u * bb)
                total[point, pair, 0] += xb + v * x
                total[point, pair, 1] += xxb + v * xx
                total[point, pair, 2] += xbb + v * (2 * xb + v * x)
                total[point, pair, 3] += xxbb + v * (2 * xxb + v * xx)
                pair += 1
