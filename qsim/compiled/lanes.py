"""Vector values for numba: a kernel reads like scalar code and runs on vector instructions.

A value holds one number for each of `WIDTH` lanes and is an LLVM vector, so nothing is left to
the auto-vectoriser. LLVM cuts it into whatever registers the processor has (AVX-512, AVX2, SSE2,
NEON). There are three types: `REALS` (doubles), `WORDS` (unsigned 64-bit integers) and `MASK`
(what a comparison gives). Python's operators work on them, and a scalar operand is repeated
across the lanes. `where`, `reinterpret` and `minimum` also take scalars alone, so one function can
serve both scalar and vector kernels. Only compiled code can call the operations.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import config, types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from qsim.compiled import interpreted
from qsim.core.arrays import Floats
from qsim.core.compile import kernel

WIDTH = interpreted.WIDTH

Lanes = Any
"""In annotations: a vector value, or a scalar where a function takes either."""

# Without numba's runtime a kernel cannot allocate, and so counts no references in its loops.
lane_kernel = kernel(_nrt=False)
lane_step = kernel(
    _nrt=False, cache=False, forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True
)
inlined = kernel(inner=True, _nrt=False, cache=False, forceinline=True)
"""Like `lane_step`, for a function that Python may also call with scalars."""

_CACHE_LINE = 64
_INDEX = ir.IntType(32)


class Vector(types.Type):  # type: ignore[misc]
    """The numba type of `WIDTH` scalars held in vector registers."""

    def __init__(self, scalar: Any) -> None:
        self.scalar = scalar
        super().__init__(name=f"Vector({scalar})")


REALS, WORDS, MASK = Vector(types.float64), Vector(types.uint64), Vector(types.boolean)


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, vector: Vector) -> None:
        element = manager.lookup(vector.scalar).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, WIDTH))


def _intrinsic(typer: Callable[..., Any]) -> Callable[..., Any]:
    return getattr(interpreted, typer.__name__) if config.DISABLE_JIT else intrinsic(typer)


def aligned(*shape: int) -> Floats:
    """Return zeros that start on a cache line, so that no vector straddles two."""
    size = math.prod(shape)
    raw = np.zeros(size + _CACHE_LINE // 8)
    start = -raw.ctypes.data % _CACHE_LINE // 8
    return raw[start : start + size].reshape(shape)


def _spread(context: Any, builder: Any, value: Any, given: Any, vector: Any) -> Any:
    """Emit `value` as the type `vector`, repeating a scalar if that is a `Vector`."""
    if isinstance(given, Vector) or not isinstance(vector, Vector):
        return context.cast(builder, value, given, vector)
    blank = context.get_value_type(vector)(None)
    first = builder.insert_element(
        blank, context.cast(builder, value, given, vector.scalar), _INDEX(0)
    )
    return builder.shuffle_vector(first, blank, ir.VectorType(_INDEX, WIDTH)(None))


def _define(symbols: list[Any], rules: dict[Vector, tuple[Vector, Callable[..., Any]]]) -> None:
    """Teach numba a binary operator: `rules` maps operand type to result type and emitter."""

    def vector_among(operands: Any) -> Any:
        return next((given for given in operands if given in rules), None)

    def resolve(left: Any, right: Any) -> Vector | None:
        vector = vector_among((left, right))
        return None if vector is None else rules[vector][0]

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector = vector_among(signature.args)
        pairs = zip(values, signature.args, strict=True)
        return rules[vector][1](builder, *(_spread(context, builder, *p, vector) for p in pairs))

    for symbol in symbols:
        type_callable(symbol)(lambda _: resolve)
        for operands in (Vector, Vector), (Vector, types.Number), (types.Number, Vector):
            lower_builtin(symbol, *operands)(emit)


def _real(instruction: str) -> tuple[Vector, Callable[..., Any]]:
    # "contract" lets a product and a sum fuse; it permits no other reordering.
    return REALS, lambda builder, a, b: getattr(builder, instruction)(a, b, flags=["contract"])


def _compare(relation: str) -> tuple[Vector, Callable[..., Any]]:
    return MASK, lambda builder, a, b: builder.fcmp_ordered(relation, a, b)


_Builder = ir.IRBuilder
_define([operator.add, operator.iadd], {REALS: _real("fadd"), WORDS: (WORDS, _Builder.add)})
_define([operator.sub, operator.isub], {REALS: _real("fsub")})
_define([operator.mul], {REALS: _real("fmul"), WORDS: (WORDS, _Builder.mul)})
_define([operator.truediv], {REALS: _real("fdiv")})
_define([operator.lt], {REALS: _compare("<")})
_define([operator.eq], {REALS: _compare("==")})
_define([operator.ge], {REALS: _compare(">=")})
_define([operator.and_], {WORDS: (WORDS, _Builder.and_), MASK: (MASK, _Builder.and_)})
_define([operator.or_], {WORDS: (WORDS, _Builder.or_), MASK: (MASK, _Builder.or_)})
_define([operator.xor], {WORDS: (WORDS, _Builder.xor), MASK: (MASK, _Builder.xor)})
_define([operator.rshift], {WORDS: (WORDS, _Builder.lshr)})


@_intrinsic
def align_stack(_: Any) -> Any:
    """Keep the calling kernel's spilled vectors within cache lines, at the cost of a register."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.function.attributes.alignstack = _CACHE_LINE
        builder.function.attributes.add("nounwind")  # llvmlite drops an alignment that stands alone

    return types.none(), emit


