"""Arrays and workspaces as compiled code sees them: by their address.

numba's own arrays have seven fields or more and wrap negative indexes, and it copies a tuple of
arrays field by field at each call. Without all that, there is far less code to compile.

A view takes whole, non-negative indexes, and offers `len` and `shape`. Indexes are checked only
with NUMBA_BOUNDSCHECK=1. A named tuple that holds arrays offers its fields by name only.
"""

import operator
import zlib
from typing import Any

from llvmlite import ir
from numba import config, types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    infer_getattr,
    intrinsic,
    lower_builtin,
    lower_getattr_generic,
    make_attribute_wrapper,
    models,
    register_model,
    type_callable,
)

_CHECKED = bool(vars(config)["BOUNDSCHECK"])
_TUPLE: Any = types.BaseTuple
primitive: Any = intrinsic  # Callers leave out its first argument, which no annotation can say.


class View(types.Type):
    def __init__(self, dtype: Any, ndim: int) -> None:
        self.dtype, self.ndim = dtype, ndim
        super().__init__(f"view({dtype}, {ndim})")


@register_model(View)
class _Model(models.StructModel):
    def __init__(self, manager: Any, view: View) -> None:
        shape = types.UniTuple(types.intp, view.ndim)
        super().__init__(manager, view, [("data", types.CPointer(view.dtype)), ("shape", shape)])


make_attribute_wrapper(View, "shape", "shape")


class _Shared(types.Type):
    """A pointer to a named tuple."""

    def __init__(self, content: Any) -> None:
        self.content = content
        # The name ends up in symbols, so it is short. Its digest keeps unlike contents apart.
        digest = zlib.crc32(str(content).encode())
        super().__init__(f"{content.instance_class.__name__}_{digest:x}")

    @property
    def key(self) -> Any:
        return self.content


@register_model(_Shared)
class _SharedModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Shared) -> None:
        super().__init__(manager, kind, manager[kind.content].get_value_type().as_pointer())


@infer_getattr
class _Fields(AttributeTemplate):
    key = _Shared

    def generic_resolve(self, kind: _Shared, name: str) -> Any:  # type: ignore[override]
        return dict(zip(kind.content.fields, kind.content, strict=True)).get(name)


@lower_getattr_generic(_Shared)
def _field(context: Any, builder: Any, kind: _Shared, value: Any, name: str) -> Any:
    pointer = cgutils.gep_inbounds(builder, value, 0, kind.content.fields.index(name))
    return tagged(builder.load(pointer), "field")


def tagged(access: Any, kind: str = "number") -> Any:
    """Tell LLVM that writing a number changes no field, so that loops need not read those again."""
    node, zero = access.module.add_metadata, ir.IntType(64)(0)
    described = node([kind, node(["geogwen"]), zero])
    access.set_metadata("tbaa", node([described, described, zero]))
    return access


@primitive
def as_views(typing: Any, given: Any) -> Any:
    """Turn the contiguous arrays in nested tuples into views, which last as long as the caller."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _convert(context, builder, given, values[0])

    return _converted(given)(given), generate


def _converted(kind: Any) -> Any:
    if isinstance(kind, types.Array) and kind.layout == "C":
        return View(kind.dtype, kind.ndim)
    if not isinstance(kind, _TUPLE):
        return kind
    parts, named = [_converted(part) for part in kind.types], getattr(kind, "instance_class", None)
    content = types.BaseTuple.from_types(parts, named)
    return _Shared(content) if named and parts != list(kind.types) else content


def _convert(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    wanted = _converted(kind)
    if isinstance(wanted, View):
        array = context.make_array(kind)(context, builder, value)
        return cgutils.make_anonymous_struct(builder, [array.data, array.shape])
    if not isinstance(kind, _TUPLE):
        return value
    parts = zip(kind.types, cgutils.unpack_tuple(builder, value, len(kind)), strict=True)
    content = getattr(wanted, "content", wanted)
    value = context.make_tuple(builder, content, [_convert(context, builder, *p) for p in parts])
    return value if content is wanted else cgutils.alloca_once_value(builder, value)


def _item(view: Any, index: Any) -> Any:
    """Return the type of view[index], or None if that is no such thing."""
    parts = list(index.types) if isinstance(index, _TUPLE) else [index]
    if not isinstance(view, View) or len(parts) > view.ndim:
        return None
    if not all(isinstance(p, types.Integer) and getattr(p, "literal_value", 0) >= 0 for p in parts):
        return None
    return View(view.dtype, view.ndim - len(parts)) if len(parts) < view.ndim else view.dtype


def address(context: Any, builder: Any, kinds: Any, values: Any, width: int = 1) -> Any:
    """Return a pointer to view[index], at which `width` numbers will be used."""
    view, index = values[:2]
    if isinstance(kinds[1], _TUPLE):
        parts = list(zip(cgutils.unpack_tuple(builder, index), kinds[1].types, strict=True))
    else:
        parts = [(index, kinds[1])]
    offset = None
    for axis in range(kinds[0].ndim):
        length = builder.extract_value(view, [1, axis]) if axis or _CHECKED else None
        offset = offset and builder.mul(offset, length, flags=["nsw"])
        if axis < len(parts):
            at = context.cast(builder, *parts[axis], types.intp)
            offset = builder.add(offset, at, flags=["nsw"]) if offset else at
            for step in {0, (width - 1) * (axis == len(parts) - 1)} if _CHECKED else ():
                beyond = builder.icmp_unsigned(">=", builder.add(at, at.type(step)), length)
                with builder.if_then(beyond, likely=False):
                    context.call_conv.return_user_exc(builder, IndexError, ("out of bounds",))
    return builder.gep(builder.extract_value(view, 0), [offset], inbounds=True)


@type_callable(operator.getitem)
def _type_get(context: Any) -> Any:
    return lambda view, index: _item(view, index)


@type_callable(operator.setitem)
def _type_set(context: Any) -> Any:
    def typer(view: Any, index: Any, value: Any) -> Any:
        return types.none if isinstance(_item(view, index), types.Number | types.Boolean) else None

    return typer


@type_callable(len)
def _type_len(context: Any) -> Any:
    return lambda view: types.intp if isinstance(view, View) else None


@lower_builtin(operator.getitem, View, types.Any)
def _get(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    pointer, item = address(context, builder, signature.args, values), signature.return_type
    if not isinstance(item, View):
        return context.unpack_value(builder, item, pointer)
    axes = range(signature.args[0].ndim)[-item.ndim :]
    shape = cgutils.pack_array(builder, [builder.extract_value(values[0], [1, a]) for a in axes])
    return cgutils.make_anonymous_struct(builder, [pointer, shape])


@lower_builtin(operator.setitem, View, types.Any, types.Any)
def _set(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    dtype = signature.args[0].dtype
    value = context.cast(builder, values[2], signature.args[2], dtype)
    pointer = address(context, builder, signature.args, values)
    tagged(builder.store(context.get_value_as_data(builder, dtype, value), pointer))
    return context.get_dummy_value()


@lower_builtin(len, View)
def _len(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.extract_value(values[0], [1, 0])
