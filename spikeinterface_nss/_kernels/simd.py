"""Explicit float32 vectors for numba.

LLVM maps these vectors onto whatever the CPU has. Spelling them out, in place of ``fastmath``, fixes the order of
every sum, so a result cannot depend on where a chunk ends. ``load`` and ``store`` index a C-contiguous array as if it
were flat, and are bounds-checked under ``NUMBA_BOUNDSCHECK=1``.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable
from numpy.typing import NDArray

from .compile import inlined, inner, kernel

Array = NDArray[Any]
LANES = 16

_intrinsic: Any = intrinsic
_FLOAT = ir.FloatType()
_INDEX = ir.IntType(32)


def padded(count: int) -> int:
    """The least multiple of LANES that holds ``count`` values."""
    return -(-count // LANES) * LANES


def zeros(*shape: int) -> Array:
    return _aligned(shape, np.zeros)


def empty(*shape: int) -> Array:
    return _aligned(shape, np.empty)


def _aligned(shape: tuple[int, ...], make: Any) -> Array:
    """A float32 array, aligned to a vector's width because a vector that straddles two cache lines is slow."""
    size = math.prod(shape)
    spare = make(size + LANES, np.float32)
    start = -spare.__array_interface__["data"][0] // 4 % LANES
    return spare[start : start + size].reshape(shape)


class _Vector(types.Type):
    def __init__(self, lanes: int) -> None:
        self.lanes = lanes
        super().__init__(f"float32x{lanes}")


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: _Vector) -> None:
        super().__init__(manager, vector, ir.VectorType(_FLOAT, vector.lanes))


def _is_flat(array: Any) -> bool:
    return isinstance(array, types.Array) and array.dtype == types.float32 and array.layout == "C"


def _address(context: Any, builder: Any, signature: Any, args: Any, lanes: int) -> Any:
    array = context.make_array(signature.args[0])(context, builder, args[0])
    index = context.cast(builder, args[1], signature.args[1], types.intp)
    if context.enable_boundscheck:
        for end in (index, builder.add(index, index.type(lanes - 1))):
            cgutils.do_boundscheck(context, builder, end, array.nitems)
    return builder.bitcast(builder.gep(array.data, [index]), ir.VectorType(_FLOAT, lanes).as_pointer())


def _shuffle(builder: Any, vector: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.Constant(ir.VectorType(_INDEX, len(lanes)), lanes))


def _spread(context: Any, builder: Any, value: Any, kind: Any, lanes: int) -> Any:
    """A vector as it is, or a number in every lane."""
    if isinstance(kind, _Vector):
        return value
    number = context.cast(builder, value, kind, types.float32)
    first = builder.insert_element(ir.Constant(ir.VectorType(_FLOAT, lanes), ir.Undefined), number, _INDEX(0))
    return _shuffle(builder, first, [0] * lanes)


def _llvm(name: str) -> Callable[..., Any]:
    def call(builder: Any, *args: Any) -> Any:
        kind = args[0].type
        function = ir.FunctionType(kind, [kind] * len(args))
        return builder.call(cgutils.get_or_insert_function(builder.module, function, f"{name}.v{kind.count}f32"), args)

    return call


def _lanewise(emit: Callable[..., Any], *kinds: Any, result: Any = None) -> Any:
    """Signature and code of an operation on vectors, among which plain numbers are spread."""
    vector = next((kind for kind in kinds if isinstance(kind, _Vector)), None)
    if vector is None:
        return None

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return emit(builder, *(_spread(context, builder, *pair, vector.lanes) for pair in zip(args, signature.args)))

    return (result or vector)(*kinds), generate