@_intrinsic
def repeat(_: Any, value: Any) -> Any:
    """Return the real `value` in every lane."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _spread(context, builder, values[0], value, REALS)

    return REALS(value), emit


@_intrinsic
def where(typing: Any, mask: Any, yes: Any, no: Any) -> Any:
    """Return `yes` in the lanes where `mask` holds and `no` in the others."""
    vectors = [given for given in (yes, no) if isinstance(given, Vector)]
    vector = vectors[0] if vectors else typing.unify_types(yes, no)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        chosen = _spread(context, builder, values[1], yes, vector)
        return builder.select(values[0], chosen, _spread(context, builder, values[2], no, vector))

    return vector(mask, yes, no), emit


def _bits(builder: Any, mask: Any) -> Any:
    """Emit the 64-bit integer whose bit i is lane i of `mask`."""
    return builder.zext(builder.bitcast(mask, ir.IntType(WIDTH)), ir.IntType(64))


@_intrinsic
def how_many(_: Any, mask: Any) -> Any:
    """Return the number of lanes in which `mask` holds."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.ctpop(_bits(builder, values[0]))

    return types.int64(mask), emit


@_intrinsic
def first_lane(_: Any, mask: Any) -> Any:
    """Return the first lane in which `mask` holds, or `WIDTH` if there is none."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        bits = builder.or_(_bits(builder, values[0]), ir.IntType(64)(1 << WIDTH))
        return builder.cttz(bits, ir.IntType(1)(1))

    return types.int64(mask), emit


@_intrinsic
def reinterpret(_: Any, vector: Any) -> Any:
    """Return the bits of reals as words, or of words as reals."""
    other = {REALS: WORDS, WORDS: REALS, types.float64: types.uint64}.get(vector, types.float64)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.bitcast(values[0], context.get_value_type(other))

    return other(vector), emit


def _address(context: Any, builder: Any, signature: Any, values: Any, content: Any) -> Any:
    """Emit a pointer to a `content` at the flat position `values[1]` of the array `values[0]`."""
    data = context.make_array(signature.args[0])(context, builder, values[0]).data
    pointer = builder.gep(data, [values[1]])
    return builder.bitcast(pointer, context.get_value_type(content).as_pointer())


@_intrinsic
def load(_: Any, array: Any, start: Any) -> Any:
    """Return `array.flat[start : start + WIDTH]` of a contiguous array, unchecked."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointer = _address(context, builder, signature, values, signature.return_type)
        return builder.load(pointer, align=8)

    return Vector(array.dtype)(array, types.intp), emit


@_intrinsic
def item(_: Any, array: Any, position: Any) -> Any:
    """Return `array.flat[position]`, without the cost of allowing for a negative position."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, signature, values, array.dtype))

    return array.dtype(array, types.intp), emit


@_intrinsic
def store(_: Any, array: Any, start: Any, value: Any) -> Any:
    """Write a vector or a scalar from `array.flat[start]` on, unchecked."""
    content = Vector(array.dtype) if isinstance(value, Vector) else array.dtype

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[2], _address(context, builder, signature, values, content), align=8)

    return types.none(array, types.intp, content), emit


@lane_step
def increase(array: Floats, start: int, amount: Lanes) -> None:
    """Add to `array.flat[start : start + WIDTH]`."""
    store(array, start, load(array, start) + amount)


@lane_step
def tally(counts: Lanes, mask: Lanes) -> Lanes:
    """Return `counts`, one higher in the lanes where `mask` holds."""
    return where(mask, counts + 1.0, counts)


@inlined
def minimum(a: Lanes, b: Lanes) -> Lanes:
    """Return the lesser in each lane."""
    return where(a < b, a, b)
