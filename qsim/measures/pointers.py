"""Hands a named tuple of arrays from kernel to kernel as a single pointer.

numba passes each array as seven words, and assumes that a write to one field of a row may change
any other. For a dozen arrays and many small functions, that costs more than the work itself.
"""

import operator
from typing import Any, TypeVar

from llvmlite import ir
from numba import config, types
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import (
    intrinsic,
    lower_builtin,
    lower_getattr_generic,
    lower_setattr_generic,
    models,
    register_model,
    type_callable,
)

Arrays = TypeVar("Arrays", bound=tuple[Any, ...])

_BYTE, _WORD = ir.IntType(8), ir.IntType(64)


class _Array(types.Type):  # type: ignore[misc]
    """The start of a contiguous array, which can only be indexed, from 0 and without checks."""

    def __init__(self, dtype: Any) -> None:
        self.item = _pointer_to(dtype) if isinstance(dtype, types.Record) else dtype
        self.size = dtype.size if isinstance(dtype, types.Record) else dtype.bitwidth // 8
        super().__init__(f"Array({self.item})")


class _Fields(types.Type):  # type: ignore[misc]
    """The start of a row or of a named tuple, with the type and the offset of each field."""

    def __init__(self, fields: dict[str, tuple[Any, int]]) -> None:
        self.fields, self.owner = fields, " ".join(fields)
        super().__init__(f"Fields({self.owner})")

    @property
    def mangling_args(self) -> tuple[str, list[Any]]:
        return f"Fields{len(self.fields)}{next(iter(self.fields))}", []


def _pointer_to(kind: Any) -> Any:
    if isinstance(kind, types.Array):
        return _Array(kind.dtype)
    if isinstance(kind, types.Record):
        return _Fields({name: (kind.typeof(name), kind.offset(name)) for name in kind.fields})
    members = enumerate(zip(kind.fields, kind, strict=True))
    return _Fields({name: (_pointer_to(own), 8 * place) for place, (name, own) in members})


@register_model(_Array)
@register_model(_Fields)
class _Pointer(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _BYTE.as_pointer())


def _access(context: Any, builder: Any, start: Any, field: Any, name: str, value: Any) -> Any:
    """Load a field, or store `value`. LLVM is told that fields of other names lie elsewhere."""
    kind, offset = field
    address = builder.gep(start, [offset if isinstance(offset, ir.Value) else _WORD(offset)], True)
    address = builder.bitcast(address, context.get_data_type(kind).as_pointer())
    if value is None:
        access = builder.load(address)
    else:
        access = builder.store(context.get_value_as_data(builder, kind, value), address)
    note = builder.module.add_metadata
    family = note([name, note(["qsim"]), _WORD(0)])
    access.set_metadata("tbaa", note([family, family, _WORD(0)]))
    return context.get_data_as_value(builder, kind, access) if value is None else None


@infer_getattr
class _FieldTypes(AttributeTemplate):  # type: ignore[misc]
    key = _Fields

    def generic_resolve(self, row: _Fields, name: str) -> Any:
        return row.fields[name][0] if name in row.fields else None


@lower_getattr_generic(_Fields)  # type: ignore[untyped-decorator]
def _field(context: Any, builder: Any, row: _Fields, start: Any, name: str) -> Any:
    return _access(context, builder, start, row.fields[name], f"{name} of {row.owner}", None)


@lower_setattr_generic(_Fields)  # type: ignore[untyped-decorator]
def _set_field(context: Any, builder: Any, signature: Any, values: Any, name: str) -> None:
    row = signature.args[0]
    _access(context, builder, values[0], row.fields[name], f"{name} of {row.owner}", values[1])


@type_callable(operator.getitem)  # type: ignore[untyped-decorator]
def _item_type(_: Any) -> Any:
    return lambda array, index: array.item if isinstance(array, _Array) else None


@type_callable(operator.setitem)  # type: ignore[untyped-decorator]
def _assignment_type(_: Any) -> Any:
    return lambda array, index, value: types.none if isinstance(array, _Array) else None


@lower_builtin(operator.getitem, _Array, types.Integer)  # type: ignore[untyped-decorator]
@lower_builtin(operator.setitem, _Array, types.Integer, types.Number)  # type: ignore[untyped-decorator]
def _item(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    array, index, *given = signature.args
    offset = builder.mul(context.cast(builder, values[1], index, types.int64), _WORD(array.size))
    if isinstance(array.item, _Fields):
        return builder.gep(values[0], [offset], True)
    value = context.cast(builder, values[2], given[0], array.item) if given else None
    found = _access(context, builder, values[0], (array.item, offset), str(array.item), value)
    return context.get_dummy_value() if given else found


def _by_pointer(_: Any, given: Any) -> Any:
    def convert(context: Any, builder: Any, kind: Any, value: Any) -> Any:
        if isinstance(kind, types.Array):
            value = context.make_array(kind)(context, builder, value).data
        elif isinstance(kind, types.BaseNamedTuple):
            with builder.goto_entry_block():
                pointers = builder.alloca(_BYTE.as_pointer(), len(kind))
            for place, own in enumerate(kind):
                member = convert(context, builder, own, builder.extract_value(value, place))
                builder.store(member, builder.gep(pointers, [_WORD(place)]))
            value = pointers
        return builder.bitcast(value, _BYTE.as_pointer())

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return convert(context, builder, given, values[0])

    return _pointer_to(given)(given), emit


def by_pointer(arrays: Arrays) -> Arrays:
    """In a kernel, the same arrays for its own use and that of the kernels that it calls."""
    return arrays


if not config.DISABLE_JIT:
    by_pointer = intrinsic(_by_pointer)
