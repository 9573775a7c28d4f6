"""Writing equations as a list of instructions, and laying their operands out in one array.

Nothing is computed here. A call such as `program.dot(p, x)` adds an instruction, and returns a
handle to the place where the compiled loop will put the answer.
"""

import functools
import itertools
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from closures._marginal import instructions as do
from closures._marginal.groups import Group
from closures._marginal.time_loop import CURVES, SECTIONS
from qsim.kit import Floats, Ints

SCALARS, STATE, READINGS, SLOPE, STAFFED, SCRATCH = range(6)
"""The regions of memory, in order. The unknowns and the readings are recorded together, and the
tables that depend on the staffing are replaced together."""

_ALIGNED = 8  # numbers in a cache line


class Vector:
    """A run of numbers in memory. One of length 1 is a scalar, with arithmetic operators."""

    __slots__ = ("length", "place", "program")

    def __init__(self, program: "Program", block: int, offset: int, length: int) -> None:
        self.program, self.length = program, length
        self.place = len(program.places) // 2
        program.places += block, offset

    def part(self, offset: int, length: int = 0) -> "Vector":
        """The run that starts at `offset`: one number, or as long as `Program.length` said."""
        places = self.program.places
        return Vector(
            self.program, places[2 * self.place], places[2 * self.place + 1] + offset, length
        )

    def __mul__(self, other: "Scalar") -> "Scalar":
        return self.program.multiply_add(self, other, 0.0)

    def __add__(self, other: "Scalar") -> "Scalar":
        return self.program.multiply_add(self, 1.0, other)

    def __sub__(self, other: "Scalar") -> "Scalar":
        return self.program.multiply_add(other, -1.0, self)

    def __rsub__(self, other: "Scalar") -> "Scalar":
        return self.program.multiply_add(self, -1.0, other)

    def __neg__(self) -> "Scalar":
        return self * -1.0

    __rmul__, __radd__ = __mul__, __add__


Scalar: TypeAlias = Vector | float
Length: TypeAlias = Callable[[Sequence[Group]], int]
Term: TypeAlias = tuple[Scalar, Vector]
"""A coefficient and the vector that it multiplies."""


