"""Eight numbers at a time, and arrays as bare pointers.

The compiler will not vectorise a sum by itself, as that changes its rounding. With explicit
lanes the order of each sum is fixed here, whatever vector width the processor has. The plain
functions say what their compiled forms do. docs/performance.md compares them with plain loops.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.imputils import lower_getattr_generic
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import lower_builtin, models, register_model, type_callable
from numpy.typing import NDArray

from deficithawk.jit import inner

Floats = NDArray[np.float64]
Function = TypeVar("Function", bound=Callable[..., Any])
Holder = TypeVar("Holder")
WIDTH = 8


def load(array: Floats, start: int) -> Floats:
    return array[start : start + WIDTH].copy()


def store(array: Floats, start: int, lanes: Floats) -> None:
    array[start : start + WIDTH] = lanes


def accumulate(array: Floats, start: int, lanes: Floats) -> None:
    array[start : start + WIDTH] += lanes


def spread(value: float) -> Floats:
    return np.full(WIDTH, value)


def maximum(left: Floats, right: Floats) -> Floats:
    return np.where(left > right, left, right)


def exceeds(left: Floats, right: Floats) -> bool:
    """In any lane."""
    return bool((left > right).any())


def total(lanes: Floats) -> float:
    return float(lanes.sum())


def product(lanes: Floats) -> float:
    return float(lanes.prod())


def whole_blocks(size: int) -> int:
    return -(-size // WIDTH) * WIDTH


def aligned_zeros(*lengths: int) -> list[Floats]:
    """Arrays of whole blocks, at least this long, with every block on one cache line."""
    memory = np.zeros(sum(lengths) + WIDTH * (len(lengths) + 1))
    start, arrays = -memory.ctypes.data // memory.itemsize % WIDTH, []
    for length in map(whole_blocks, lengths):
        arrays.append(memory[start : start + length])
        start += length
    return arrays


def pointer(array: Floats, start: int) -> Floats:
    """A contiguous array from `start` on, flat and without a length."""
    return array.reshape(-1)[start:]


def pointers(holder: Holder) -> Holder:
    """A named tuple as one pointer, with pointers for the arrays and named tuples in it: far
    cheaper to pass around."""
    return holder


class _Lanes(types.Type):
    pass


_LANES = _Lanes("ProfileLanes")
_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


class _Reference(types.Type):
    def __init__(self, holder: Any) -> None:
        self.fields = dict(zip(holder.fields, map(_pointer_type, holder), strict=True))
        super().__init__(f"Profile{holder.instance_class.__name__}")

    @property
    def key(self) -> Any:
        return tuple(self.fields.items())


@register_model(_Reference)
class _ReferenceModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        members = [manager.lookup(field).get_value_type() for field in kind.fields.values()]
        super().__init__(manager, kind, ir.LiteralStructType(members).as_pointer())


def _define(function: Any, typer: Any, *kinds: Any) -> Callable[[Function], Function]:
    """Give `function` the result type that `typer` names, and the decorated code."""
    type_callable(function)(lambda context: typer)

    def decorate(code: Function) -> Function:
        def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            # Code that uses lanes needs no unrolling, on which the compiler would spend seconds.
            builder.function.attributes.add("optsize")
            return code(context, builder, signature, arguments)

        lower_builtin(function, *kinds)(lower)
        return code

    return decorate


def _shuffled(builder: Any, vector: Any, order: list[int]) -> Any:
    mask = ir.Constant(ir.VectorType(ir.IntType(32), len(order)), order)
    return builder.shuffle_vector(vector, vector, mask)


def _as_lanes(builder: Any, value: Any) -> Any:
    if value.type == _VECTOR:
        return value
    first = builder.insert_element(ir.Constant(_VECTOR, None), value, ir.IntType(32)(0))
    return _shuffled(builder, first, [0] * WIDTH)


def _address(builder: Any, array: Any, start: Any) -> Any:
    return builder.bitcast(builder.gep(array, [start]), _VECTOR.as_pointer())


def _data(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    if isinstance(kind, types.BaseNamedTuple):
        fields: Any = kind
        items = [
            _data(context, builder, field, builder.extract_value(value, place))
            for place, field in enumerate(fields)
        ]
        return cgutils.alloca_once_value(builder, cgutils.make_anonymous_struct(builder, items))
    is_array = isinstance(kind, types.Array)
    return context.make_array(kind)(context, builder, value).data if is_array else value


def _pointer_type(kind: Any) -> Any:
    if isinstance(kind, types.BaseNamedTuple):
        return _Reference(kind)
    if not isinstance(kind, types.Array):
        return kind
    if kind.layout != "C":
        raise TypeError("Only a contiguous array has a pointer.")
    return types.CPointer(kind.dtype)


@_define(load, lambda array, start: _LANES, types.CPointer, types.Integer)
def _load(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.load(_address(builder, *arguments), align=8)


@_define(store, lambda array, start, lanes: types.none, types.CPointer, types.Integer, _Lanes)
def _store(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    builder.store(arguments[2], _address(builder, *arguments[:2]), align=8)
    return context.get_dummy_value()


@_define(accumulate, lambda array, start, lanes: types.none, types.CPointer, types.Integer, _Lanes)
def _accumulate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    address = _address(builder, *arguments[:2])
    builder.store(builder.fadd(builder.load(address, align=8), arguments[2]), address, align=8)
    return context.get_dummy_value()


@_define(spread, lambda value: _LANES, types.Float)
def _spread(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return _as_lanes(builder, arguments[0])


@_define(maximum, lambda left, right: _LANES, _Lanes, _Lanes)
def _maximum(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", *arguments), *arguments)


@_define(exceeds, lambda left, right: types.boolean, _Lanes, _Lanes)
def _exceeds(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    bits = builder.bitcast(builder.fcmp_ordered(">", *arguments), ir.IntType(WIDTH))
    return cgutils.is_true(builder, bits)


@_define(pointer, lambda array, start: _pointer_type(array), types.Any, types.Integer)
def _pointer(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.gep(_data(context, builder, signature.args[0], arguments[0]), [arguments[1]])


@_define(pointers, lambda holder: _Reference(holder), types.BaseNamedTuple)
def _pointers(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return _data(context, builder, signature.args[0], arguments[0])


@infer_getattr
class _FieldTypes(AttributeTemplate):
    key = _Reference

    def generic_resolve(self, reference: _Reference, name: str) -> Any:  # type: ignore[override]
        return reference.fields.get(name)


@lower_getattr_generic(_Reference)
def _field(context: Any, builder: Any, reference: _Reference, value: Any, name: str) -> Any:
    # The functions that take these are large, and pasting them into each other gains nothing.
    builder.function.attributes.add("noinline")
    return builder.load(cgutils.gep_inbounds(builder, value, 0, list(reference.fields).index(name)))


def _define_reduction(function: Any, instruction: str) -> None:
    @_define(function, lambda lanes: types.float64, _Lanes)
    def reduce(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        (vector,) = arguments
        while (size := vector.type.count) > 1:
            halves = (list(range(start, start + size // 2)) for start in (0, size // 2))
            vector = getattr(builder, instruction)(*(_shuffled(builder, vector, h) for h in halves))
        return builder.extract_element(vector, ir.IntType(32)(0))


def _define_arithmetic(function: Any, instruction: str) -> None:
    def typer(left: Any, right: Any) -> Any:
        return _LANES if {left, right} in ({_LANES}, {_LANES, types.float64}) else None

    def apply(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return getattr(builder, instruction)(*(_as_lanes(builder, item) for item in arguments))

    _define(function, typer, _Lanes, _Lanes)(apply)
    lower_builtin(function, _Lanes, types.Float)(apply)
    lower_builtin(function, types.Float, _Lanes)(apply)


_define_reduction(total, "fadd")
_define_reduction(product, "fmul")
_define_arithmetic(operator.add, "fadd")
_define_arithmetic(operator.iadd, "fadd")
_define_arithmetic(operator.sub, "fsub")
_define_arithmetic(operator.mul, "fmul")
_define_arithmetic(operator.imul, "fmul")
_define_arithmetic(operator.truediv, "fdiv")


@inner
def dot(left: Floats, right: Floats, size: int) -> float:
    """`size`, here and below, is a multiple of WIDTH."""
    sums = spread(0.0)
    for j in range(0, size, WIDTH):
        sums += load(left, j) * load(right, j)
    return total(sums)


@inner
def add_scaled(target: Floats, factor: float, source: Floats, size: int) -> None:
    for j in range(0, size, WIDTH):
        accumulate(target, j, factor * load(source, j))


@inner
def set_scaled(target: Floats, factor: float, source: Floats, size: int) -> None:
    for j in range(0, size, WIDTH):
        store(target, j, factor * load(source, j))


@inner
def clear(target: Floats, size: int) -> None:
    for j in range(0, size, WIDTH):
        store(target, j, spread(0.0))
