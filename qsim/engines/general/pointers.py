"""Hands a named tuple of arrays from kernel to kernel as a single pointer.

numba passes each array as seven words. For a dozen arrays and many small functions that costs more
than the functions do, both to run and to compile.
"""

import operator
from typing import Any, TypeVar

from numba import config, types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import (
    intrinsic,
    lower_builtin,
    lower_getattr_generic,
    models,
    register_model,
    type_callable,
)

Arrays = TypeVar("Arrays", bound=tuple[Any, ...])


class _Rows(types.Type):  # type: ignore[misc]
    """The start of a contiguous array, which can only be indexed, from 0 and without checks."""

    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"Rows({dtype})")


class _Bundle(types.Type):  # type: ignore[misc]
    """A pointer to the members of a named tuple, with `_Rows` in place of each array."""

    def __init__(self, given: Any) -> None:
        self.members = dict(zip(given.fields, map(_as_member, given), strict=True))
        super().__init__(f"Bundle({given.instance_class.__name__})")


def _as_member(kind: Any) -> Any:
    if isinstance(kind, types.Array):
        return _Rows(kind.dtype)
    return _Bundle(kind) if isinstance(kind, types.BaseNamedTuple) else kind


@register_model(_Rows)
class _RowsModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, rows: _Rows) -> None:
        super().__init__(manager, rows, manager.lookup(rows.dtype).get_data_type().as_pointer())


@register_model(_Bundle)
class _BundleModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, bundle: _Bundle) -> None:
        members = manager.lookup(types.Tuple(list(bundle.members.values())))
        super().__init__(manager, bundle, members.get_value_type().as_pointer())


@infer_getattr
class _Members(AttributeTemplate):  # type: ignore[misc]
    key = _Bundle

    def generic_resolve(self, bundle: _Bundle, name: str) -> Any:
        return bundle.members.get(name)


@lower_getattr_generic(_Bundle)
def _member(context: Any, builder: Any, bundle: _Bundle, pointer: Any, name: str) -> Any:
    return builder.load(cgutils.gep_inbounds(builder, pointer, 0, list(bundle.members).index(name)))


@type_callable(operator.getitem)
def _item_type(_: Any) -> Any:
    return lambda rows, index: rows.dtype if isinstance(rows, _Rows) else None


@type_callable(operator.setitem)
def _assignment_type(_: Any) -> Any:
    return lambda rows, index, value: types.none if isinstance(rows, _Rows) else None


@lower_builtin(operator.getitem, _Rows, types.Integer)
def _item(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return context.unpack_value(builder, signature.return_type, builder.gep(values[0], values[1:]))


@lower_builtin(operator.setitem, _Rows, types.Integer, types.Any)
def _assign(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    rows, _, given = signature.args
    value = context.cast(builder, values[2], given, rows.dtype)
    context.pack_value(builder, rows.dtype, value, builder.gep(values[0], values[1:2]))
    return context.get_dummy_value()


def _bundle(_: Any, given: Any) -> Any:
    def convert(context: Any, builder: Any, kind: Any, value: Any) -> Any:
        if isinstance(kind, types.Array):
            return context.make_array(kind)(context, builder, value).data
        if not isinstance(kind, types.BaseNamedTuple):
            return value
        pointer = cgutils.alloca_once(builder, context.get_value_type(_Bundle(kind)).pointee)
        for place, own in enumerate(kind):
            member = convert(context, builder, own, builder.extract_value(value, place))
            builder.store(member, cgutils.gep_inbounds(builder, pointer, 0, place))
        return pointer

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return convert(context, builder, given, values[0])

    return _Bundle(given)(given), emit


def by_pointer(arrays: Arrays) -> Arrays:
    """In a kernel, the same arrays for its own use and that of the kernels that it calls."""
    return arrays


if not config.DISABLE_JIT:
    by_pointer = intrinsic(_bundle)