class Program:
    """Instructions in sections, over blocks of memory whose lengths may change between runs."""

    def __init__(self, curves: int) -> None:
        self.places: list[int] = []
        self.sections: list[list[int]] = [[] for _ in range(SECTIONS)]
        self.code = self.sections[0]
        """The section that is being written."""
        self._scalars = [0.0] * (CURVES + curves)
        self._lengths: list[Length] = [lambda _: 1, lambda _: len(self._scalars)]
        self._blocks = [(SCALARS, 1)]
        self._constants: dict[float, Vector] = {}
        self.clock = Vector(self, 0, 0, 0)
        self._starts = [self.vector(self.length(lambda _: 0), region) for region in range(1, 6)]
        every = self.length(lambda _: 0)  # `lay_out` adds it up
        self.state, self.slope = (self._starts[k - 1].part(0, every) for k in (STATE, SLOPE))

    def write(self, section: int) -> None:
        """Add the instructions that follow to this section."""
        self.code = self.sections[section]

    def length(self, now: Length) -> int:
        """A handle to a length, which is asked for at each layout."""
        self._lengths.append(now)
        return len(self._lengths) - 1

    def vector(self, length: int, region: int = SCRATCH) -> Vector:
        """New memory, which is zero after each layout."""
        if length == 0 and region == SCRATCH:
            self._scalars.append(0.0)
            return Vector(self, 0, len(self._scalars) - 1, 0)
        self._blocks.append((region, length))
        return Vector(self, len(self._blocks) - 1, 0, length)

    def unknown(self, length: int) -> tuple[Vector, Vector]:
        """New unknowns of the differential equations, and their slopes."""
        return self.vector(length, STATE), self.vector(length, SLOPE)

    def number(self, value: Scalar) -> Vector:
        """A scalar in memory."""
        if isinstance(value, Vector):
            return value
        if value not in self._constants:
            self._constants[value] = self.vector(0)
            self._scalars[-1] = value
        return self._constants[value]

    def emit(
        self,
        operation: int,
        length: int,
        out: Vector,
        x: Vector | None = None,
        y: Vector | None = None,
        *scalars: Scalar,
        shift: int = 0,
    ) -> Vector:
        """Add one instruction, and return its output."""
        self.code += operation, length, shift, out.place, x.place if x else 0, y.place if y else 0
        self.code += [self.number(value).place for value in scalars] + [0] * (3 - len(scalars))
        return out

    def multiply_add(self, x: Scalar, a: Scalar, b: Scalar) -> Scalar:
        """a x + b for scalars. Whatever is known beforehand costs no instruction."""
        if not isinstance(x, Vector):
            x, a = a, x
        if a == 0:
            return b
        if not isinstance(x, Vector):
            return a * x + b
        return x if a == 1 and b == 0 else self.affine(x, a, b)

    def affine(
        self, x: Vector, a: Scalar = 1.0, b: Scalar = 0.0, out: Vector | None = None
    ) -> Vector:
        """a x + b."""
        operation = do.AFFINE if x.length else do.SCALAR
        return self.emit(operation, x.length, out or self.vector(x.length), x, None, a, b)

    def fill(self, out: Vector, value: Scalar) -> Vector:
        """Set every entry."""
        if out.length == 0:
            return self.affine(self.number(value), out=out)
        return self.emit(do.FILL, out.length, out, None, None, value)

    def add(self, out: Vector, a: Scalar, x: Scalar, y: Vector | None = None) -> None:
        """Add a x, or a x y, to `out`."""
        if a == 0 or x == 0:
            return
        if out.length == 0:
            self.affine(self.number(x), a, out, out)
        else:
            self.emit(do.ADD_PRODUCT if y else do.ADD, out.length, out, self.number(x), y, a)

    def combine(self, terms: Iterable[Term], length: int, constant: Scalar = 0.0) -> Vector:
        """A new vector: the sum of the terms and a constant."""
        terms = [term for term in terms if term[0] != 0]
        if not terms:
            return self.fill(self.vector(length), constant)
        out = self.affine(terms[0][1], terms[0][0], constant)
        for term in terms[1:]:
            self.add(out, *term)
        return out

    def product(self, x: Vector, y: Vector | None, out: Vector | None = None) -> Vector:
        """x y, where no y stands for ones."""
        return self.emit(do.PRODUCT, x.length, out or self.vector(x.length), x, y) if y else x

    def divide(self, a: Scalar, x: Scalar, b: Scalar, out: Vector | None = None) -> Vector:
        """a / (|x| + b)."""
        x = self.number(x)
        return self.emit(do.DIVIDE, x.length, out or self.vector(x.length), x, None, a, b)

    def clip(self, x: Scalar, a: Scalar = 1.0, b: Scalar = 0.0) -> Vector:
        """The greater of a x + b and zero."""
        x = self.number(x)
        return self.emit(do.CLIP, x.length, self.vector(x.length), x, None, a, b)

    def root(self, x: Scalar, b: Scalar) -> Vector:
        """√(|x| + b) for scalars."""
        return self.emit(do.ROOT, 0, self.vector(0), None, None, x, b)

    def dot(self, x: Vector, y: Vector) -> Vector:
        """Σ x y."""
        return self.emit(do.DOT, x.length, self.vector(0), x, y)

    def raise_to_norm(self, out: Vector, a: Scalar, x: Vector, y: Vector) -> None:
        """Raise a scalar to a Σ |x| y if that is greater, or to infinity if that is no number."""
        self.emit(do.NORM, x.length, out, x, y, a)

    def moment(self, p: Vector, x: Vector, y: Vector, a: Scalar = 0.0, b: Scalar = 0.0) -> Vector:
        """Σ p (x − a)(y − b)."""
        return self.emit(do.COVARIANCE, p.length, self.vector(0), x, y, p, a, b)

    def gather(self, x: Vector, index: Vector) -> Vector:
        """x[index]."""
        return self.emit(do.GATHER, index.length, self.vector(index.length), x, index)

    def scatter(self, x: Vector, index: Vector, length: int) -> Vector:
        """The sum of the entries of x with each index."""
        return self.emit(do.SCATTER, x.length, self.fill(self.vector(length), 0.0), x, index)

    @functools.cached_property
    def _arrays(self) -> tuple[Ints, Ints, Ints, Floats]:
        """The instructions, blocks, places and first scalars, once everything has been written."""
        rows = np.array(list(itertools.chain(*self.sections))).reshape(-1, 9)
        places = np.array(self.places).reshape(-1, 2).T
        return rows, np.array(self._blocks).T, places, np.array(self._scalars)

    def lay_out(self, groups: Sequence[Group]) -> "Memory":
        """Fresh memory and code for the groups' present windows."""
        rows, (regions, length_of), (block, offset), scalars = self._arrays
        lengths = np.array([now(groups) for now in self._lengths])
        room = -(-lengths[length_of] // _ALIGNED) * _ALIGNED
        unknowns = room[regions == STATE].sum()
        lengths[self.state.length] = room[length_of == self.state.length] = unknowns
        order, starts = regions.argsort(kind="stable"), np.empty_like(room)
        starts[order] = room[order].cumsum() - room[order]
        addresses = starts[block] + offset

        spare = np.zeros(room.sum() + 2 * _ALIGNED)
        m = spare[-spare.ctypes.data % (8 * _ALIGNED) // 8 :]
        m[: len(scalars)] = scalars
        code = np.hstack([rows[:, :1], lengths[rows[:, 1:3]], addresses[rows[:, 3:]]])
        sections = np.cumsum([0, *map(len, self.sections)]) // 9
        return Memory(
            m, code.astype(np.uint32).ravel(), sections, starts[:6].tolist(), addresses, lengths
        )


@dataclass(frozen=True)
class Memory:
    """A program with its operands in one array, `m`."""

    m: Floats
    code: do.Code
    sections: Ints
    """The first instruction of each."""
    regions: list[int]
    """Where each starts."""
    addresses: Ints
    lengths: Ints

    def span(self, vector: Vector, region: int = SCALARS) -> slice:
        """Where a vector lies, counting from the start of a region."""
        start = self.addresses.item(vector.place) - self.regions[region]
        return slice(start, start + self.lengths.item(vector.length))

    def __getitem__(self, vector: Vector) -> Floats:
        return self.m[self.span(vector)]