def _loader(lanes: int) -> Any:
    def load(typing: Any, array: Any, index: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return builder.load(_address(context, builder, signature, args, lanes), align=4)

        return (_Vector(lanes)(array, index), generate) if _is_flat(array) else None

    return _intrinsic(load)


def _filler(lanes: int) -> Any:
    def fill(typing: Any, value: Any) -> Any:
        return _Vector(lanes)(value), lambda context, builder, _, args: _spread(context, builder, args[0], value, lanes)

    return _intrinsic(fill)


def _binary(emit: Callable[..., Any], result: Any = None) -> Any:
    return _intrinsic(lambda typing, a, b: _lanewise(emit, a, b, result=result))


def _reduction(combine: Callable[..., Any]) -> Any:
    def emit(builder: Any, vector: Any) -> Any:
        while (half := vector.type.count // 2) > 0:
            low = list(range(half))
            high = list(range(half, 2 * half))
            vector = combine(builder, _shuffle(builder, vector, low), _shuffle(builder, vector, high))
        return builder.extract_element(vector, _INDEX(0))

    return _intrinsic(lambda typing, vector: _lanewise(emit, vector, result=types.float32))


def _larger(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


def _bits_above(builder: Any, a: Any, b: Any) -> Any:
    return builder.zext(builder.bitcast(builder.fcmp_ordered(">", a, b), ir.IntType(a.type.count)), ir.IntType(64))


load = _loader(LANES)
load8 = _loader(8)
fill = _filler(LANES)
fill8 = _filler(8)
maximum = _binary(_larger)
minimum = _binary(lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b))
#: An integer whose bit i is set where a[i] > b[i].
above = _binary(_bits_above, types.int64)
total = _reduction(lambda builder, a, b: builder.fadd(a, b))
largest = _reduction(_larger)
floor = _intrinsic(lambda typing, a: _lanewise(_llvm("llvm.floor"), a))
absolute = _intrinsic(lambda typing, a: _lanewise(_llvm("llvm.fabs"), a))
root = _intrinsic(lambda typing, a: _lanewise(_llvm("llvm.sqrt"), a))
#: a * b + c
fma = _intrinsic(lambda typing, a, b, c: _lanewise(_llvm("llvm.fmuladd"), a, b, c))


@_intrinsic
def where_above(typing: Any, a: Any, b: Any, yes: Any, no: Any) -> Any:
    """``yes`` where a > b, and ``no`` elsewhere, also where either is NaN."""
    return _lanewise(lambda ops, a, b, yes, no: ops.select(ops.fcmp_ordered(">", a, b), yes, no), a, b, yes, no)


def _rotation(by: int) -> Any:
    lanes = [(lane + by) % LANES for lane in range(LANES)]
    return _intrinsic(lambda typing, a: _lanewise(lambda builder, vector: _shuffle(builder, vector, lanes), a))


def delay_by(lag: int) -> Any:
    """An operation on two vectors in a row, which gives the LANES values that end ``lag`` before the last."""
    lanes = ir.Constant(ir.VectorType(_INDEX, LANES), list(range(LANES - lag, 2 * LANES - lag)))
    return _binary(lambda builder, earlier, later: builder.shuffle_vector(earlier, later, lanes))


rotate4 = _rotation(4)
rotate8 = _rotation(8)


@_intrinsic
def store(typing: Any, array: Any, index: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], _address(context, builder, signature, args, vector.lanes), align=4)
        return context.get_dummy_value()

    return (types.none(array, index, vector), generate) if _is_flat(array) else None


@_intrinsic
def prefetch(typing: Any, array: Any, index: Any) -> Any:
    """Start to bring a value of a flat array into the cache. It is only a hint, so the index may lie beyond the end."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = context.make_array(array)(context, builder, args[0]).data
        address = builder.bitcast(builder.gep(data, [args[1]]), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _INDEX, _INDEX, _INDEX])
        for_reading, into_every_level, of_data = _INDEX(0), _INDEX(3), _INDEX(1)
        hint = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch")
        builder.call(hint, [address, for_reading, into_every_level, of_data])
        return context.get_dummy_value()

    return (types.none(array, types.intp), generate) if _is_flat(array) else None


@_intrinsic
def item(typing: Any, array: Any, index: Any) -> Any:
    """One value of a C-contiguous array, as if it were flat, without the cost of allowing a negative index."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = context.make_array(array)(context, builder, args[0])
        place = context.cast(builder, args[1], signature.args[1], types.intp)
        if context.enable_boundscheck:
            cgutils.do_boundscheck(context, builder, place, data.nitems)
        return builder.load(builder.gep(data.data, [place]))

    return (array.dtype(array, index), generate) if isinstance(array, types.Array) and array.layout == "C" else None


@_intrinsic
def gather8(typing: Any, array: Any, index: Any, stride: Any) -> Any:
    """Eight values that lie ``stride`` apart."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector = ir.Constant(ir.VectorType(_FLOAT, 8), ir.Undefined)
        at = args[1]
        for lane in range(8):
            address = builder.bitcast(_address(context, builder, signature, (args[0], at), 1), _FLOAT.as_pointer())
            vector = builder.insert_element(vector, builder.load(address), _INDEX(lane))
            at = builder.add(at, args[2])
        return vector

    return (_Vector(8)(array, types.intp, types.intp), generate) if _is_flat(array) else None


@_intrinsic
def lowest_bit(typing: Any, bits: Any) -> Any:
    """The index of the lowest set bit."""
    return types.int64(types.int64), lambda _, builder, __, args: builder.cttz(args[0], ir.IntType(1)(0))


def _define(symbol: Any, instruction: str) -> None:
    """Typed and emitted directly, since an overload would be compiled for each pair of types."""

    def resolve(*kinds: Any) -> Any:
        return _lanewise(lambda builder, a, b: getattr(builder, instruction)(a, b), *kinds)

    type_callable(symbol)(lambda context: lambda a, b: (found := resolve(a, b)) and found[0].return_type)
    for kinds in (_Vector, _Vector), (_Vector, types.Number), (types.Number, _Vector):
        lower_builtin(symbol, *kinds)(
            lambda context, builder, signature, args: resolve(*signature.args)[1](context, builder, signature, args)
        )


for _symbol, _instruction in ((operator.add, "fadd"), (operator.sub, "fsub"), (operator.mul, "fmul")):
    _define(_symbol, _instruction)


@inner
def dot(a: Array, a_start: int, b: Array, b_start: int, count: int) -> float:
    """Inner product of two flat stretches of ``count`` values, a multiple of LANES."""
    even = odd = fill(0.0)
    for i in range(0, count - LANES, 2 * LANES):
        even = fma(load(a, a_start + i), load(b, b_start + i), even)
        odd = fma(load(a, a_start + i + LANES), load(b, b_start + i + LANES), odd)
    if count % (2 * LANES):
        even = fma(load(a, a_start + count - LANES), load(b, b_start + count - LANES), even)
    return total(even + odd)


@inlined
def add_scaled(target: Array, target_start: int, source: Array, source_start: int, count: int, scale: float) -> None:
    """target += scale * source, over flat stretches of ``count`` values, a multiple of LANES."""
    for i in range(0, count, LANES):
        store(target, target_start + i, fma(load(source, source_start + i), scale, load(target, target_start + i)))


@inner
def rescale(target: Array, start: int, count: int, scale: float) -> None:
    for i in range(start, start + count, LANES):
        store(target, i, load(target, i) * scale)


@kernel
def gram(rows: Array) -> Array:
    """rows @ rows.T, for rows of a multiple of LANES. Unlike BLAS it uses one thread and one order of summing."""
    count, length = rows.shape
    products = np.empty((count, count), np.float32)
    for i in range(count):
        for j in range(i + 1):
            products[i, j] = products[j, i] = dot(rows, i * length, rows, j * length, length)
    return products
