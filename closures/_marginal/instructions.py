"""The compiled operations on vectors from which the equations are put together.

Every number lives in one flat array, `m`, and an instruction names its operands by their places
there. So the rules of a model stay in Python, and the same few loops serve every model.
"""

import math

import numpy as np
from numpy.typing import NDArray

from qsim.kit import Floats, kernel

Code = NDArray[np.uint32]
"""Nine numbers an instruction: the operation, a length n, a shift d, the output, five inputs."""

SCALAR, AFFINE, ADD, ADD_PRODUCT, PRODUCT, FILL, CLIP, DIVIDE, ROOT, DOT = range(10)
COVARIANCE, NORM, SCORE, GATHER, SCATTER, EXCHANGE, FACTOR, SWEEP, EXTRAPOLATE = range(10, 19)

_ONE = np.uint64(1)  # an unsigned index is not checked for being negative


@kernel(inner=True, _nrt=False, fastmath={"contract", "reassoc", "nsz"})
def execute(m: Floats, code: Code, first: int, end: int) -> None:
    """Carry out the instructions from `first` up to `end`. `Program` says what each one does."""
    for line in range(first, end):
        k = 9 * np.uint32(line)
        operation, out, x, a, b = code[k], code[k + 3], code[k + 4], m[code[k + 6]], m[code[k + 7]]
        if operation == SCALAR:
            m[out] = a * m[x] + b
            continue
        n, d, y, z, v, w = (
            code[k + 1],
            code[k + 2],
            code[k + 5],
            code[k + 6],
            code[k + 7],
            code[k + 8],
        )
        c, total = m[w], 0.0
        if operation == AFFINE:
            for s in range(n):
                m[out + s] = a * m[x + s] + b
        elif operation == ADD:
            for s in range(n):
                m[out + s] += a * m[x + s]
        elif operation == COVARIANCE:
            for s in range(n):
                total += m[z + s] * (m[x + s] - b) * (m[y + s] - c)
            m[out] = total
        elif operation == DOT:
            for s in range(n):
                total += m[x + s] * m[y + s]
            m[out] = total
        elif operation == DIVIDE:
            for s in range(n):
                m[out + s] = a / (abs(m[x + s]) + b)
        elif operation == CLIP:
            for s in range(n):
                value = a * m[x + s] + b
                m[out + s] = 0.5 * (value + abs(value))
        elif operation == FILL:
            for s in range(n):
                m[out + s] = a
        elif operation == PRODUCT:
            for s in range(n):
                m[out + s] = m[x + s] * m[y + s]
        elif operation == ADD_PRODUCT:
            for s in range(n):
                m[out + s] += a * m[x + s] * m[y + s]
        elif operation == ROOT:
            m[out] = math.sqrt(abs(a) + b)
        elif operation == NORM:
            for s in range(n):
                total += abs(m[x + s]) * m[y + s]
            if not a * total <= m[out]:
                m[out] = a * total if total < math.inf else math.inf
        elif operation == SCORE:
            for s in range(n):
                gap = m[y + s] - a
                far = gap * c if gap > 0.0 else 0.0
                far *= far
                m[out + s] = m[x + s] + gap / (
                    (1.0 + b * m[y + s]) * (1.0 + b * a) * (1.0 + far * far)
                )
        elif operation == GATHER:
            for s in range(n):
                m[out + s] = m[x + int(m[y + s])]
        elif operation == SCATTER:
            for s in range(n):
                m[out + int(m[y + s])] += m[x + s]
        elif operation == EXTRAPOLATE:
            for s in range(n):
                latest = m[out + s]
                change = a * (latest - m[x + s])
                m[out + s], m[x + s], m[y + s] = latest + change, latest, change
        elif operation == EXCHANGE:
            for s in range(n - d):
                m[w + d + s] = m[v + s] * (m[y + s] * m[x + s] - m[z + d + s] * m[x + d + s])
            for s in range(n):
                m[out + s] += m[w + s] - m[w + d + s]
        elif operation == FACTOR:
            _factor(m, out, x, y, a, n, d)
        else:
            _sweep(m, out, x, y, v, a, n, d)


@kernel(inner=True, _nrt=False, fastmath={"contract"})
def _factor(m: Floats, pivot: int, up: int, down: int, h: float, n: int, d: int) -> None:
    """Eliminate in I − hA, leaving the inverse of each pivot. A has jumps of d up and down."""
    if d == 1:
        # The pivots are ratios of leading minors. These are sums of positive terms, so stiffness
        # loses no digits and no division holds up the next state.
        minor, part = 1.0, 0.0
        for s in range(n):
            before, falling = minor, h * m[down + s] * part
            minor, part = (1.0 + h * m[up + s]) * minor + falling, minor + falling
            m[pivot + s] = before / minor
            if minor > 1e200:
                minor, part = 1.0, part / minor
        return
    for s in range(n):
        passed = h * m[up + s - d] * m[pivot + s - d] if s >= d else 0.0
        m[pivot + s] = 1.0 / (1.0 + h * (m[up + s] + m[down + s] * (1.0 - passed)))


@kernel(inner=True, _nrt=False, fastmath={"contract"})
def _sweep(m: Floats, x: int, up: int, down: int, pivot: int, h: float, n: int, d: int) -> None:
    """Replace x by (I − hA)⁻¹ x, by substitution forward and back."""
    if d == 1:  # two states at a time, so that fewer sums wait on each other; memory is padded
        carried, share, pairs = 0.0, 0.0, (n + 1) // 2
        for k in range(pairs):
            s = 2 * k
            own, first, second = m[x + s], m[pivot + s], m[pivot + s + 1]
            passed = h * m[up + s] * first
            m[x + s] = (own + share * carried) * first
            carried = (m[x + s + 1] + passed * own) + (passed * share) * carried
            m[x + s + 1], share = carried * second, h * m[up + s + 1] * second
        carried = falling = 0.0
        for k in range(pairs):
            u = np.uint64(2 * (pairs - 1 - k))
            own, share = m[x + u + _ONE], falling * m[pivot + u + _ONE]
            passed, falling = h * m[down + u + _ONE] * m[pivot + u], h * m[down + u]
            m[x + u + _ONE] = own + share * carried
            m[x + u] = carried = (m[x + u] + passed * own) + (passed * share) * carried
        return
    for s in range(d):
        m[x + s] *= m[pivot + s]
    for start in range(d, n, d):
        s0, size = np.uint32(start), np.uint32(d if start + d < n else n - start)
        for s in range(s0, s0 + size):
            m[x + s] = (m[x + s] + h * m[up + s - d] * m[x + s - d]) * m[pivot + s]
    for end in range(np.int64(n - d), 0, -np.int64(d)):
        for s in range(np.uint32(end - d if end > d else 0), np.uint32(end)):
            m[x + s] += h * m[down + d + s] * m[pivot + s] * m[x + d + s]
