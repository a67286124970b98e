"""Eight numbers that compiled code treats as one, with +, -, * and /. LLVM maps them to SIMD.

The compiler vectorises long, plain loops itself. These are for sums that must stay in registers.
"""

import math
import operator
from functools import reduce
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

from geogwen.engine.compiling.views import address, primitive, tagged

WIDTH = 8
_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_NUMBERS = _VECTOR([float(lane) for lane in range(WIDTH)])
_INDEX, _FLAGS = ir.IntType(32), ir.IntType(WIDTH)


class _Lanes(types.Type):
    pass


_LANES = _Lanes("lanes")


@register_model(_Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Lanes) -> None:
        super().__init__(manager, kind, _VECTOR)


def padded(count: int) -> int:
    """Return the least multiple of `WIDTH` that holds this many."""
    return -(-count // WIDTH) * WIDTH


def aligned(*shape: int, make: Any = np.zeros) -> np.ndarray:
    """Return an array that starts on a cache line. Lanes that straddle two are slower."""
    size = math.prod(shape)
    memory = make(size + WIDTH)
    start = -memory.ctypes.data // 8 % WIDTH
    return np.reshape(memory[start : start + size], shape)


def _vectors(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
    """Return the arguments as vectors, with each plain number in every lane."""
    vectors = []
    for kind, value in zip(signature.args, values, strict=True):
        if kind != _LANES:
            number = context.cast(builder, value, kind, types.float64)
            first = builder.insert_element(_VECTOR(None), number, _INDEX(0))
            value = builder.shuffle_vector(first, first, ir.VectorType(_INDEX, WIDTH)(None))
        vectors.append(value)
    return vectors


def _call(builder: Any, name: str, values: Any) -> Any:
    kind = ir.FunctionType(_VECTOR, [value.type for value in values])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), values)


def _load(builder: Any, pointers: list[Any]) -> Any:
    vector = _VECTOR(None)
    for lane, pointer in enumerate(pointers):
        vector = builder.insert_element(vector, builder.load(pointer), _INDEX(lane))
    return vector


def _parts(builder: Any, vector: Any) -> list[Any]:
    return [builder.extract_element(vector, _INDEX(lane)) for lane in range(WIDTH)]


def _pointer(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    first = address(context, builder, signature.args, values, WIDTH)
    return builder.bitcast(first, _VECTOR.as_pointer())


@primitive
def read(typing: Any, view: Any, index: Any) -> Any:
    """Return view[index] and the numbers that follow it."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_pointer(context, builder, signature, values), align=8)

    return _LANES(view, index), generate


@primitive
def read_first(typing: Any, view: Any, index: Any, count: Any) -> Any:
    """Like `read`, but touch no more than `count` numbers. The other lanes are infinite."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        first = address(context, builder, signature.args, values)
        (most,) = _vectors(context, builder, types.none(count), values[2:])
        wanted = builder.fcmp_ordered("<", _NUMBERS, most)
        given = builder.bitcast(first, _VECTOR.as_pointer()), _INDEX(8), wanted, _VECTOR(math.inf)
        return _call(builder, f"llvm.masked.load.v{WIDTH}f64.p0", given)

    return _LANES(view, index, count), generate


@primitive
def gather(typing: Any, view: Any, rows: Any, first: Any) -> Any:
    """Return the numbers of `view` at rows[first] and the rows that follow it."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        listed = address(context, builder, (rows, first), values[1:], WIDTH)
        places = (builder.load(builder.gep(listed, [_INDEX(lane)])) for lane in range(WIDTH))
        kinds = view, rows.dtype
        return _load(builder, [address(context, builder, kinds, (values[0], at)) for at in places])

    return _LANES(view, rows, first), generate


@primitive
def read_down(typing: Any, view: Any, index: Any) -> Any:
    """Return a matrix's view[index] and the numbers below it."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        first = address(context, builder, signature.args, values)
        step = builder.extract_value(values[0], [1, 1])
        steps = (builder.mul(step, step.type(lane)) for lane in range(WIDTH))
        return _load(builder, [builder.gep(first, [at]) for at in steps])

    return _LANES(view, index), generate


@primitive
def write(typing: Any, view: Any, index: Any, value: Any) -> Any:
    """Store lanes, or one number eight times, from view[index] on."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        (vector,) = _vectors(context, builder, types.none(value), values[2:])
        tagged(builder.store(vector, _pointer(context, builder, signature, values), align=8))

    return types.none(view, index, value), generate


@primitive
def fill(typing: Any, number: Any) -> Any:
    return _LANES(number), lambda *given: _vectors(*given)[0]


@primitive
def pick(typing: Any, value: Any, lane: Any) -> Any:
    return types.float64(value, lane), lambda _, builder, __, given: builder.extract_element(*given)


@primitive
def total(typing: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return reduce(builder.fadd, _parts(builder, values[0]))

    return types.float64(value), generate


@primitive
def largest(typing: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        parts = _parts(builder, values[0])
        return reduce(lambda a, b: builder.select(builder.fcmp_ordered(">", b, a), b, a), parts)

    return types.float64(value), generate


def _of_each(name: str) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _call(builder, f"llvm.{name}.v{WIDTH}f64", values)

    @primitive
    def function(typing: Any, value: Any) -> Any:
        return _LANES(value), generate

    return function


sqrt, log, absolute = map(_of_each, ("sqrt", "log", "fabs"))


@primitive
def if_above(typing: Any, value: Any, limit: Any, then: Any, otherwise: Any) -> Any:
    """Return `then` in the lanes where value > limit."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vectors = _vectors(context, builder, signature, values)
        return builder.select(builder.fcmp_ordered(">", *vectors[:2]), *vectors[2:])

    return _LANES(value, limit, then, otherwise), generate


@primitive
def any_above(typing: Any, value: Any, limit: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        flags = builder.fcmp_ordered(">", *_vectors(context, builder, signature, values))
        return builder.icmp_unsigned("!=", builder.bitcast(flags, _FLAGS), _FLAGS(0))

    return types.boolean(value, limit), generate


@primitive
def numbers(typing: Any) -> Any:
    """Return 0, 1, 2 and so on."""
    return _LANES(), lambda *given: _NUMBERS


def _define(operation: Any, instruction: str) -> None:
    @type_callable(operation)
    def typing(context: Any) -> Any:
        return lambda first, second: _LANES if _LANES in (first, second) else None

    @lower_builtin(operation, _Lanes, _Lanes)
    @lower_builtin(operation, _Lanes, types.Number)
    @lower_builtin(operation, types.Number, _Lanes)
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vectors = _vectors(context, builder, signature, values)
        return getattr(builder, instruction)(*vectors, flags=["contract"])


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define(getattr(operator, _name), _instruction)
    _define(getattr(operator, f"i{_name}"), _instruction)
